"""The lowest eigenpairs of a symmetric operator M, as a node.

Davidson's iteration finds the roots z₀ outside the graph. Only their *images* M z₀ are recorded, so a
cotangent of those images is all that the operator's nodes need in order to carry the derivative on. For an
eigenvalue ω with the vector z, that cotangent is ω̄ z, which amounts to z zᵀ for M. For an eigenvector it is
−(M − ω σ)⁺ z̄, which takes a projected linear solve.

Vectors have the shape (count, blocks, n). The metric σ is the identity for one block, and swaps two.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchqc.errors import InputError, UnsupportedError
from torchqc.ops.autodiff.node import Node, merge_seeds, seedwise, split_seeds, used_by_any_seed
from torchqc.solvers import davidson
from torchqc.solvers.linear import solve_linear
from torchqc.solvers.subspace import Operator, deflate, metric, norms

# The gaps under which two roots count as close, and as degenerate.
_CLOSE = 1e-3
_DEGENERATE = 1e-11


@dataclass(frozen=True)
class Roots:
    """The lowest eigenvalues `values` (count,) and their `vectors`, both differentiable.

    `matrix` (count, count) is z_I·M z_J with the vectors held fixed. `next_value` is the eigenvalue of the
    next root, if that is near enough to have been solved for. `products` counts the products of the operator
    with a vector.
    """

    values: Tensor
    vectors: Tensor
    matrix: Tensor
    next_value: float | None
    products: int


def eigensolve(operator: Operator, diagonal: Tensor, count: int, conv_tol: float = 1e-6) -> Roots:
    """The lowest roots of a symmetric `operator`, which maps rows (m, n) to rows and is built from nodes.

    `diagonal` (n,) is an estimate of its diagonal. Values can be differentiated twice, and vectors once.
    """
    if diagonal.ndim != 1 or not 0 < count <= len(diagonal):
        raise InputError(f"cannot find {count} roots with a diagonal of shape {tuple(diagonal.shape)}")
    roots = block_eigensolve(lambda rows: operator(rows[:, 0])[:, None], diagonal[None], count, conv_tol)
    return Roots(roots.values, roots.vectors[:, 0], roots.matrix, roots.next_value, roots.products)


def block_eigensolve(
    operator: Operator,
    diagonal: Tensor,
    count: int,
    tolerance: float,
    approximate: Operator | None = None,
    guess: Tensor | None = None,
    twice: bool = False,
    as_space: bool = False,
    faithful: bool = False,
    rounding: float = 0.0,
    close: Operator | None = None,
) -> Roots:
    """The lowest `count` roots of M z = ω σ z, for an operator on vectors (m, blocks, n).

    `diagonal` (blocks, n) estimates that of M. The iterations start from any `guess`, and use the cheaper
    operator `approximate` if there is one. That is `faithful` if it differs from the operator only by
    rounding, and is otherwise first corrected by any `close` one. `rounding` is the error of an operator that
    itself runs in float32.

    With `twice`, vectors of one block can be differentiated twice too, for one more product with each.

    With `as_space`, the vectors follow the space that the roots span without rotating within it, and `matrix`
    is M on that space. Nothing then divides by a gap among them. The next root is solved for too.
    """
    recording = torch.is_grad_enabled()
    images: Tensor | None = None

    def recorded_operator(vectors: Tensor) -> Tensor:
        """The solver's last call of this is on the converged vectors, so it leaves their images."""
        nonlocal images
        with torch.set_grad_enabled(recording):
            images = operator(vectors)
        return images.detach()

    diagonal = diagonal.detach()
    with torch.no_grad():
        to_solve = min(count + 1 if as_space else count, diagonal.shape[1])
        solution = davidson.lowest_roots(
            operator,
            recorded_operator,
            diagonal,
            to_solve,
            tolerance,
            approximate=approximate,
            close=close,
            guess=guess,
            faithful=faithful,
            rounding=rounding,
        )
    assert images is not None
    space_size = count if as_space else 0
    response = _Response(solution, operator, approximate, diagonal, tolerance, rounding, space_size)
    values, vectors = _Eigenpairs.call(response, images)
    matrix = solution.vectors[:count].flatten(1) @ images[:count].flatten(1).T
    if twice:
        second_vectors, second_matrix = _to_second_order(replace(response, independent=True), images)
        vectors = _ByOrder.call(vectors, second_vectors)
        if as_space:
            matrix = _ByOrder.call(matrix, second_matrix[:count, :count])
    next_value = float(solution.values[count]) if len(values) > count else None
    return Roots(values[:count], vectors[:count], matrix, next_value, solution.products)


