"""A job's settings and inputs, and from them its memory plan, its core Hamiltonian and its terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqc.backends.choice import uses_kernels
from torchqc.errors import InputError
from torchqc.memory.gpu_plan import DevicePlan
from torchqc.memory.plan import DoublesSize, Plan, Sizes
from torchqc.ops.autodiff.node import tensor_like
from torchqc.ops.doubles.second_order import Recipe
from torchqc.ops.jk.factorizations import Factorization, factor_size, factorized
from torchqc.ops.one_electron.nodes import charge_potential, core_hamiltonian, position_integrals
from torchqc.ops.xc.nodes import differentiable_grid
from torchqc.scf.occupations.base import Occupation
from torchqc.spaces import StateSpace
from torchqc.system.functionals.module import ModuleFunctional
from torchqc.system.molecule import Molecule, basis_of
from torchqc.system.pyscf_adapter.elements import atomic_grid
from torchqc.system.pyscf_adapter.libxc import Functional
from torchqc.terms.base import Factor, Term
from torchqc.terms.coulomb import Coulomb
from torchqc.terms.exchange import Exchange
from torchqc.terms.interaction import Interaction, prepared
from torchqc.terms.semilocal import Semilocal

_COARSE_LEVEL = 1
_COARSE_CUTOFF = 1e-4
_SINGLE_CUTOFF = 1e-5  # leaving out smaller values of the basis functions does no more harm than float32
_SINGLE_ROUNDING = 1e-5
# With a smaller eigenvalue of the overlap, virtual orbitals have large coefficients that cancel, and exchange
# in float32 would put gradients off by 1e-5. The grid is far less sensitive.
_WELL_CONDITIONED = 1.5e-4
_MOST_FUNCTIONS = 5000  # the factor would take hundreds of gigabytes, and even planning it several


class Inputs(NamedTuple):
    """The differentiable inputs: R (natom, 3), a field (3,), charges (M,) and their sites (M, 3).

    `fractions` and `parameters` are those of a functional that is a module, and are otherwise empty.
    `model_tensors` joins the tensors that the model itself holds.
    """

    positions: Tensor
    field: Tensor
    charges: Tensor
    sites: Tensor
    fractions: Tensor
    parameters: Tensor
    model_tensors: Tensor


class DoublesSettings(NamedTuple):
    """A double hybrid's second-order terms.

    They leave out the lowest `frozen` orbitals, and take the reference's factor unless `eri` is given.
    """

    recipe: Recipe
    frozen: int
    eri: Factorization | None

    def size(self, mol: Molecule, positions: Tensor) -> DoublesSize:
        """What the memory plan needs to know of them."""
        factor = None if self.eri is None else factor_size(self.eri, mol, basis_of(mol, positions), 0.0)
        return DoublesSize(self.recipe.multistate, self.frozen, self.recipe.denominators, factor)


@dataclass(frozen=True)
class Settings:
    """A model's options, checked. `terms` are those beyond the functional's, and `roots` is `nstates`."""

    mol: Molecule
    functional: Functional
    occupation: Occupation
    space: StateSpace
    terms: Sequence[Term]
    roots: int
    doubles: DoublesSettings | None
    grid_level: int
    conv_tol: float
    eri: Factorization
    max_memory: float | None
    precision: str

    @property
    def rounding(self) -> float:
        """The residual under which the eigensolver cannot tell its own error from the operator's."""
        return _SINGLE_ROUNDING if self.precision == "mixed" else 0.0

    @property
    def omegas(self) -> list[float]:
        """Each factor's range parameter."""
        return [0.0, self.functional.omega] if self.functional.separated else [0.0]

    @property
    def grid_levels(self) -> list[int]:
        """The level of the grid, if there is one, and that of a coarse grid to iterate on, if it pays."""
        coarse = [_COARSE_LEVEL] if self.grid_level > _COARSE_LEVEL + 1 else []
        return [self.grid_level, *coarse] if self.functional.variables else []

    def plan(self, positions: Tensor) -> Plan:
        """The job's memory plan, for the device that the positions are on."""
        mol = self.mol
        channels = self.occupation.channels
        if mol.nao > _MOST_FUNCTIONS:
            raise InputError(
                f"the basis has {mol.nao} functions, and torchqc takes at most {_MOST_FUNCTIONS}"
            )
        factors = [factor_size(self.eri, mol, basis_of(mol, positions), omega) for omega in self.omegas]
        points = sum(
            len(atomic_grid(symbol, level)[1]) for symbol in mol.symbols for level in self.grid_levels
        )
        kept = sum(term.memory_needed(mol, positions) for term in self.terms)
        sizes = Sizes(
            space=self.space,
            channels=channels,
            roots=self.roots,
            factors=factors,
            points=points,
            variables=channels * self.functional.variables,
            doubles=None if self.doubles is None else self.doubles.size(mol, positions),
            kept=kept,
        )
        kind = DevicePlan if uses_kernels(positions.device) else Plan
        return kind(sizes, self.max_memory, positions.device)

    def interaction(self, inputs: Inputs, overlap: Tensor, spare: float) -> Interaction:
        """All the terms at one geometry, with their integrals and grids.

        `overlap` is that of the basis functions, and `spare` are the bytes that the plan has left over.
        """
        mol = self.mol
        mixed = self.precision == "mixed"
        may_round = mixed and bool(torch.linalg.eigvalsh(overlap.detach())[0] > _WELL_CONDITIONED)
        factors = [factorized(self.eri, mol, inputs.positions, omega, may_round) for omega in self.omegas]
        for factor in factors:
            factor.source.spare = spare
        terms = [Coulomb(factors[0]), *self._exchange_terms(inputs, factors)]
        if self.grid_levels:
            terms.append(self._semilocal_term(inputs, may_round))
        terms += [prepared(term, mol, inputs.positions) for term in self.terms]
        return Interaction(terms, may_round)

    def _exchange_terms(self, inputs: Inputs, factors: Sequence[Factor]) -> list[Term]:
        """a_sr K + (a_lr − a_sr) K_LR. A fraction of zero is left out, unless it is being trained."""
        functional = self.functional
        trained = isinstance(functional, ModuleFunctional) and functional.trains_exchange
        short, long = inputs.fractions if trained else (functional.short_range, functional.long_range)
        return [
            Exchange(fraction, factor)
            for fraction, factor in zip((short, long - short), factors, strict=False)
            if trained or fraction
        ]

    def _semilocal_term(self, inputs: Inputs, may_round: bool) -> Semilocal:
        """On the job's grid, with any coarse grid. That only serves iterations, so it has no derivatives."""
        polarised = self.occupation.channels > 1
        mixed = self.precision == "mixed"

        def grid(positions: Tensor, level: int, cutoff: float, parameters: Tensor | None) -> Any:
            return differentiable_grid(
                self.mol, positions, self.functional, level, cutoff, parameters, polarised, mixed
            )

        cutoff = _SINGLE_CUTOFF if may_round else min(1e-7, self.conv_tol / 10)
        fine = grid(inputs.positions, self.grid_level, cutoff, inputs.parameters)
        if len(self.grid_levels) == 1:
            return Semilocal(fine)
        return Semilocal(fine, grid(inputs.positions.detach(), _COARSE_LEVEL, _COARSE_CUTOFF, None))


