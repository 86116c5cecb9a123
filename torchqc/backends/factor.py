"""A three-index factor (μν|λσ) ≈ Σ_k L[k, μν] L[k, λσ], and the Coulomb and exchange builds on it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from torchqc._util import parallel
from torchqc._util.arrays import Array, Data, copied, packed_pairs
from torchqc.backends.arrays import Arrays
from torchqc.backends.low_rank import Forms, Product, Split, signed_squares
from torchqc.backends.sketch import leading_range
from torchqc.system.gaussians.pairs import Pairs

# `orbital_charges` leaves out vectors that add less than this to any integral. It serves a preconditioner.
CHARGE_ERROR = 1e-3
# One pass over the factor builds up to BUILDS exchange matrices, or fewer once their ranks sum to ROWS.
BUILDS = 8
ROWS = 192
PANEL = 128  # rows of the triangular T⁻¹ in one product


class Factor(ABC):
    """The `rank` vectors L[k] over the `pairs` μν, which are read a slab of vectors at a time.

    Sums run in float64. If the factor is `rounded`, the products of its exchange builds, transforms and
    cotangents are in float32, and so are those of the doubles on it. `space` (r, N) has orthonormal rows that
    span the orbitals given to `focused`, and starts with none. A packed matrix is symmetric, and has one
    entry for each of the `pairs`.
    """

    def __init__(self, backend: Arrays, rank: int, pairs: Pairs, slabs: list[slice]) -> None:
        self.backend = backend
        self.rank = rank
        self.pairs = pairs
        self._slabs = slabs
        self.rounded = False
        self.space: Data = backend.empty(0, pairs.size)
        self._orbitals = self.space.T

    def focused(self, orbitals: Data) -> Self:
        """A copy for densities that are mostly built on these orbitals (N, r). It shares the vectors.

        That changes the cost of its calls, and their results only by rounding.
        """
        focused = copy(self)
        focused.space = copied(self.backend.xp.linalg.qr(orbitals)[0].T)
        focused._orbitals = orbitals
        return focused

    def in_single(self, wanted: bool = True) -> Self:
        """A copy that computes its products in float32, or in float64 if that is not `wanted`."""
        rounded = copy(self)
        rounded.rounded = wanted
        return rounded

    def within(self, error: float) -> Self:
        """A cheap float32 copy for J and K alone, with the slabs that add over `error` to some integral."""
        return self._on_slabs([self._slabs[index] for index in self._large(error)]).in_single()

    def compressed(self, error: float) -> Self:
        """A float32 factor of a few mixtures of the vectors, for exchange with an occupied orbital in it.

        The products of occupied orbitals overlap so much that about five vectors for each orbital give their
        block B[k, i, j], and with it every integral (ij|μν). The mixtures leave out less than `error` of
        Σ_j (ij|ij), on average over the orbitals i. Integrals (ia|jb) come out less well, and (ab|cd) badly.
        """
        rough = self.in_single()
        rows, columns, _ = map(self.backend.adopt, packed_pairs(len(self.space)))
        block = rough.transform(self._orbitals.T, self._orbitals.T)[:, rows, columns]
        mixtures = leading_range(self.backend, block, error * len(self.space) / 2)
        return rough._of_mixtures(mixtures).focused(self._orbitals)

    def exchange(self, densities: Data) -> Data:
        """K[μ, λ] = Σ (μν|λσ) D[ν, σ] for densities (m, N, N), symmetric or not."""
        out = self.backend.zeros(*densities.shape)
        for batch in parallel.slices(len(densities), BUILDS):
            self._fill_exchange(Forms(densities[batch], self.space), out[batch])
        return out

    @abstractmethod
    def cast(self, array: Data) -> Data:
        """The array in the precision of the products. It must be of about unit size."""

    @abstractmethod
    def exchange_of(self, products: Sequence[Product]) -> Data:
        """K(aᵀ b) = Σ_k (a L[k])ᵀ (b L[k]) for each product, as (m, N, N)."""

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
        """The packed matrices Σ_k weights[m, k] L[k], as (m, pairs)."""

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
        """out[m] += fold(leftᵀ halves[m]), for left (r, N) and halves (m, r, N)."""

    @property
    @abstractmethod
    def _sizes(self) -> Array:
        """For each slab, the most that one of its vectors adds to any integral."""

    @abstractmethod
    def _of_mixtures(self, mixtures: Data) -> Self:
        """A copy whose vectors are Σ_k L[k] mixtures[k, m], in float32. It must be `focused` again."""

    @abstractmethod
    def _exchange_with_space(self, sides: Data, inside: bool) -> Data:
        """K(spaceᵀ side) for each of the sides (m, r, N). If `inside`, they lie in the space too."""

    def _on_slabs(self, slabs: list[slice]) -> Self:
        """A copy that reads other slabs."""
        other = copy(self)
        other._slabs = slabs
        vars(other).pop("_sizes", None)
        return other

    def _large(self, error: float) -> list[int]:
        """The indices of the slabs with a vector that adds more than `error` to some integral."""
        return [index for index, size in enumerate(self._sizes) if size > error]

    def _fill_exchange(self, forms: Forms, out: Data) -> None:
        """out[m] = K of each density, by the cheapest form that it has. It uses K(Dᵀ) = K(D)ᵀ.

        Densities of one form are built together. `out` must start as zeros.
        """
        remaining = ~forms.zero

        def claim(flags: Array) -> Any | None:
            """Mark the remaining densities with this flag as done. Return their index, or None for none."""
            members = np.flatnonzero(flags & remaining).tolist()
            remaining[members] = False
            return self.backend.places(members) if members else None

        places = claim(forms.left_inside & forms.right_inside)
        if places is not None:
            out[places] = self._exchange_with_space(forms.rows[places], True)
        places = claim(forms.left_inside)
        if places is not None:
            out[places] = self._exchange_with_space(forms.rows[places], False)
        places = claim(forms.right_inside)
        if places is not None:
            out[places] = self._exchange_with_space(forms.columns[places], False).mT
        # A bordered density is Sᵀ A + Bᵀ S, with A = B if it is symmetric.
        places = claim(forms.bordered & forms.symmetric)
        if places is not None:
            half = self._exchange_with_space(forms.borders[0][places], False)
            out[places] = half + half.mT
        places = claim(forms.bordered)
        if places is not None:
            of_a, of_b = (self._exchange_with_space(border[places], False) for border in forms.borders)
            out[places] = of_a + of_b.mT
        others = np.flatnonzero(remaining).tolist()
        if others:
            self._fill_exchange_with_corners(forms, others, out)

    def _fill_exchange_with_corners(self, forms: Forms, members: list[int], out: Data) -> None:
        """Add K of these densities to `out`. They have a block that is wholly outside the space."""

        def split(index: int) -> Split:
            if forms.symmetric[index] and len(self.space):
                return forms.split(index)
            return Split(borders_apart=False, rest=forms.product(index))

        splits = dict(zip(members, self.backend.each(split, members), strict=True))
        bordered = [index for index, (borders_apart, _) in splits.items() if borders_apart]
        if bordered:
            places = self.backend.places(bordered)
            half = self._exchange_with_space(forms.borders[0][places], False)
            out[places] = half + half.mT
        parts = [
            (index, sign, product)
            for index, (_, rest) in splits.items()
            for sign, product in (signed_squares(rest) if forms.symmetric[index] else [(1, rest)])
        ]
        matrices = self.exchange_of([product for *_, product in parts])
        for (index, sign, _), matrix in zip(parts, matrices, strict=True):
            out[index] += sign * matrix
