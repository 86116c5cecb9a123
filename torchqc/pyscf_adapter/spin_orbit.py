"""The mean-field Breit–Pauli operator over a basis: H_SO = i Σ_k h[k] s_k, summed over the electrons.

With α the fine-structure constant, P a total density and G libcint's `int2e_p1vxp1`,

    h = (α²/2) [int1e_pnucxp + Σ P_rs (G[pq, rs] − 3/2 G[pr, sq] − 3/2 G[rq, ps])] − ECPso.

h is real and antisymmetric. For a bare nucleus, i h is (α²/2) Z l/r³ with l = −i r × ∇.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.scf import _vhf

from torchqc.arrays import Array
from torchqc.errors import UnsupportedError
from torchqc.pyscf_adapter.basis import Basis
from torchqc.units import SPEED_OF_LIGHT

_SCALE = 0.5 / SPEED_OF_LIGHT**2
_CUTOFF = 1e-9  # on Schwarz's bound for (pq|rs) P, which lacks G's two gradients
_FUNCTIONS_A_PART = 8
_MOST_PARTS = 32


def check_core_potentials(basis: Basis) -> None:
    """Raise if one has no spin–orbit part, since nearly all of an atom's coupling arises within its core."""
    mole = basis.mole
    having = {
        row[gto.ATOM_OF]
        for row in mole._ecpbas
        if row[gto.SO_TYPE_OF] and mole._env[row[gto.PTR_COEFF] :][: row[gto.NPRIM_OF]].any()
    }
    if lacking := sorted({basis.symbols[atom] for atom in set(basis.core_potential_atoms) - having}):
        raise UnsupportedError(
            f"the core potential of {', '.join(lacking)} has no spin-orbit part, so the couplings would be "
            "far too small: use an all-electron basis, or a potential that has one, such as crenbl's"
        )


def operator_parts(basis: Basis, density: Array) -> list[Callable[[], Array]]:
    """Tasks whose results (3, N, N) sum to h in hartree, for the total `density` (N, N). Any thread runs one.

    The two-electron integrals are contracted as they are made, each once for its four permutations.
    """
    check_core_potentials(basis)
    mole = basis._private()
    screen = _vhf._VHFOpt(mole, "int2e_p1vxp1", "CVHFnrs8_prescreen", direct_scf_tol=_CUTOFF)
    screen.init_cvhf_direct(mole, "int2e", "CVHFnr_int2e_q_cond")
    screen.dm_cond = np.ascontiguousarray(lib.condense("NP_absmax", density, mole.ao_loc))
    count = min(-(-basis.size // _FUNCTIONS_A_PART), _MOST_PARTS)
    edges = np.unique(np.searchsorted(basis.shell_starts, basis.size * np.linspace(0, 1, count + 1) ** 0.5))
    strips = [partial(_two_electron, mole, screen, density, *own) for own in pairwise(edges.tolist())]
    return [partial(_one_electron, basis), *strips]


def _one_electron(basis: Basis) -> Array:
    nuclear = _SCALE * basis.integral("int1e_pnucxp")
    return nuclear - basis.integral("ECPso") if basis.core_potential_atoms else nuclear


def _two_electron(mole: Any, screen: Any, density: Array, first: int, last: int) -> Array:
    """From the G[pq, rs] in which the later shell of p and q is from `first` up to `last`."""
    whole, size = (0, mole.nbas) * 2, mole.ao_loc[last]
    coulomb, exchange = _vhf.direct_bindm(
        mole._add_suffix("int2e_p1vxp1"), "a4ij", ("lk->s1ij", "jk->s1il"), [density, density[:size]], 3,
        mole._atm, mole._bas, mole._env, screen,
        shls_slice=(0, last) * 2 + whole, shls_excludes=(0, first) * 2 + whole,
    )  # fmt: skip
    half = np.zeros((3, *density.shape))
    half[:, :size] = -1.5 * exchange
    half[:, :size, :size] += coulomb / 2
    return _SCALE * (half - half.transpose(0, 2, 1))