@dataclass(frozen=True)
class _Response:
    """The linear response of the eigenvectors in `solution` to a change of the operator.

    The first `space_size` roots do not rotate into each other. If `independent`, each root responds only to
    its own image, and the solve is its own transpose.
    """

    solution: davidson.Solution
    operator: Operator
    approximate: Operator | None
    diagonal: Tensor
    tolerance: float
    rounding: float
    space_size: int
    independent: bool = False

    def solve(self, vectors_bar: Tensor, *anchors: Tensor) -> tuple[Tensor]:
        """−(M − ω σ)⁺ z̄ for each seed and root: (seeds, roots, blocks, n).

        `anchors` are unused. They tie the result to the graph, so that differentiating it raises.
        """
        values = self.solution.values
        roots = self.solution.vectors
        result = self._among_roots(vectors_bar)
        # The part outside the space of the roots is solved for, wherever a cotangent is not zero.
        seed, root = torch.nonzero(vectors_bar.flatten(2).any(2), as_tuple=True)
        if len(seed):
            right_sides = -deflate(vectors_bar[seed, root], metric(roots))
            shifts = values[root]

            def true_residual(x: Tensor) -> Tensor:
                return deflate(
                    right_sides - self.operator(x) + shifts[:, None, None] * metric(x), metric(roots)
                )

            result[seed, root] += solve_linear(
                "eigenvector response solver",
                self.operator,
                true_residual,
                right_sides,
                self.diagonal,
                norms(vectors_bar[seed, root]),
                self.tolerance,
                approximate=self.approximate,
                shifts=shifts,
                roots=roots,
                rounding=self.rounding,
            )
        return (result,)

    def _among_roots(self, vectors_bar: Tensor) -> Tensor:
        """The response within the space of the roots: Σ_j z_j (z_j·z̄_k)/(ω_k − ω_j) for each root k."""
        values = self.solution.values
        roots = self.solution.vectors
        weights = torch.einsum("skbn,jbn->skj", vectors_bar, roots)
        gaps = values[:, None] - values
        weights[:, : self.space_size, : self.space_size] = 0
        # dM is symmetric, so for a close pair only the antisymmetric part of the weights counts. It rotates
        # one root into the other. The rest would cancel, but only after the division had magnified it.
        close = torch.eye(len(gaps), device=gaps.device).bool() if self.independent else gaps.abs() < _CLOSE
        weights = torch.where(close, (weights - weights.mT) / 2, weights)
        degenerate = gaps.abs() < _DEGENERATE
        noise = max(self.tolerance, self.rounding) * norms(vectors_bar)[:, None]
        if (weights[:, degenerate].abs() > noise).any():
            raise UnsupportedError("an eigenvector of a degenerate root has no derivative")
        result = torch.einsum("skj,jbn->skbn", torch.where(degenerate, 0, weights / gaps), roots)
        if roots.shape[1] == 2:
            # With two blocks, each root has a partner at −ω.
            partners = roots * roots.new_tensor([[1], [-1]])
            weights = torch.einsum("skbn,jbn->skj", vectors_bar, partners) / (values[:, None] + values)
            result -= torch.einsum("skj,jbn->skbn", weights, partners)
        return result


class _Eigenpairs(Node):
    """The converged eigenvalues and eigenvectors, as a function of their images M z₀."""

    @staticmethod
    def forward(response: _Response, images: Tensor) -> tuple[Tensor, Tensor]:
        return response.solution.values.clone(), response.solution.vectors.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.response = inputs[0]
        ctx.save_for_backward(output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (vectors,) = ctx.saved_tensors
        values_bar, vectors_bar = cotangents
        images_bar = torch.zeros_like(vectors)
        if values_bar is not None:
            # z·dM z = (2 z − z₀)·dM z₀ to first order in z − z₀, which makes second derivatives right too.
            images_bar = values_bar[:, None, None] * (2 * vectors - vectors.detach())
        if vectors_bar is not None:
            refusing = "second derivatives of eigenvectors, and third derivatives of eigenvalues,"
            (responses,) = seedwise(ctx.response.solve, vectors_bar[None], vectors[None], refusing=refusing)
            images_bar = images_bar + responses[0]
        return None, images_bar


def _to_second_order(response: _Response, images: Tensor) -> tuple[Tensor, Tensor]:
    """Vectors whose second derivatives are right, and M between those that are treated as one space.

    They come from two chord steps from the solution: Newton steps with the Jacobian held fixed. A step
    changes no value, but makes one more order of the derivatives right.
    """
    # Each root is paired with itself, and with the others that are treated as one space with it.
    same_space = torch.eye(len(images), dtype=images.dtype, device=images.device)
    same_space[: response.space_size, : response.space_size] = 1

    def inner_products(bras: Tensor, kets: Tensor) -> Tensor:
        return same_space * (bras.flatten(1) @ kets.flatten(1).T)

    def chord_step(vectors: Tensor, residuals: Tensor) -> Tensor:
        moved = vectors + _Resolvent.call(response, (residuals - residuals.detach())[None])[0]
        # Löwdin's orthonormalisation, with S^(−1/2) ≈ (3 − S)/2.
        return (3 * moved - torch.tensordot(inner_products(moved, moved), moved, 1)) / 2

    first = chord_step(response.solution.vectors, images)
    images = response.operator(first)
    matrix = inner_products(images, first)
    return chord_step(first, images - torch.tensordot(matrix, first, 1)), matrix


class _Resolvent(Node):
    """−(M − ω)⁺ x for each seed and root, with M held fixed."""

    @staticmethod
    def forward(response: _Response, rows: Tensor) -> Tensor:
        return response.solve(rows.detach())[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.response = inputs[0]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        bars = cotangents[0]
        if bars is None:
            return None, None
        # A root without a cotangent is left out of the next pass too. It may be degenerate.
        used = used_by_any_seed(bars.detach().abs().sum((0, 2, 3)))
        return None, _Resolvent.call(ctx.response, bars) * used[:, None, None]

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        (rows,) = merge_seeds(info.batch_size, in_dims[1:], inputs[1:])
        (result,), _ = split_seeds(info.batch_size, [_Resolvent.call(inputs[0], rows)])
        return result, 0


class _ByOrder(Node):
    """Chooses between two graphs of one value: `once` for first derivatives, and `twice` for second ones.

    Only a backward pass that will itself be differentiated takes the second, which costs more.
    """

    @staticmethod
    def forward(once: Tensor, twice: Tensor) -> Tensor:
        return once.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (value_bar,) = cotangents
        if torch.is_grad_enabled():
            return None, value_bar
        return value_bar, None
