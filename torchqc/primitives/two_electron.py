"""The nuclear gradient of terms that are built on a three-index factor.

Each term gives the cotangent of the factor in a thin form, L̄[k] = leftᵀ core[k] right. With L = T⁻¹ (P|μν),

    cotangent of (P|μν) = T⁻ᵀ L̄,        cotangent of (P|Q) = −T⁻ᵀ Φ(L̄ Lᵀ) T⁻¹,

where Φ keeps the lower triangle and half of the diagonal. The first is only ever expanded a tile at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from torchqc.arrays import Array, Indices
from torchqc.primitives import parallel
from torchqc.primitives.factor import Factor
from torchqc.primitives.low_rank import Product, as_border, as_product, is_symmetric, lies_in
from torchqc.primitives.pairs import add_folded
from torchqc.primitives.source import Term

_TILE_ELEMENTS = 2**23


class TwoElectron:
    """A factor as a source. Its terms, for stacks of matrices W (…, N, N), are

    "coulomb"    (W_L, W_R)       Σ W_L[μ, ν] (μν|λσ) W_R[λ, σ]
    "exchange"   (W_L, W_R)       Σ W_L[μ, λ] (μν|λσ) W_R[ν, σ]
    "transform"  (w, U, V, B̄)     w Σ B̄[k, r, s] (Uᵀ L[k] V)[r, s]
    """

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def moved(self, coordinates: Array) -> Self:
        return type(self)(self.factor.fit.factor_at(coordinates))

    def gradient(self, terms: Sequence[Term], seeds: int) -> Array:
        factor = self.factor
        cotangents = [_Cotangent(factor) for _ in range(seeds)]
        for term in terms:
            cotangents[term.seed].add(term)
        scales = np.array([cotangent.scale for cotangent in cotangents])
        if not scales.any():
            return np.zeros((seeds, factor.fit.natom, 3))
        inverse = np.ascontiguousarray(scipy.linalg.lapack.dtrtri(factor.root, lower=True)[0].T)  # T⁻ᵀ
        metric = np.empty((seeds, *inverse.shape))
        for seed, cotangent in enumerate(cotangents):
            metric[seed] = -parallel.matmul(
                inverse, parallel.matmul(cotangent.take_gram_triangle(), inverse.T)
            )

        def three_index(places: Indices) -> Array:
            out = np.empty((seeds, len(places), len(factor.pairs)))
            for cotangent, tile in zip(cotangents, out, strict=True):
                cotangent.expand(inverse[places], tile)
            return out

        tile = int(np.clip(_TILE_ELEMENTS // (seeds * len(factor.pairs)), 1, 40))
        return factor.fit.contract_derivatives(three_index, metric, np.where(scales > 0, scales, 1), tile)


class _Piece(NamedTuple):
    left: Array
    core: Array
    right: Array


class _Cotangent:
    """One seed's L̄, and the matrix L̄ Lᵀ. `scale` is the seed's size, to at most 1, for screening."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._pieces: list[_Piece] = []
        self._densities = [np.empty((0, factor.pairs.size, factor.pairs.size))]
        self._charges = [np.empty((0, len(factor.vectors)))]
        self._gram: Array | None = None
        self.scale = 0.0

    def add(self, term: Term) -> None:
        if term.kind == "transform":
            self._add_transform(*term.operands)
            return
        size = self._factor.pairs.size
        lefts, rights = (operand.reshape(-1, size, size) for operand in term.operands)
        for left, right in zip(lefts, rights, strict=True):
            if self._note_size(abs(left).max() * abs(right).max()):
                (self._add_coulomb if term.kind == "coulomb" else self._add_exchange)(left, right)

    def take_gram_triangle(self) -> Array:
        gram, self._gram = self._gram, None
        if gram is None:
            return np.zeros_like(self._factor.root)
        return np.tril(gram) - np.diag(gram.diagonal()) / 2

    def expand(self, mix: Array, out: Array) -> None:
        """out = mix @ L̄, packed, for rows `mix` over the vectors of the factor."""
        pairs = self._factor.pairs
        np.matmul(mix @ np.vstack(self._charges).T, pairs.fold(np.vstack(self._densities)), out=out)
        # Pieces with the same left side are summed before the product that costs N² for each vector.
        halves: dict[int, tuple[Array, Array]] = {}
        for left, core, right in self._pieces:
            half = (mix @ core.reshape(len(core), -1)).reshape(-1, len(right)) @ right
            halves[id(left)] = left, half + halves[id(left)][1] if id(left) in halves else half
        for left, half in halves.values():
            add_folded(left.T @ half.reshape(len(mix), len(left), -1), pairs.rows, pairs.columns, out)

    def _note_size(self, size: float) -> bool:
        self.scale = max(self.scale, min(1.0, size))
        return bool(size > 0)

    def _add_gram(self, gram: Array) -> None:
        self._gram = gram if self._gram is None else self._gram + gram

    def _add_piece(self, left: Array, core: Array, right: Array) -> None:
        if right is self._factor.space or (left is not self._factor.space and len(right) < len(left)):
            left, core, right = right, np.ascontiguousarray(core.swapaxes(1, 2)), left  # L[k] is symmetric
        self._pieces.append(_Piece(left, core, right))

    def _add_coulomb(self, left: Array, right: Array) -> None:
        densities = np.stack([left, right])
        charges = self._factor.contract(densities)
        self._densities.append(densities)
        self._charges.append(charges[::-1])
        self._add_gram(charges[::-1].T @ charges)

    def _add_exchange(self, left: Array, right: Array) -> None:
        """With W_L = aᵀ b and W_R = cᵀ d, the term is Σ_k ⟨a L[k] cᵀ, b L[k] dᵀ⟩."""
        (a, b), (c, d) = self._thin(left, right)
        first, second = self._factor.transform(a, c), self._factor.transform(b, d)
        self._add_piece(a, second, c)
        self._add_piece(b, first, d)
        gram = parallel.matmul(first.reshape(len(first), -1), second.reshape(len(second), -1).T)
        self._add_gram(gram + gram.T)

    def _thin(self, left: Array, right: Array) -> tuple[Product, Product]:
        space = self._factor.space
        if not lies_in(left, space):
            left, right = right, left
        if is_symmetric(left) and (border := as_border(right, space)) is not None:
            # Only the symmetric part of the right side counts, so its two borders make one.
            return as_product(left, space), Product(space, border[0] + border[1])
        return as_product(left, space), as_product(right, space)

    def _add_transform(self, weight: Array, left: Array, right: Array, core: Array) -> None:
        if self._note_size(abs(weight) * max(core.max(), -core.min()) * abs(left).max() * abs(right).max()):
            self._pieces.append(
                _Piece(left.T, core, weight * right.T)
            )  # seeds share the core, so it is not scaled
            value = self._factor.transform(left.T, right.T)
            self._add_gram(
                weight * parallel.matmul(core.reshape(len(core), -1), value.reshape(len(value), -1).T)
            )
