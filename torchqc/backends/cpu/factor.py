"""The three-index factor on a CPU, stored in tiles with one vector L[k] in each SIMD lane.

A "half" is a half-transform, side L[k], for a thin matrix `side` (r, N). That of the occupied orbitals is
kept once it is made, since every exchange build needs it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from torchqc._util import parallel
from torchqc._util.arrays import Array, Indices, lengths, to_float32
from torchqc.backends.arrays import Arrays
from torchqc.backends.base import Fitted
from torchqc.backends.cpu.factor_kernels import SLAB as SLAB
from torchqc.backends.cpu.factor_kernels import (
    add_dots_in_runs,
    add_folded,
    expand,
    half_transform,
    in_groups,
    load_panel,
    multiply_each,
    project,
    store_panel,
)
from torchqc.backends.cpu.products import GENERAL, SQUARED, WIDTH
from torchqc.backends.cpu.simd import AVX512, LANES, aligned, in_lanes
from torchqc.backends.factor import BUILDS, CHARGE_ERROR, PANEL, ROWS, Factor
from torchqc.backends.low_rank import Product, lies_in

# With more basis functions than this, the runs of all rows overflow the next cache, and BLAS is faster.
_BLAS_ABOVE = 256
_MANY_DENSITIES = 16  # for more Coulomb matrices than this, copying the factor into panels for BLAS pays


class TiledFactor(Factor):
    """A factor whose `tiles` (tiles, pairs, LANES) hold vector k in lane k % LANES of tile k // LANES.

    Spare lanes are zero. A slab is `SLAB` tiles, which is `WIDTH` vectors.
    """

    def __init__(self, backend: Arrays, fit: Fitted, dtype: Any) -> None:
        self.tiles = _build_tiles(fit, dtype)
        super().__init__(backend, len(fit.chosen), fit.pairs, parallel.slices(len(self.tiles), SLAB))
        # The half-transforms of `space` that have been needed, by whether they are rounded and by slab.
        self._space_halves: dict[tuple[bool, int], Array] = {}

    def focused(self, orbitals: Array) -> Self:
        focused = super().focused(orbitals)
        focused._space_halves = {}
        return focused

    def cast(self, array: Array) -> Array:
        return to_float32(array) if self.rounded else array

    def exchange(self, densities: Array) -> Array:
        if not self.rounded:
            return super().exchange(densities)
        # The densities are scaled to unit size, since `to_float32` drops small numbers.
        sizes = lengths(densities).clip(1e-300)[:, None, None]
        return np.asarray(sizes * super().exchange(densities / sizes))

    def exchange_of(self, products: Sequence[Product]) -> Array:
        rank = max(1, *(len(product.left) for product in products))
        batches = parallel.slices(len(products), min(BUILDS, -(-ROWS // rank)))
        return np.concatenate([self._exchange_in_one_pass(products[batch]) for batch in batches])

    def diagonal(self) -> Array:
        return parallel.total(
            lambda tile: np.square(tile, dtype=float).sum(1), self.tiles, (len(self.pairs),)
        )

    def contract(self, densities: Array) -> Array:
        folded = self.fold(densities)
        shares = parallel.total(
            lambda part: folded[:, part] @ self._panel(part, np.float64),
            self._panels,
            (len(folded), len(self.tiles) * LANES),
        )
        return shares[:, : self.rank]

    def combine(self, weights: Array) -> Array:
        padded = np.pad(weights, ((0, 0), (0, -self.rank % LANES)))
        return np.hstack(parallel.each(lambda part: padded @ self._panel(part, np.float64).T, self._panels))

    def orbital_charges(self, orbitals: Array) -> Array:
        def slab_charges(index: int) -> Array:
            parts = []
            for batch in parallel.slices(orbitals.shape[1], ROWS):
                side = to_float32(orbitals.T[batch])
                (half,) = self._halves(self._slabs[index], [side])
                parts.append(np.einsum("pn,npk->pk", side, half))
            return np.vstack(parts)

        charges = parallel.each(slab_charges, self._large(CHARGE_ERROR))
        return np.hstack([np.empty((orbitals.shape[1], 0)), *charges])

    def coulomb(self, densities: Array) -> Array:
        reads_all_slabs = SLAB * len(self._slabs) >= len(self.tiles)
        if len(densities) > _MANY_DENSITIES and reads_all_slabs:
            return self.unpack(self.combine(self.contract(densities)))
        folded = self.fold(densities)
        columns = in_groups(folded)

        def build(slab: slice) -> Array:
            return expand(self.tiles[slab], project(self.tiles[slab], columns), len(folded))

        return self.unpack(parallel.total(build, self._slabs, folded.shape))

    def transform(self, left: Array, right: Array) -> Array:
        left_in_space = lies_in(left, self.space)
        right_in_space = lies_in(right, self.space)
        out = np.empty((len(self._slabs), WIDTH, len(left), len(right)))
        # The first side to be applied is one in the space, whose half is kept, or else the one of lower rank.
        right_first = len(right) < len(left) if left_in_space == right_in_space else right_in_space
        if right_first:
            left, right = right, left
            target = out.swapaxes(2, 3)
            in_space = right_in_space
        else:
            target = out
            in_space = left_in_space
        mix = self.cast(left @ self.space.T) if in_space and left is not self.space else None
        left, right = map(self.cast, (left, right))

        def fill(index: int) -> None:
            slab = self._slabs[index]
            half = self._space_half(slab) if in_space else self._halves(slab, [left])[0]
            both = self._mixed(right, half.reshape(1, len(half), -1)).reshape(len(right), *half.shape[1:])
            target[index] = (both if mix is None else self._mixed(mix, both)).T

        parallel.each(fill, range(len(self._slabs)))
        return out.reshape(len(out) * WIDTH, *out.shape[2:])[: self.rank]

    def transform_gradients(self, left: Array, right: Array, core: Array) -> tuple[Array, Array]:
        size, width = left.shape

        def tile_share(index: int) -> Array:
            """Σ_k L[k] right core[k]ᵀ and Σ_k L[k] left core[k] over one tile, side by side."""
            tile_core = core[index * LANES : (index + 1) * LANES]
            squares = self.unpack(self.tiles[index].T[: len(tile_core)]).reshape(-1, size)
            right_core = (right @ tile_core.swapaxes(1, 2)).reshape(-1, width)
            halves = (squares @ left).reshape(-1, size, width).swapaxes(1, 2).reshape(-1, size)
            return np.hstack([squares.T @ right_core, halves.T @ tile_core.reshape(len(halves), -1)])

        both = parallel.total(tile_share, range(len(self.tiles)), (size, width + right.shape[1]))
        return both[:, :width], both[:, width:]

    def fold(self, matrices: Array) -> Array:
        out = np.zeros((len(matrices), len(self.pairs)))
        add_folded(np.ascontiguousarray(matrices), self.pairs.rows, self.pairs.columns, out)
        return out

    def unpack(self, packed: Array) -> Array:
        pairs = self.pairs
        out = np.zeros((len(packed), pairs.size, pairs.size))
        out[:, pairs.rows, pairs.columns] = out[:, pairs.columns, pairs.rows] = packed
        return out

    def add_folded_products(self, left: Array, halves: Array, out: Array) -> None:
        pairs = self.pairs
        for part in parallel.slices(len(halves), max(1, 2**16 // pairs.size**2)):  # squares stay in cache
            add_folded(left.T @ halves[part], pairs.rows, pairs.columns, out[part])

    @cached_property
    def _sizes(self) -> Array:
        slabs = (self.tiles[slab] for slab in self._slabs)
        return np.array(parallel.each(lambda tiles: max(tiles.max(), -tiles.min()) ** 2, slabs))

    def _of_mixtures(self, mixtures: Array) -> Self:
        padded = np.pad(to_float32(mixtures), [(0, -length % LANES) for length in mixtures.shape])
        tiles = padded.shape[1] // LANES
        mixed = self._on_slabs(parallel.slices(tiles, SLAB))
        mixed.rank = mixtures.shape[1]
        mixed.tiles = aligned((tiles, len(self.pairs), LANES), np.float32)

        def fill(part: slice) -> None:
            panel = self._panel(part, np.float32) @ padded
            store_panel(in_lanes(panel), np.arange(part.start, part.stop), mixed.tiles)

        parallel.each(fill, self._panels)
        return mixed

    @property
    def _panels(self) -> list[slice]:
        """The pairs, in runs that are short enough for their part of the factor to stay in the cache."""
        return parallel.slices(len(self.pairs), 256)

    def _panel(self, part: slice, dtype: Any) -> Array:
        """A copy of the vectors over a run of pairs, as (pairs, vectors), with the spare lanes."""
        out = np.empty((part.stop - part.start, len(self.tiles), LANES), dtype)
        load_panel(self.tiles, part.start, out)
        return out.reshape(len(out), len(self.tiles) * LANES)

    def _exchange_with_space(self, sides: Array, inside: bool) -> Array:
        return self.exchange_of([Product(self.space, side) for side in sides])

    def _exchange_in_one_pass(self, products: Sequence[Product]) -> Array:
        """K of each product, as (m, N, N), from one pass over the factor.

        A side that several products share is transformed once. One that lies in the space is mixed from the
        kept half-transform, without reading the factor.
        """
        size = self.pairs.size
        sides = {id(side): side for product in products for side in product}
        cast = self.cast
        mixes = {key: cast(side @ self.space.T) for key, side in sides.items() if lies_in(side, self.space)}
        outside = {key: cast(side) for key, side in sides.items() if key not in mixes}

        def build(slab: slice) -> Array:
            halves = dict(zip(outside, self._halves(slab, list(outside.values())), strict=True))
            for key, mix in mixes.items():
                space_half = self._space_half(slab)
                halves[key] = space_half if sides[key] is self.space else self._mixed(mix, space_half)
            flat = {key: half.reshape(size, -1) for key, half in halves.items()}
            out = np.empty((len(products), size, size), np.float32 if self.rounded else np.float64)
            for (left, right), matrix in zip(products, out, strict=True):
                self._fill_dots(flat[id(left)], flat[id(right)], matrix)
            return out

        return parallel.total(build, self._slabs, (len(products), size, size))

    def _halves(self, slab: slice, sides: Sequence[Array]) -> list[Array]:
        """side L[k] over a slab for each side (r, N), as (N, r, WIDTH), summed in the sides' precision."""
        if not sides:
            return []
        ranks = np.array([len(side) for side in sides])
        size = self.pairs.size
        work = aligned((size, SLAB, LANES), sides[0].dtype)
        out = aligned((size * ranks.sum(), SLAB, LANES), sides[0].dtype)
        tiles = self.tiles[slab]
        stacked = np.ascontiguousarray(np.vstack(sides))
        half_transform(tiles, *self.pairs.lists, stacked, np.arange(len(stacked)), ranks, work, out)
        parts = np.split(out, size * np.cumsum(ranks[:-1]))
        return [part.reshape(size, rank, WIDTH) for part, rank in zip(parts, ranks, strict=True)]

    def _mixed(self, mix: Array, halves: Array) -> Array:
        """mix @ halves[n] for each n. From the half-transform of a side, that gives the one of mix @ side."""
        out = aligned((len(halves), len(mix), halves.shape[2]), mix.dtype)
        rows, columns = map(np.arange, mix.shape)
        multiply_each(np.ascontiguousarray(mix), rows, columns, in_lanes(halves), in_lanes(out))
        return out

    def _space_half(self, slab: slice) -> Array:
        """The factor over a slab, half-transformed to the occupied orbitals, in the precision of the work."""
        key = self.rounded, slab.start
        if key not in self._space_halves:
            (self._space_halves[key],) = self._halves(slab, [self.cast(self.space)])
        return self._space_halves[key]

    def _fill_dots(self, left: Array, right: Array, out: Array) -> None:
        """out = left rightᵀ. The two may be one object."""
        # Without AVX-512 our tiles are small, and keep up with BLAS only where symmetry halves their work.
        if len(out) > _BLAS_ABOVE or not (AVX512 or left is right):
            np.matmul(left, right.T, out=out)
            return
        out[:] = 0
        add_dots_in_runs(
            in_lanes(left), in_lanes(right), np.arange(len(out)), SQUARED if left is right else GENERAL, out
        )
        if left is right:
            out += out.T  # only one triangle was filled


def _build_tiles(fit: Fitted, dtype: Any) -> Array:
    """The tiles of L = T⁻¹ (P|μν), made in float64 a slab of pairs at a time, and stored as `dtype`."""
    out = aligned((-(-len(fit.chosen) // LANES), len(fit.pairs), LANES), dtype)
    inverse = np.pad(fit.inverse, ((0, -len(fit.chosen) % LANES), (0, 0)))

    def store(columns: Indices, rows: Array) -> None:
        for part in parallel.slices(len(inverse), PANEL):
            # T⁻¹ is lower triangular, so a panel of its rows needs only the integrals up to its end.
            panel = rows[: part.stop].T @ inverse[part, : part.stop].T
            store_panel(panel.reshape(len(columns), -1, LANES), columns, out[part.start // LANES :])

    fit.integrals.visit_columns(fit.chosen, store)
    return out
