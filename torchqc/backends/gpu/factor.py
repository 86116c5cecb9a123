"""The three-index factor on a device.

No half-transform is kept, since making one costs less than the product that follows it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchqc._util import parallel
from torchqc._util.arrays import Array, Indices, to_host
from torchqc.backends.arrays import Arrays
from torchqc.backends.base import Fitted
from torchqc.backends.factor import CHARGE_ERROR, PANEL, Factor
from torchqc.backends.gpu import sizes
from torchqc.backends.gpu.packing import Packing
from torchqc.backends.low_rank import Product
from torchqc_kernels import cotangent, coulomb, exchange


class DeviceFactor(Factor):
    """The factor L = T⁻¹ (P|μν) as `vectors` (pairs, rank), so that one pair's entries are read together."""

    def __init__(self, backend: Arrays, fit: Fitted, dtype: torch.dtype) -> None:
        rank = len(fit.chosen)
        super().__init__(backend, rank, fit.pairs, parallel.slices(rank, sizes.SLAB))
        self._packing = Packing(fit.pairs, backend.device)
        self.vectors = torch.empty(len(fit.pairs), rank, dtype=dtype, device=backend.device)

        def store(columns: Indices, rows: Tensor) -> None:
            """Transform the integrals (P|μν) of these pairs, and store them."""
            pair_indices = backend.adopt(columns)
            for panel in backend.slices(rank, PANEL):  # T⁻¹ is triangular, which saves up to half the work
                product = rows[: panel.stop].T @ fit.inverse[panel, : panel.stop].T
                self.vectors[pair_indices, panel] = product.to(dtype)

        fit.integrals.visit_columns(fit.chosen, store)

    def cast(self, array: Tensor) -> Tensor:
        return array.float() if self._in_single else array

    def coulomb(self, densities: Tensor) -> Tensor:
        return self._packing.unpack(self.combine(self.contract(densities)))

    def exchange_of(self, products: Sequence[Product]) -> Tensor:
        size = self.pairs.size
        out = self.backend.zeros(len(products), size, size)
        for (left, right), matrix in zip(products, out, strict=True):
            rank = len(left)
            # One launch transforms both sides. If they are the same, the first and last rows coincide.
            sides = self.cast(left if left is right else torch.cat([left, right]))
            for slab in self._exchange_slabs(sides):
                halves = self._half_transform(sides, slab)
                matrix += halves[:, :rank].flatten(1) @ halves[:, -rank:].flatten(1).T
                del halves  # before the next are made
        return out

    def diagonal(self) -> Array:
        def slab_sum(slab: slice) -> Tensor:
            return self.vectors[:, slab].double().square().sum(1)

        return to_host(self.backend.total(slab_sum, self._slabs, (len(self.pairs),)))

    def contract(self, densities: Tensor) -> Tensor:
        return coulomb.project(self.fold(densities), self.vectors)

    def combine(self, weights: Tensor) -> Tensor:
        return coulomb.combine(weights, self.vectors)

    def orbital_charges(self, orbitals: Tensor) -> Tensor:
        columns = orbitals.float()
        stop = max((self._slabs[index].stop for index in self._large(CHARGE_ERROR)), default=0)
        slabs = self._slabs_in_workspace(columns.numel() // 2, stop)  # a float32 is half a number
        parts = [self._half_transform(columns.T, slab).mul_(columns[:, :, None]).sum(0) for slab in slabs]
        return torch.hstack([columns.new_empty(columns.shape[1], 0), *parts]).double()

    def transform(self, left: Tensor, right: Tensor) -> Tensor:
        out = left.new_empty(self.rank, len(left), len(right))
        target = out
        if len(right) < len(left):  # the side with fewer rows is the cheaper one to half-transform
            target = out.mT
            left, right = right, left
        left, right = map(self.cast, (left, right))
        for slab in self._slabs_in_workspace(len(left) * (self.pairs.size + len(right))):
            target[slab] = torch.tensordot(right, self._half_transform(left, slab), 1).permute(2, 1, 0)
        return out

    def transform_gradients(self, left: Tensor, right: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
        left_bar = left.new_zeros(left.shape)
        right_bar = right.new_zeros(right.shape)
        for slab in self._slabs_in_workspace(2 * (len(left) ** 2 + left.numel())):
            squares = self._packing.unpack(self.vectors[:, slab].T).double().flatten(0, 1)
            left_bar += squares.T @ (right @ core[slab].mT).flatten(0, 1)
            del squares
            halves = self._half_transform(left.T, slab)
            right_bar += halves.flatten(1) @ core[slab].transpose(0, 1).flatten(0, 1)
            del halves
        return left_bar, right_bar

    def fold(self, matrices: Tensor) -> Tensor:
        return self._packing.fold(matrices)

    def unpack(self, packed: Tensor) -> Tensor:
        return self._packing.unpack(packed)

    def add_folded_products(self, left: Tensor, halves: Tensor, out: Tensor) -> None:
        cotangent.add_folded_products(left, halves, self._packing.index, out)

    @cached_property
    def _sizes(self) -> Array:
        largest = to_host(torch.linalg.vector_norm(self.vectors, torch.inf, dim=0)).astype(float)
        return np.array([largest[slab].max() ** 2 for slab in self._slabs])

    @property
    def _in_single(self) -> bool:
        """Whether the products are in float32.

        They are not while the user's settings for a network, such as TF32 or autocast, would round float32
        products further.
        """
        device_type = self.backend.device.type
        library = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
        setting = library.matmul.fp32_precision
        autocast = torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
        return self.rounded and setting in ("none", "ieee") and not autocast

    def _of_mixtures(self, mixtures: Tensor) -> Self:
        mixed = self._on_slabs(parallel.slices(mixtures.shape[1], sizes.SLAB))
        mixed.rank = mixtures.shape[1]
        mixed.vectors = mixtures.new_empty(len(self.pairs), mixed.rank, dtype=torch.float32)
        mixtures = self.cast(mixtures)
        for part in parallel.slices(len(self.pairs), max(1, sizes.WORKSPACE // (2 * self.rank))):
            mixed.vectors[part] = self.vectors[part].to(mixtures.dtype) @ mixtures
        return mixed

    def _exchange_with_space(self, sides: Tensor, inside: bool) -> Tensor:
        """K(spaceᵀ side) for each of the sides (m, r, N).

        For each slab, one launch half-transforms the space and all sides, and one product joins them. Sides
        that are `inside` the space are combinations of its rows, with the coefficients `cores`, so then only
        the space is half-transformed.
        """
        count, rank, size = sides.shape
        stacked = self.cast(torch.cat([self.space, sides.flatten(0, 1)]))
        cores = self.cast(sides.flatten(0, 1) @ self.space.T) if inside else None
        out = self.backend.zeros(count, size, size)
        for slab in self._exchange_slabs(stacked):
            if cores is None:
                halves = self._half_transform(stacked, slab)
                of_sides = halves[:, rank:]
            else:
                halves = self._half_transform(stacked[:rank], slab)
                of_sides = cores.expand(size, -1, -1) @ halves
            of_space = halves[:, :rank].flatten(1).expand(count, -1, -1)
            out += of_space @ of_sides.unflatten(1, (count, rank)).flatten(2).permute(1, 2, 0)
            del halves, of_sides, of_space  # before the next are made
        return out

    def _exchange_slabs(self, sides: Tensor) -> list[slice]:
        """The largest slabs whose half-transforms by these sides fit the workspace.

        They end at the last vector in use, since a cheap operator drops the smallest ones.
        """
        stop = self._slabs[-1].stop if self._slabs and len(sides) else 0
        return self._slabs_in_workspace(sides.numel() * sides.itemsize // 8, stop)

    def _half_transform(self, side: Tensor, slab: slice) -> Tensor:
        """Σ_μ side[r, μ] L[k, μν] for the vectors k of a slab, as (N, r, slab)."""
        return exchange.half_transform(side, self.vectors, self._packing.lists, slab)

    def _slabs_in_workspace(self, numbers: int, stop: int | None = None) -> list[slice]:
        """Slabs of the vectors up to `stop` that fit the workspace, if each vector takes so many numbers."""
        if stop is None:
            stop = self.rank
        return parallel.slices(stop, max(1, sizes.WORKSPACE // max(numbers, 1)))
