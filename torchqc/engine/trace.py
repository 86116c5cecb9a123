"""The graph of one calculation, kept on leaves of its own and joined to the user's graph on demand.

So gradients and couplings can be asked for at any time: when R needs no gradient, under `no_grad`, or after
the user's `backward()` has freed the user's graph. The user's `backward()` runs this same graph.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchqc.errors import UnsupportedError
from torchqc.ops.node import Node, merge_seeds, on_values, split_seeds
from torchqc.primitives.parallel import serial_libraries

Result = TypeVar("Result")


@contextmanager
def _recording() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad(), serial_libraries():
        yield


def record(function: Callable[..., Result], *tensors: Tensor) -> Result:
    """Run `function` on the tensors' values with autograd on, whatever mode the caller is in."""
    return on_values(_recording()(function), *tensors)


@dataclass(frozen=True)
class Traced:
    """`outputs` (k,) as a function of `leaves`. Rows from `first_order_from` on have no second derivative."""

    outputs: Tensor
    leaves: Sequence[Tensor]
    first_order_from: int | None = None

    def value(self, inputs: Sequence[Tensor]) -> Tensor:
        """The outputs, as a function of the user's tensors, which equal the leaves."""
        result: Tensor = _Value.call(self, *inputs)
        return result

    def jacobian(self, leaf: int, inputs: Sequence[Tensor]) -> Tensor:
        """The derivative (k, …) of every output by one leaf, from a single batched backward pass."""
        seeds = torch.eye(len(self.outputs), dtype=self.outputs.dtype, device=self.outputs.device)
        result: Tensor = _Slope.call(_Request(self, (leaf,)), seeds, *inputs)[0]
        return result


@dataclass(frozen=True)
class _Request:
    """Differentiate by the leaves `first`, and for a second derivative then by the leaves `second`."""

    traced: Traced
    first: tuple[int, ...]
    second: tuple[int, ...] = ()

    def pull(self, seed: Tensor, create_graph: bool = False) -> tuple[Tensor, ...]:
        return _grad(self.traced.outputs, [self.traced.leaves[i] for i in self.first], seed, create_graph)


def _grad(
    outputs: Tensor, leaves: Sequence[Tensor], seed: Tensor | None, create_graph: bool
) -> tuple[Tensor, ...]:
    found = torch.autograd.grad(
        outputs, leaves, seed, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    return tuple(
        torch.zeros_like(leaf) if bar is None else bar for leaf, bar in zip(leaves, found, strict=True)
    )


def _needed(flags: Sequence[bool]) -> tuple[int, ...]:
    return tuple(index for index, flag in enumerate(flags) if flag)


def _spread(indices: Sequence[int], bars: Sequence[Tensor], count: int) -> list[Tensor | None]:
    summed = {index: bar.sum(0) for index, bar in zip(indices, bars, strict=True)}
    return [summed.get(index) for index in range(count)]


class _Value(Node):
    @staticmethod
    def forward(traced: Traced, *inputs: Tensor) -> Tensor:
        return traced.outputs.detach().clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.traced = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, _needed(ctx.needs_input_grad[1:])
        bars = _Slope.call(_Request(ctx.traced, wanted), cotangents[0][None], *inputs)
        return None, *_spread(wanted, bars, len(inputs))


class _Slope(Node):
    """Seeds (m, k) to their vector–Jacobian products (m, …), one tensor for each leaf in the request."""

    @staticmethod
    def forward(request: _Request, seeds: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        with _recording():
            result: tuple[Tensor, ...] = torch.vmap(request.pull)(seeds.detach().clone())
            return tuple(part.contiguous() for part in result)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.request = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (seeds, *inputs), wanted = ctx.saved_tensors, _needed(ctx.needs_input_grad[2:])
        request = _Request(ctx.request.traced, ctx.request.first, wanted)
        guard = _NoThird.call(seeds.sum() + sum(tensor.sum() for tensor in inputs))
        seeds_bar, *bars = _Curvature.call(
            request, guard[None], seeds.detach(), torch.zeros_like(seeds), *cotangents
        )
        return None, seeds_bar, *_spread(wanted, bars, len(inputs))

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        (seeds,) = merge_seeds(info.batch_size, in_dims[1:2], inputs[1:2])
        return split_seeds(info.batch_size, _Slope.call(inputs[0], seeds, *inputs[2:]))


class _Curvature(Node):
    """The Hessian of seed·outputs, by the seed and the leaves, times a direction. It is its own transpose."""

    @staticmethod
    def forward(request: _Request, guard: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
        traced, count, results = request.traced, max(map(len, rows)), []
        with _recording():
            for index in range(count):
                seed, weights, *directions = (tensor[index % len(tensor)].detach().clone() for tensor in rows)
                leaves = [seed.requires_grad_(), *(traced.leaves[i] for i in request.second)]
                if not any(tensor.any() for tensor in (weights, *directions)):
                    results.append(tuple(map(torch.zeros_like, leaves)))
                    continue
                if traced.first_order_from is not None and seed[traced.first_order_from :].any():
                    raise UnsupportedError("derivatives of couplings are not implemented: detach() them")
                slopes = request.pull(seed, create_graph=True)
                along = sum(
                    ((a * b).sum() for a, b in zip(slopes, directions, strict=True)), weights @ traced.outputs
                )
                results.append(_grad(along, leaves, None, create_graph=False))
        return tuple(torch.stack(column) for column in zip(*results, strict=True))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.request, ctx.shapes = inputs[0], [tensor.shape for tensor in inputs[3:]]
        ctx.save_for_backward(*inputs[1:3])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        transposed = _Request(ctx.request.traced, ctx.request.second, ctx.request.first)
        bars = _Curvature.call(transposed, *ctx.saved_tensors, *cotangents)
        return (
            None,
            None,
            None,
            *(bar.sum_to_size(shape) for bar, shape in zip(bars, ctx.shapes, strict=True)),
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        merged = merge_seeds(info.batch_size, in_dims[1:], inputs[1:])
        return split_seeds(info.batch_size, _Curvature.call(inputs[0], *merged))


class _NoThird(Node):
    """Stands for the Hessian's dependence on its point. Autograd runs it only if that is asked for."""

    @staticmethod
    def forward(point: Tensor) -> Tensor:
        return torch.zeros_like(point)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        raise UnsupportedError("third derivatives of the energies are not implemented")

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _NoThird.call(inputs[0]), in_dims[0]
