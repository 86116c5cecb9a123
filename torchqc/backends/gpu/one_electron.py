"""One-electron integrals on a device. `backend.OneElectronIntegrals` describes the methods."""

import logging
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchqc.arrays import Array, Indices
from torchqc.backends.cpu.one_electron import LibcintIntegrals
from torchqc.backends.gpu import sizes
from torchqc.backends.gpu.packing import Packing
from torchqc.backends.gpu.repulsion import DeviceRepulsion, Steps
from torchqc.backends.gpu.tensors import upload
from torchqc.gaussians.distributions import gaussian_charges, pair_products
from torchqc.gaussians.hermite import powers
from torchqc.pyscf_adapter.basis import Basis, angular_parts
from torchqc.support import parallel

logger = logging.getLogger(__name__)

_HIGHEST_MOMENTUM = 3
_OPERATORS: dict[str, int | slice] = {"overlap": 0, "kinetic": 1, "position": slice(2, 5)}


class _Uncontracted(NamedTuple):
    """Primitive Cartesian functions as rows (x, y, z, exponent), their powers, and the basis over them."""

    rows: Tensor
    powers: Tensor
    contraction: Tensor


class DeviceOneElectron:
    """Products of primitives under `cutoff` are left out of an attraction."""

    def __init__(self, steps: Steps, device: torch.device, cutoff: float = 1e-16) -> None:
        self._steps, self._device, self._cutoff = steps, device, cutoff

    def moments(self, operator: str, bra: Basis, ket: Basis, gradients: bool = False) -> Tensor:
        if max(shell.momentum for basis in (bra, ket) for shell in basis.shell_blocks()) > _HIGHEST_MOMENTUM:
            self.note_libcint(f"{operator} integrals of shells beyond f")
            return upload(LibcintIntegrals().moments(operator, bra, ket, gradients), self._device)
        left, right = self._uncontracted(bra), self._uncontracted(ket)

        def half(part: slice) -> Tensor:
            every = self._steps.moments(
                left.rows[part], left.powers[part], right.rows, right.powers, gradients
            )
            return every[:, _OPERATORS[operator]] @ right.contraction

        parts = parallel.slices(len(left.rows), max(1, sizes.WORKSPACE // (32 * len(right.rows))))
        result = left.contraction.T @ torch.cat([half(part) for part in parts], dim=-2)
        return result if gradients else (result[0] + result[0].mT) / 2 if bra is ket else result[0]

    def attraction(self, basis: Basis, sites: Array, charges: Array) -> Tensor:
        integrals, packing = self._potentials(basis, sites)
        total = torch.zeros(len(packing), dtype=torch.float64, device=self._device)
        every = np.arange(len(packing))
        for part in parallel.slices(len(sites), self._batch(packing, 1)):
            total -= upload(charges[part], self._device) @ integrals.rows(
                np.arange(part.start, part.stop), every
            )
        return packing.unpack(total[None])[0]

    def attraction_gradient(self, basis: Basis, sites: Array, charges: Array, weights: Tensor) -> Tensor:
        integrals, packing = self._potentials(basis, sites)
        folded, batch, each = packing.fold(weights), self._batch(packing, len(weights)), np.arange(len(sites))

        def cotangent(rows: Indices) -> Tensor:
            return upload(-charges[rows, None], self._device) * folded[:, None]

        gradient = torch.nn.functional.pad(
            integrals.contract_derivatives(each, cotangent, len(weights), batch), (0, 1)
        )
        for part in parallel.slices(len(sites), batch):
            gradient[:, basis.natom :][:, part, 3] = (
                -folded @ integrals.rows(each[part], np.arange(len(packing))).T
            )
        return gradient

    def note_libcint(self, what: str) -> None:
        logger.info("%s come from libcint on the host", what)

    def _potentials(self, basis: Basis, sites: Array) -> tuple[DeviceRepulsion, Packing]:
        products, pairs = pair_products(basis, self._cutoff)
        charges = gaussian_charges(basis.positions, sites)
        return DeviceRepulsion(self._steps, self._device, products, charges, 0.0), Packing(
            pairs, self._device
        )

    @staticmethod
    def _batch(packing: Packing, seeds: int) -> int:
        return min(sizes.KETS, max(1, sizes.WORKSPACE // (seeds * len(packing))))

    def _uncontracted(self, basis: Basis) -> _Uncontracted:
        rows, indices, blocks = [], [], []
        for shell in basis.shell_blocks():
            own = powers(shell.momentum)[powers(shell.momentum).sum(1) == shell.momentum]
            rows += [[*basis.positions[shell.atom], exponent] for exponent in shell.exponents for _ in own]
            indices += [own] * len(shell.exponents)
            blocks.append(np.kron(shell.coefficients, angular_parts(shell.momentum, basis.cartesian)))
        arrays = np.array(rows), np.vstack(indices), scipy.linalg.block_diag(*blocks)
        return _Uncontracted(*(upload(array, self._device) for array in arrays))
