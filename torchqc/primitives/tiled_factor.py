"""The factor on a CPU: tiles of vectors, one in each SIMD lane, with its occupied half-transform kept."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives import parallel
from torchqc.primitives.factor import CHARGE_ERROR, Factor
from torchqc.primitives.fit import PANEL, Fit
from torchqc.primitives.low_rank import lies_in
from torchqc.primitives.pairs import add_folded, expand, in_groups, project
from torchqc.primitives.precision import single
from torchqc.primitives.simd import LANES, SUMS, aligned, get, put

SLAB = 3  # tiles of the factor in one task


class TiledFactor(Factor):
    """`tiles` (…, pairs, LANES) holds the vectors. Spare lanes are zero."""

    def __init__(self, fit: Fit, dtype: Any) -> None:
        self.tiles = _vectors(fit, dtype)
        super().__init__(fit.backend, fit.rank, fit.pairs, parallel.slices(len(self.tiles), SLAB))
        self._kept = [np.empty((fit.pairs.size, len(self.tiles[slab]), 0, LANES)) for slab in self._slabs]
        self._kept_single: dict[int, Array] = {}

    def focus(self, orbitals: Array) -> None:
        super().focus(orbitals)
        self._kept = parallel.each(
            lambda index: self._halves(index, [self.space])[0], range(len(self._slabs))
        )
        self._kept_single = {}

    def within(self, error: float) -> Self:
        large, rough = self._large(error), super().within(error)
        missing = [index for index in large if index not in self._kept_single]
        self._kept_single |= zip(
            missing, parallel.each(single, [self._kept[n] for n in missing]), strict=True
        )
        rough._kept = [self._kept_single[index] for index in large]
        return rough

    def diagonal(self) -> Array:
        return parallel.total(
            lambda tile: np.square(tile, dtype=float).sum(1), self.tiles, (len(self.pairs),)
        )

    def contract(self, densities: Array) -> Array:
        return self._project(self.pairs.fold(densities), self._slabs)[:, : self.rank]

    def combine(self, weights: Array) -> Array:
        def share(index: int) -> Array:
            own = weights[:, index * LANES : (index + 1) * LANES]
            return own @ self.tiles[index].T[: own.shape[1]]

        return parallel.total(share, range(len(self.tiles)), (len(weights), len(self.pairs)))

    def orbital_charges(self, orbitals: Array) -> Array:
        rows, columns = self.pairs.rows, self.pairs.columns
        large = [self._slabs[index] for index in self._large(CHARGE_ERROR)]
        parts = (orbitals.T[part] for part in parallel.slices(orbitals.shape[1], SUMS * 2))
        return np.vstack(
            [
                self._project((2 - (rows == columns)) * part[:, rows] * part[:, columns], large)
                for part in parts
            ]
        )

    def _project(self, folded: Array, slabs: Sequence[slice]) -> Array:
        columns = in_groups(folded)
        parts = parallel.each(lambda slab: project(self.tiles[slab], columns)[:, : len(folded)], slabs)
        return np.hstack([np.empty((len(folded), 0)), *(tile for part in parts for tile in part)])

    def coulomb(self, densities: Array) -> Array:
        folded = self.pairs.fold(densities)
        columns = in_groups(folded)

        def build(slab: slice) -> Array:
            return expand(self.tiles[slab], project(self.tiles[slab], columns), len(folded))

        return self.pairs.unpack(parallel.total(build, self._slabs, folded.shape))

    def transform(self, left: Array, right: Array) -> Array:
        left_free, right_free = lies_in(left, self.space), lies_in(right, self.space)
        out = np.empty((len(self.tiles), LANES, len(left), len(right)))
        target, free = out, left_free
        if (right_free, -len(right)) > (left_free, -len(left)):
            target, free, left, right = out.swapaxes(2, 3), right_free, right, left
        mix = left @ self.space.T if free and left is not self.space else None

        def fill(index: int) -> None:
            slab = self._slabs[index]
            half = self._kept[index] if free else self.pairs.half_transform(self.tiles[slab], [left])[0]
            both = (right @ half.reshape(len(half), -1)).reshape(len(right), *half.shape[1:])
            target[slab] = (both if mix is None else mix @ both).transpose(1, 3, 2, 0)

        parallel.each(fill, range(len(self._slabs)))
        return out.reshape(len(self.tiles) * LANES, *out.shape[2:])[: self.rank]

    def transform_slopes(self, left: Array, right: Array, core: Array) -> tuple[Array, Array]:
        size, width = left.shape

        def pull(index: int) -> Array:
            own = core[index * LANES : (index + 1) * LANES]
            squares = self.pairs.unpack(self.tiles[index].T[: len(own)]).reshape(-1, size)
            spread = (right @ own.swapaxes(1, 2)).reshape(-1, width)
            halves = (squares @ left).reshape(-1, size, width).swapaxes(1, 2).reshape(-1, size)
            return np.hstack([squares.T @ spread, halves.T @ own.reshape(len(halves), -1)])

        both = parallel.total(pull, range(len(self.tiles)), (size, width + right.shape[1]))
        return both[:, :width], both[:, width:]

    def fold(self, matrices: Array) -> Array:
        return self.pairs.fold(matrices)

    def add_folded_products(self, left: Array, halves: Array, out: Array) -> None:
        pairs = self.pairs
        for part in parallel.slices(len(halves), max(1, 2**16 // pairs.size**2)):  # squares stay in cache
            add_folded(left.T @ halves[part], pairs.rows, pairs.columns, out[part])

    @cached_property
    def _sizes(self) -> Array:
        slabs = (self.tiles[slab] for slab in self._slabs)
        return np.array(parallel.each(lambda tiles: max(tiles.max(), -tiles.min()) ** 2, slabs))

    def _halves(self, index: int, sides: Sequence[Array]) -> list[Array]:
        return self.pairs.half_transform(self.tiles[self._slabs[index]], sides)

    def _space_half(self, index: int) -> Array:
        return self._kept[index]


def _vectors(fit: Fit, dtype: Any) -> Array:
    out = aligned((-(-fit.rank // LANES), len(fit.pairs), LANES), dtype)
    inverse = np.pad(fit.inverse, ((0, -fit.rank % LANES), (0, 0)))

    def store(columns: Indices, rows: Array) -> None:
        for part in parallel.slices(len(inverse), PANEL):
            panel = rows[: part.stop].T @ inverse[part, : part.stop].T
            _store(panel.reshape(len(columns), -1, LANES), columns, out[part.start // LANES :])

    fit.integrals.visit_columns(fit.chosen, store)
    return out


@parallel.kernel
def _store(panel: Array, columns: Indices, out: Array) -> None:
    for tile in range(panel.shape[1]):
        for n, column in enumerate(columns):
            put(out, (tile, column), get(panel, (n, tile)))
