"""The entry points: energies, and their derivatives and couplings along a direction."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from oracle.arrays import Array
from oracle.job import Job
from oracle.states import ETFS, solve, state_overlap
from oracle.stencil import derivative, displaced_states


@dataclass(frozen=True)
class Derivatives:
    """Values at R, and derivatives with respect to x at the geometries R + x direction.

    Attributes:
        energies: (S,) total energies in hartree.
        gradients: (S,) dE_I/dx.
        couplings: ⟨Ψ_I|dΨ_J/dx⟩, (S, S), for etf "none" and "overlap". Each state has one arbitrary sign,
            which is the same in every matrix and for every direction.
        doubles: a double hybrid's one-sided terms; empty for other methods.
    """

    energies: Array
    gradients: Array
    couplings: dict[str, Array]
    doubles: dict[str, Array] = field(default_factory=dict)


def energies(job: Job) -> Array:
    """Total energies in hartree, (S,)."""
    if job.method == "double-hybrid":
        raise NotImplementedError(job.method)
    return solve(job).energies


def along(job: Job, direction: ArrayLike, step: float = 1e-3) -> Derivatives:
    """Differentiate along `direction` (natom, 3), which is not normalised, in steps of `step` times it."""
    if np.shape(direction) != np.shape(job.bohr):
        raise ValueError(f"direction must have shape {np.shape(job.bohr)}, not {np.shape(direction)}")
    if job.method == "double-hybrid":
        raise NotImplementedError(job.method)
    centre = solve(job)
    points = displaced_states(centre, step * np.asarray(direction, dtype=float))
    couplings = {etf: derivative((state_overlap(centre, ket, etf) for ket in points), step) for etf in ETFS}
    return Derivatives(centre.energies, derivative((ket.energies for ket in points), step), couplings)
