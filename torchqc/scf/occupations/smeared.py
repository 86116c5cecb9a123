"""CASCI's reference: a restricted ensemble, whose electrons in a window of orbitals are smeared over it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchqc._util.arrays import Array, to_host, upload
from torchqc.errors import ConvergenceError
from torchqc.ops.autodiff.node import on_values
from torchqc.scf.occupations.base import Occupation, ScfSolver
from torchqc.scf.occupations.gaussian_smearing import GaussianSmearing
from torchqc.scf.occupations.shells import with_reproducible_signs
from torchqc.scf.occupations.smeared_variables import SmearedVariables
from torchqc.scf.solution import Filling, Guess, Solution
from torchqc.solvers.curvature import Curvature
from torchqc.system.pyscf_adapter.basis import Basis

logger = logging.getLogger(__name__)

_WIDE = 0.2  # hartree; with so much smearing, no electrons slosh between levels
_COOLING = 0.6  # each width over the one before, on the way down from there


class Smeared(Occupation):
    """So many `electrons` in as many orbitals as there are `functions`, in the order of their energies.

    The orbitals below the range `window` are closed, and those above it are empty. Within it the numbers are
    those of `GaussianSmearing` for this `width`. They follow the orbital energies, so the energy is not
    stationary. The range "a" is the window. The ranges "p" and "s" have the pairs and the single electrons of
    a determinant with so many `unpaired` ones, and concern only the states.
    """

    suggested_method = "a larger smearing"
    remedy = (
        "Orbitals may be trading places at an edge of the window, as when a bond breaks: let active "
        "(--active) hold more of them, and check the geometry and the charge."
    )

    def __init__(
        self, electrons: int, functions: int, window: range, width: float, unpaired: int = 0
    ) -> None:
        self.electrons = electrons
        self.window = window
        self.width = width
        self.edges = [[window.start, window.stop]]
        self.ranges = {
            "o": range(window.stop),
            "v": range(window.start, functions),
            "a": window,
            "p": range((electrons - unpaired) // 2),
            "s": range((electrons - unpaired) // 2, (electrons + unpaired) // 2),
        }
        self._active = slice(window.start, window.stop)
        self._active_electrons = electrons - 2 * window.start

    def smearing(self, energies: Array) -> GaussianSmearing:
        """That of the window, from the `energies` (N,) of all the orbitals."""
        return GaussianSmearing(energies[self._active], self._active_electrons, self.width)

    def filling(self, orbitals: Tensor, energies: Tensor | None) -> Filling:
        assert energies is not None
        numbers = np.zeros(energies.shape[1])
        numbers[: self.window.start] = 2
        numbers[self._active] = self.smearing(to_host(energies[0])).numbers
        return Filling(orbitals, numbers[None, None], energies)

    def diis_error(self, filling: Filling, fock: Tensor) -> Tensor:
        """The Fock matrix less the one that was filled, as far as that matters to the density.

        The commutator FP − PF would not see wrong occupation numbers.
        """
        orbitals = filling.orbitals[0]
        difference = self._mismatch(filling, fock)
        difference[: self.window.start, : self.window.start] = 0
        difference[self.window.stop :, self.window.stop :] = 0
        return (orbitals @ difference @ orbitals.T * 0.5**0.5).flatten()

    def effective_fock(self, filling: Filling, fock: Tensor, level_shift: float) -> Tensor:
        """Shifting the levels would change their numbers, so a shift damps the Fock matrix's change instead.

        For a closed shell both would divide a step by 1 + shift/gap, and here χ/2 takes the place of 1/gap.
        """
        if not level_shift:
            return fock[:1]
        orbitals = filling.orbitals[0]
        stiffening = level_shift / 2 * self.parametrise(filling, fock).susceptibility
        held_back = self._mismatch(filling, fock) * upload(stiffening / (1 + stiffening), fock.device)
        return fock[:1] - orbitals @ held_back @ orbitals.T

    def _mismatch(self, filling: Filling, fock: Tensor) -> Tensor:
        """The Fock matrix over the orbitals, less the energies that they were filled by."""
        assert filling.energies is not None
        orbitals = filling.orbitals[0]
        return orbitals.T @ fock[0] @ orbitals - filling.energies[0].diag()

    def distance(self, densities: Tensor) -> float:
        natural_numbers = to_host(torch.linalg.eigvalsh(densities[0]))[::-1]
        allowed = natural_numbers.clip(0, 2)
        allowed[: self.window.start] = 2
        allowed[self.window.stop :] = 0
        return float(np.linalg.norm(natural_numbers - allowed))

    def newton_correction(
        self, curvature: Curvature, filling: Filling, fock: Tensor, effective: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Filling the Fock matrix takes the step −gradient, which this turns into −H⁻¹ gradient."""
        variables = self.parametrise(filling, fock)
        inverse_hessian = curvature.carried(filling.orbitals[0]).inverse(variables.diagonal)

        def correction(error: Tensor) -> Tensor:
            gradient = variables.project(2**0.5 * error.view_as(fock))
            return variables.potential_for(inverse_hessian(gradient) - gradient)

        return correction

    def continuity(self, before: Filling, after: Filling) -> float:
        """Levels that trade places at an edge do not change the ensemble, so only the density is compared.

        An orbital with one electron that keeps the overlap s changes the density by √(1 − s²).
        """
        change = float(torch.linalg.eigvalsh(after.densities[0] - before.densities[0]).abs().max())
        return float(max(0, 1 - change**2) ** 0.5)

    def parametrise(self, filling: Filling, fock: Tensor) -> SmearedVariables:
        assert filling.energies is not None
        energies = to_host(filling.energies[0])
        return SmearedVariables(filling, fock, self._active, energies, self.smearing(energies))

    def canonical(self, filling: Filling, fock: Tensor) -> Filling:
        """Diagonalise the closed and the empty block, which the iteration does not converge."""
        assert filling.energies is not None
        orbitals = filling.orbitals[0].clone()
        energies = filling.energies[0].clone()
        for group in slice(self.window.start), slice(self.window.stop, None):
            energies[group], rotation = torch.linalg.eigh(orbitals[:, group].T @ fock[0] @ orbitals[:, group])
            orbitals[:, group] = orbitals[:, group] @ rotation
        return replace(filling, orbitals=with_reproducible_signs(orbitals)[None], energies=energies[None])

    def filled_densities(self, solution: Solution, fock: Tensor, overlap: Tensor) -> Tensor:
        """P = 2 C_closed C_closedᵀ + C_window n(F_window) C_windowᵀ, where n is a function of the matrix."""
        assert solution.filling.energies is not None
        orbitals = self.follow(solution, solution.densities, fock, overlap)[0]
        closed = orbitals[:, : self.window.start]
        active = orbitals[:, self._active]
        window_fock = active.T @ fock[0] @ active
        smearing = self.smearing(on_values(to_host, solution.filling.energies[0]))
        numbers = upload(np.diag(smearing.numbers), fock.device)
        numbers = numbers + smearing.matrix_change(window_fock - window_fock.detach())
        return (2 * closed @ closed.T + active @ numbers @ active.T)[None]

    def cold_start(self, solver: ScfSolver, basis: Basis) -> tuple[Solution, list[str]]:
        """If the SCF fails, it is approached from wider smearings, which move the electrons more gently."""
        with suppress(ConvergenceError):
            return super().cold_start(solver, basis)
        guess = self.first_guess(solver, basis)
        width = max(_WIDE, self.width / _COOLING)
        while width > self.width * 1.01:
            logger.info("SCF: a smearing of %.3g hartree on the way", width)
            wider = Smeared(int(self.electrons), len(solver.inverse_sqrt_overlap), self.window, width)
            with suppress(ConvergenceError):
                rough = solver.estimate(wider, guess, 1e-4, solver.terms)
                guess = Guess(rough.densities, fock=rough.lowdin.filled_fock())
            width *= _COOLING
        solution = solver.solve(self, guess)
        return solution, list(self.warnings(solution, basis))

    def warnings(self, solution: Solution, basis: Basis) -> Iterator[str]:
        if solution.degenerate:
            yield (
                "an edge of the window cuts through a degenerate level, so the states lose their symmetry "
                "and their forces are unreliable: choose another window with active (--active)"
            )
