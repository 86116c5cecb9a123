"""Four-point central differences: the displaced states, and the derivative of anything made from them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from oracle.arrays import Array
from oracle.states import States, solve, state_overlap

OFFSETS = (1, -1, 2, -2)
WEIGHTS = (8 / 12, -8 / 12, -1 / 12, 1 / 12)
SMALLEST_SELF_OVERLAP = 0.8


def displaced_solutions(centre: States, displacement: Array) -> list[States]:
    """The states at each of `OFFSETS` times `displacement` (natom, 3), each with its own sign."""
    job = centre.job
    points: list[States] = []
    for offset in OFFSETS:
        moved = replace(job, bohr=np.asarray(job.bohr, dtype=float) + offset * displacement)
        points.append(solve(moved, _density_guess([centre, *points], offset)))
    return points


def displaced_states(centre: States, displacement: Array) -> list[States]:
    """`displaced_solutions` with the signs of the central states."""
    return [
        states.with_signs_of(self_overlaps(state_overlap(centre, states, "none")))
        for states in displaced_solutions(centre, displacement)
    ]


def self_overlaps(overlap: Array) -> Array:
    """The diagonal of the (S, S) overlap of central with displaced states, which must be the same states."""
    diagonal = np.diag(overlap)
    if abs(diagonal).min() < SMALLEST_SELF_OVERLAP:
        raise RuntimeError(
            f"states are degenerate or cross within the stencil: their overlaps are {diagonal}"
        )
    return diagonal


def derivative(values: Iterable[Array], step: float) -> Array:
    """f'(0) = [8 f(h) - 8 f(-h) - f(2h) + f(-2h)] / 12h + O(h⁴), from values in the order of `OFFSETS`."""
    return np.asarray(np.tensordot(WEIGHTS, np.array(list(values)), 1) / step)


def _density_guess(known: list[States], offset: int) -> Array:
    """The polynomial through the densities found so far, which saves about half of the SCF iterations."""
    densities = np.array([states.reference.density for states in known])
    fit = polynomial.polyfit((0, *OFFSETS)[: len(known)], densities.reshape(len(known), -1), len(known) - 1)
    return np.asarray(polynomial.polyval(offset, fit)).reshape(densities.shape[1:])
