"""A linear map on density matrices that is its own transpose, as J, K and a solvent's reaction field are."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from torchqc._util.arrays import Data
from torchqc.backends.source import Source
from torchqc.ops.autodiff.geometry import Differentiable, Form
from torchqc.ops.autodiff.memo import Memo
from torchqc.ops.autodiff.node import Node, check_matrices, tensor_like


class Sized(Source, Protocol):
    """A source that acts on square matrices of one size."""

    @property
    def size(self) -> int:
        """N, for the matrices (N, N) that the source takes."""


Built = TypeVar("Built", bound=Sized)


class SelfAdjointBuild(Generic[Built]):
    """`build(source, densities)` as a node, for densities (…, N, N).

    The backward is the same build on the cotangent. For the nuclear gradient it leaves the term
    ⟨W_L, build(W_R)⟩, where W_L is the cotangent and W_R the density. The source knows that term as `kind`.
    """

    def __init__(self, kind: str, build: Callable[[Built, Data], Data]) -> None:
        self.build = build
        self.form = Form(kind, lambda factor, left, right: (left * self(right, factor)).sum())

    def __call__(self, density: Tensor, factor: Differentiable[Built], known: Memo | None = None) -> Tensor:
        """`known` is the memo of an earlier build on the same factor."""
        check_matrices(density, factor.source.size)
        memo = Memo(torch.is_grad_enabled(), known)
        result: Tensor = _Build.call(density, factor, self, memo, *factor.slots(self.form, density, density))
        return result


class _Build(Node):
    """The Function behind a `SelfAdjointBuild`. Its last two inputs are the placeholders of W_L and W_R."""

    @staticmethod
    def forward(
        density: Tensor, factor: Differentiable[Any], node: SelfAdjointBuild[Any], memo: Memo, *slots: Tensor
    ) -> Tensor:
        backend = factor.source.backend
        stack = backend.adopt(density).reshape(-1, *density.shape[-2:])
        built = memo.apply(backend, partial(node.build, factor.source), stack)
        return tensor_like(built.reshape(density.shape), density)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        density, ctx.factor, ctx.node, ctx.memo = inputs[:4]
        ctx.save_for_backward(density)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (density,) = ctx.saved_tensors
        (result_bar,) = cotangents
        density_bar = ctx.node(result_bar, ctx.factor, ctx.memo) if ctx.needs_input_grad[0] else None
        operands = (result_bar, density) if ctx.needs_input_grad[4] else (None, None)
        return density_bar, None, None, None, *operands

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        density, factor, node, memo = inputs[:4]
        return node(density.movedim(in_dims[0], 0), factor, memo.source), 0
