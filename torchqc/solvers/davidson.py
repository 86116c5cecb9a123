"""The lowest roots of M z = ω σ z by block Davidson iteration. See `subspace` for the shapes and for σ."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqc.errors import ConvergenceError, UnsupportedError
from torchqc.solvers.linear import galerkin, precondition
from torchqc.solvers.subspace import Operator, Subspace, deflate, metric, norms

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 300
DENSE_SIZE = 100  # up to this dimension, the whole matrix costs no more than iterating
_MAX_REFINEMENTS = 12
_FIRST_GOAL = 1e-4  # about the error of a cheap operator that has not been corrected
_CHEAP_MARGIN = 2e-3  # hartree; a cheap operator may misplace a root by this much
_EXACT_MARGIN = 1e-4
_PROBE_RISK = 1e-2  # for a root just under the ceiling; one well under it is far harder to miss
_REMEDY = "Raise conv_tol, or ask for another number of states."


@dataclass(frozen=True)
class Solution:
    """The roots asked for, then any that lie too close above them to be ranked without being solved."""

    values: Tensor
    vectors: Tensor
    products: int


def lowest_roots(
    operator: Operator,
    verify: Operator,
    diagonal: Tensor,
    count: int,
    tolerance: float,
    *,
    approximate: Operator | None = None,
    guess: Tensor | None = None,
    faithful: bool = False,
) -> Solution:
    """Converge `count` roots to ‖M z − ω σ z‖ ≤ tolerance, with zᵀσz = 1.

    `diagonal` (blocks, n) approximates that of M. Iterations use `approximate` if there is one,
    and if it is `faithful`, they reach the tolerance before the first true residual.
    `verify` is the operator again, for true residuals; its last call is on exactly the vectors returned.
    A search from a random vector makes sure that no lower root was hidden from the start vectors.
    """
    size = diagonal.shape[1]
    space = Subspace(approximate or operator, diagonal)
    dense = size <= max(DENSE_SIZE, 8 * count)
    space.extend(_start(diagonal, size if dense else count + 4, None if dense else guess, count))
    margin = _EXACT_MARGIN if approximate is None else _CHEAP_MARGIN
    tracked, products = count, 0
    while True:
        try:
            exact = faithful or approximate is None
            values, vectors, error = _refine(space, verify, diagonal, tracked, tolerance, exact)
        except ConvergenceError:
            if approximate is None:
                raise
            # A cheap operator cannot be corrected on one member of a nearly degenerate set alone.
            logger.info("eigensolver: finishing on the exact operator")
            near, products = _ritz(space, tracked + 2)[1], products + space.products
            space, approximate, margin = Subspace(operator, diagonal), None, _EXACT_MARGIN
            space.extend(near)
            continue
        margin = max(margin, 10 * error)
        if tracked == size:
            break
        ceiling = float(values[count - 1]) + margin
        if int((_ritz(space, tracked + 1)[0] < ceiling).sum()) <= tracked:
            if dense:
                break
            missed, spent = _probe(space.operator, diagonal, vectors, ceiling)
            products += spent
            if missed is None:
                break
            space.extend(missed)
        tracked += 1
    return Solution(values, vectors, space.products + products)


def _start(diagonal: Tensor, wanted: int, guess: Tensor | None, count: int) -> Tensor:
    known = 0 if guess is None else int(torch.linalg.matrix_rank(guess[:, 0], rtol=1e-3))
    if guess is not None and known >= count:
        return guess
    lowest = diagonal[0].argsort(stable=True)[:wanted]
    units = torch.nn.functional.one_hot(lowest, diagonal.shape[1]).to(diagonal)
    units = units[:, None].expand(-1, len(diagonal), -1)
    return units if guess is None or known < len(guess) else torch.cat([guess, units])


def _refine(
    space: Subspace, operator: Operator, diagonal: Tensor, count: int, tolerance: float, exact: bool
) -> tuple[Tensor, Tensor, float]:
    """Roots whose true residuals meet the tolerance, and how far the cheap operator had misplaced them."""
    goal = tolerance / 2 if exact else max(tolerance / 2, _FIRST_GOAL)
    worst, error = float("inf"), 0.0
    for _ in range(_MAX_REFINEMENTS):
        estimates, vectors = _converge(space, diagonal, count, goal)
        images = operator(vectors)
        values = (vectors * images).sum((1, 2))
        error = max(error, float((values - estimates).abs().max()))
        previous, worst = worst, float(norms(images - values[:, None, None] * metric(vectors)).max())
        logger.debug("eigensolver: true residual %.1e", worst)
        if worst <= tolerance:
            return values, vectors, error
        if not worst < previous and goal <= tolerance:
            break
        space.correct(vectors, images)
        goal = max(tolerance / 2, worst * 1e-3)
    raise ConvergenceError("eigensolver", worst, tolerance, _REMEDY)


def _converge(space: Subspace, diagonal: Tensor, count: int, goal: float) -> tuple[Tensor, Tensor]:
    for iteration in range(MAX_ITERATIONS):
        values, vectors, residuals = _ritz(space, count)
        active = norms(residuals) > goal
        logger.debug("eigensolver: iteration %d, residual %.1e", iteration, float(norms(residuals).max()))
        steps = precondition(residuals[active], diagonal, values[active])
        if not (space.extend(steps) or space.extend(residuals[active])):
            break
    largest = vectors.sum(1).gather(1, vectors.sum(1).abs().argmax(1, keepdim=True))
    return values, vectors * largest.sign()[:, :, None]


def _probe(operator: Operator, diagonal: Tensor, roots: Tensor, ceiling: float) -> tuple[Tensor | None, int]:
    """A vector outside `roots` with a Rayleigh quotient under `ceiling`, or None; and the products spent.

    It solves (M − ceiling σ) x = noise by conjugate gradients. Until such a vector appears, no step shrinks
    the residual's part along a state under the ceiling. That part starts as a standard normal number,
    whatever the state's symmetry, so a residual of norm r leaves a chance below r that there is one.
    """
    generator = torch.Generator().manual_seed(len(roots))
    noise = torch.randn(1, *diagonal.shape, generator=generator, dtype=diagonal.dtype, device="cpu")
    space, shift = Subspace(operator, diagonal), diagonal.new_tensor([ceiling])
    right = residuals = deflate(precondition(noise.to(diagonal.device), diagonal, shift, -0.5), metric(roots))
    for _ in range(MAX_ITERATIONS):
        step = precondition(residuals, diagonal, shift)
        residual = float((step * residuals).sum().sqrt())
        if residual <= _PROBE_RISK or not space.extend(deflate(step, roots)):
            return None, space.products
        value, vector, _ = _ritz(space, 1)
        if value < ceiling:
            return vector, space.products
        residuals = deflate(galerkin(space, right, shift)[1], metric(roots))
    raise ConvergenceError("search for missed roots", residual, _PROBE_RISK, _REMEDY)


def _ritz(space: Subspace, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The lowest values in the subspace, with their vectors and residuals."""
    matrices = space.matrices()
    if len(matrices) == 1:
        values, columns = torch.linalg.eigh(matrices[0])
        values, coefficients = values[:count], [columns.T[:count]]
    else:
        values, coefficients = _paired_roots(matrices, space.coupling(), count)
    vectors, images = space.expand(coefficients)
    return values, vectors, images - values[:, None, None] * metric(vectors)


def _paired_roots(matrices: list[Tensor], coupling: Tensor, count: int) -> tuple[Tensor, list[Tensor]]:
    """M₊ a = ω Σ b and M₋ b = ω Σᵀ a. With M = L Lᵀ, the singular values of L₊⁻¹ Σ L₋⁻ᵀ are 1/ω."""
    inverses = []
    for matrix in matrices:
        root, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise UnsupportedError(
                "a root of the response equations is imaginary, because the reference is unstable; "
                "TDA gives real energies here"
            )
        inverses.append(torch.linalg.inv(root))
    left, singular, right = torch.linalg.svd(inverses[0] @ coupling @ inverses[1].T, full_matrices=False)
    values = 1 / singular[:count]
    scale = (values[:, None] / 2).sqrt()
    return values, [scale * left.T[:count] @ inverses[0], scale * right[:count] @ inverses[1]]
