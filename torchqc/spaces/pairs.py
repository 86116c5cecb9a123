"""X[p, q] for one α and one β electron: symmetric for a singlet, antisymmetric for a triplet."""

from math import sqrt

import torch
from torch import Tensor

from torchqc.spaces.base import StateSpace, dots, eliminate


class _Pairs(StateSpace):
    @property
    def size(self) -> int:
        return self.shape[0] * (self.shape[0] + self._sign) // 2

    def _layout(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size = self.shape[0]
        rows, columns = torch.triu_indices(size, size, int(self._sign < 0), device=like.device)
        return rows, columns, torch.where(rows == columns, like.new_tensor(0.5), like.new_tensor(sqrt(0.5)))

    def pack(self, amplitudes: Tensor) -> Tensor:
        rows, columns, scale = self._layout(amplitudes)
        return ((amplitudes + self._sign * amplitudes.mT)[:, rows, columns] * scale)[:, None]

    def unpack(self, vectors: Tensor) -> Tensor:
        (rows, columns, scale), size = self._layout(vectors), self.shape[0]
        flat = vectors.new_zeros(len(vectors), size**2)
        upper = flat.index_copy(1, rows * size + columns, vectors[:, 0] * scale).reshape(-1, size, size)
        return upper + self._sign * upper.mT

    def diagonal(self, levels: Tensor, repulsion: Tensor) -> Tensor:
        (rows, columns, _), own = self._layout(levels), levels[0, self.slice(self.block[0])]
        return (repulsion - self.extra_electrons / 2 * (own[:, None] + own))[rows, columns][None]

    def weights(self, amplitudes: Tensor) -> Tensor:
        return amplitudes.square().triu() + amplitudes.square().triu(1)


class HolePairs(_Pairs):
    """Σ X[i, j] i_α j_β |Φ⟩ on a reference with two electrons too many."""

    name, block, extra_electrons, small_block = "hole pairs", "oo", 2, True

    def overlap(self, bra: Tensor, ket: Tensor, orbitals: Tensor) -> Tensor:
        determinant, inverse, _ = eliminate(orbitals, self.occupied)
        cofactors = determinant * inverse.T
        return dots(bra, cofactors @ ket @ cofactors.T)

    def spin_coupling(self, bra: Tensor, ket: Tensor, operator: Tensor) -> Tensor:
        """Both holes count alike. With M_S = 1 they are β holes, and otherwise the first is an α hole."""
        return 2 * self._sign * dots(bra, operator[: self.occupied, : self.occupied] @ ket)

    def cotangent_ranks(self, rank: int, roots: int) -> tuple[int, int]:
        return self.occupied, 1


class ParticlePairs(_Pairs):
    """Σ X[a, b] a_α† b_β† |Φ⟩ on a reference with two electrons too few."""

    name, block, extra_electrons = "particle pairs", "vv", -2

    def overlap(self, bra: Tensor, ket: Tensor, orbitals: Tensor) -> Tensor:
        determinant, _, complement = eliminate(orbitals, self.occupied)
        return determinant**2 * dots(bra, complement @ ket @ complement.T)

    def spin_coupling(self, bra: Tensor, ket: Tensor, operator: Tensor) -> Tensor:
        return 2 * dots(bra, operator[self.occupied :, self.occupied :] @ ket)

    def cotangent_ranks(self, rank: int, roots: int) -> tuple[int, int]:
        return super().cotangent_ranks(rank, roots)[0], roots
