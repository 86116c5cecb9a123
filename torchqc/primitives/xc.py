"""The semilocal energy E[P] = Σ_g w f(u[P]), and its derivatives along density matrices and nuclei.

A derivative of order k is written with one letter for each direction: "c" where the matrix changes the
total density (charge), and "s" where it changes the difference between the spins.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from torchqc.arrays import Array
from torchqc.errors import InputError
from torchqc.primitives import ao_values, parallel
from torchqc.primitives.grid import cut_into_chunks
from torchqc.primitives.precision import single
from torchqc.primitives.source import Term
from torchqc.primitives.ssf import Quadrature
from torchqc.pyscf_adapter.basis import Basis
from torchqc.pyscf_adapter.libxc import Functional

DENSITIES = 12  # or seeds, in one pass; more would save next to nothing
_SMOOTH_CUTOFF = 1e-14  # for grids that are differenced, where a function that drops out would be a step


@dataclass
class _Expansion:
    """The functional about one density: per chunk, its variables and the kernels computed so far."""

    density: Array
    energy: float
    potential: Array
    variables: dict[int, Array]
    kernels: dict[tuple[int, str], Array]


class _Row(NamedTuple):
    """scale · dᵏE[P](D₁, …, D_k), with the matrices as places in a list of distinct ones."""

    seed: int
    scale: float
    channels: str
    directions: tuple[int, ...]


class _Distinct:
    """The distinct symmetric parts among many matrices. Seeds share most of theirs."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}
        self.matrices: list[Array] = []

    def place(self, matrix: Array) -> int:
        symmetric = (matrix + matrix.T) / 2
        place = self._places.setdefault(symmetric.tobytes(), len(self.matrices))
        if place == len(self.matrices):
            self.matrices.append(symmetric)
        return place


