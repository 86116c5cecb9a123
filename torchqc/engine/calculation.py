"""One solved geometry, inside the trace: every scalar whose gradient a user can ask for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchqc.device.tensors import by_atom
from torchqc.engine.configurations import Configurations
from torchqc.engine.following import Snapshot, Start
from torchqc.engine.hamiltonian import Converged, Inputs
from torchqc.engine.reference import Manifold
from torchqc.errors import InputError
from torchqc.molecule import Molecule
from torchqc.ops.node import like
from torchqc.ops.one_electron import ket_overlap, position_integrals
from torchqc.solvers.scf import orthonormaliser


@dataclass(frozen=True)
class Calculation:
    mol: Molecule
    leaves: Inputs
    converged: Converged
    manifold: Manifold

    @property
    def configurations(self) -> Configurations:
        return self.converged.reference._configurations

    @property
    def orbitals(self) -> Tensor:
        return self.converged.reference._orbitals.detach()

    @cached_property
    def orthonormal_orbitals(self) -> Tensor:
        """In the symmetrically orthonormalised basis."""
        overlap = self.converged.overlap.detach()
        return overlap @ orthonormaliser(overlap) @ self.orbitals

    @property
    def amplitudes(self) -> Tensor:
        return self.manifold.amplitudes.detach()

    def orbital_overlap(self, translating: bool) -> Tensor:
        """⟨p held fixed|q(R)⟩. With `translating`, the antisymmetric part of ⟨μ|∂ν⟩ is left out."""
        if translating:
            functions = (self.converged.overlap + self.converged.overlap.detach()) / 2
        else:
            functions = ket_overlap(self.mol, self.leaves.positions, self.leaves.positions)
        return self.orbitals.T @ functions @ self.converged.reference._orbitals

    def coupling_seeds(self, pairs: Sequence[tuple[int, int]], translating: bool, times_gap: bool) -> Tensor:
        """Scalars whose gradients are ⟨I|∂J⟩ = x_I·∂A x_J/(λ_J − λ_I) + the orbitals' part, or gap × that."""
        bra, ket = (list(side) for side in zip(*pairs, strict=True))
        manifold, orbitals = self.manifold, self.orbital_overlap(translating)
        rest = self.configurations.overlap(self.amplitudes, self.amplitudes, orbitals)[bra, ket]
        levels, mixing = manifold.hamiltonian.detach().diagonal(), manifold.hamiltonian[bra, ket]
        gaps = levels[ket] - levels[bra]
        if manifold._doubles is None:
            return mixing + gaps * rest if times_gap else mixing / gaps + rest
        # The coupling diverges where the roots cross, so the corrected gap cannot cancel it.
        seeds = mixing / gaps + rest + manifold._doubles.correction(pairs, orbitals)
        return seeds * (manifold.energies[ket] - manifold.energies[bra]).detach() if times_gap else seeds

    def check_comparable(self, mol: Molecule, configurations: Configurations, device: torch.device) -> None:
        """Raise unless states of this kind on `mol` can be overlapped with ours."""
        if mol.charge != self.mol.charge or not mol._basis.same_functions(self.mol._basis):
            raise InputError(f"the states belong to different molecules or bases: {self.mol!r} and {mol!r}")
        if (type(configurations), configurations.spin) != (
            type(self.configurations),
            self.configurations.spin,
        ):
            raise InputError("the states come from different methods, or have different spins")
        if device != self.orbitals.device:
            raise InputError(f"the states are on different devices: {self.orbitals.device} and {device}")

    def overlap(self, other: "Calculation") -> Tensor:
        """⟨Ψ_I|Ψ_J of the other⟩."""
        functions = ket_overlap(self.mol, self.leaves.positions, other.leaves.positions.detach())
        return self.configurations.overlap(
            self.amplitudes, other.amplitudes, self.orbitals.T @ functions @ other.orbitals
        )

    def densities(self) -> Tensor:
        """Unrelaxed one-electron (transition) densities (S, S, p, q) in the reference's orbitals."""
        return self.configurations.densities(self.amplitudes, self.mol.nao)

    def transition_dipoles(self) -> Tensor:
        positions = self.leaves.positions.detach()
        integrals = self.orbitals.T @ position_integrals(self.mol, positions) @ self.orbitals
        dipoles = -torch.einsum("ijpq,xpq->ijx", self.densities(), integrals)
        nuclear = like(self.mol._basis.charges, positions) @ positions
        return dipoles + torch.diag_embed(nuclear[:, None].expand(3, len(dipoles))).movedim(0, 2)

    def population_shares(self) -> Tensor:
        """Each atom's share (natom,) of the reference's Mulliken population."""
        functions = (self.converged.reference.density * self.converged.overlap).detach().sum(1)
        atoms = torch.as_tensor(self.mol._basis.function_atoms, device=functions.device)
        return by_atom(functions, atoms, self.mol.natom) / functions.sum()

    def as_start(self) -> Start:
        orbitals, recycler = self.orthonormal_orbitals, self.converged.recycler
        assert recycler.correction is not None  # the SCF has run
        latest = Snapshot(
            self.converged.core, orbitals, self.amplitudes, recycler.correction, recycler.solved
        )
        return Start((latest, *self.converged.history), recycler.latest_curvature())
