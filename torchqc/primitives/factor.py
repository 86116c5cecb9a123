"""A three-index factor (μν|λσ) ≈ Σ_k L[k, μν] L[k, λσ], and the Coulomb and exchange builds on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives import parallel
from torchqc.primitives.low_rank import Product, as_border, as_product, is_symmetric, lies_in
from torchqc.primitives.pairs import Pairs
from torchqc.primitives.precision import single

_SKETCH_TOLERANCE = 1e-4
_TILE = 48  # vectors of the factor in one task
_TILE_ELEMENTS = 2**21  # a task's half-transformed block stays about this small


class FittingBasis(Protocol):
    """The functions P behind a factor L = T⁻¹ (P|μν), where T Tᵀ = (P|Q)."""

    natom: int

    def factor_at(self, positions: Array) -> Factor:
        """The fit onto the same functions at another geometry."""

    def contract_derivatives(
        self, three_index: Callable[[Indices], Array], metric: Array, scales: Array, tile: int
    ) -> Array:
        """The nuclear gradient from cotangents of (P|μν), given by tiles of P, and of (P|Q)."""


class _Build(NamedTuple):
    """K of `product` is added to `density`'s result, with its transpose too if `mirrored`."""

    density: int
    product: Product
    mirrored: bool = False


class Factor:
    """`vectors` is L, packed over `pairs`, and `root` is the lower-triangular T."""

    def __init__(self, vectors: Array, pairs: Pairs, root: Array, fit: FittingBasis) -> None:
        self.vectors, self.pairs, self.root, self.fit = vectors, pairs, root, fit
        self.space: Array = np.empty((0, pairs.size))
        self._half_in_space: Array = np.empty((len(vectors), 0, pairs.size))
        self._tiles = parallel.slices(len(vectors), _TILE)

    def focus(self, orbitals: Array) -> None:
        """Keep the half-transform with these orbitals (N, r), on which most densities to come are built.

        It changes the cost of later calls, and their results only by rounding.
        """
        space = np.ascontiguousarray(np.linalg.qr(orbitals)[0].T)
        half = np.empty((len(self.vectors), *space.shape))

        def fill(tile: slice) -> None:
            half[tile] = self.pairs.half_transform(self.vectors[tile], space)

        parallel.each(fill, self._tiles)
        self.space, self._half_in_space = space, half

    def sketch(self) -> Factor:
        """The leading vectors in single precision: a few times cheaper, and good enough to iterate on."""
        rank = np.flatnonzero(self.root.diagonal() ** 2 > _SKETCH_TOLERANCE).max(initial=-1) + 1
        sketch = Factor(single(self.vectors[:rank]), self.pairs, self.root[:rank, :rank], self.fit)
        sketch.space, sketch._half_in_space = self.space, single(self._half_in_space[:rank])
        return sketch

    def _cast(self, array: Array) -> Array:
        return array if self.vectors.dtype == array.dtype else single(array)

    def contract(self, densities: Array) -> Array:
        """Σ_μν L[k, μν] D[μ, ν], as (m, k)."""
        folded = self.pairs.fold(densities)
        parts = parallel.each(
            lambda tile: folded @ self.vectors[tile].T, parallel.slices(len(self.vectors), 256)
        )
        return np.hstack([np.empty((len(densities), 0)), *parts])

    def orbital_charges(self, orbitals: Array) -> Array:
        """L[k, p, p] for the columns p of `orbitals`, as (p, k)."""
        rows, columns = self.pairs.rows, self.pairs.columns
        weights = np.where(rows == columns, 1.0, 2.0)[:, None]

        def build(part: slice) -> Array:
            return np.asarray(self.vectors @ (weights * orbitals[rows, part] * orbitals[columns, part])).T

        return np.vstack(
            [np.empty((0, len(self.vectors))), *parallel.each(build, parallel.slices(orbitals.shape[1], 32))]
        )

    def coulomb(self, densities: Array) -> Array:
        """J[μ, ν] = Σ (μν|λσ) D[λ, σ] for densities (m, N, N)."""
        folded = self._cast(self.pairs.fold(densities))
        step = (
            256 if len(densities) > 4 else _TILE // 3
        )  # small enough for the second product to hit the cache

        def build(part: slice) -> Array:
            tiles = (self.vectors[part][tile] for tile in parallel.slices(part.stop - part.start, step))
            return np.asarray(sum(folded @ tile.T @ tile for tile in tiles))

        return self.pairs.unpack(parallel.total(build, parallel.slices(len(self.vectors), 256), folded.shape))

    def exchange(self, densities: Array) -> Array:
        """K[μ, λ] = Σ (μν|λσ) D[ν, σ] for densities (m, N, N), symmetric or not."""
        out = np.zeros_like(densities)
        builds = [build for index, density in enumerate(densities) for build in self._plan(index, density)]
        for batch in self._batches(builds):
            for build, matrix in zip(batch, self._exchange([build.product for build in batch]), strict=True):
                out[build.density] += matrix + matrix.T if build.mirrored else matrix
        return out

    def transform(self, left: Array, right: Array) -> Array:
        """left L[k] rightᵀ for rows (r, N) and (s, N), as (k, r, s)."""
        left_free, right_free = lies_in(left, self.space), lies_in(right, self.space)
        if (right_free, -len(right)) > (left_free, -len(left)):
            return np.ascontiguousarray(self.transform(right, left).swapaxes(1, 2))
        out = np.empty((len(self.vectors), len(left), len(right)))

        def fill(tile: slice) -> None:
            if left_free:
                out[tile] = left @ self.space.T @ _times(self._half_in_space[tile], right.T)
            else:
                out[tile] = _times(self.pairs.half_transform(self.vectors[tile], left), right.T)

        parallel.each(fill, self._tiles)
        return out

    def transform_slopes(self, left: Array, right: Array, core: Array) -> tuple[Array, Array]:
        """The derivatives of Σ core[k] ∘ (leftᵀ L[k] right) by `left` (N, r) and `right` (N, s)."""
        size, width = left.shape

        def pull(tile: slice) -> Array:
            squares = self.pairs.unpack(self.vectors[tile]).reshape(-1, size)
            spread = (right @ core[tile].swapaxes(1, 2)).reshape(-1, width)
            halves = (squares @ left).reshape(-1, size, width).swapaxes(1, 2).reshape(-1, size)
            return np.hstack([squares.T @ spread, halves.T @ core[tile].reshape(len(halves), -1)])

        both = parallel.total(pull, parallel.slices(len(self.vectors), 16), (size, width + right.shape[1]))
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

    def _batches(self, builds: list[_Build]) -> list[list[_Build]]:
        """Builds that share one unpacking of the factor."""
        rank = max((len(build.product.left) for build in builds), default=1)
        count = max(1, _TILE_ELEMENTS // (_TILE * rank * self.pairs.size))
        return [builds[part] for part in parallel.slices(len(builds), count)]

    def _exchange(self, products: Sequence[Product]) -> Array:
        """K(aᵀ b) = Σ_k (a L[k])ᵀ (b L[k]) for each product."""
        size = self.pairs.size
        sides = {id(side): side for product in products for side in product}
        in_space = {
            key: self._cast(side @ self.space.T) for key, side in sides.items() if lies_in(side, self.space)
        }
        outside = {key: side for key, side in sides.items() if key not in in_space}
        stacked = self._cast(np.vstack([np.empty((0, size)), *outside.values()]))
        ends = np.cumsum([len(side) for side in outside.values()], dtype=int)

        def build(tile: slice) -> Array:
            fresh = np.split(self.pairs.half_transform(self.vectors[tile], stacked), ends, axis=1)
            halves = dict(zip(outside, fresh, strict=False))
            kept = self._half_in_space[tile]
            halves |= {key: kept if sides[key] is self.space else mix @ kept for key, mix in in_space.items()}
            flat = {key: half.reshape(-1, size) for key, half in halves.items()}
            return np.stack([flat[id(left)].T @ flat[id(right)] for left, right in products])

        return parallel.total(build, self._tiles, (len(products), size, size))


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one large product."""
    count, height, width = stack.shape
    return np.asarray((stack.reshape(count * height, width) @ matrix).reshape(count, height, matrix.shape[1]))
