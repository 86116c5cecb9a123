"""Rows of the matrix (μν|λσ) over pairs of functions, screened by the Schwarz inequality."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives import parallel, quartets
from torchqc.primitives.pairs import Pairs
from torchqc.pyscf_adapter.basis import Basis
from torchqc.pyscf_adapter.libcint import QuartetRoutine

# Screening thresholds, as fractions of the tolerance of the decomposition. An error in a row is divided
# by the root of a pivot, so rows need the most care.
_PAIR_MARGIN = 1e-3
_ROW_MARGIN = 1e-6
_DERIVATIVE_MARGIN = 1e-4


class PairIntegrals:
    """Two-electron integrals over 1/r (ω = 0) or erf(ωr)/r, accurate enough to decompose to `tolerance`."""

    def __init__(self, basis: Basis, omega: float, tolerance: float, pairs: Pairs | None = None) -> None:
        self.basis, self.omega, self.tolerance = basis, omega, tolerance
        self._routine = routine = QuartetRoutine(basis, omega)
        starts = basis.shell_starts
        diagonal = np.zeros((basis.size, basis.size))
        parallel.each(
            lambda shell: quartets.fill_diagonal(routine.function, routine.tables, shell, diagonal),
            range(len(starts) - 1),
        )
        bounds = np.sqrt(np.maximum.reduceat(np.maximum.reduceat(abs(diagonal), starts[:-1]), starts[:-1], 1))
        shell_of = np.repeat(np.arange(len(bounds)), np.diff(starts))
        if pairs is None:
            pairs = Pairs((bounds * bounds.max() > _PAIR_MARGIN * tolerance)[np.ix_(shell_of, shell_of)])
        self.pairs = pairs
        self.diagonal = diagonal[pairs.rows, pairs.columns]
        first, second = shell_of[pairs.rows], shell_of[pairs.columns]
        codes, self.shell_pair_of = np.unique(first * len(bounds) + second, return_inverse=True)
        self.shell_pairs = np.stack(np.divmod(codes, len(bounds)), axis=1)
        self._bounds = bounds.ravel()[codes]
        self._place_in_block = (
            pairs.rows - starts[first] + np.diff(starts)[first] * (pairs.columns - starts[second])
        )

    def moved(self, positions: Array) -> "PairIntegrals":
        return PairIntegrals(self.basis.moved(positions), self.omega, self.tolerance, self.pairs)

    def rows(self, wanted: Indices, columns: Indices | None = None) -> Array:
        """(P|Q) for the pairs P in `wanted`, and Q in `columns` or among all pairs."""
        pairs, routine = self.pairs, self._routine
        bras, index = np.arange(len(self.shell_pairs)), pairs.index
        if columns is not None:
            bras, index = np.unique(self.shell_pair_of[columns]), np.full_like(index, -1)
            index[pairs.rows[columns], pairs.columns[columns]] = np.arange(len(columns))
        out = np.empty((len(wanted), len(pairs if columns is None else columns)))

        def fill(group: Indices) -> None:
            ket = self.shell_pair_of[wanted[group[0]]]
            strong = bras[self._bounds[bras] * self._bounds[ket] > _ROW_MARGIN * self.tolerance]
            block = np.zeros((len(group), out.shape[1]))
            quartets.fill_rows(
                routine.function, routine.tables, self.shell_pairs[ket], self._place_in_block[wanted[group]],
                self.shell_pairs[strong], index, block,
            )  # fmt: skip
            out[group] = block

        parallel.each(fill, self._by_shell_pair(wanted))
        return out

    def contract_derivatives(
        self, wanted: Indices, cotangent: Callable[[Indices], Array], scales: Array, tile: int
    ) -> Array:
        """Σ Γ[s, P, μν] ∂(μν|P)/∂R over the pairs P in `wanted`, as (seeds, natom, 3).

        `cotangent(places)` gives Γ (seeds, len(places), pairs) for about `tile` places in `wanted` at a
        time. `scales` is the size of each seed, against which its contributions are screened.
        """
        routine, shape = self._derivative_routine, (len(scales), self.basis.natom, 3)

        def contract(groups: list[Indices]) -> Array:
            weights = cotangent(np.concatenate(groups))
            weights /= scales[:, None, None]
            gradient, start = np.zeros(shape), 0
            for group in groups:
                ket = self.shell_pair_of[wanted[group[0]]]
                cutoffs = _DERIVATIVE_MARGIN * self.tolerance / (self._bounds * self._bounds[ket] + 1e-300)
                members = self._place_in_block[wanted[group]]
                quartets.contract_derivatives(
                    routine.function, routine.tables, self.shell_pairs[ket], members,
                    self.shell_pairs, cutoffs, self.pairs.index,
                    np.ascontiguousarray(weights[:, start : start + len(group)]), gradient,
                )  # fmt: skip
                start += len(group)
            return gradient

        return (
            parallel.total(contract, _tiles(self._by_shell_pair(wanted), tile), shape) * scales[:, None, None]
        )

    @cached_property
    def _derivative_routine(self) -> QuartetRoutine:
        return QuartetRoutine(self.basis, self.omega, derivative=True)

    def _by_shell_pair(self, wanted: Indices) -> list[Indices]:
        """Places in `wanted`, grouped by shell pair, since libcint computes a whole shell pair at once."""
        owners = self.shell_pair_of[wanted]
        order = np.argsort(owners, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else []


def _tiles(groups: list[Indices], size: int) -> Iterator[list[Indices]]:
    tile: list[Indices] = []
    for group in groups:
        tile.append(group)
        if sum(map(len, tile)) >= size:
            yield tile
            tile = []
    if tile:
        yield tile
