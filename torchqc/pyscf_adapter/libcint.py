"""libcint's two-electron routines as C function pointers, for compiled loops to call quartet by quartet."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.gto import moleintor

from torchqc.arrays import Array, Indices
from torchqc.pyscf_adapter.basis import Basis

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
# (out, dims, shells, atm, natm, bas, nbas, env, optimizer, scratch)
_Routine = ctypes.CFUNCTYPE(_INT, *[_POINTER] * 4, _INT, _POINTER, _INT, *[_POINTER] * 3)


class Tables(NamedTuple):
    """libcint's description of a basis, and the sizes of the buffers that any quartet fits."""

    atm: Indices
    bas: Indices
    env: Array
    optimizer: int
    scratch_size: int
    block_size: int
    starts: Indices
    atoms: Indices


class QuartetRoutine:
    """(ij|kl) over 1/r, or over erf(ωr)/r if ω > 0. With `derivative`, (∇i j|kl)."""

    def __init__(self, basis: Basis, omega: float, derivative: bool = False) -> None:
        name = ("int2e_ip1" if derivative else "int2e") + ("_cart" if basis.cartesian else "_sph")
        atm, bas, env = basis.mole._atm, basis.mole._bas, basis.mole._env.copy()
        env[gto.PTR_RANGE_OMEGA] = omega
        self.function: Any = ctypes.cast(getattr(moleintor.libcgto, name), _Routine)
        self._optimizer = moleintor.make_cintopt(atm, bas, env, name)  # freed when this object goes
        # Called without an output, a routine returns the scratch space that it needs.
        described = (atm.ctypes.data, len(atm), bas.ctypes.data, len(bas), env.ctypes.data)
        quartets = np.repeat(np.arange(len(bas), dtype=np.int32)[:, None], 4, axis=1)
        scratch = max(self.function(None, None, row.ctypes.data, *described, None, None) for row in quartets)
        block = 3 * int(np.diff(basis.shell_starts).max()) ** 4
        optimizer = self._optimizer.value or 0
        self.tables = Tables(
            atm, bas, env, optimizer, 2 * scratch, block, basis.shell_starts, basis.shell_atoms
        )
