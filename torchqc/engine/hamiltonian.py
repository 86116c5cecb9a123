"""From a molecule at one geometry, with its surroundings, to the converged reference."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchqc import ops
from torchqc.engine.configurations import Configurations
from torchqc.engine.following import Prediction, Snapshot
from torchqc.engine.reference import Reference
from torchqc.eri import Cholesky
from torchqc.errors import InputError
from torchqc.molecule import Molecule
from torchqc.ops.node import like, to_array
from torchqc.ops.xc import link_grid
from torchqc.pyscf_adapter.libxc import Functional
from torchqc.solvers.scf import orthonormaliser

logger = logging.getLogger(__name__)

_COARSE_LEVEL = 1
_COARSE_CUTOFF = 1e-4
_CACHE_BYTES = 8e8  # for basis functions on both grids together


class Inputs(NamedTuple):
    """The differentiable inputs: R (natom, 3), a field (3,), charges (M,) and their sites (M, 3)."""

    positions: Tensor
    field: Tensor
    charges: Tensor
    sites: Tensor


@dataclass(frozen=True)
class Settings:
    functional: Functional
    grid_level: int
    conv_tol: float
    eri: Cholesky


@dataclass(frozen=True)
class Converged:
    reference: Reference
    overlap: Tensor
    iterations: int
    core: Tensor
    history: tuple[Snapshot, ...]


def converge_reference(
    mol: Molecule,
    inputs: Inputs,
    settings: Settings,
    configurations: Configurations,
    start: Sequence[Snapshot] | None,
) -> Converged:
    overlap, core = ops.overlap(mol, inputs.positions), _core(mol, inputs)
    nuclear, occupied = _nuclear_energy(mol, inputs), configurations.occupied
    frame = orthonormaliser(overlap.detach())
    prediction = Prediction(start, core.detach(), occupied) if start else None
    if prediction is None:
        guess = _atomic_density(mol, inputs.positions, frame, occupied)
    else:
        guess = 2 * frame @ prediction.projector @ frame
    field = _mean_field(mol, inputs.positions, settings)
    logger.info("SCF for %d electrons in %d functions", 2 * occupied, mol.nao)
    scf = ops.self_consistent_field(core, overlap, field, occupied, guess, settings.conv_tol)
    amplitudes = None
    if prediction is not None:
        amplitudes = prediction.amplitudes((frame @ overlap @ scf.orbitals).detach(), configurations.block)
    fock = scf.orbitals.T @ scf.fock @ scf.orbitals
    reference = Reference(
        scf.energy + nuclear,
        scf.density,
        scf.orbitals,
        fock,
        field,
        configurations,
        settings.conv_tol,
        amplitudes,
    )
    history = () if prediction is None else prediction.history
    return Converged(reference, overlap, scf.iterations, core.detach(), history)


def _core(mol: Molecule, inputs: Inputs) -> Tensor:
    core = ops.core_hamiltonian(mol, inputs.positions)
    core = core + torch.einsum("x,xmn->mn", inputs.field, ops.position_integrals(mol, inputs.positions))
    if len(inputs.charges):
        core = core + ops.charge_potential(mol, inputs.positions, inputs.charges, inputs.sites)
    return core


def _nuclear_energy(mol: Molecule, inputs: Inputs) -> Tensor:
    """The nuclei with each other, the field and the charges; not the charges with each other."""
    positions, nuclei = inputs.positions, like(mol._basis.charges, inputs.positions)
    first, second = torch.triu_indices(mol.natom, mol.natom, 1, device=positions.device)
    repulsion = (nuclei[first] * nuclei[second] / (positions[first] - positions[second]).norm(dim=1)).sum()
    distances = (positions[:, None] - inputs.sites).norm(dim=2)
    if len(touching := torch.nonzero(distances < 1e-6)):
        raise InputError(f"point charge {touching[0, 1] + 1} sits on atom {touching[0, 0] + 1}")
    energy: Tensor = (
        repulsion + nuclei @ (inputs.charges / distances).sum(1) - nuclei @ positions @ inputs.field
    )
    return energy


def _mean_field(mol: Molecule, positions: Tensor, settings: Settings) -> ops.MeanField:
    functional = settings.functional
    factor = settings.eri.factorize(mol, positions)
    exchanges = [(functional.short_range, factor)] if functional.short_range else []
    if extra := functional.long_range - functional.short_range:
        exchanges.append((extra, settings.eri.factorize(mol, positions, functional.omega)))
    if not functional.variables:
        return ops.MeanField(factor, exchanges)
    cutoff = min(1e-7, settings.conv_tol / 10)
    coarse, room = None, _CACHE_BYTES
    if settings.grid_level > _COARSE_LEVEL + 1:  # it is used far more often, so it has first call on the room
        coarse = link_grid(mol, positions.detach(), functional, _COARSE_LEVEL, _COARSE_CUTOFF, room)
        room -= coarse.source.kept_bytes
    grid = link_grid(mol, positions, functional, settings.grid_level, cutoff, room)
    return ops.MeanField(factor, exchanges, grid, coarse)


def _atomic_density(mol: Molecule, positions: Tensor, frame: Tensor, occupied: int) -> Tensor:
    """The free atoms' densities, projected onto the basis and scaled to the number of electrons."""
    overlaps, occupations = (
        like(part, frame) for part in mol._basis_at(to_array(positions)).free_atom_orbitals()
    )
    projected = frame @ overlaps * occupations.sqrt()
    orbitals = frame @ projected * (2 * occupied / projected.square().sum()).sqrt()
    return orbitals @ orbitals.T
