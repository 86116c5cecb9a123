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


def displaced_states(centre: States, displacement: Array) -> list[States]:
    """The states at each of `OFFSETS` times `displacement` (natom, 3), with the signs of the central ones."""
    job = centre.job
    points: list[States] = []
    for offset in OFFSETS:
        moved = replace(job, bohr=np.asarray(job.bohr, dtype=float) + offset * displacement)
        states = solve(moved, _density_guess([centre, *points], offset))
        self_overlaps = np.diag(state_overlap(centre, states, "none"))
        if abs(self_overlaps).min() < SMALLEST_SELF_OVERLAP:
            raise RuntimeError(
                f"states are degenerate or cross within the stencil: their overlaps are {self_overlaps}"
            )
        points.append(states.with_signs_of(self_overlaps))
    return points


def derivative(values: Iterable[Array], step: float) -> Array:
    """f'(0) = [8 f(h) - 8 f(-h) - f(2h) + f(-2h)] / 12h + O(h⁴), from values in the order of `OFFSETS`."""
    return np.asarray(np.tensordot(WEIGHTS, np.array(list(values)), 1) / step)


def _density_guess(known: list[States], offset: int) -> Array:
    """The polynomial through the densities found so far, which saves about half of the SCF iterations."""
    densities = np.array([states.reference.density for states in known])
    fit = polynomial.polyfit((0, *OFFSETS)[: len(known)], densities.reshape(len(known), -1), len(known) - 1)
    return np.asarray(polynomial.polyval(offset, fit)).reshape(densities.shape[1:])
