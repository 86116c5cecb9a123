"""Exact overlaps of many-electron states whose orbitals are not mutually orthogonal.

Every function takes s[p,q] = ⟨bra orbital p | ket orbital q⟩, (N, N), with the occupied orbitals first.
The formulas hold to all orders, provided that the occupied block of s is invertible.
"""

from dataclasses import dataclass

import numpy as np

from oracle.arrays import Array, contract


@dataclass(frozen=True)
class Factors:
    """The block LDU factors of s = [[A, B], [C, D]], for one spin.

    The triangular factors act on a state as exponentials of de-excitations, which end after as many terms
    as the state has excitations. The diagonal factor keeps the excitation level, and maps holes to holes
    and particles to particles.
    """

    determinant: float  # det A
    holes: Array  # A⁻ᵀ, (nocc, nocc)
    particles: Array  # D - C A⁻¹ B, (nvir, nvir)
    bra_deexcitation: Array  # (C A⁻¹)ᵀ, (nocc, nvir)
    ket_deexcitation: Array  # A⁻¹ B, (nocc, nvir)


def factorise(s: Array, nocc: int) -> Factors:
    A, B, C, D = s[:nocc, :nocc], s[:nocc, nocc:], s[nocc:, :nocc], s[nocc:, nocc:]
    inverse = np.linalg.inv(A)
    return Factors(float(np.linalg.det(A)), inverse.T, D - C @ inverse @ B, (C @ inverse).T, inverse @ B)


def hole_pair_overlap(bra: Array, ket: Array, s: Array, nocc: int) -> Array:
    """(S, S) overlaps of the states Σ X_ij i_α j_β |Φ⟩, with X (S, nocc, nocc)."""
    f = factorise(s, nocc)
    return f.determinant**2 * contract("Iij,ik,jl,Jkl->IJ", bra, f.holes, f.holes, ket)


def particle_pair_overlap(bra: Array, ket: Array, s: Array, nocc: int) -> Array:
    """(S, S) overlaps of the states Σ X_ab a†_α b†_β |Φ⟩, with X (S, nvir, nvir)."""
    f = factorise(s, nocc)
    return f.determinant**2 * contract("Iab,ac,bd,Jcd->IJ", bra, f.particles, f.particles, ket)


def singles_overlap(bra: Array, ket: Array, s: Array, nocc: int, parity: int) -> Array:
    """(S, S) overlaps of the states Σ X_ia (a†_α i_α + parity a†_β i_β) |Φ⟩ / √2, with X (S, nocc, nvir).

    For singlets, state 0 also holds |Φ⟩ with coefficient 1.
    """
    f = factorise(s, nocc)
    overlap = contract("Iia,ij,ab,Jjb->IJ", bra, f.holes, f.particles, ket)
    if parity == 1:  # a triplet's α and β de-excitations cancel
        bra_reference = np.eye(len(bra))[0] + np.sqrt(2) * contract("Iia,ia->I", bra, f.bra_deexcitation)
        ket_reference = np.eye(len(ket))[0] + np.sqrt(2) * contract("Jia,ia->J", ket, f.ket_deexcitation)
        overlap = overlap + np.outer(bra_reference, ket_reference)
    return f.determinant**2 * overlap
