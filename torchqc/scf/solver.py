"""Iteration to a self-consistent field, for any occupation."""

import logging
from collections.abc import Callable
from copy import copy
from functools import partial
from math import inf

import torch
from torch import Tensor

from torchqc.errors import ConvergenceError, InputError
from torchqc.scf import degeneracy, trust_region
from torchqc.scf.diis import Diis
from torchqc.scf.occupations.base import Occupation
from torchqc.scf.solution import Filling, Guess, Iterate, Solution
from torchqc.terms.interaction import Interaction

logger = logging.getLogger(__name__)

# Plain DIIS comes first. A level shift is slower, but holds nearly degenerate frontier orbitals apart.
# Newton steps come last.
ATTEMPTS = ((0.0, 60), (0.3, 150))  # (level shift in hartree, iterations)
SELF_CONSISTENT = 0.1  # a guess within this `Occupation.distance` needs no first step
_FIRST_CHECK = 1e-3  # the residual at which the fine grid is first consulted
_ROUNDING_HARMLESS = 3e-3  # a residual over this is far above any error of float32
# From this tolerance up, exchange may stay in float32 to the end. For thirty atoms it errs by a quarter of
# it.
_ROUNDING_TOLERATED = 1e-5
_PATIENCE = 14  # iterations; a rough solution usually takes under ten
_STALLED = 25  # iterations in which the least residual has not halved; DIIS is then circling a saddle point
_SMALLEST_OVERLAP = 1e-10


def inverse_sqrt(overlap: Tensor) -> Tensor:
    """S^(−1/2), whose columns are the Löwdin basis."""
    values, vectors = torch.linalg.eigh(overlap)
    if values[0] < _SMALLEST_OVERLAP:
        raise InputError(
            f"the basis is linearly dependent at this geometry (overlap eigenvalue {values[0]:.1e}): "
            "use fewer diffuse functions"
        )
    inverse_root: Tensor = vectors * values.rsqrt() @ vectors.T
    return inverse_root


def transformed(matrices: Tensor, symmetric: Tensor) -> Tensor:
    """X M X for a stack of matrices M and a symmetric X. Expanding X spares torch a copy of the stack."""
    return symmetric.expand_as(matrices) @ matrices @ symmetric


def _has_stalled(residuals: list[float]) -> bool:
    return len(residuals) > _STALLED and min(residuals[-_STALLED:]) > min(residuals[:-_STALLED]) / 2


