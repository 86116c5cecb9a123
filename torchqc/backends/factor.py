"""A three-index factor (μν|λσ) ≈ Σ_k L[k, μν] L[k, λσ], and the Coulomb and exchange builds on it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, Self

from torchqc.arrays import Array, Data, copied, single
from torchqc.backends.arrays import Arrays
from torchqc.backends.low_rank import Product, as_border, as_product, is_symmetric, lies_in
from torchqc.gaussians.pairs import Pairs
from torchqc.support import parallel

CHARGE_ERROR = 1e-3  # enough for a preconditioner
# Exchange matrices share one reading of the factor, up to so many, or until their ranks sum to so much.
BUILDS, ROWS = 8, 192
PANEL = 128  # rows of the triangular T⁻¹ in one product


class _Build(NamedTuple):
    """K of `product` is added to `density`'s result, with its transpose too if `mirrored`."""

    density: int
    product: Product
    mirrored: bool = False


class Factor(ABC):
    """`rank` vectors L[k] over the `pairs`, read a slab at a time. Sums run in float64."""

    def __init__(self, backend: Arrays, rank: int, pairs: Pairs, slabs: list[slice]) -> None:
        self.backend, self.rank, self.pairs = backend, rank, pairs
        self._slabs, self._rough = slabs, False
        self.space: Data = backend.empty(0, pairs.size)

    def focused(self, orbitals: Data) -> Self:
        """A copy for densities that are mostly built on these orbitals (N, r). It shares the vectors.

        That changes the cost of its calls, and their results only by rounding.
        """
        own = copy(self)
        own.space = copied(self.backend.xp.linalg.qr(orbitals)[0].T)
        return own

    def within(self, error: float) -> Self:
        """For J and K alone: the vectors that add more than `error` to some integral, in single precision."""
        rough = copy(self)
        rough._rough, rough._slabs = True, [self._slabs[index] for index in self._large(error)]
        return rough

    def exchange(self, densities: Data) -> Data:
        """K[μ, λ] = Σ (μν|λσ) D[ν, σ] for densities (m, N, N), symmetric or not."""
        out = self.backend.zeros(*densities.shape)
        plans = self.backend.each(lambda index: self._plan(index, densities[index]), range(len(densities)))
        builds = [build for plan in plans for build in plan]
        rank = max((len(build.product.left) for build in builds), default=1)
        for batch in (builds[part] for part in parallel.slices(len(builds), min(BUILDS, -(-ROWS // rank)))):
            for build, matrix in zip(batch, self._exchange([build.product for build in batch]), strict=True):
                out[build.density] += matrix + matrix.T if build.mirrored else matrix
        return out

    @abstractmethod
    def coulomb(self, densities: Data) -> Data:
        """J[μ, ν] = Σ (μν|λσ) D[λ, σ] for densities (m, N, N)."""

    @abstractmethod
    def diagonal(self) -> Array:
        """(μν|μν) as the factor gives it, packed."""

    @abstractmethod
    def contract(self, densities: Data) -> Data:
        """Σ_μν L[k, μν] D[μ, ν], as (m, k)."""

    @abstractmethod
    def combine(self, weights: Data) -> Data:
        """Σ_k weights[m, k] L[k], packed."""

    @abstractmethod
    def orbital_charges(self, orbitals: Data) -> Data:
        """L[k, p, p] for the columns p of `orbitals`, as (p, k), over only the largest vectors."""

    @abstractmethod
    def transform(self, left: Data, right: Data) -> Data:
        """left L[k] rightᵀ for rows (r, N) and (s, N), as (k, r, s)."""

    @abstractmethod
    def transform_gradients(self, left: Data, right: Data, core: Data) -> tuple[Data, Data]:
        """The derivatives of Σ core[k] ∘ (leftᵀ L[k] right) by `left` (N, r) and `right` (N, s)."""

    @abstractmethod
    def fold(self, matrices: Data) -> Data:
        """Pack W (m, N, N) so that a dot product with a packed symmetric M is Σ W_μν M_μν."""

    @abstractmethod
    def unpack(self, packed: Data) -> Data:
        """Symmetric matrices (m, N, N) from their packed form."""

    @abstractmethod
    def add_folded_products(self, left: Data, halves: Data, out: Data) -> None:
        """out += fold(leftᵀ halves), for left (r, N) and halves (m, r, N)."""

    @property
    @abstractmethod
    def _sizes(self) -> Array:
        """The most that a vector of each slab adds to any integral."""

    @abstractmethod
    def _halves(self, index: int, sides: Sequence[Data]) -> list[Data]:
        """side L[k] over a slab for each side (r, N). ν is the first axis, and r the last but one."""

    @abstractmethod
    def _space_half(self, index: int) -> Data:
        """That of `space`."""

    def _mixed(self, mix: Data, halves: Data) -> Data:
        """The halves of mix @ side, from those of the side."""
        return mix @ halves

    def _fill_dots(self, left: Data, right: Data, out: Data) -> None:
        """out = left rightᵀ. The two may be one object."""
        self.backend.xp.matmul(left, right.T, out=out)

    def _large(self, error: float) -> list[int]:
        return [index for index, size in enumerate(self._sizes) if size > error]

    @property
    def _in_single(self) -> bool:
        return self._rough

    def _cast(self, array: Data) -> Data:
        return single(array) if self._in_single else array

    def _plan(self, index: int, density: Data) -> list[_Build]:
        if not density.any():
            return []
        space = self.space
        one_sided = lies_in(density, space) or lies_in(density.T, space)
        if one_sided or (border := as_border(density, space)) is None:
            return [_Build(index, as_product(density, space))]
        if is_symmetric(density):
            return [_Build(index, Product(space, border[0]), mirrored=True)]
        return [_Build(index, Product(space, border[0])), _Build(index, Product(border[1], space))]

    def _exchange(self, products: Sequence[Product]) -> Data:
        """K(aᵀ b) = Σ_k (a L[k])ᵀ (b L[k]) for each product."""
        size, sides = self.pairs.size, {id(side): side for product in products for side in product}
        mixes = {
            key: self._cast(side @ self.space.T) for key, side in sides.items() if lies_in(side, self.space)
        }
        outside = {key: self._cast(side) for key, side in sides.items() if key not in mixes}

        def build(index: int) -> Data:
            halves = dict(zip(outside, self._halves(index, list(outside.values())), strict=True))
            kept = self._space_half(index) if mixes else None
            halves |= {
                key: kept if sides[key] is self.space else self._mixed(mix, kept)
                for key, mix in mixes.items()
            }
            flat = {key: half.reshape(size, -1) for key, half in halves.items()}
            dtype = xp.float32 if self._in_single else xp.float64
            out = xp.empty((len(products), size, size), dtype=dtype, device=self.backend.device)
            for (left, right), matrix in zip(products, out, strict=True):
                self._fill_dots(flat[id(left)], flat[id(right)], matrix)
            return out

        xp = self.backend.xp
        return self.backend.total(build, range(len(self._slabs)), (len(products), size, size))
