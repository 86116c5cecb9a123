"""A three-index factor (μν|λσ) ≈ Σ_k L[k, μν] L[k, λσ], and the Coulomb and exchange builds on it."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchqc.arrays import Array
from torchqc.primitives import parallel
from torchqc.primitives.low_rank import Product, as_border, as_product, is_symmetric, lies_in
from torchqc.primitives.pairs import Pairs, expand, in_groups, project
from torchqc.primitives.precision import single
from torchqc.primitives.simd import LANES, SUMS

_CHARGE_ERROR = 1e-3  # enough for a preconditioner
SLAB = 3  # tiles of the factor in one task
# Exchange matrices share one reading of the factor, up to so many, or until their ranks sum to so much.
BUILDS, ROWS = 8, 192


class _Build(NamedTuple):
    """K of `product` is added to `density`'s result, with its transpose too if `mirrored`."""

    density: int
    product: Product
    mirrored: bool = False


class Factor:
    """`tiles` (…, pairs, LANES) holds the `rank` vectors L[k], a lane each. Sums run in float64."""

    def __init__(self, tiles: Array, rank: int, pairs: Pairs) -> None:
        self.tiles, self.rank, self.pairs = tiles, rank, pairs
        self._slabs, self._rough = parallel.slices(len(tiles), SLAB), False
        self.space: Array = np.empty((0, pairs.size))
        self._kept = [np.empty((pairs.size, len(tiles[slab]), 0, LANES)) for slab in self._slabs]
        self._kept_single: dict[int, Array] = {}

    def focus(self, orbitals: Array) -> None:
        """Keep the half-transform with these orbitals (N, r), on which most densities to come are built.

        It changes the cost of later calls, and their results only by rounding.
        """
        space = np.ascontiguousarray(np.linalg.qr(orbitals)[0].T)
        kept = parallel.each(
            lambda slab: self.pairs.half_transform(self.tiles[slab], [space])[0], self._slabs
        )
        self.space, self._kept, self._kept_single = space, kept, {}

    @cached_property
    def _sizes(self) -> Array:
        """The most that a vector of each slab adds to any integral."""
        slabs = (self.tiles[slab] for slab in self._slabs)
        return np.array(parallel.each(lambda tiles: max(tiles.max(), -tiles.min()) ** 2, slabs))

    def within(self, error: float) -> Factor:
        """For J and K alone: the vectors that add more than `error` to some integral, in single precision."""
        large, rough = np.flatnonzero(self._sizes > error).tolist(), copy(self)
        missing = [index for index in large if index not in self._kept_single]
        self._kept_single |= zip(
            missing, parallel.each(single, [self._kept[n] for n in missing]), strict=True
        )
        rough._rough, rough._slabs = True, [self._slabs[index] for index in large]
        rough._kept = [self._kept_single[index] for index in large]
        return rough

    def _cast(self, array: Array) -> Array:
        return single(array) if self._rough else array

    def diagonal(self) -> Array:
        """(μν|μν) as the factor gives it, packed."""
        return parallel.total(
            lambda tile: np.square(tile, dtype=float).sum(1), self.tiles, (len(self.pairs),)
        )

    def contract(self, densities: Array) -> Array:
        """Σ_μν L[k, μν] D[μ, ν], as (m, k)."""
        return self._project(self.pairs.fold(densities), self._slabs)[:, : self.rank]

    def orbital_charges(self, orbitals: Array) -> Array:
        """L[k, p, p] for the columns p of `orbitals`, as (p, k), over only the largest vectors."""
        rows, columns = self.pairs.rows, self.pairs.columns
        large = [slab for slab, size in zip(self._slabs, self._sizes, strict=True) if size > _CHARGE_ERROR]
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
        """J[μ, ν] = Σ (μν|λσ) D[λ, σ] for densities (m, N, N)."""
        folded = self.pairs.fold(densities)
        columns = in_groups(folded)

        def build(slab: slice) -> Array:
            return expand(self.tiles[slab], project(self.tiles[slab], columns), len(folded))

        return self.pairs.unpack(parallel.total(build, self._slabs, folded.shape))

    def exchange(self, densities: Array) -> Array:
        """K[μ, λ] = Σ (μν|λσ) D[ν, σ] for densities (m, N, N), symmetric or not."""
        out = np.zeros_like(densities)
        plans = parallel.each(lambda index: self._plan(index, densities[index]), range(len(densities)))
        builds = [build for plan in plans for build in plan]
        rank = max((len(build.product.left) for build in builds), default=1)
        for batch in (builds[part] for part in parallel.slices(len(builds), min(BUILDS, -(-ROWS // rank)))):
            for build, matrix in zip(batch, self._exchange([build.product for build in batch]), strict=True):
                out[build.density] += matrix + matrix.T if build.mirrored else matrix
        return out

    def transform(self, left: Array, right: Array) -> Array:
        """left L[k] rightᵀ for rows (r, N) and (s, N), as (k, r, s)."""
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
        """The derivatives of Σ core[k] ∘ (leftᵀ L[k] right) by `left` (N, r) and `right` (N, s)."""
        size, width = left.shape

        def pull(index: int) -> Array:
            own = core[index * LANES : (index + 1) * LANES]
            squares = self.pairs.unpack(self.tiles[index].T[: len(own)]).reshape(-1, size)
            spread = (right @ own.swapaxes(1, 2)).reshape(-1, width)
            halves = (squares @ left).reshape(-1, size, width).swapaxes(1, 2).reshape(-1, size)
            return np.hstack([squares.T @ spread, halves.T @ own.reshape(len(halves), -1)])

        both = parallel.total(pull, range(len(self.tiles)), (size, width + right.shape[1]))
        return both[:, :width], both[:, width:]

    def _plan(self, index: int, density: Array) -> list[_Build]:
        if not density.any():
            return []
        space = self.space
        one_sided = lies_in(density, space) or lies_in(density.T, space)
        if one_sided or (border := as_border(density, space)) is None:
            return [_Build(index, as_product(density, space))]
        if is_symmetric(density):
            return [_Build(index, Product(space, border[0]), mirrored=True)]
        return [_Build(index, Product(space, border[0])), _Build(index, Product(border[1], space))]

    def _exchange(self, products: Sequence[Product]) -> Array:
        """K(aᵀ b) = Σ_k (a L[k])ᵀ (b L[k]) for each product."""
        size, sides = self.pairs.size, {id(side): side for product in products for side in product}
        mixes = {
            key: self._cast(side @ self.space.T) for key, side in sides.items() if lies_in(side, self.space)
        }
        outside = {key: self._cast(side) for key, side in sides.items() if key not in mixes}

        def build(index: int) -> Array:
            kept, fresh = (
                self._kept[index],
                self.pairs.half_transform(self.tiles[self._slabs[index]], list(outside.values())),
            )
            halves = dict(zip(outside, fresh, strict=True))
            halves |= {key: kept if sides[key] is self.space else mix @ kept for key, mix in mixes.items()}
            flat = {key: half.reshape(size, -1) for key, half in halves.items()}
            out = np.empty((len(products), size, size), kept.dtype)
            for (left, right), matrix in zip(products, out, strict=True):
                np.matmul(flat[id(left)], flat[id(right)].T, out=matrix)
            return out

        return parallel.total(build, range(len(self._slabs)), (len(products), size, size))
