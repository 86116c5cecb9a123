"""A state space: its amplitudes, their symmetry, their literal overlap and their sizes.

The overlap is that of sums of determinants, given the overlaps M[p, q] = ⟨p|q′⟩ of two sets of orbitals.
Its derivative at M = 1 is the transition density, so couplings and properties need no formula of their own.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torchqc.errors import UnsupportedError


class StateSpace(ABC):
    """Amplitudes over the orbital `block`, such as "ov", packed as vectors (m, blocks, size) for solvers.

    "o" are the reference's `occupied` orbitals and "v" those with room for an electron. Its `unpaired`
    orbitals are both.
    """

    name: ClassVar[str]  # for `Model.configurations`, and in stored states
    block: ClassVar[str]
    extra_electrons = 0  # in the reference, beyond the molecule's
    unpaired = 0
    blocks = 1
    excitations = False  # whether the roots are excitation energies of the molecule's closed shell
    small_block = False  # whether the integrals within `block` are few enough to keep for the iterations

    def __init__(self, occupied: int, orbitals: int, spin: str) -> None:
        self.occupied, self.orbitals, self.spin = occupied, orbitals, spin
        self.ranges = {"o": range(occupied), "v": range(occupied - self.unpaired, orbitals)}
        self.shape = tuple(len(self.ranges[space]) for space in self.block)
        self.has_reference = self.excitations and spin == "singlet"  # as state 0, which has no amplitudes

    @property
    def _sign(self) -> int:
        return 1 if self.spin == "singlet" else -1

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def pack(self, amplitudes: Tensor) -> Tensor: ...

    @abstractmethod
    def unpack(self, vectors: Tensor) -> Tensor: ...

    @abstractmethod
    def diagonal(self, levels: Tensor, repulsion: Tensor) -> Tensor:
        """Rough energies (blocks, size), from the orbital energies (c, N) and the block's g(pp|qq)."""

    @abstractmethod
    def overlap(self, bra: Tensor, ket: Tensor, orbitals: Tensor) -> Tensor:
        """⟨Ψ_I|Ψ′_J⟩ for two stacks of amplitudes."""

    def weights(self, amplitudes: Tensor) -> Tensor:
        """The share (m, p, q) of each distinct configuration in its state."""
        return amplitudes.square()

    def densities(self, amplitudes: Tensor) -> Tensor:
        """γ[I, J, p, q] = ⟨I|p†q|J⟩, summed over spin."""
        identity = torch.eye(self.orbitals, dtype=amplitudes.dtype, device=amplitudes.device)
        overlaps = self.overlap(amplitudes, amplitudes, identity.requires_grad_())
        rows = [torch.autograd.grad(entry, identity, retain_graph=True)[0] for entry in overlaps.flatten()]
        return torch.stack(rows).unflatten(0, overlaps.shape)

    def spin_coupling(self, bra: Tensor, ket: Tensor, operator: Tensor) -> Tensor:
        """⟨Ψ_I|Σ h[p, q] (p_α† q_α − p_β† q_β)|T_J⟩ for a real antisymmetric h (N, N) over the orbitals.

        `bra` are amplitudes of this space, and `ket` those of its triplets. Both states have M_S = 0 if this
        space holds singlets, and M_S = 1 if it holds triplets.
        """
        raise UnsupportedError(f"states made of {self.name} have no spin-orbit couplings")

    def turned(self, amplitudes: Tensor, orbitals: Tensor) -> Tensor:
        """Amplitudes over the orbitals p from those over q′, if M = ⟨p|q′⟩ only turns each shell."""
        rows, columns = map(self.slice, self.block)
        opened = slice(self.occupied - self.unpaired, self.occupied)
        sign = torch.linalg.det(orbitals[opened, opened])  # the reference's own; full orbitals count twice
        return sign * orbitals[rows, rows] @ amplitudes @ orbitals[columns, columns].T

    @property
    def filling(self) -> list[int]:
        """The reference's electrons in each orbital."""
        return [1 + (p in self.ranges["o"]) - (p in self.ranges["v"]) for p in range(self.orbitals)]

    def slice(self, space: str) -> slice:
        return slice(self.ranges[space].start, self.ranges[space].stop)

    @property
    def rank(self) -> int:
        """That of one state's amplitudes as a density over the basis."""
        return min(self.orbitals, min(self.shape) * self.blocks)

    def cotangent_ranks(self, rank: int, roots: int) -> tuple[int, int]:
        """For the memory plan: a relaxed density's rank, and how many states' densities share no side."""
        return min(self.orbitals, 3 * rank + self.occupied), 1


def eliminate(orbitals: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The determinant and the inverse of M's first `count` orbitals, and the others' Schur complement."""
    inverse = torch.linalg.inv(orbitals[:count, :count])
    complement = orbitals[count:, count:] - orbitals[count:, :count] @ inverse @ orbitals[:count, count:]
    return torch.linalg.det(orbitals[:count, :count]), inverse, complement


def dots(bra: Tensor, ket: Tensor) -> Tensor:
    return bra.flatten(1) @ ket.flatten(1).T
