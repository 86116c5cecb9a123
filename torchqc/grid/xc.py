"""The semilocal energy E[P] = Σ_g w f(u[P]), and its derivatives along density matrices and nuclei.

A derivative of order k is written with one letter for each direction: "c" where the matrix changes the
total density (charge), and "s" where it changes the difference between the spins. On a polarised grid every
matrix is a pair (α, β), and every letter is "c".
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from torchqc.arrays import Array, Data, copied, single
from torchqc.backends.base import Backend
from torchqc.backends.source import Contraction
from torchqc.errors import InputError
from torchqc.gaussians import shells
from torchqc.grid.polarised import PolarisedChunk
from torchqc.pyscf_adapter.basis import Basis
from torchqc.pyscf_adapter.libxc import Functional
from torchqc.semilocal.kernels import Kernels
from torchqc.support import parallel

DENSITIES = 12  # or seeds, in one pass; more would save next to nothing
SMOOTH_CUTOFF = 1e-14  # for grids that are differenced, where a function that drops out would be a step


@dataclass
class _Expansion:
    """The functional about one density: E_xc, V_xc, and each chunk's kernels."""

    density: Data
    energy: float
    potential: Data
    kernels: dict[int, Kernels]


class Row(NamedTuple):
    """scale · dᵏE[P](D₁, …, D_k), with the matrices as places in a list of distinct ones."""

    seed: int
    scale: float
    channels: str
    directions: tuple[int, ...]


class Distinct:
    """The distinct symmetric parts among many matrices. Seeds share most of theirs."""

    def __init__(self) -> None:
        self._places: dict[float, list[int]] = {}
        self.matrices: list[Data] = []

    def place(self, matrix: Data) -> int:
        symmetric = (matrix + matrix.mT) / 2
        alike = self._places.setdefault(float(abs(symmetric).sum()), [])
        for place in alike:
            if (self.matrices[place] == symmetric).all():
                return place
        alike.append(len(self.matrices))
        self.matrices.append(symmetric)
        return alike[-1]


class XCGrid:
    """A functional on a grid. Its terms are "energy" (P, Ē), and channels such as "cc" with (P, D₁, D₂)."""

    def __init__(
        self,
        backend: Backend,
        basis: Basis,
        functional: Functional,
        level: int,
        cutoff: float,
        polarised: bool = False,
    ) -> None:
        if not functional.variables:
            raise InputError(f"{functional.code} has no semilocal part to put on a grid")
        self.backend, self.basis, self.functional, self.level = backend, basis, functional, level
        self._sweeps = backend.sweeps(functional)
        self.quadrature = backend.quadrature(basis.symbols, basis.positions, level)
        self._table, self._cutoff = shells.shell_table(basis), cutoff
        self.chunks = backend.chunks(basis, self.quadrature, shells.reach(self._table, cutoff))
        self.chunks = [*map(PolarisedChunk, self.chunks)] if polarised else self.chunks
        self.polarised = polarised
        # Two, since a reference that is filled anew has another density than its SCF.
        self._latest: tuple[_Expansion, ...] = ()
        self._rough = False

    def within(self, density: Data, cutoff: float) -> Self:
        """This grid in float32, less functions under `cutoff`. It keeps the exact kernels about `density`."""
        self._about(density)
        rough, reach = copy(self), shells.reach(self._table, max(self._cutoff, cutoff))
        rough._rough, rough.chunks = True, [chunk.within(reach) for chunk in self.chunks]
        return rough

    def moved(self, coordinates: Array) -> Self:
        basis = self.basis.moved(coordinates)
        return type(self)(self.backend, basis, self.functional, self.level, SMOOTH_CUTOFF, self.polarised)

    def energy(self, density: Data) -> float:
        return self._about(density).energy

    def derivative(self, density: Data, directions: Sequence[Data], channels: str) -> Data:
        """∂/∂D_k of dᵏE[P](D₁, …, D_k), for stacks D₁ … D_{k−1} (m, N, N). With none, V_xc as (1, N, N)."""
        about = self._about(density)
        if not directions:
            return copied(about.potential[None])
        out = self.backend.zeros(*directions[0].shape)
        rows = [row for row in range(len(out)) if all(stack[row].any() for stack in directions)]
        for batch in (rows[part] for part in parallel.slices(len(rows), DENSITIES)):
            out[batch] = self._derivative(about, [stack[batch] for stack in directions], channels)
        return out

    def _derivative(self, about: _Expansion, directions: Sequence[Data], channels: str) -> Data:
        distinct = Distinct()
        rows = [*zip(*([*map(distinct.place, matrices)] for matrices in directions), strict=True)]
        matrices = self._cast(self.backend.xp.stack(distinct.matrices))

        def build(index: int) -> Data:
            return self._sweeps.changes(self.chunks[index], about.kernels[index], channels, matrices, rows)

        half = self.backend.total(build, range(len(self.chunks)), directions[0].shape)
        return half + half.mT

    def gradient(self, terms: Sequence[Contraction], seeds: int) -> Data:
        """One pass over the grid for each density P: functions, points and weights all follow the nuclei."""
        gradient = self.backend.zeros(seeds, self.basis.natom, 3)
        for density, own in passes(terms, seeds):
            gradient += self._gradient(density, own, seeds)
        return gradient

    def _gradient(self, density: Data, terms: Sequence[Contraction], seeds: int) -> Data:
        about, distinct, backend = self._about(density), Distinct(), self.backend
        distinct.place(density)
        rows = [row for term in terms for row in term_rows(term, distinct)]
        matrices = backend.xp.stack(distinct.matrices)
        # Each seed's relaxed density meets the same field, V_xc, so that pull goes with the gather.
        linear = np.zeros((seeds, len(matrices)))
        for row in (row for row in rows if row.channels == "c"):
            linear[row.seed, row.directions[0]] += row.scale
        shared = np.flatnonzero(linear.any(0)).tolist()
        others = [place for place in range(1, len(matrices)) if place not in shared]
        shared_matrices = matrices[shared]
        other_matrices = matrices[others]
        scales = backend.adopt(linear[:, shared])

        def contract(index: int) -> Data:
            chunk, kernels = self.chunks[index], about.kernels[index]
            found, pulls = chunk.gather_and_pull(shared_matrices, kernels.potential[None])
            variables = dict(zip(shared, found, strict=True)) | {0: kernels.variables}
            variables |= zip(others, chunk.gather(other_matrices, self.functional.variables), strict=True)
            energies = backend.zeros(seeds, len(chunk.points))
            fields = _fields(rows, kernels, variables, energies)
            kernels.release()
            gradient = backend.xp.tensordot(scales, pulls, 1) + self.quadrature.response(
                chunk.points, energies
            )
            keys = sorted(fields)
            pulled, counts = np.unique([matrix for matrix, _ in keys], return_counts=True)
            pulls = chunk.pull(
                matrices[pulled.tolist()], backend.xp.stack([fields[key] for key in keys]), counts
            )
            for (_, seed), pull in zip(keys, pulls, strict=True):
                gradient[seed] += pull
            return gradient

        return backend.total(contract, range(len(self.chunks) if rows else 0), (seeds, self.basis.natom, 3))

    def _cast(self, matrices: Data) -> Data:
        return single(matrices) if self._rough else matrices

    def _about(self, density: Data) -> _Expansion:
        density = (density + density.mT) / 2
        for about in self._latest:
            if (about.density == density).all():
                return about
        self._latest = self._latest[-1:]

        kernels: dict[int, Kernels] = {}
        own = self._cast(density)

        def evaluate(index: int) -> Data:
            kernels[index], half = self._sweeps.potential(self.chunks[index], own)
            return half

        indices = range(len(self.chunks))
        half = self.backend.total(evaluate, indices, density.shape)
        energy = float(sum(kernels[index].energy.sum() for index in indices))
        about = _Expansion(density, energy, half + half.mT, kernels)
        self._latest += (about,)
        return about


