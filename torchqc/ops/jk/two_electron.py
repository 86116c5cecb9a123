"""A three-index factor as a source: the driver of J and K, and of their nuclear gradient.

The gradient contracts each seed's cotangents of the integrals (see `cotangent`) with the derivative
integrals, a tile of rows at a time.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from torchqc._util.arrays import Array, Data, Indices
from torchqc.backends.factor import Factor
from torchqc.backends.source import Contraction
from torchqc.errors import InputError
from torchqc.ops.jk.cotangent import Cotangent, OccupiedBlock
from torchqc.ops.jk.fit import Fit

TILE = 48  # rows of the cotangent in one task
_MIXTURES_PER_ORBITAL = 8  # more than a compressed factor has
MATRICES_PER_SEED = 60  # about as many matrices over the basis are alive for each seed of a backward pass


class TwoElectron:
    """A `factor` with the `fit` that it came from. Its terms, for stacks of matrices W (…, N, N), are

    "coulomb"    (W_L, W_R)       Σ W_L[μ, ν] (μν|λσ) W_R[λ, σ]
    "exchange"   (W_L, W_R)       Σ W_L[μ, λ] (μν|λσ) W_R[ν, σ]

    Seeds share a pass over the derivative integrals as long as those after the first fit `spare` bytes.
    """

    def __init__(self, fit: Fit, factor: Factor, spare: float = np.inf) -> None:
        self.fit = fit
        self.factor = factor
        self.spare = spare
        self.backend = fit.backend
        self._reserved = 0  # of the spare bytes, for a compressed copy

    @classmethod
    def build(cls, fit: Fit, single: bool = False, spare: float = np.inf) -> Self:
        """Compute the factor of a fit, and store it in float32 if `single`."""
        return cls(fit, fit.backend.factor(fit, single), spare)

    @property
    def size(self) -> int:
        """N, the number of basis functions."""
        return self.factor.pairs.size

    def focused(self, orbitals: Data) -> Self:
        """A copy that is faster for densities which are mostly built on these orbitals (N, r)."""
        return type(self)(self.fit, self.factor.focused(orbitals), self.spare)

    def in_single(self) -> Self:
        """A copy that takes float32 products. The fit's own algebra and the derivative integrals do not."""
        return type(self)(self.fit, self.factor.in_single(), self.spare)

    def within(self, error: float) -> Self:
        """A cheap float32 copy for J and K, with the vectors that add over `error` to some integral."""
        return type(self)(self.fit, self.factor.within(error), self.spare)

    def compressed(self, error: float) -> Self | None:
        """A far cheaper copy, as in `Factor.compressed`, which takes its memory from the `spare` bytes.

        It is None if they are too few.
        """
        occupied = len(self.factor.space)
        vector_bytes = 4 * (len(self.fit.pairs) + occupied * self.size)  # with its half-transform
        if self.spare < _MIXTURES_PER_ORBITAL * occupied * vector_bytes:
            return None
        compressed = self.factor.compressed(error)
        self._reserved = compressed.rank * vector_bytes
        return type(self)(self.fit, compressed)

    def moved(self, coordinates: Array) -> Self:
        """A second factor at nearby coordinates. It is always float64, because it is differenced."""
        spare = self.spare - 8 * self.fit.rank * (len(self.fit.pairs) + 2 * self.fit.rank)
        if spare < 0:
            raise InputError(
                f"second derivatives need about {math.ceil(-spare / 1e6)} MB more than max_memory allows"
            )
        return self.build(self.fit.moved(coordinates), spare=spare)

    def gradient(self, terms: Sequence[Contraction], seeds: int) -> Data:
        """Each seed's nuclear gradient (seeds, natom, 3) of the sum of its terms."""
        gradient = self.backend.zeros(seeds, *self.fit.products.positions.shape)
        occupied_block = OccupiedBlock(self.fit, self.factor)
        active = sorted({term.seed for term in terms}) if self.fit.rank else []
        # The backward pass's matrices are counted here, since the plan may have allowed for fewer seeds.
        available = self.spare - self._reserved - 8 * seeds * MATRICES_PER_SEED * self.fit.pairs.size**2
        batch: dict[int, Cotangent] = {}
        for seed in active:
            batch[seed] = Cotangent(occupied_block, [term for term in terms if term.seed == seed])
            if seed == active[-1] or sum(cotangent.bytes(TILE) for cotangent in batch.values()) > available:
                gradient[self.backend.places(list(batch))] = self._contract(list(batch.values()))
                batch.clear()
        return gradient

    def transform_gradient(self, terms: Sequence[tuple[Data, Data, Data]]) -> Data:
        """The nuclear gradient of Σ B̄[k] ∘ (Uᵀ L[k] V) over the terms (U, V, B̄). It overwrites each B̄."""
        if not terms:
            return self.backend.zeros(*self.fit.products.positions.shape)
        # The terms may have any scale, which float32 could not hold.
        cotangent = Cotangent(OccupiedBlock(self.fit, self.factor.in_single(False)), [])
        cotangent.set_transforms(terms)
        return self._contract([cotangent])[0]

    def _contract(self, cotangents: Sequence[Cotangent]) -> Data:
        """The nuclear gradient of each cotangent, from one pass over the derivative integrals."""

        def three_index(rows: Indices) -> Data:
            out = self.backend.empty(len(cotangents), len(rows), len(self.fit.pairs))
            places = self.backend.adopt(rows)
            for cotangent, tile in zip(cotangents, out, strict=True):
                cotangent.expand(places, tile)
            return out

        gradients = self.fit.contract_derivatives(
            three_index, [cotangent.metric for cotangent in cotangents], TILE * self.backend.coarseness
        )
        if self.factor.rounded:
            gradients *= self.backend.adopt(np.array([[[cotangent.scale]] for cotangent in cotangents]))
        return gradients
