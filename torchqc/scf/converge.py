"""From a molecule at one geometry, with its surroundings, to the converged reference."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqc.errors import ConvergenceError
from torchqc.ops.autodiff.node import on_values
from torchqc.ops.one_electron.nodes import overlap as overlap_matrix
from torchqc.scf.fixed_point import MeanFieldState, fixed_point
from torchqc.scf.orbital_response import OrbitalResponse
from torchqc.scf.reference import Reference
from torchqc.scf.settings import Inputs, Settings, nuclear_energy, one_electron_part
from torchqc.scf.solution import Solution, side_by_side
from torchqc.scf.solver import Solver
from torchqc.scf.unrestricted_reference import UnrestrictedReference
from torchqc.scf.warm_start import Prediction, ScfWarmStart
from torchqc.solvers.z_vector_history import ZVectorHistory
from torchqc.system.molecule import basis_of
from torchqc.terms.interaction import Interaction

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Converged:
    """A reference in the graph of its `inputs`. It knows no state space, so states of any spin can share it.

    `energy` includes the nuclei, the `orbitals` stand side by side, and `fock` is over those orbitals.
    `overlap` is that of the basis functions. The `response` holds the SCF's solution and the terms.
    """

    inputs: Inputs
    energy: Tensor
    densities: Tensor
    orbitals: Tensor
    fock: Tensor
    overlap: Tensor
    core: Tensor
    response: OrbitalResponse
    iterations: int
    warnings: list[str]

    @property
    def solution(self) -> Solution:
        return self.response.solution

    def predict(self, start: ScfWarmStart | None) -> Prediction | None:
        """What earlier states suggest here, for states that did not start this SCF themselves."""
        if start is None or start.cold:
            return None
        return Prediction(start, self.core, self.response.occupation)

    def reference(self, settings: Settings, prediction: Prediction | None) -> Reference:
        """As a method sees it, for the state space of these settings."""
        guess = prediction.amplitudes(self.solution.lowdin.columns, settings.space) if prediction else None
        kind = Reference if settings.space.spins == 1 else UnrestrictedReference
        return kind(
            energy=self.energy,
            density=self.densities[0],
            _orbitals=self.orbitals,
            _densities=self.densities,
            _fock=self.fock,
            _overlap=self.overlap,
            _terms=self.response.terms,
            _settings=settings,
            _guess=guess,
            _degenerate=self.solution.degenerate,
        )


def converge_reference(
    settings: Settings, inputs: Inputs, start: ScfWarmStart | None, spare_bytes: float
) -> tuple[Converged, Prediction | None]:
    """The reference, and the prediction that led to it, which is None after a cold start."""
    mol = settings.mol
    occupation = settings.occupation
    basis = basis_of(mol, inputs.positions)
    nuclear = nuclear_energy(mol, inputs)
    overlap = overlap_matrix(mol, inputs.positions)
    core = one_electron_part(mol, inputs)
    terms = settings.interaction(inputs, overlap, spare_bytes)
    logger.info("SCF for %g electrons in %d functions", occupation.electrons, mol.nao)
    with torch.no_grad():
        solver = Solver(core, overlap, terms, settings.conv_tol)
        prediction = None if start is None or start.cold else Prediction(start, core, occupation)
        if prediction is not None:
            try:
                guess = prediction.guess(solver.inverse_sqrt_overlap)
                solution, warnings = occupation.warm_start(solver, guess, basis)
            except ConvergenceError:  # a solution can cease to exist along a path
                logger.info("SCF: the warm start failed, so starting again from free atoms")
                prediction = None
        if prediction is None:
            solution, warnings = occupation.cold_start(solver, basis)

    terms = terms.focused(occupation.occupied_orbitals(solution.filling)).rounded()
    history = ZVectorHistory() if prediction is None else prediction.z_vector_history()
    response = on_values(lambda: OrbitalResponse(occupation, solution, terms, settings.conv_tol, history))
    state = fixed_point(response, core, overlap)
    if (densities := occupation.refilled_densities(state.orbitals)) is not None:
        state = _refilled(state.orbitals, densities, core, terms)
    orbitals = side_by_side(state.orbitals)
    fock = orbitals.T @ state.fock @ orbitals
    converged = Converged(
        inputs=inputs,
        energy=state.energy + nuclear,
        densities=state.densities,
        orbitals=orbitals,
        fock=fock,
        overlap=overlap,
        core=core.detach(),
        response=response,
        iterations=solver.iterations,
        warnings=[*warnings, *occupation.fock_warnings(fock.detach())],
    )
    return converged, prediction


def _refilled(orbitals: Tensor, densities: Tensor, core: Tensor, terms: Interaction) -> MeanFieldState:
    """The energy and the Fock matrices of other densities, without relaxing the orbitals."""
    energy, potential = terms.energy_and_potential(densities)
    fock = torch.cat([potential[:1] + core, potential[1:]])
    return MeanFieldState(energy + (densities[0] * core).sum(), densities, fock, orbitals)
