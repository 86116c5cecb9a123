"""The fit of every product μν onto chosen distributions P: pivot pairs, or auxiliary functions.

Either way the three-index factor is L = T⁻¹ (P|μν), with T Tᵀ = (P|Q).
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from torchqc._util.arrays import Array, Data, Indices
from torchqc.backends.base import Backend, Integrals
from torchqc.backends.factor import PANEL
from torchqc.ops.jk.cholesky import find_pivots
from torchqc.system.gaussians.distributions import Distributions, pair_products, single_functions
from torchqc.system.gaussians.pairs import Pairs
from torchqc.system.pyscf_adapter.basis import Basis

# Primitive pairs are screened at this fraction of the tolerance. Dozens are dropped, and their errors add.
_SCREENING = 2e-3
# Large pairs, on one atom or across a bond, carry the density, and so most of an energy's error. Above the
# self-repulsion `_LARGE_PAIR`, a pair's residual counts more in proportion, up to `_EMPHASIS` times.
_LARGE_PAIR = 3e-3
_EMPHASIS = 10.0
_NOISE = 1e-13  # a residual self-repulsion under this is only rounding
# An auxiliary function is linearly dependent if its residual is under this share of its 1/r self-repulsion.
_DEPENDENT = 1e-11
FITTING_TOLERANCE = 1e-6  # sets the screening of a density fit, far under the fit's own error
# The same two for mixed precision. Each moves a gradient by about 2e-6, as float32 itself does. The first
# serves only the long-range operator, which is so smooth that half of the functions then go.
_ROUGHLY_DEPENDENT = 1e-6
_ROUGH_FITTING_TOLERANCE = 5e-5


def screened_products(basis: Basis, tolerance: float) -> tuple[Distributions, Pairs]:
    """The products μν that matter at this tolerance, as distributions and as pairs of basis functions."""
    return pair_products(basis, _SCREENING * tolerance)


class Fit:
    """The fitting functions P, and the inverse Cholesky factor of their metric (P|Q).

    `products` are the distributions μν that are fitted, one for each of the `pairs`. `chosen` are the indices
    of the P among `functions`, which are an auxiliary basis or the `products` themselves. `integrals`
    computes (P|μν), over erf(ωr)/r if `omega` is not zero. `diagonal` holds the self-repulsion of each of the
    `functions`, and `inverse` (rank, rank) is the lower-triangular T⁻¹.
    """

    def __init__(
        self,
        backend: Backend,
        products: Distributions,
        pairs: Pairs,
        functions: Distributions,
        omega: float,
        among: Indices,
        limits: Callable[[Array], Array | float],
    ) -> None:
        """Choose from the functions `among`, until each one's residual self-repulsion is under its limit.

        `limits` computes those limits from the self-repulsions.
        """
        self.backend = backend
        self.products = products
        self.pairs = pairs
        self.functions = functions
        self.omega = omega
        self.integrals = backend.repulsion(products, functions, omega)
        if functions is products:
            self._metric = self.integrals
        else:
            self._metric = backend.repulsion(functions, functions, omega)
        self.diagonal = self._metric.diagonal()
        self_repulsions = self.diagonal[among]
        thresholds = np.broadcast_to(limits(self_repulsions), self_repulsions.shape)
        self.chosen, root = find_pivots(backend, self._metric, among, self_repulsions, thresholds)
        self.inverse = backend.invert(root)

    @classmethod
    def by_cholesky(cls, backend: Backend, basis: Basis, omega: float, tolerance: float) -> Self:
        """A fit onto pivots that leave every diagonal element of (μν|λσ) − Σ L_μν L_λσ under `tolerance`."""
        products, pairs = screened_products(basis, tolerance)

        def limits(diagonal: Array) -> Array:
            return tolerance / np.clip(diagonal / _LARGE_PAIR, 1, _EMPHASIS)

        return cls(backend, products, pairs, products, omega, np.arange(len(pairs)), limits)

    @classmethod
    def onto_pivots(
        cls, backend: Backend, basis: Basis, omega: float, tolerance: float, pivots: Indices
    ) -> Self:
        """A fit onto fixed pairs of functions (2, rank), less any that has vanished at this geometry."""
        products, pairs = screened_products(basis, tolerance)
        places = pairs.index[pivots[0], pivots[1]]
        return cls(backend, products, pairs, products, omega, places[places >= 0], lambda _: _NOISE)

    @classmethod
    def onto_auxiliary(
        cls, backend: Backend, basis: Basis, omega: float, auxiliary: Basis, rounded: bool = False
    ) -> Self:
        """A fit onto the independent functions of an auxiliary basis, which a long-range metric makes few.

        If it is `rounded`, it also leaves out what counts for no more than the errors of float32.
        """
        dependent = _ROUGHLY_DEPENDENT if rounded and omega else _DEPENDENT
        functions = single_functions(auxiliary)
        limits = np.maximum(dependent * backend.repulsion(functions, functions, 0.0).diagonal(), _NOISE)
        products, pairs = screened_products(basis, _ROUGH_FITTING_TOLERANCE if rounded else FITTING_TOLERANCE)
        return cls(backend, products, pairs, functions, omega, np.arange(functions.size), lambda _: limits)

    def moved(self, positions: Array) -> Self:
        """The fit onto the same distributions at nearby positions, with no new screening."""
        products = self.products.moved(positions)
        functions = products if self.functions is self.products else self.functions.moved(positions)
        return type(self)(
            self.backend, products, self.pairs, functions, self.omega, self.chosen, lambda _: _NOISE
        )

    @property
    def rank(self) -> int:
        return len(self.chosen)

    def pivots(self) -> Indices:
        """The chosen pairs of functions (2, rank)."""
        return np.stack([self.pairs.rows[self.chosen], self.pairs.columns[self.chosen]])

    def coefficients(self, projections: Data) -> Data:
        """Apply T⁻ᵀ along the first axis, which turns projections on L into coefficients of the P."""
        flat = projections.reshape(self.rank, -1)
        out = self.backend.empty(*flat.shape)

        def fill(part: slice) -> None:
            # T⁻¹ is lower triangular, so these columns of it are zero above `part.start`.
            self.backend.xp.matmul(self.inverse[part.start :, part].T, flat[part.start :], out=out[part])

        self.backend.each(fill, self.backend.slices(self.rank, PANEL))
        return out.reshape(projections.shape)

    def contract_derivatives(
        self, three_index: Callable[[Indices], Data], metrics: list[Data], tile: int
    ) -> Data:
        """Each seed's nuclear gradient (seeds, natom, 3), from its cotangents of (P|μν) and (P|Q).

        `three_index(rows)` gives the first as (seeds, rows, pairs), for a `tile` of the P at a time.
        `metrics` has the second, (rank, rank), for each seed.
        """

        def add_metrics(rows: Indices, weights: Data) -> Data:
            for seed_weights, metric in zip(weights, metrics, strict=True):
                self.backend.add_columns(metric, rows, self.chosen, seed_weights)
            return weights

        def metrics_alone(rows: Indices) -> Data:
            return add_metrics(rows, self.backend.zeros(len(metrics), len(rows), self.functions.size))

        def contract(integrals: Integrals, cotangent: Callable[[Indices], Data]) -> Data:
            return integrals.contract_derivatives(self.chosen, cotangent, len(metrics), tile)

        if self.functions is self.products:  # the metric is a block of the same integrals
            return contract(self.integrals, lambda rows: add_metrics(rows, three_index(rows)))
        return contract(self.integrals, three_index) + contract(self._metric, metrics_alone)
