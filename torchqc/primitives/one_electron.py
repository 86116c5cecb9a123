"""One-electron integrals M(R), and the derivative of ⟨W, M(R)⟩ for a stack of weights W."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from torchqc.arrays import Array
from torchqc.primitives.parallel import slices
from torchqc.primitives.source import Term
from torchqc.pyscf_adapter.basis import Basis


class OneElectron(ABC):
    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    @abstractmethod
    def value(self) -> Array: ...

    @abstractmethod
    def contract(self, weights: Array) -> Array:
        """∂⟨W, M⟩/∂R for weights (seeds, …, N, N)."""

    def moved(self, coordinates: Array) -> Self:
        return type(self)(self.basis.moved(coordinates))

    def gradient(self, terms: Sequence[Term], seeds: int) -> Array:
        weights = np.zeros((seeds, *terms[0].operands[0].shape))
        for term in terms:
            weights[term.seed] += term.operands[0]
        return self.contract(weights)

    def _moving_bra(self, derivative: Array, weights: Array) -> Array:
        """The part from the bra functions following their atoms, given ⟨∇μ|O|ν⟩ as (3, N, N)."""
        on_atom = self.basis.function_atoms == np.arange(self.basis.natom)[:, None]
        return np.asarray(-(on_atom @ np.einsum("xmn,smn->smx", derivative, weights)))


def _both_sides(weights: Array) -> Array:
    return np.asarray(weights + weights.swapaxes(-1, -2))


class Overlap(OneElectron):
    def value(self) -> Array:
        return self.basis.integral("int1e_ovlp", hermi=1)

    def contract(self, weights: Array) -> Array:
        return self._moving_bra(self.basis.integral("int1e_ipovlp"), _both_sides(weights))


class KetOverlap(OneElectron):
    """⟨μ|ν(R)⟩ with the bra functions left behind at a fixed geometry."""

    def __init__(self, basis: Basis, bra: Basis) -> None:
        super().__init__(basis)
        self.bra = bra

    def moved(self, coordinates: Array) -> Self:
        return type(self)(self.basis.moved(coordinates), self.bra)

    def value(self) -> Array:
        return self.bra.integral_with("int1e_ovlp", self.basis)

    def contract(self, weights: Array) -> Array:
        return self._moving_bra(self.basis.integral_with("int1e_ipovlp", self.bra), weights.swapaxes(1, 2))


class CoreHamiltonian(OneElectron):
    """Kinetic energy, nuclear attraction and core potentials."""

    def value(self) -> Array:
        names = ["int1e_kin", "int1e_nuc"] + ["ECPscalar"] * bool(self.basis.core_potential_atoms)
        return np.sum([self.basis.integral(name, hermi=1) for name in names], axis=0)

    def contract(self, weights: Array) -> Array:
        basis, weights = self.basis, _both_sides(weights)
        gradient = self._moving_bra(basis.integral("int1e_ipkin"), weights)
        for atom, charge in enumerate(basis.charges):
            derivative = -charge * basis.integral_at_nucleus("int1e_iprinv", atom)
            if atom in basis.core_potential_atoms:
                derivative += basis.integral_at_nucleus("ECPscalar_iprinv", atom)
            functions = self._moving_bra(derivative, weights)
            gradient += functions
            gradient[:, atom] -= functions.sum(1)  # moving the nucleus with all functions changes nothing
        return gradient


class Position(OneElectron):
    """⟨μ|r|ν⟩ about the coordinate origin, (3, N, N)."""

    def value(self) -> Array:
        return self.basis.integral("int1e_r", hermi=1)

    def contract(self, weights: Array) -> Array:
        size, weights = self.basis.size, _both_sides(weights)
        on_ket = self.basis.integral("int1e_irp").reshape(3, 3, size, size)  # ⟨μ|r_c ∇_x|ν⟩
        return np.sum([self._moving_bra(on_ket[c].swapaxes(1, 2), weights[:, c]) for c in range(3)], axis=0)


class ChargePotential(OneElectron):
    """−Σ q ⟨μ|1/|r − c||ν⟩. Its coordinates are rows (x, y, z, q): the atoms, with q unused, then charges."""

    def __init__(self, basis: Basis, charges: Array) -> None:
        super().__init__(basis)
        self.sites, self.charges = np.ascontiguousarray(charges[:, :3]), charges[:, 3]
        self._batches = slices(len(charges), max(1, 2**22 // basis.size**2))

    def moved(self, coordinates: Array) -> Self:
        natom = self.basis.natom
        return type(self)(self.basis.moved(coordinates[:natom, :3]), coordinates[natom:])

    def value(self) -> Array:
        potential = np.zeros((self.basis.size,) * 2)
        for batch in self._batches:
            unit = self.basis.integral("int1e_grids", grids=self.sites[batch])
            potential -= np.einsum("k,kmn->mn", self.charges[batch], unit)
        return potential

    def contract(self, weights: Array) -> Array:
        basis, weights = self.basis, _both_sides(weights)
        gradient = np.zeros((len(weights), basis.natom + len(self.charges), 4))
        atoms, sites = gradient[:, : basis.natom], gradient[:, basis.natom :]
        for batch in self._batches:
            unit = basis.integral("int1e_grids", grids=self.sites[batch])
            derivative = basis.integral("int1e_grids_ip", grids=self.sites[batch])
            derivative *= -self.charges[batch, None, None]
            atoms[..., :3] += self._moving_bra(derivative.sum(1), weights)
            sites[:, batch, :3] = np.einsum("xkmn,smn->skx", derivative, weights, optimize=True)
            sites[:, batch, 3] = -np.einsum("kmn,smn->sk", unit, weights, optimize=True) / 2
        return gradient
