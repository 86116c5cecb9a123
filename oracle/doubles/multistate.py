"""The multi-state double hybrid, whose second-order terms also mix the TDA roots.

Nothing here divides by a difference of roots, and a rotation among degenerate roots changes no mixed state.
"""

from dataclasses import dataclass

import numpy as np

from oracle.arrays import Array
from oracle.doubles.energies import correct
from oracle.doubles.overlap import doubles_product, excitation_overlap
from oracle.doubles.scales import spin_scales, spin_weights
from oracle.doubles.spin_orbitals import spin_singles
from oracle.states import States, orbital_overlap, sign_probe, state_overlap


@dataclass(frozen=True)
class MixedStates:
    """The eigenstates of H = diag(Ω) + (M + Mᵀ) / 2, with S0 kept apart at index 0.

    Attributes:
        energies: (S,) total energies in hartree.
        rotation: U (S, S), whose columns are the mixed states over the TDA roots.
        doubles: those of the TDA roots, unscaled, as in `CorrectedStates`.
    """

    tda: States
    energies: Array
    rotation: Array
    doubles: Array


def mix(tda: States) -> MixedStates:
    """The mixed states, with signs that depend on neither the orbitals' phases nor the TDA roots'."""
    corrected, reference = correct(tda), tda.reference
    M, excited = corrected.second_order, slice(1 if tda.job.spin == "singlet" else 0, None)
    H = np.diag(tda.roots) + (M + M.T) / 2
    values, U = np.zeros(len(H)), np.eye(len(H))
    values[excited], U[excited, excited] = np.linalg.eigh(H[excited, excited])
    projections = sign_probe(tda.amplitudes, reference.occupied, reference.virtual) @ U
    energies = reference.energy + corrected.ground_correction + values
    return MixedStates(tda, energies, U * np.where(projections < 0, -1, 1), corrected.doubles)


def mixed_overlap(bra: MixedStates, ket: MixedStates, etf: str) -> Array:
    """Tᵀ [⟨S|S'⟩ + ⟨S|w D'⟩ + ⟨w D|S'⟩ + ⟨√w D|√w D'⟩] T', (S, S), with w the scale of a spin block for u.

    In the last three terms S0 has neither singles nor doubles, which leaves it TDA's row and column.
    """
    job, nocc = bra.tda.job, bra.tda.reference.nocc
    w = spin_weights(spin_scales(job, "u"), nocc)
    if w.min() < 0:
        raise ValueError("the overlap of multi-state doubles needs scales that are not negative")
    s = orbital_overlap(bra.tda.reference, ket.tda.reference, etf)
    left, right = np.sqrt(w) * bra.doubles, np.sqrt(w) * ket.doubles
    bracket = (
        state_overlap(bra.tda, ket.tda, etf)
        + excitation_overlap(spin_singles(bra.tda.amplitudes, job.parity), w * ket.doubles, s, nocc)
        + excitation_overlap(w * bra.doubles, spin_singles(ket.tda.amplitudes, job.parity), s, nocc)
        + excitation_overlap(left, right, s, nocc)
    )
    return (_orthonormaliser(left) @ bra.rotation).T @ bracket @ _orthonormaliser(right) @ ket.rotation


def _orthonormaliser(doubles: Array) -> Array:
    """The inverse square root (S, S) of the metric δ_IJ + ⟨D_I|D_J⟩."""
    values, vectors = np.linalg.eigh(np.eye(len(doubles)) + doubles_product(doubles, doubles))
    return np.asarray(vectors / np.sqrt(values) @ vectors.T)
