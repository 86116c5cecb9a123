"""The molecular quadrature: atomic grids times Stratmann–Scuseria–Frisch weights, and their response.

    w = volume · P_owner / Σ_A P_A,    P_A = Π_B s(μ_AB),    μ_AB = (|r − R_A| − |r − R_B|) / |R_A − R_B|

Each point is handled alone, with arrays no longer than the list of atoms.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Self

import numpy as np

from torchqc.arrays import Array, Data, Indices, copied, to_host
from torchqc.primitives import parallel
from torchqc.primitives.backend import Backend
from torchqc.primitives.parallel import kernel
from torchqc.primitives.source import Term
from torchqc.pyscf_adapter.elements import atomic_grid

_EDGE = 0.64  # s falls from 1 to 0 as μ goes from −0.64 to 0.64
_BATCH = 8192


class Quadrature(ABC):
    """`points` (G, 3) move with the atoms in `owners` (G,). Near points of one atom are near in the list.

    Those two are on the host, and the `weights` with the backend.
    """

    def __init__(self, backend: Backend, symbols: Sequence[str], positions: Array, level: int) -> None:
        self.backend, self.symbols, self.level = backend, symbols, level
        self.positions = np.ascontiguousarray(positions)
        offsets, volumes = zip(*(_sorted_grid(symbol, level) for symbol in symbols), strict=True)
        self.owners = np.repeat(np.arange(len(symbols)), [len(part) for part in volumes])
        self.points = np.vstack(offsets) + positions[self.owners]
        distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
        self._inverse_distances = 1 / (distances + np.eye(len(symbols)))
        self.weights = self._partition(np.concatenate(volumes))

    def value(self) -> Data:
        return copied(self.weights)

    def moved(self, coordinates: Array) -> Self:
        return type(self)(self.backend, self.symbols, coordinates, self.level)

    def blocks(self, size: int) -> Iterator[tuple[Indices, Array]]:
        """For each atom, its points of non-zero weight as (blocks, size), and those weights."""
        weights = to_host(self.weights)
        for atom in range(len(self.positions)):
            points = np.flatnonzero((self.owners == atom) & (weights != 0))
            padding = (0, -len(points) % size)  # the last point again, with no weight
            yield (
                np.pad(points, padding, mode="edge").reshape(-1, size),
                np.pad(weights[points], padding).reshape(-1, size),
            )

    def gradient(self, terms: Sequence[Term], seeds: int) -> Data:
        backend = self.backend
        cotangent = backend.zeros(seeds, len(self.weights))
        for term in terms:
            cotangent[term.seed] += term.operands[0] * self.weights
        return backend.total(
            lambda part: self.response(backend.adopt(np.arange(part.start, part.stop)), cotangent[:, part]),
            backend.slices(len(self.weights), _BATCH),
            (seeds, len(self.positions), 3),
        )

    @abstractmethod
    def response(self, points: Data, weighted: Data) -> Data:
        """Σ_g weighted[s, g] ∂ln w_g/∂R over some points, which follow their atoms: (seeds, natom, 3)."""

    @abstractmethod
    def _partition(self, volumes: Array) -> Data:
        """The weights. It may overwrite the volumes."""


class HostQuadrature(Quadrature):
    def response(self, points: Indices, weighted: Array) -> Array:
        gradient = np.zeros((len(weighted), len(self.positions), 3))
        _add_response(
            self.positions, self._inverse_distances, self.points[points], self.owners[points],
            np.ascontiguousarray(weighted), gradient,
        )  # fmt: skip
        return gradient

    def _partition(self, volumes: Array) -> Array:
        def weigh(part: slice) -> None:
            _weigh(
                self.positions, self._inverse_distances, self.points[part], self.owners[part], volumes[part]
            )

        parallel.each(weigh, parallel.slices(len(volumes), _BATCH))
        return volumes


@cache
def _sorted_grid(symbol: str, level: int) -> tuple[Array, Array]:
    points, volumes = atomic_grid(symbol, level)

    def bisect(members: Indices) -> Indices:
        if len(members) <= 64:
            return members
        members = members[np.argsort(points[members, points[members].var(0).argmax()], kind="stable")]
        return np.concatenate([bisect(half) for half in np.array_split(members, 2)])

    order = bisect(np.arange(len(points)))
    return points[order], volumes[order]


@kernel
def _switch(mu: float) -> float:
    if abs(mu) >= _EDGE:
        return 1.0 if mu < 0 else 0.0
    x = mu / _EDGE
    return (1 - x) ** 4 * (16 + x * (29 + x * (20 + 5 * x))) / 32  # factored, so that it cannot go negative


@kernel
def _cells(atoms: Array, inverse: Array, point: Array, owner: int, radii: Array, cells: Array) -> float:
    """Fill the distances to the atoms and their cell functions P_A, and return Σ P_A, or 0 if P_owner is."""
    nearest = 0
    for a in range(len(atoms)):
        radii[a] = np.sqrt(
            (point[0] - atoms[a, 0]) ** 2 + (point[1] - atoms[a, 1]) ** 2 + (point[2] - atoms[a, 2]) ** 2
        )
        if radii[a] < radii[nearest]:
            nearest = a
    total = 0.0
    for step in range(len(atoms)):
        a = (owner + step) % len(atoms)
        # The nearest atom is the likeliest to rule a cell out.
        cell = 0.0 if (radii[a] - radii[nearest]) * inverse[a, nearest] >= _EDGE else 1.0
        for b in range(len(atoms)):
            if cell == 0:
                break
            if b != a:
                cell *= _switch((radii[a] - radii[b]) * inverse[a, b])
        if a == owner and cell == 0:
            return 0.0
        cells[a] = cell
        total += cell
    return total


@kernel
def _weigh(atoms: Array, inverse: Array, points: Array, owners: Indices, weights: Array) -> None:
    radii, cells = np.empty(len(atoms)), np.empty(len(atoms))
    for g in range(len(points)):
        total = _cells(atoms, inverse, points[g], owners[g], radii, cells)
        weights[g] *= cells[owners[g]] / total if total > 0 else 0.0


@kernel
def _add_response(
    atoms: Array, inverse: Array, points: Array, owners: Indices, weighted: Array, gradient: Array
) -> None:
    radii, cells, slope = np.empty(len(atoms)), np.empty(len(atoms)), np.empty((len(atoms), 3))
    for g in range(len(points)):
        owner = owners[g]
        total = _cells(atoms, inverse, points[g], owner, radii, cells)
        if total == 0 or total == cells[owner]:
            continue
        slope[:] = 0.0
        for a in range(len(atoms)):
            share = (a == owner) - cells[a] / total  # ∂ln w/∂ln P_A
            for b in range(len(atoms) if cells[a] > 0 else 0):
                mu = (radii[a] - radii[b]) * inverse[a, b]
                if b == a or abs(mu) >= _EDGE:
                    continue
                rate = -35 / 32 / _EDGE * (1 - (mu / _EDGE) ** 2) ** 3 / _switch(mu) * share * inverse[a, b]
                for x in range(3):
                    stretch = mu * (atoms[a, x] - atoms[b, x]) * inverse[a, b]
                    on_a = -rate * ((points[g, x] - atoms[a, x]) / radii[a] + stretch)
                    on_b = rate * ((points[g, x] - atoms[b, x]) / radii[b] + stretch)
                    slope[a, x] += on_a
                    slope[b, x] += on_b
                    slope[owner, x] -= on_a + on_b  # the point follows its atom
        for s in range(len(weighted)):
            for a in range(len(atoms)):
                for x in range(3):
                    gradient[s, a, x] += weighted[s, g] * slope[a, x]