class XCGrid:
    """A functional on a grid. Its terms are "energy" (P, Ē), and channels such as "cc" with (P, D₁, D₂)."""

    def __init__(self, basis: Basis, functional: Functional, level: int, cutoff: float) -> None:
        if not functional.variables:
            raise InputError(f"{functional.code} has no semilocal part to put on a grid")
        self.basis, self.functional, self.level = basis, functional, level
        self.quadrature = Quadrature(basis.symbols, basis.positions, level)
        self._table, self._cutoff = ao_values.shell_table(basis), cutoff
        self.chunks = cut_into_chunks(self._table, self.quadrature, cutoff)
        self._latest: _Expansion | None = None
        self._rough = False

    def within(self, density: Array, cutoff: float) -> Self:
        """For the response about `density` alone: this grid in float32, less functions under `cutoff`."""
        self._about(density)
        rough, reach = copy(self), ao_values.reach(self._table, max(self._cutoff, cutoff))
        rough._rough, rough.chunks = True, [chunk.within(reach) for chunk in self.chunks]
        return rough

    def moved(self, coordinates: Array) -> Self:
        return type(self)(self.basis.moved(coordinates), self.functional, self.level, _SMOOTH_CUTOFF)

    def energy(self, density: Array) -> float:
        return self._about(density).energy

    def derivative(self, density: Array, directions: Sequence[Array], channels: str) -> Array:
        """∂/∂D_k of dᵏE[P](D₁, …, D_k), for stacks D₁ … D_{k−1} (m, N, N). With none, V_xc as (1, N, N)."""
        about = self._about(density)
        if not directions:
            return about.potential[None].copy()
        out = np.zeros_like(directions[0])
        rows = [row for row in range(len(out)) if all(stack[row].any() for stack in directions)]
        for batch in (rows[part] for part in parallel.slices(len(rows), DENSITIES)):
            out[batch] = self._derivative(about, [stack[batch] for stack in directions], channels)
        return out

    def _derivative(self, about: _Expansion, directions: Sequence[Array], channels: str) -> Array:
        distinct = _Distinct()
        places = [list(map(distinct.place, stack)) for stack in directions]
        matrices = single(np.stack(distinct.matrices)) if self._rough else np.stack(distinct.matrices)

        def build(index: int) -> Array:
            chunk = self.chunks[index]
            variables = chunk.gather(matrices, self.functional.variables)
            kernel = self._kernel(about, index, channels)
            fields = np.stack(
                [_contract(kernel, [variables[n] for n in row]) for row in zip(*places, strict=True)]
            )
            return chunk.scatter(single(fields, 1e-14) if self._rough else fields)

        half = parallel.total(build, range(len(self.chunks)), directions[0].shape)
        return half + half.swapaxes(1, 2)

    def gradient(self, terms: Sequence[Term], seeds: int) -> Array:
        """One pass over the grid for each density P: functions, points and weights all follow the nuclei."""
        centres = _Distinct()
        places = [centres.place(term.operands[0]) for term in terms]
        gradient = np.zeros((seeds, self.basis.natom, 3))
        for place, density in enumerate(centres.matrices):
            for batch in range(-(-seeds // DENSITIES)):
                own = [
                    t
                    for t, p in zip(terms, places, strict=True)
                    if (p, t.seed // DENSITIES) == (place, batch)
                ]
                gradient += self._gradient(density, own, seeds)
        return gradient

    def _gradient(self, density: Array, terms: Sequence[Term], seeds: int) -> Array:
        about, distinct = self._about(density), _Distinct()
        distinct.place(density)
        rows = [row for term in terms for row in _rows(term, distinct)]
        matrices = np.stack(distinct.matrices)
        orders = {channels for row in rows for channels in ("c", row.channels, row.channels + "c")}
        # Each seed's relaxed density meets the same field, V_xc, so that pull goes with the gather.
        linear = np.zeros((seeds, len(matrices)))
        for row in (row for row in rows if row.channels == "c"):
            linear[row.seed, row.directions[0]] += row.scale
        shared = np.flatnonzero(linear.any(0))
        others = np.setdiff1d(np.arange(1, len(matrices)), shared)
        shared_matrices, other_matrices = matrices[shared], matrices[others]

        def contract(index: int) -> Array:
            chunk = self.chunks[index]
            kernels = {channels: self._kernel(about, index, channels) for channels in orders}
            found, pulls = chunk.gather_and_pull(shared_matrices, kernels["c"])
            variables = dict(zip(shared, found, strict=True)) | {0: about.variables[index]}
            variables |= zip(others, chunk.gather(other_matrices, self.functional.variables), strict=True)
            fields, energies = _fields(rows, kernels, variables, seeds)
            gradient = np.tensordot(linear[:, shared], pulls, 1) + self.quadrature.response(
                chunk.points, energies
            )
            keys = np.array(sorted(fields))
            pulled, counts = np.unique(keys[:, 0], return_counts=True)
            pulls = chunk.pull(matrices[pulled], np.stack([fields[m, s] for m, s in keys]), counts)
            np.add.at(gradient, keys[:, 1], pulls)
            return gradient

        return parallel.total(contract, range(len(self.chunks) if rows else 0), (seeds, self.basis.natom, 3))

    def _about(self, density: Array) -> _Expansion:
        density = (density + density.T) / 2
        about = self._latest
        if about is not None and np.array_equal(about.density, density):
            return about

        variables: dict[int, Array] = {}
        kernels: dict[tuple[int, str], Array] = {}

        def evaluate(index: int) -> Array:
            chunk = self.chunks[index]
            variables[index] = chunk.gather(density[None], self.functional.variables)[0]
            energy, potential = self.functional.energy_and_potential(variables[index])
            kernels[index, ""], kernels[index, "c"] = energy * chunk.weights, potential * chunk.weights
            return chunk.scatter(kernels[index, "c"][None])[0]

        indices = range(len(self.chunks))
        half = parallel.total(evaluate, indices, density.shape)
        about = _Expansion(
            density, sum(kernels[index, ""].sum() for index in indices), half + half.T, variables, kernels
        )
        self._latest = about
        return about

    def _kernel(self, about: _Expansion, index: int, channels: str) -> Array:
        """w ∂ᵏf on a chunk. Second derivatives serve every iteration of a solve, so they are kept."""
        kernel = about.kernels.get((index, channels))
        if kernel is None:
            spin = tuple(channel == "s" for channel in channels)
            kernel = self.functional.derivative(about.variables[index], spin) * self.chunks[index].weights
            if len(channels) == 2:
                about.kernels[index, channels] = kernel
        return kernel


def _contract(kernel: Array, variables: Sequence[Array] | Array) -> Array:
    """Contract the leading indices of a kernel with density variables, point by point."""
    for vector in variables:
        kernel = np.einsum("a...g,ag->...g", kernel, vector)
    return kernel


def _rows(term: Term, distinct: _Distinct) -> list[_Row]:
    density, *rest = term.operands
    if term.kind == "energy":
        return [_Row(term.seed, float(rest[0]), "", ())] if rest[0] else []
    stacks = [stack.reshape(-1, *density.shape) for stack in rest]
    return [
        _Row(term.seed, 1.0, term.kind, tuple(map(distinct.place, directions)))
        for directions in zip(*stacks, strict=True)
        if all(direction.any() for direction in directions)
    ]


def _fields(
    rows: Sequence[_Row], kernels: dict[str, Array], variables: dict[int, Array], seeds: int
) -> tuple[dict[tuple[int, int], Array], Array]:
    """The cotangent of each matrix's variables by (matrix, seed), and each seed's value at each point.

    The direction of a first derivative is left out: its cotangent is V_xc.
    """
    fields: dict[tuple[int, int], Array] = {}
    energies = np.zeros((seeds, variables[0].shape[1]))
    for seed, scale, channels, directions in rows:
        vectors = [variables[direction] for direction in directions]
        energies[seed] += scale * _contract(kernels[channels], vectors)
        cotangents = [(0, _contract(kernels[channels + "c"], vectors))]
        for slot, direction in enumerate(directions if channels != "c" else ()):
            others = vectors[:slot] + vectors[slot + 1 :]
            cotangents.append((direction, _contract(np.moveaxis(kernels[channels], slot, -2), others)))
        for matrix, cotangent in cotangents:
            fields[matrix, seed] = fields.get((matrix, seed), 0) + scale * cotangent
    return fields, energies
