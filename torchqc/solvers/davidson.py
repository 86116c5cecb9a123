"""The lowest roots of M z = ω σ z by block Davidson iteration.

Vectors have the shape (count, blocks, n). With one block the metric σ is the identity, and with two, as in
full linear response, it swaps them. The iterations may run on a cheap approximation to M. Only a *true
residual*, which is computed with M itself, can end them.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchqc._util.arrays import Array, to_host, upload
from torchqc.errors import ConvergenceError, UnsupportedError
from torchqc.solvers.linear import GAIN, galerkin, precondition
from torchqc.solvers.subspace import Operator, Subspace, deflate, metric, norms, selected

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 300
DENSE_SIZE = 100  # up to this dimension, the whole matrix costs no more than iterating
_MAX_REFINEMENTS = 12
_FIRST_GOAL = 1e-4  # about the error of a cheap operator that has not been corrected
_CHEAP_MARGIN = 2e-3  # hartree; a cheap operator may misplace a root by this much
_EXACT_MARGIN = 1e-4  # hartree; roots that are closer are solved for together
_PROBE_RISK = 1e-2  # of missing a root just under the ceiling; one well under it is far harder to miss
_REMEDY = "Raise conv_tol, or ask for another number of states."


@dataclass(frozen=True)
class Solution:
    """The roots asked for, then any that lie too close above them to be ranked without being solved.

    `products` counts the vectors that the iterations multiplied by an operator.
    """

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
    close: Operator | None = None,
    guess: Tensor | None = None,
    faithful: bool = False,
    rounding: float = 0.0,
) -> Solution:
    """Converge `count` roots to ‖M z − ω σ z‖ ≤ tolerance, with zᵀσz = 1.

    `diagonal` (blocks, n) approximates that of M. Iterations use `approximate` if there is one,
    and if it is `faithful`, they reach the tolerance before the first true residual.
    Otherwise it is corrected first by a `close` operator, if there is one, since that round is seldom the
    last. `verify` is the operator again, for true residuals; its last call is on exactly the vectors
    returned. A true residual under the operator's own `rounding` is accepted too, once the iterations have
    converged. A search from a random vector makes sure that no lower root was hidden from the start vectors.
    """
    size = diagonal.shape[1]
    space = Subspace(approximate or operator, diagonal)
    dense = size <= max(DENSE_SIZE, 8 * count)
    if dense:
        space.extend(_start_vectors(diagonal, size, None, count))
    else:
        space.extend(_start_vectors(diagonal, count + 4, guess, count))
    margin = _EXACT_MARGIN if approximate is None else _CHEAP_MARGIN
    tracked = count  # it grows while another root may lie within the margin of the last one asked for
    other_products = 0
    while True:
        try:
            exact = faithful or approximate is None
            values, vectors, error = _refine(
                space, verify, diagonal, tracked, tolerance, rounding, exact, close
            )
        except ConvergenceError:
            if approximate is None:
                raise
            # A cheap operator cannot be corrected on one member of a nearly degenerate set alone.
            logger.info("eigensolver: finishing on the exact operator")
            best_vectors = space.expand(_ritz_pairs(space, tracked + 2)[1])[0]
            other_products += space.products
            space = Subspace(operator, diagonal)
            space.extend(best_vectors)
            approximate = None
            margin = _EXACT_MARGIN
            continue
        margin = max(margin, 10 * error)
        if tracked == size:
            break
        ceiling = float(values[count - 1]) + margin
        roots_under_ceiling = int((_ritz_pairs(space, tracked + 1)[0] < ceiling).sum())
        if roots_under_ceiling <= tracked:
            if dense:
                break
            missed, probe_products = _search_for_missed_root(space.operator, diagonal, vectors, ceiling)
            other_products += probe_products
            if missed is None:
                break
            space.extend(missed)
        tracked += 1
    return Solution(upload(values, vectors.device), vectors, space.products + other_products)


def _start_vectors(diagonal: Tensor, units: int, guess: Tensor | None, count: int) -> Tensor:
    """The `guess` if it spans `count` directions. Otherwise so many unit vectors, on the lowest diagonal."""
    rank = 0
    if guess is not None:  # the rank at a tolerance of 1e-3, from the squares of the singular values
        rank = np.linalg.matrix_rank(to_host(guess[:, 0] @ guess[:, 0].T), rtol=1e-6, hermitian=True)
    if guess is not None and rank >= count:
        return guess
    lowest = diagonal[0].argsort(stable=True)[:units]
    unit_vectors = torch.nn.functional.one_hot(lowest, diagonal.shape[1]).to(diagonal)
    unit_vectors = unit_vectors[:, None].expand(-1, len(diagonal), -1)
    return unit_vectors if guess is None or rank < len(guess) else torch.cat([guess, unit_vectors])


def _refine(
    space: Subspace,
    operator: Operator,
    diagonal: Tensor,
    count: int,
    tolerance: float,
    rounding: float,
    exact: bool,
    close: Operator | None,
) -> tuple[Array, Tensor, float]:
    """Roots whose true residuals meet the tolerance, and how far the cheap operator had misplaced them.

    Each round iterates on the subspace's cheap operator, and then corrects that by the true images.
    """
    goal = tolerance / 2 if exact else max(tolerance / 2, _FIRST_GOAL)
    worst = float("inf")
    misplacement = 0.0
    if close is not None and goal > tolerance:
        estimates, vectors = _iterate(space, diagonal, count, goal)
        images = close(vectors)
        values, errors = _rayleigh_quotients(vectors, images)
        misplacement = float(abs(values - estimates).max())
        space.correct(vectors, images)
        goal = max(tolerance / 2, float(errors.max()) * GAIN)
    for _ in range(_MAX_REFINEMENTS):
        estimates, vectors = _iterate(space, diagonal, count, goal)
        images = operator(vectors)
        values, errors = _rayleigh_quotients(vectors, images)
        misplacement = max(misplacement, float(abs(values - estimates).max()))
        previous = worst
        worst = float(errors.max())
        logger.debug("eigensolver: true residual %.1e", worst)
        if worst <= tolerance or (goal <= tolerance and worst <= rounding):
            return values, vectors, misplacement
        if not worst < previous and goal <= tolerance:
            break
        space.correct(vectors, images)
        goal = max(tolerance / 2, worst * GAIN)
    raise ConvergenceError("eigensolver", worst, tolerance, _REMEDY)


def _rayleigh_quotients(vectors: Tensor, images: Tensor) -> tuple[Array, Array]:
    """z·M z for σ-normalised vectors z with their images M z, and the norms of their residuals."""
    quotients = (vectors * images).sum((1, 2))
    residuals = images.addcmul(quotients[:, None, None], metric(vectors), value=-1)
    values, errors = to_host(torch.stack([quotients, norms(residuals)]))
    return values, errors


def _iterate(space: Subspace, diagonal: Tensor, count: int, goal: float) -> tuple[Array, Tensor]:
    """Davidson's iteration on the subspace's own operator. Each vector's largest entry comes out positive."""
    for iteration in range(MAX_ITERATIONS):
        values, coefficients = _ritz_pairs(space, count)
        vectors, images = space.expand(coefficients)
        residuals = images.addcmul_(upload(-values[:, None, None], images.device), metric(vectors))
        errors = to_host(norms(residuals))
        logger.debug("eigensolver: iteration %d, residual %.1e", iteration, errors.max())
        unconverged = errors > goal
        if not unconverged.any():
            break
        residuals = selected(residuals, unconverged)
        # If the diagonal is nearly exact, the preconditioned residual is the Ritz vector, and adds nothing.
        grown = space.extend(precondition(residuals, diagonal, values[unconverged])) or space.extend(
            residuals
        )
        if not grown:
            break
    summed_blocks = vectors.sum(1)
    largest = summed_blocks.gather(1, summed_blocks.abs().argmax(1, keepdim=True))
    return values, vectors * largest.sign()[:, :, None]