def passes(terms: Sequence[Contraction], seeds: int) -> Iterator[tuple[Data, list[Contraction]]]:
    """The terms that share a pass over the grid: those about one density, for a batch of seeds."""
    centres = Distinct()
    places = [centres.place(term.operands[0]) for term in terms]
    for place, density in enumerate(centres.matrices):
        for batch in range(-(-seeds // DENSITIES)):
            yield (
                density,
                [t for t, p in zip(terms, places, strict=True) if (p, t.seed // DENSITIES) == (place, batch)],
            )


def term_rows(term: Contraction, distinct: Distinct) -> list[Row]:
    density, *rest = term.operands
    if term.kind == "energy":
        return [Row(term.seed, float(rest[0]), "", ())] if rest[0] else []
    stacks = [stack.reshape(-1, *density.shape) for stack in rest]
    return [
        Row(term.seed, 1.0, term.kind, tuple(map(distinct.place, directions)))
        for directions in zip(*stacks, strict=True)
        if all(direction.any() for direction in directions)
    ]


def _fields(
    rows: Sequence[Row], kernels: Kernels, variables: dict[int, Data], energies: Data
) -> dict[tuple[int, int], Data]:
    """The cotangent of each matrix's variables by (matrix, seed). Each seed's values go to `energies`.

    The direction of a first derivative is left out: its cotangent is V_xc.
    """
    fields: dict[tuple[int, int], Data] = {}
    for seed, scale, channels, directions in rows:
        vectors = [variables[direction] for direction in directions]
        cotangents = [(0, kernels.field(channels + "c", vectors))]
        value = kernels.energy
        for slot, direction in enumerate(directions):
            last = channels[:slot] + channels[slot + 1 :] + channels[slot]
            field = kernels.field(last, vectors[:slot] + vectors[slot + 1 :])
            value = value if slot else (field * vectors[0]).sum(0)
            cotangents += [(direction, field)] * (channels != "c")
        energies[seed] += scale * value
        for matrix, cotangent in cotangents:
            fields[matrix, seed] = fields.get((matrix, seed), 0) + scale * cotangent
    return fields