class Solver:
    """The SCF for a `core` Hamiltonian, an `overlap` matrix and the `terms`. It counts its `iterations`."""

    def __init__(self, core: Tensor, overlap: Tensor, terms: Interaction, tolerance: float) -> None:
        overlap = (overlap + overlap.T) / 2
        self.terms = terms
        self.inverse_sqrt_overlap = inverse_sqrt(overlap)
        self.iterations = 0
        self._core = (core + core.T) / 2
        self._sqrt_overlap = self.inverse_sqrt_overlap @ overlap
        self._tolerance = tolerance
        self._uses_fine_grid = True
        self._ceiling = inf
        self._first_fock: Tensor | None = None

    def solve(self, occupation: Occupation, guess: Guess) -> Solution:
        """Converge the norm of the occupation's DIIS error, which for a closed shell is that of F_ov.

        Steps are taken on the coarse grid. Its error is costly to find but changes slowly, so it is held
        fixed between checks on the fine grid. Only such a check can end the iteration.
        """
        self._occupation = occupation
        self._lowest_energy = inf
        self._lowest_densities = guess.densities
        self._residual = inf
        self._first_fock = None
        for level_shift, limit in ATTEMPTS:
            if level_shift:
                logger.info("SCF: starting again with a level shift of %g hartree", level_shift)
            if solution := self._by_diis(guess, level_shift, limit):
                return solution
            guess = Guess(self._lowest_densities)
        if not occupation.stationary:
            raise ConvergenceError("SCF", self._residual, self._tolerance, occupation.remedy)
        return self.descend(occupation, guess)

    def estimate(
        self, occupation: Occupation, guess: Guess, tolerance: float, terms: Interaction, ceiling: float = inf
    ) -> Solution:
        """As `solve`, but only on the coarse grid of other `terms` and to a loose tolerance.

        It gives up early if it is slow to converge, and has not come under the energy `ceiling`.
        """
        rough = copy(self)
        rough.terms = terms
        rough._tolerance = tolerance
        rough._uses_fine_grid = False
        rough._ceiling = ceiling
        try:
            return rough.solve(occupation, guess)
        finally:
            self.iterations = rough.iterations

    def splits_a_level(self, occupation: Occupation, lowdin: Filling, fock: Tensor) -> bool:
        """Whether a filling takes only part of a degenerate level of `fock`, both in the Löwdin basis."""
        core = self.inverse_sqrt_overlap @ self._core @ self.inverse_sqrt_overlap
        return degeneracy.splits_a_level(occupation.edges, lowdin.orbitals, fock, core)

    def _by_diis(self, guess: Guess, level_shift: float, limit: int) -> Solution | None:
        occupation = self._occupation
        guessed = transformed(guess.densities, self._sqrt_overlap)
        correction = guessed.new_zeros(occupation.channels, *self._core.shape)
        next_check = _FIRST_CHECK
        curvature = None
        rounds_throughout = self._tolerance >= _ROUNDING_TOLERATED and not level_shift
        if not level_shift and occupation.distance(guessed) < SELF_CONSISTENT:
            # A step from a good guess would only move it towards the coarse grid's own solution. So the first
            # orbitals are its natural orbitals, which the minus sign puts in the order of falling occupation.
            terms = self.terms.rounded() if rounds_throughout else self.terms
            effective = -occupation.by_spin(guessed) if guess.fock is None else guess.fock
            curvature = guess.curvature
            if guess.correction is not None:
                correction = guess.correction
                next_check = _FIRST_CHECK / 10
        else:
            terms = self.terms.rounded()
            no_spin_density = correction[occupation.spins :]  # zeros, for a restricted open shell
            densities = torch.cat([guess.densities, no_spin_density])
            _, fock = self._on_coarse_grid(terms, densities)
            effective = occupation.by_spin(self._in_lowdin_basis(fock))
            if level_shift:
                effective = effective - level_shift / 2 * occupation.by_spin(guessed)
            else:
                self._first_fock = effective
        next_check = max(next_check, self._tolerance)
        diis = Diis(occupation, level_shift, correction)
        newton_correction: Callable[[Tensor], Tensor] | None = None
        residuals: list[float] = []
        for count in range(limit):
            if count >= _PATIENCE and self._lowest_energy > self._ceiling:
                raise ConvergenceError("SCF", self._residual, self._tolerance, occupation.remedy)
            lowdin, iterate = self._iterate(effective, terms, diis)
            if self._residual <= next_check and (terms is self.terms or rounds_throughout):
                iterate, correction = self._on_fine_grid(iterate)
                self._residual = float(diis.correct(correction))
                if self._residual <= self._tolerance:
                    return self._solution(iterate, correction)
                # The correction goes stale as the density moves. It is renewed once the residual has fallen
                # by a factor of about 300, or is safely under the tolerance.
                next_check = max(self._residual * 3e-3, self._tolerance * 0.8)
            logger.debug("SCF: iteration %d, residual %.1e", self.iterations, self._residual)
            residuals.append(self._residual)
            if occupation.stationary and _has_stalled(residuals):  # Newton steps are the last resort
                break
            # Rounding may be what keeps a slow iteration from its end.
            rounds_throughout = rounds_throughout and count < _PATIENCE
            if self._residual <= max(_ROUNDING_HARMLESS, next_check) and not rounds_throughout:
                terms = self.terms
            effective, error = diis.extrapolate()
            if curvature is not None and newton_correction is None:
                newton_correction = occupation.newton_correction(
                    curvature, lowdin, diis.latest_fock, effective
                )
            if newton_correction is not None:
                effective = effective + newton_correction(error)
        return None

    def _iterate(self, effective: Tensor, terms: Interaction, diis: Diis) -> tuple[Filling, Iterate]:
        """Fill the eigenvectors of the `effective` Fock matrices, and note in `diis` what they give."""
        self.iterations += 1
        energies, vectors = torch.linalg.eigh(effective)
        lowdin = self._occupation.filling(vectors, energies)
        filling = lowdin.transformed(self.inverse_sqrt_overlap)
        energy, fock = self._on_coarse_grid(terms, filling.densities, filling)
        residual = diis.add(lowdin, self._in_lowdin_basis(fock))
        value, self._residual = torch.stack([energy, residual]).tolist()  # one read from a GPU
        if value < self._lowest_energy:
            self._lowest_energy = value
            self._lowest_densities = filling.densities[: self._occupation.spins]
        return lowdin, Iterate(filling, energy, fock)

    def descend(self, occupation: Occupation, guess: Guess) -> Solution:
        """As `solve`, by Newton steps that only go downhill. The occupation must be stationary."""
        logger.info("SCF: going on with Newton steps")
        self._occupation = occupation
        guessed = occupation.by_spin(transformed(guess.densities, self._sqrt_overlap))
        natural_orbitals = self.inverse_sqrt_overlap @ torch.linalg.eigh(-guessed)[1]

        def evaluate(orbitals: Tensor) -> Iterate:
            self.iterations += 1
            filling = occupation.filling(orbitals, None)
            energy, fock = self._on_coarse_grid(self.terms, filling.densities, filling)
            return self._on_fine_grid(Iterate(filling, energy, fock))[0]

        def response_about(filling: Filling) -> Callable[[Tensor], Tensor]:
            focused = self.terms.focused(occupation.occupied_orbitals(filling))
            return partial(focused.approximate(filling.densities).response, filling.densities)

        iterate = trust_region.minimise(
            evaluate, response_about, occupation, natural_orbitals, self._tolerance
        )
        self._residual = float(occupation.parametrise(iterate.filling, iterate.fock).gradient.norm())
        if not self._residual <= self._tolerance:
            raise ConvergenceError("SCF", self._residual, self._tolerance, occupation.remedy)
        return self._solution(iterate, self._on_fine_grid(iterate)[1])

    def _in_lowdin_basis(self, fock: Tensor) -> Tensor:
        return transformed(fock, self.inverse_sqrt_overlap)

    def _on_coarse_grid(
        self, terms: Interaction, densities: Tensor, filling: Filling | None = None
    ) -> tuple[Tensor, Tensor]:
        """The energy and the Fock matrices. The `filling` that gave the densities makes exchange cheaper."""
        energy, potential = terms.coarse_energy_and_potential(densities, filling.factors if filling else None)
        fock = torch.cat([potential[:1] + self._core, potential[1:]])
        return energy + (densities[0] * self._core).sum(), fock

    def _on_fine_grid(self, coarse: Iterate) -> tuple[Iterate, Tensor]:
        """The same orbitals on the fine grid, and the correction to the Fock matrices in the Löwdin basis."""
        if not self._uses_fine_grid:
            return coarse, torch.zeros_like(coarse.fock)
        energy_error, fock_error = self.terms.coarse_error(coarse.filling.densities)
        fine = Iterate(coarse.filling, coarse.energy + energy_error, coarse.fock + fock_error)
        return fine, self._in_lowdin_basis(fock_error)

    def _solution(self, converged: Iterate, correction: Tensor) -> Solution:
        occupation = self._occupation
        filling = occupation.canonical(converged.filling, converged.fock)
        lowdin = filling.transformed(self._sqrt_overlap)
        effective = occupation.effective_fock(lowdin, self._in_lowdin_basis(converged.fock), 0.0)
        degenerate = degeneracy.lacks_a_gap(occupation.edges, lowdin.orbitals, effective)
        if self._first_fock is not None:
            degenerate = degenerate or self.splits_a_level(occupation, lowdin, self._first_fock)
        return Solution(
            filling=filling,
            lowdin=lowdin,
            energy=converged.energy,
            densities=converged.filling.densities,
            fock=converged.fock,
            sqrt_overlap=self._sqrt_overlap,
            correction=correction,
            degenerate=degenerate,
        )
