"""Which orbital takes hh-TDA's two extra electrons.

A dianion often has two SCF solutions, with the pair in a π* orbital or in a diffuse σ* one, and either may be
the lower. An orbital's valence share is its weight in the free atoms' occupied shells: 0.75 to 0.95 for a π*,
0.45 to 0.6 for a σ* without diffuse functions, and under 0.4 for anything that has leaked into those.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqc.hardware import backend_for
from torchqc.ops.node import like
from torchqc.pyscf_adapter.basis import Basis

CHOICES = ("lowest", "valence")
DIFFUSE = 0.4
_NOT_VALENCE, _VALENCE = 0.65, 0.72
_LOW_LYING = 0.1  # hartree above the lowest virtual orbital


class AddedPair(NamedTuple):
    """The valence `share` of its orbital, and if that is low, the index of a `rival` that is valence.

    `unstable` says that the pair was tried there, and did not stay.
    """

    share: float
    rival: int | None
    unstable: bool = False

    @classmethod
    def of(cls, basis: Basis, orbitals: Tensor, fock: Tensor, occupied: int) -> "AddedPair":
        """`fock` is over the basis functions."""
        frontier, atoms = orbitals.detach()[:, occupied - 1 :], basis.free_atoms()[0]
        moments = backend_for(orbitals.device).one_electron.moments
        projected, metric = (
            like(moments("overlap", atoms, basis), frontier) @ frontier,
            moments("overlap", atoms, atoms),
        )
        share, *shares = (projected * torch.linalg.solve(like(metric, frontier), projected)).sum(0).tolist()
        energies = (frontier * (fock.detach() @ frontier)).sum(0)[1:].tolist()
        rivals = (
            occupied + place
            for place, (own, energy) in enumerate(zip(shares, energies, strict=True))
            if share < _NOT_VALENCE and own > _VALENCE and energy < energies[0] + _LOW_LYING
        )
        return cls(share, next(rivals, None))
