"""The nuclear derivative of a J and K build at fixed density, as matrices, one atom at a time.

With C[P] = Σ_Q (P|Q)⁻¹ (Q|μν), the derivative of the fitted integrals by an atom is Σ_P G[P] ⊗ C[P] and its
transpose. G splits in two parts, each of which is thin:

    (P|∂μν)                          only for the pairs μν on that atom
    (∂P|μν) − Σ_Q (∂P|Q) C[Q]        only for the P on that atom
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqc.arrays import Indices
from torchqc.device import sizes
from torchqc.device.packing import Packing
from torchqc.device.repulsion import DeviceRepulsion, Steps
from torchqc.device.tensors import upload
from torchqc.primitives import parallel
from torchqc.primitives.distributions import Distributions
from torchqc.primitives.low_rank import is_symmetric
from torchqc.primitives.two_electron import TwoElectron


class FockDerivative:
    """∂J[D] and ∂K[D] for one density (N, N), with the integrals from `steps`."""

    def __init__(self, source: TwoElectron, steps: Steps, density: Tensor) -> None:
        fit, self._source, self._device = source.fit, source, density.device

        def repulsion(bras: Distributions, kets: Distributions) -> DeviceRepulsion:
            return DeviceRepulsion(steps, self._device, bras, kets, fit.omega)

        self._products = self._functions = repulsion(fit.products, fit.functions)
        self._metric = None  # the metric of pivots is a block of their integrals
        if fit.functions is not fit.products:
            self._functions = repulsion(fit.functions, fit.products)
            self._metric = repulsion(fit.functions, fit.functions)
        self._packing, self._inverse = Packing(fit.pairs, self._device), self._tensor(fit.inverse)
        self._densities = [density] if is_symmetric(density) else [density, density.T]
        self._folded = self._packing.fold(density[None])[0]
        self._charges = self._tensor(self._call(source.factor.contract, density[None]))[0]

    def by_atom(self, atom: int, exchange: bool) -> tuple[Tensor, Tensor]:
        """∂J and ∂K, each (3, N, N). Without `exchange`, the second is zero."""
        size, factor = self._source.fit.pairs.size, self._source.factor
        packed, weights = (
            self._folded.new_zeros(3, len(self._packing)),
            self._folded.new_zeros(3, factor.rank),
        )
        halves = self._folded.new_zeros(len(self._densities), 3, size, size)  # Σ_P G[P] D C[P]
        if factor.rank:
            for add in self._add_moving_pairs, self._add_moving_functions:
                add(atom, packed, weights, halves if exchange else halves[:0])
        return self._packing.unpack(packed + self._combine(weights)), halves[0] + halves[-1].mT

    def _add_moving_pairs(self, atom: int, packed: Tensor, weights: Tensor, halves: Tensor) -> None:
        fit, factor = self._source.fit, self._source.factor
        columns = _touching(fit.products, np.arange(len(fit.pairs)), atom)
        slopes, places = (
            self._inverse @ self._products.slopes(fit.chosen, columns, atom),
            self._upload(columns),
        )
        packed[:, places] += self._charges @ slopes
        weights += slopes @ self._folded[places]
        # G is these rows, with the atom's own block halved, and their transpose.
        own = np.intersect1d(columns, fit.pairs.index.diagonal())
        own = fit.pairs.rows[own[(_atoms(fit.products, own) == atom).all(1)]]
        if not len(own):
            return
        index, size = fit.pairs.index[own], fit.pairs.size
        share = self._upload((index >= 0) / (1 + np.isin(np.arange(size), own)))
        rows = (slopes[:, :, self._upload(np.searchsorted(columns, index))] * share).transpose(0, 1)
        identity, functions = torch.eye(size, dtype=rows.dtype, device=rows.device), self._upload(own)
        for half, density in zip(halves, self._densities, strict=False):
            unused = rows.new_zeros(size, 3 * len(own))
            across = self._tensor(
                self._call(factor.transform_slopes, unused, density.T, rows.flatten(1, 2))[0]
            )
            half[:, functions] += across.T.unflatten(0, (3, -1))
            down = self._tensor(self._call(factor.transform, density[functions], identity))
            half += torch.einsum("kxam,kan->xmn", rows, down)

    def _add_moving_functions(self, atom: int, packed: Tensor, weights: Tensor, halves: Tensor) -> None:
        fit, unpack = self._source.fit, self._packing.unpack
        moving = _touching(fit.functions, fit.chosen, atom)
        for part in parallel.slices(len(moving), max(1, sizes.WORKSPACE // (3 * len(fit.pairs)))):
            own, inverse = fit.chosen[moving[part]], self._inverse[:, self._upload(moving[part])].T
            slopes = self._functions.slopes(np.arange(len(fit.pairs)), own, atom).mT
            metric = (
                slopes[:, :, self._upload(fit.chosen)]
                if self._metric is None
                else self._metric.slopes(fit.chosen, own, atom).mT
            )
            slopes -= self._combine((metric @ self._inverse.T).flatten(0, 1)).view(slopes.shape)
            packed += (inverse @ self._charges) @ slopes
            weights += (slopes @ self._folded) @ inverse
            for half, density in zip(halves, self._densities, strict=False):
                right = (density @ unpack(self._combine(inverse))).flatten(0, 1)
                for axis in range(3):
                    half[axis] += unpack(slopes[axis]).flatten(0, 1).T @ right

    def _combine(self, weights: Tensor) -> Tensor:
        return self._tensor(self._call(self._source.factor.combine, weights))

    def _call(self, method: Callable[..., Any], *tensors: Tensor) -> Any:
        return method(*map(self._source.backend.adopt, tensors))

    def _tensor(self, data: Any) -> Tensor:
        return torch.as_tensor(data, device=self._device)

    def _upload(self, array: Indices) -> Tensor:
        return upload(array, self._device)


def _atoms(source: Distributions, among: Indices) -> Indices:
    return source.expansion.atoms[source.blocks[among]]


def _touching(source: Distributions, among: Indices, atom: int) -> Indices:
    """The places in `among` of the distributions with a centre on the atom."""
    return np.flatnonzero((_atoms(source, among) == atom).any(1))
