"""A quick look beyond a window: single excitations under CASCI's Hamiltonian, among the frontier orbitals."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqc._util.arrays import Array, to_host, upload
from torchqc.ops.autodiff.node import tensor_like
from torchqc.solvers.curvature import SMALLEST_GAP
from torchqc.terms.base import Factor

# The `Frontier.edge_strain` over which forces are spoilt. At 2, a bend of formamide is 400/cm too stiff.
SPOILING_STRAIN = 1.5
SAFE_STRAIN = 0.8 * SPOILING_STRAIN  # for a window that is judged on a rough SCF, or on another window's
_HOLES = 12
_PARTICLES = 30  # a π* orbital can lie above many diffuse ones
_IMPORTANT = 0.15  # a state needs each orbital that has this share of its hole or of its particle


class Excitation(NamedTuple):
    """An `energy` in hartree, and the share of each orbital in the `holes` (N,) and the `particles` (N,)."""

    energy: float
    holes: Array
    particles: Array

    def needs(self) -> range:
        """From the lowest to the highest orbital that is important to it."""
        shares = np.stack([self.holes, self.particles])
        important = np.flatnonzero((shares >= np.minimum(_IMPORTANT, shares.max(1, keepdims=True))).any(0))
        return range(important[0], important[-1] + 1)

    def share_in(self, window: range) -> float:
        """Roughly, the part of it that lies in the window."""
        inside = slice(window.start, window.stop)
        return float(self.holes[inside].sum() * self.particles[inside].sum())


class Frontier:
    """The determinant with so many electrons `filled` (N,) into some orbitals, and its excitations i → a.

    They are an ensemble's canonical `orbitals` (N, N), with these `energies` and occupation `numbers` (N,).
    The `exchanges` are the parts of the operator g, each a fraction and its factor.
    """

    def __init__(
        self,
        orbitals: Tensor,
        energies: Array,
        numbers: Array,
        filled: Sequence[int],
        exchanges: Sequence[tuple[float | Tensor, Factor]],
    ) -> None:
        self._size = len(energies)
        electrons = sum(filled)
        self._first = max(0, electrons // 2 - _HOLES)
        span = slice(self._first, electrons // 2 + _PARTICLES)
        counts = np.array(filled)[span]
        self._holes = slice(np.count_nonzero(counts))
        self._particles = slice(np.count_nonzero(counts == 2), len(counts))
        refilling = upload(counts - numbers[span], orbitals.device)
        parts = [self._integrals(factor, orbitals[:, span], refilling) for _, factor in exchanges]
        fractions = [float(to_host(fraction)) for fraction, _ in exchanges]
        mean_field, self._attraction, self._exchange, self_repulsion = (
            np.tensordot(fractions, np.stack(part), 1) for part in zip(*parts, strict=True)
        )
        self._energies = energies[span]
        self._fock = np.diag(energies[span]) + mean_field
        # Averaged over spins, a lone electron repels itself by J/2. A hole there should feel none, and a
        # particle all of J.
        self._lone_shift = np.diag((counts == 1) * self_repulsion / 2)

    def _integrals(self, factor: Factor, orbitals: Tensor, refilling: Tensor) -> list[Array]:
        """The mean field of the `refilling`, (ij|ab) and (ia|jb) as (i, a, j, b), and (pp|pp)."""
        rows = factor.source.backend.adopt(orbitals).T
        block = tensor_like(factor.source.factor.transform(rows, rows), orbitals)
        charges = block.diagonal(0, 1, 2)
        mean_field = torch.tensordot(charges @ refilling, block, 1)
        mean_field -= (block.flatten(0, 1).T * refilling.repeat(len(block))) @ block.flatten(0, 1) / 2
        of_holes = block[:, self._holes, self._holes]
        of_particles = block[:, self._particles, self._particles]
        mixed = block[:, self._holes, self._particles]
        attraction = torch.einsum("kij,kab->iajb", of_holes, of_particles)
        exchange = torch.einsum("kia,kjb->iajb", mixed, mixed)
        return [to_host(part) for part in (mean_field, attraction, exchange, charges.square().sum(0))]

    def excitations(self, singlets: bool) -> list[Excitation]:
        """All of them, the lowest first: A[ia, jb] = δ_ij F_ab − δ_ab F_ij − g(ij|ab), + 2 g(ia|jb)."""
        hole_fock = (self._fock - self._lone_shift)[self._holes, self._holes]
        particle_fock = (self._fock + self._lone_shift)[self._particles, self._particles]
        shape = len(hole_fock), len(particle_fock)
        matrix = np.kron(np.eye(shape[0]), particle_fock) - np.kron(hole_fock, np.eye(shape[1]))
        matrix += (2 * singlets * self._exchange - self._attraction).reshape(matrix.shape)
        holes, particles = np.indices(shape).reshape(2, -1) + self._first
        particles += self._particles.start
        moves = holes != particles  # a lone electron's orbital is among both
        energies, vectors = np.linalg.eigh(matrix[moves][:, moves])
        return [
            Excitation(
                energy, *(np.bincount(side[moves], weights, self._size) for side in (holes, particles))
            )
            for energy, weights in zip(energies, vectors.T**2, strict=True)
        ]

    def partner(self, particle: int) -> tuple[int, float]:
        """The hole whose pair correlates most with this orbital, as σ does with σ*, and that energy."""
        column = particle - self._first - self._particles.start
        if not 0 <= column < self._pair_energies.shape[1]:
            return particle, 0.0
        energies = self._pair_energies[:, column, :, column].diagonal()
        return self._first + int(energies.argmax()), float(energies.max())

    def edge_strain(self, window: range) -> tuple[float, int, int]:
        """How much the window's edges bend the surfaces, in 1/hartree, and the two orbitals that do it most.

        A coupling V across an edge turns two orbitals into each other by V/gap. If the energy gains c from
        having one of them active, and c′ from the other, that adds (c − c′) (V/gap)² to it. The strain is
        the largest |c − c′|/gap².
        """
        correlation = self._correlation(window)
        indices = np.arange(len(correlation)) + self._first
        shell = np.searchsorted([window.start, window.stop], indices, "right")
        is_hole = indices - self._first < self._holes.stop
        across = (shell[:, None] < shell) & (is_hole[:, None] == is_hole)
        gaps = abs(self._energies[:, None] - self._energies).clip(1e-4)
        strains = across * abs(correlation[:, None] - correlation) / gaps**2
        lower, upper = np.unravel_index(strains.argmax(), strains.shape)
        return float(strains.max()), int(indices[lower]), int(indices[upper])

    @cached_property
    def _pair_energies(self) -> Array:
        """The second-order energy that each double excitation i → a, j → b gains, as (i, a, j, b)."""
        energies = self._fock.diagonal()
        gaps = (energies[self._particles] - energies[self._holes, None]).clip(SMALLEST_GAP)
        # A lone electron's orbital is a hole and a particle at once, and has no pair to correlate.
        is_lone = self._lone_shift.diagonal() != 0
        between_pairs = np.outer(~is_lone[self._holes], ~is_lone[self._particles])
        exchange = self._exchange * between_pairs[:, :, None, None] * between_pairs
        return np.asarray(
            exchange * (2 * exchange - exchange.swapaxes(1, 3)) / (gaps[:, :, None, None] + gaps)
        )

    def _correlation(self, window: range) -> Array:
        """For each frontier orbital, the energy of the doubles that it has, or would have, in the window."""
        indices = np.arange(len(self._fock)) + self._first
        inside = (window.start <= indices) & (indices < window.stop)
        holes = inside[self._holes]
        particles = inside[self._particles]
        between_holes = self._pair_energies[:, particles][..., particles].sum((1, 3))
        between_particles = self._pair_energies[holes][:, :, holes].sum((0, 2))
        result = np.zeros(len(indices))
        result[self._holes] += (between_holes * (holes | np.eye(len(holes), dtype=bool))).sum(1)
        result[self._particles] += (between_particles * (particles | np.eye(len(particles), dtype=bool))).sum(
            1
        )
        return result
