"""A double hybrid's second-order terms, MP2 and CIS(D), as dense spin-orbital tensors.

Doubles c[i,j,a,b] are antisymmetric in ij and in ab, and stand for the state ¼ Σ c a† b† j i |Φ⟩.
"""

from dataclasses import dataclass

import numpy as np

from oracle.arrays import Array, contract
from oracle.doubles.overlap import doubles_product
from oracle.doubles.scales import spin_scales, spin_weights
from oracle.doubles.spin_orbitals import antisymmetrised, spin_singles
from oracle.reference import Reference
from oracle.states import States

DEGENERACY = 1e-6  # hartree


@dataclass(frozen=True)
class CorrectedStates:
    """TDA states with their second-order terms.

    Attributes:
        ground_correction: the scaled MP2 term, in hartree.
        second_order: the scaled M (S, S), which is not symmetric. S0's row and column are zero.
        doubles: -u / (D - Ω), (S, 2 nocc, 2 nocc, 2 nvir, 2 nvir) and unscaled. It is zero for S0, for holes
            in the frozen core, and in a spin block whose scale for u is zero.
    """

    tda: States
    ground_correction: float
    second_order: Array
    doubles: Array

    @property
    def energies(self) -> Array:
        """The single-state total energies, (S,)."""
        return self.tda.energies + self.ground_correction + np.diag(self.second_order)


def correct(tda: States) -> CorrectedStates:
    """Add the second-order terms, with D = ε_a + ε_b - ε_i - ε_j and each w the scale of a spin block.

    t = -⟨ij‖ab⟩ / D
    M[I,J] = Σ R_I v_J[w_t t] - ¼ Σ w_u u_I u_J / (D - Ω_J)
    E_K = E_reference + ¼ Σ w_mp2 ⟨ij‖ab⟩ t + Ω_K + M[K,K]
    """
    job, reference, core = tda.job, tda.reference, tda.job.frozen_core
    _check_frozen_core(reference, core)
    valence, virtual = reference.occupied[:, core:], reference.virtual
    oovv = antisymmetrised(reference, valence, valence, virtual, virtual)
    ovvv = antisymmetrised(reference, valence, virtual, virtual, virtual)
    ooov = antisymmetrised(reference, valence, valence, valence, virtual)
    levels = np.repeat(reference.levels, 2)
    gaps = levels[2 * reference.nocc :] - levels[2 * core : 2 * reference.nocc, None]
    D = gaps[:, None, :, None] + gaps[None, :, None, :]
    w_mp2, w_u, w_t = (spin_weights(spin_scales(job, part), valence.shape[1]) for part in ("mp2", "u", "t"))

    t = -oovv / D
    singles = spin_singles(tda.amplitudes[:, core:], job.parity)
    u = np.array([_doubles_numerator(R, ovvv, ooov) for R in singles])
    v = np.array([_triples_term(R, oovv, w_t * t) for R in singles])
    coefficients = -u / (D - tda.roots[:, None, None, None, None]) * (w_u != 0)
    second_order = contract("Iia,Jia->IJ", singles, v) + doubles_product(w_u * u, coefficients)
    doubles = np.zeros((job.nstates, 2 * reference.nocc, 2 * reference.nocc, *D.shape[2:]))
    doubles[:, 2 * core :, 2 * core :] = coefficients
    return CorrectedStates(tda, float(np.vdot(oovv, w_mp2 * t)) / 4, second_order, doubles)


def _doubles_numerator(R: Array, ovvv: Array, ooov: Array) -> Array:
    """u[ijab] = ⟨Φ_ij^ab|V|Σ R_kc Φ_k^c⟩ = P(ij) Σ_c ⟨ab‖cj⟩ R_ic + P(ab) Σ_k ⟨ka‖ij⟩ R_kb."""
    particle = -contract("jcab,ic->ijab", ovvv, R)
    hole = contract("ijka,kb->ijab", ooov, R)
    return particle - particle.swapaxes(0, 1) + hole - hole.swapaxes(2, 3)


def _triples_term(R: Array, oovv: Array, t: Array) -> Array:
    """v[ia] = ½ Σ ⟨jk‖bc⟩ (R_ib t[jkca] + R_ja t[ikcb] + 2 R_jb t[ikac])."""
    return (
        contract("jkbc,ib,jkca->ia", oovv, R, t) / 2
        + contract("jkbc,ja,ikcb->ia", oovv, R, t) / 2
        + contract("jkbc,jb,ikac->ia", oovv, R, t)
    )


def _check_frozen_core(reference: Reference, core: int) -> None:
    if not 0 <= core < reference.nocc:
        raise ValueError(f"frozen_core must be from 0 to {reference.nocc - 1}, not {core}")
    if core and reference.levels[core] - reference.levels[core - 1] < DEGENERACY:
        raise ValueError(f"frozen_core={core} splits a degenerate shell")