def one_electron_part(mol: Molecule, inputs: Inputs) -> Tensor:
    """The core Hamiltonian (N, N), with the potentials of the uniform field and of any point charges."""
    core = core_hamiltonian(mol, inputs.positions)
    core = core + torch.einsum("x,xmn->mn", inputs.field, position_integrals(mol, inputs.positions))
    if len(inputs.charges):
        core = core + charge_potential(mol, inputs.positions, inputs.charges, inputs.sites)
    return core


def nuclear_repulsion(mol: Molecule, positions: Tensor) -> Tensor:
    """Σ Z_A Z_B/|R_A − R_B| over the pairs of atoms, in hartree."""
    nuclei = tensor_like(basis_of(mol).charges, positions)
    first, second = torch.triu_indices(mol.natom, mol.natom, 1, device=positions.device)
    return (nuclei[first] * nuclei[second] / (positions[first] - positions[second]).norm(dim=1)).sum()


def nuclear_energy(mol: Molecule, inputs: Inputs) -> Tensor:
    """The energy of the nuclei with each other, the field and the point charges, in hartree.

    That of the point charges with each other is left out.
    """
    positions = inputs.positions
    nuclei = tensor_like(basis_of(mol).charges, positions)
    repulsion = nuclear_repulsion(mol, positions)
    distances = (positions[:, None] - inputs.sites).norm(dim=2)
    if len(touching := torch.nonzero(distances < 1e-6)):
        raise InputError(f"point charge {touching[0, 1] + 1} sits on atom {touching[0, 0] + 1}")
    return repulsion + nuclei @ (inputs.charges / distances).sum(1) - nuclei @ positions @ inputs.field
