"""Pivoted Cholesky decomposition of (μν|λσ), from only the rows that become pivots."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from torchqc.arrays import Array, Indices
from torchqc.primitives import parallel
from torchqc.primitives.factor import Factor
from torchqc.primitives.pair_integrals import PairIntegrals

# A pivot may be this much smaller than the largest residual. The freedom goes to pairs that are cheap.
_SPAN = 1e-2
_CANDIDATES = 400
# Large pairs, on one atom or across a bond, carry the density, and so most of an energy's error. Above
# this self-repulsion a pair's residual counts more, in proportion, up to a limit.
_LARGE_PAIR = 3e-3
_EMPHASIS = 10.0


class PivotPairs:
    """The pivots as a fitting basis: with them fixed, the decomposition is a fit onto their densities."""

    def __init__(self, integrals: PairIntegrals, pivots: Indices) -> None:
        self.integrals, self.pivots = integrals, pivots
        self.natom = integrals.basis.natom

    def factor_at(self, positions: Array) -> Factor:
        integrals = self.integrals.moved(positions)
        vectors = integrals.rows(self.pivots)
        root = np.linalg.cholesky(vectors[:, self.pivots])
        _solve_in_place(root, vectors)
        return Factor(vectors, integrals.pairs, root, PivotPairs(integrals, self.pivots))

    def contract_derivatives(
        self, three_index: Callable[[Indices], Array], metric: Array, scales: Array, tile: int
    ) -> Array:
        def cotangent(places: Indices) -> Array:
            weights = three_index(places)
            weights[:, :, self.pivots] += metric[:, places]  # the metric is a block of the same integrals
            return weights

        return self.integrals.contract_derivatives(self.pivots, cotangent, scales, tile)


def decompose(integrals: PairIntegrals) -> Factor:
    """L with every diagonal element of (μν|λσ) − Σ L_μν L_λσ under the integrals' tolerance."""
    emphasis = np.clip(integrals.diagonal / _LARGE_PAIR, 1, _EMPHASIS)
    tolerance, residual = integrals.tolerance, integrals.diagonal * emphasis
    vectors, pivots = np.empty((0, len(residual))), np.empty(0, dtype=np.int64)
    rows = _RowCache(integrals)
    while (largest := residual.max()) > tolerance:
        floor = max(tolerance, _SPAN * largest)
        candidates = _candidates(integrals, residual, floor, rows.opened)
        known = vectors[:, candidates]
        block = integrals.rows(candidates, candidates) - parallel.matmul(known.T, known)
        residual[candidates] = block.diagonal() * emphasis[candidates]
        chosen, root = _choose(
            block, emphasis[candidates], floor, integrals.shell_pair_of[candidates], rows.opened
        )
        if not len(chosen):
            continue
        fresh = rows.take(candidates[chosen], residual > tolerance)
        fresh -= parallel.matmul(known[:, chosen].T, vectors)
        _solve_in_place(root, fresh)
        residual -= np.einsum("kp,kp->p", fresh, fresh) * emphasis
        residual[candidates[chosen]] = 0
        pivots = np.concatenate([pivots, candidates[chosen]])
        vectors.resize((len(pivots), len(residual)), refcheck=False)  # grows in place, with no second copy
        vectors[-len(fresh) :] = fresh
    return Factor(vectors, integrals.pairs, np.tril(vectors[:, pivots].T), PivotPairs(integrals, pivots))


class _RowCache:
    """libcint gives a whole shell pair at once, so its other rows are kept while they may become pivots."""

    def __init__(self, integrals: PairIntegrals) -> None:
        self._integrals = integrals
        self._rows: dict[int, Array] = {}
        self.opened = np.zeros(len(integrals.shell_pairs), dtype=bool)

    def take(self, wanted: Indices, alive: Array) -> Array:
        owners = self._integrals.shell_pair_of
        self._rows = {pair: row for pair, row in self._rows.items() if alive[pair]}
        missing = [pair for pair in wanted if pair not in self._rows]
        siblings = np.flatnonzero(np.isin(owners, owners[missing]) & alive)
        for pair, row in zip(siblings, self._integrals.rows(siblings), strict=True):
            self._rows[int(pair)] = row.copy()
        self.opened[owners[wanted]] = True
        return np.stack([self._rows.pop(pair) for pair in wanted])


def _candidates(integrals: PairIntegrals, residual: Array, floor: float, opened: Array) -> Indices:
    """The pairs above `floor` in the most promising shell pairs: open ones first, then by their residual."""
    eligible = np.flatnonzero(residual > floor)
    owners = integrals.shell_pair_of[eligible]
    promise = np.zeros(len(opened))
    np.maximum.at(promise, owners, residual[eligible])
    return eligible[np.lexsort((owners, -promise[owners], ~opened[owners]))][:_CANDIDATES]


def _choose(
    block: Array, emphasis: Array, floor: float, owners: Indices, opened: Array
) -> tuple[Indices, Array]:
    """Pivoted Cholesky of a small block down to `floor`: the pivots, and their lower-triangular factor.

    Each shell pair that holds a pivot costs a row of integrals and of their derivatives, so a shell pair
    that is already open goes first.
    """
    residual, is_open = block.diagonal() * emphasis, opened[owners]
    vectors = np.empty_like(block)
    chosen: list[int] = []
    while residual.max() > floor:
        free = is_open & (residual > floor)
        pivot = int(np.argmax(residual * free if free.any() else residual))
        done = vectors[: len(chosen)]
        vector = (block[pivot] - done[:, pivot] @ done) * np.sqrt(emphasis[pivot] / residual[pivot])
        vectors[len(chosen)] = vector
        residual -= vector**2 * emphasis
        residual[pivot] = 0
        is_open |= owners == owners[pivot]
        chosen.append(pivot)
    return np.array(chosen, dtype=np.int64), np.tril(vectors[: len(chosen), chosen].T)


def _solve_in_place(root: Array, rows: Array) -> None:
    """rows ← root⁻¹ rows, for a lower-triangular root."""

    def solve(part: slice) -> None:
        rows[:, part] = scipy.linalg.solve_triangular(root, rows[:, part], lower=True, check_finite=False)

    parallel.each(solve, parallel.slices(rows.shape[1], 2048))
