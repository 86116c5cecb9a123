"""Symmetric linear equations, with all right-hand sides in one subspace."""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchqc._util.arrays import Array, to_host, upload
from torchqc.errors import ConvergenceError
from torchqc.solvers.curvature import SMALLEST_GAP
from torchqc.solvers.subspace import Operator, Subspace, deflate, metric, norms, selected

logger = logging.getLogger(__name__)

MAX_ITERATIONS = 200
_MAX_REFINEMENTS = 12
GAIN = 1e-3  # no cheap operator is worth solving further than this between corrections
_FIRST_GOAL = 1e-4  # nor further than this before the first
_STALLED = 0.2  # a round that leaves more than this share of the true residual has stalled


def precondition(residuals: Tensor, diagonal: Tensor, shifts: Array, power: float = 1) -> Tensor:
    """Residuals over a power of |diagonal − shift σ|, which is positive so that every step is a descent."""

    def denominator(sign: int) -> Tensor:
        gaps = diagonal - upload(sign * shifts[:, None, None], diagonal.device)
        gaps = gaps.abs_().clamp_min_(SMALLEST_GAP)
        return gaps if power == 1 else gaps**power

    if residuals.shape[1] == 1:
        return residuals / denominator(1)
    # The eigenvectors of σ are the sum and the difference of the two blocks.
    even = (residuals + metric(residuals)) / 2
    return even / denominator(1) + (residuals - even) / denominator(-1)


def solve_linear(
    name: str,
    operator: Operator,
    true_residual: Callable[[Tensor], Tensor],
    right: Tensor,
    diagonal: Tensor,
    scales: Tensor,
    tolerance: float,
    *,
    approximate: Operator | None = None,
    shifts: Tensor | None = None,
    roots: Tensor | None = None,
    preconditioner: Operator | None = None,
    rounding: float = 0.0,
    exact_right: bool = False,
) -> Tensor:
    """x (count, blocks, n) with ‖true_residual(x)‖ ≤ tolerance · scale for each right-hand side.

    The equations are (operator − shift σ) x = right, where `right` may be an estimate unless
    `exact_right` is set. They are solved with
    `approximate`, and `right` is corrected by the true residual, until that is small. The last call of
    `true_residual` is at the solution. The solution has no part along `roots`. A `preconditioner`
    takes the place of `diagonal`. A true residual under the operator's own `rounding` is accepted too, once
    the iterations have reached the tolerance.
    """
    space = Subspace(approximate or operator, right)
    start = torch.zeros_like(right)
    solution = start
    offsets = np.zeros(len(right)) if shifts is None else to_host(shifts)
    sizes = to_host(scales)
    worst = float((to_host(norms(right)) / sizes).max())
    previous = max(worst, 1.0)  # an estimate of `right` may be far smaller than its own error
    done = np.zeros(len(right), dtype=bool)

    def steps(residual: Tensor, shift: Array) -> Tensor:
        return precondition(residual, diagonal, shift) if preconditioner is None else preconditioner(residual)

    for refinement in range(_MAX_REFINEMENTS):
        cheap = space.operator is not operator
        goal = tolerance / 2
        if cheap:
            goal = max(goal, worst * GAIN, 0.0 if refinement or exact_right else _FIRST_GOAL)
        goals = np.where(done, np.inf, sizes * goal)
        step, left_over = _iterate(name, space, right, steps, goals, offsets, roots)
        # Solutions that are done stay as they are, so checking them again is free.
        solution = torch.where(upload(done[:, None, None], right.device), solution, start + step)
        residual = true_residual(solution)
        errors = to_host(norms(residual)) / sizes
        worst = float(errors.max())
        done = errors <= tolerance
        logger.debug("%s: true residual %.1e", name, worst)
        if worst <= tolerance or (goal <= tolerance and worst <= rounding):
            return solution
        if worst < _STALLED * previous:
            right = right + residual - left_over
        elif cheap:  # along a soft mode, the cheap operator's error can exceed the eigenvalue itself
            space = Subspace(operator, right)
            start = solution
            right = residual
        else:
            break
        previous = worst
    remedy = "The reference or the state may be nearly unstable or degenerate; check it, or raise conv_tol."
    raise ConvergenceError(name, worst, tolerance, remedy)


def _iterate(
    name: str,
    space: Subspace,
    right: Tensor,
    make_steps: Callable[[Tensor, Array], Tensor],
    goals: Array,
    shifts: Array,
    roots: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The Galerkin solution and its residual, once that meets the goals or stops improving."""
    for iteration in range(MAX_ITERATIONS):
        solution, residual = galerkin(space, right, shifts)
        if roots is not None:
            residual = deflate(residual, metric(roots))
        active = to_host(norms(residual)) > goals
        logger.debug("%s: iteration %d, %d equations left", name, iteration, active.sum())
        if not active.any():
            break
        steps = make_steps(selected(residual, active), shifts[active])
        if not space.extend(steps if roots is None else deflate(steps, roots)):
            break
    return solution, residual


def galerkin(space: Subspace, right: Tensor, shifts: Array) -> tuple[Tensor, Tensor]:
    """The solution of (M − shift σ) x = right within the subspace, and its residual."""
    if not space.products:
        return torch.zeros_like(right), right
    solution, images = space.expand(_coefficients(space, right, shifts))
    residual = right - images
    if shifts.any():
        residual.addcmul_(upload(shifts[:, None, None], right.device), metric(solution))
    return solution, residual


def _coefficients(space: Subspace, right: Tensor, shifts: Array) -> list[Array]:
    """The Galerkin solutions over each block's basis, from one small solve for each distinct shift."""
    first = len(space.matrices[0])
    matrix = scipy.linalg.block_diag(*space.matrices)
    coupling = space.coupling()
    if len(space.matrices) == 2:
        coupling = np.roll(scipy.linalg.block_diag(coupling, coupling.T), first, axis=1)
    projected = space.project(right)
    out = np.zeros_like(projected)
    for shift in np.unique(shifts):
        same = shifts == shift
        with suppress(np.linalg.LinAlgError):  # a larger subspace will not be singular
            out[same] = np.linalg.solve(matrix - shift * coupling, projected[same].T).T
    out = np.nan_to_num(out, posinf=0, neginf=0)
    return [out[:, :first], out[:, first:]][: len(space.matrices)]
