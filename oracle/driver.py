"""The entry points: energies, overlaps, and derivatives and couplings along a direction."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from oracle.arrays import Array
from oracle.doubles.couplings import one_sided_terms, split_dd
from oracle.doubles.energies import correct
from oracle.doubles.multistate import mix, mixed_overlap
from oracle.doubles.scales import spin_scales
from oracle.job import Job
from oracle.states import ETFS, States, solve, state_overlap
from oracle.stencil import derivative, displaced_solutions, displaced_states, self_overlaps


@dataclass(frozen=True)
class Derivatives:
    """Values at R, and derivatives with respect to x at the geometries R + x direction.

    Attributes:
        energies: (S,) total energies in hartree.
        gradients: (S,) dE_I/dx.
        couplings: ⟨Ψ_I|dΨ_J/dx⟩, (S, S), for etf "none" and "overlap". Each state has one arbitrary sign,
            which is the same in every matrix and for every direction.
        doubles: a double hybrid's one-sided terms "sd", "ds", "dd_amplitude" and "dd_orbital", each (S, S),
            for etf "none". They are unscaled sums over the spin blocks whose scale for u is not zero.
        doubles_by_spin: the same terms for each spin block, "os" and "ss". Both are empty for the
            multi-state form and for other methods.
    """

    energies: Array
    gradients: Array
    couplings: dict[str, Array]
    doubles: dict[str, Array] = field(default_factory=dict)
    doubles_by_spin: dict[str, dict[str, Array]] = field(default_factory=dict)


def energies(job: Job) -> Array:
    """Total energies in hartree, (S,)."""
    states = solve(job)
    if job.multistate:
        return mix(states).energies
    return correct(states).energies if job.method == "double-hybrid" else states.energies


def overlap(job: Job, other_bohr: ArrayLike, etf: str = "none") -> Array:
    """⟨Ψ_I(R)|Ψ_J(R')⟩, (S, S), with R the job's geometry and R' `other_bohr` (natom, 3).

    Each state has the sign that `along` gives it at its own geometry, so the diagonal may be negative.
    A single-state double hybrid defines no overlap of its own, and gets that of its TDA roots.
    """
    if etf not in ETFS:
        raise ValueError(f"etf must be one of {ETFS}, not {etf!r}")
    other = replace(job, bohr=other_bohr)
    bra, ket = solve(job), solve(other)
    return mixed_overlap(mix(bra), mix(ket), etf) if job.multistate else state_overlap(bra, ket, etf)


def along(job: Job, direction: ArrayLike, step: float = 1e-3) -> Derivatives:
    """Differentiate along `direction` (natom, 3), which is not normalised, in steps of `step` times it."""
    if np.shape(direction) != np.shape(job.bohr):
        raise ValueError(f"direction must have shape {np.shape(job.bohr)}, not {np.shape(direction)}")
    centre, displacement = solve(job), step * np.asarray(direction, dtype=float)
    if job.multistate:
        return _multistate(centre, displaced_solutions(centre, displacement), step)
    points = displaced_states(centre, displacement)
    couplings = {etf: derivative((state_overlap(centre, ket, etf) for ket in points), step) for etf in ETFS}
    if job.method == "double-hybrid":
        return _with_doubles(centre, points, step, couplings)
    return Derivatives(centre.energies, derivative((ket.energies for ket in points), step), couplings)


def _multistate(tda_centre: States, tda_points: list[States], step: float) -> Derivatives:
    """Only the mixed states are followed across the stencil: the TDA roots may turn or change places."""
    centre, points = mix(tda_centre), [mix(states) for states in tda_points]
    overlaps = {etf: [mixed_overlap(centre, ket, etf) for ket in points] for etf in ETFS}
    signs = np.sign([self_overlaps(matrix) for matrix in overlaps["none"]])
    couplings = {etf: derivative(np.array(overlaps[etf]) * signs[:, None, :], step) for etf in ETFS}
    return Derivatives(centre.energies, derivative((point.energies for point in points), step), couplings)


def _with_doubles(
    tda_centre: States, tda_points: list[States], step: float, tda_couplings: dict[str, Array]
) -> Derivatives:
    """d = d_TDA + Σ c (d⁽ᴰ⁾ - d⁽ᴰ⁾ᵀ) / 2 over the spin blocks, with d⁽ᴰ⁾ = sd + ds + dd and c their scale."""
    centre, points = correct(tda_centre), [correct(states) for states in tda_points]
    couplings, by_spin = dict(tda_couplings), {}
    for block, scale in spin_scales(tda_centre.job, "u").items():
        terms = {etf: one_sided_terms(centre, points, step, block, etf) for etf in ETFS}
        for etf in ETFS:
            one_sided = terms[etf]["sd"] + terms[etf]["ds"] + terms[etf]["dd"]
            couplings[etf] = couplings[etf] + scale * (one_sided - one_sided.T) / 2
        by_spin[block] = {name: terms["none"][name] for name in ("sd", "ds")}
        by_spin[block] |= split_dd(centre, points, step, block)
    doubles: dict[str, Array] = {name: by_spin["os"][name] + by_spin["ss"][name] for name in by_spin["os"]}
    gradients = derivative((point.energies for point in points), step)
    return Derivatives(centre.energies, gradients, couplings, doubles, by_spin)