def _search_for_missed_root(
    operator: Operator, diagonal: Tensor, roots: Tensor, ceiling: float
) -> tuple[Tensor | None, int]:
    """A vector outside `roots` with a Rayleigh quotient under `ceiling`, or None; and the products spent.

    It solves (M − ceiling σ) x = noise by conjugate gradients. Until such a vector appears, no step shrinks
    the residual's part along a state under the ceiling. That part starts as a standard normal number,
    whatever the state's symmetry, so a residual of norm r leaves a chance below r that there is one.
    """
    generator = torch.Generator().manual_seed(len(roots))
    noise = torch.randn(1, *diagonal.shape, generator=generator, dtype=diagonal.dtype, device="cpu")
    noise = noise.to(diagonal.device, non_blocking=True)
    space = Subspace(operator, diagonal)
    shift = np.array([ceiling])
    right = deflate(precondition(noise, diagonal, shift, -0.5), metric(roots))
    residuals = right
    for _ in range(MAX_ITERATIONS):
        step = precondition(residuals, diagonal, shift)
        residual = math.sqrt(max(float((step * residuals).sum()), 0))
        if residual <= _PROBE_RISK or not space.extend(deflate(step, roots)):
            return None, space.products
        values, coefficients = _ritz_pairs(space, 1)
        if (values < ceiling).any():
            return space.expand(coefficients)[0], space.products
        residuals = deflate(galerkin(space, right, shift)[1], metric(roots))
    raise ConvergenceError("search for missed roots", residual, _PROBE_RISK, _REMEDY)


def _ritz_pairs(space: Subspace, count: int) -> tuple[Array, list[Array]]:
    """The lowest eigenvalues in the subspace, with their vectors' coefficients in each block."""
    if len(space.matrices) == 2:
        return _paired_roots(space.matrices, space.coupling(), count)
    values, columns = np.linalg.eigh(space.matrices[0])
    return values[:count], [columns.T[:count]]


def _paired_roots(matrices: list[Array], coupling: Array, count: int) -> tuple[Array, list[Array]]:
    """The lowest roots of M₊ a = ω Σ b and M₋ b = ω Σᵀ a, where Σ is the `coupling` of the two blocks' bases.

    With the Cholesky factors M = L Lᵀ, the singular values of L₊⁻¹ Σ L₋⁻ᵀ are 1/ω.
    """
    try:
        inverse_plus, inverse_minus = (np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in matrices)
    except np.linalg.LinAlgError:
        raise UnsupportedError(
            "a root of the response equations is imaginary, because the reference is unstable; "
            "TDA gives real energies here"
        ) from None
    left, singular, right = np.linalg.svd(inverse_plus @ coupling @ inverse_minus.T, full_matrices=False)
    values = 1 / singular[:count].clip(1e-300)
    scale = np.sqrt(values[:, None] / 2)  # it makes zᵀσz = 1
    return values, [scale * left.T[:count] @ inverse_plus, scale * right[:count] @ inverse_minus]
