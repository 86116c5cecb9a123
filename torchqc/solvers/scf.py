"""Iteration to a closed-shell self-consistent field."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqc.errors import ConvergenceError, InputError
from torchqc.solvers import trust_region
from torchqc.solvers.curvature import SMALLEST_GAP, Curvature
from torchqc.solvers.recycling import Recycler

logger = logging.getLogger(__name__)

# The plain iteration first. A level shift is slower, but holds nearly degenerate frontier orbitals apart.
# Newton steps come last.
ATTEMPTS = ((0.0, 60), (0.3, 150))  # (level shift in hartree, iterations)
_HISTORY = 12
_FIRST_CHECK = 1e-3
_SMALLEST_OVERLAP = 1e-10
_SAME_LEVEL, _SAME_CORE = 5e-4, 2e-2  # hartree

Field = Callable[[Tensor], tuple[Tensor, Tensor]]  # P → the electrons' interaction energy and its derivative


@dataclass(frozen=True)
class Solution:
    """`orbitals` (N, N) diagonalise the occupied and the virtual block of `fock`.

    `orthonormal` holds them in the symmetrically orthonormalised basis. It is `open_shell` if it fills only
    part of a level that is degenerate in the guess's field, or leaves an orbital empty below a filled one.
    """

    energy: Tensor
    density: Tensor
    fock: Tensor
    orbitals: Tensor
    orthonormal: Tensor
    occupied: int
    iterations: int
    open_shell: bool


def solve_scf(
    core: Tensor,
    overlap: Tensor,
    occupied: int,
    guess: Tensor,
    tolerance: float,
    cheap: Field,
    correction: Field,
    response: Callable[[Tensor, Tensor], Tensor],
    recycler: Recycler,
) -> Solution:
    """Converge the norm of the Fock operator's occupied–virtual block to `tolerance`.

    The true field is `cheap` + `correction`. The correction is costly but changes slowly, so it is held
    fixed between checks. Only a check can end the iteration. From a close guess, the `recycler` gives the
    correction to start with and a Hessian for the steps. It is left with the last correction. `response` is
    the true field's derivative, for the last resort.
    """
    iteration = _Iteration(core, overlap, occupied, cheap, correction, recycler)
    for level_shift, limit in ATTEMPTS:
        if level_shift:
            logger.info("SCF: starting again with a level shift of %g hartree", level_shift)
        if solution := iteration.run(guess, tolerance, level_shift, limit):
            return solution
        guess = iteration.lowest[1]
    logger.info("SCF: going on with Newton steps")
    if solution := iteration.minimise(guess, tolerance, response):
        return solution
    remedy = (
        "The reference may be open-shell in nature: check the geometry and the charge, start from a nearby "
        "geometry with previous=, or raise conv_tol."
    )
    raise ConvergenceError("SCF", iteration.residual, tolerance, remedy)


def orthonormaliser(overlap: Tensor) -> Tensor:
    """S^(−1/2)."""
    values, vectors = torch.linalg.eigh(overlap)
    if values[0] < _SMALLEST_OVERLAP:
        raise InputError(
            f"the basis is linearly dependent at this geometry (overlap eigenvalue {values[0]:.1e}): "
            "use fewer diffuse functions"
        )
    inverse_root: Tensor = vectors * values.rsqrt() @ vectors.T
    return inverse_root


class _Iteration:
    """Pulay's extrapolation, in the symmetrically orthonormalised basis."""

    def __init__(
        self,
        core: Tensor,
        overlap: Tensor,
        occupied: int,
        cheap: Field,
        correction: Field,
        recycler: Recycler,
    ) -> None:
        self.core, self.occupied, self.cheap, self.correction = core, occupied, cheap, correction
        self.frame, self.recycler = orthonormaliser(overlap), recycler
        self.root = self.frame @ overlap
        self.count, self.residual = 0, float("inf")
        self.lowest = (float("inf"), core)
        self.guessed_fock: Tensor | None = None

    def minimise(
        self, guess: Tensor, tolerance: float, response: Callable[[Tensor, Tensor], Tensor]
    ) -> Solution | None:
        def evaluate(orbitals: Tensor) -> trust_region.Point:
            self.count += 1
            density = self._density(orbitals)
            (interaction, potential), (extra_energy, extra) = self.cheap(density), self.correction(density)
            self.recycler.correction, fock = self.frame @ extra @ self.frame, self.core + potential + extra
            energy = interaction + extra_energy + (density * self.core).sum()
            return trust_region.Point(_canonical(orbitals, fock, self.occupied), energy, density, fock)

        natural = self.frame @ torch.linalg.eigh(-self.root @ guess @ self.root)[1]
        point = trust_region.minimise(evaluate, response, natural, self.occupied, tolerance)
        self.residual = float(point.slope(self.occupied).norm())
        return self._solution(*point) if self.residual <= tolerance else None

    def _density(self, orbitals: Tensor) -> Tensor:
        density = orbitals[:, : self.occupied] @ orbitals[:, : self.occupied].T
        return density + density.T

    def _solution(self, orbitals: Tensor, energy: Tensor, density: Tensor, fock: Tensor) -> Solution:
        orthonormal, occupied = self.root @ orbitals, self.occupied
        frontier = (orbitals * (fock @ orbitals)).sum(0)[max(occupied - 1, 0) : occupied + 1]
        open_shell = bool(occupied and (frontier.diff() < _SAME_LEVEL).any()) or (
            self.guessed_fock is not None
            and _splits_a_level(
                self.guessed_fock, self.frame @ self.core @ self.frame, orthonormal[:, :occupied]
            )
        )
        return Solution(energy, density, fock, orbitals, orthonormal, occupied, self.count, open_shell)

    def run(self, guess: Tensor, tolerance: float, level_shift: float, limit: int) -> Solution | None:
        frame, held = self.frame, torch.zeros_like(self.core)
        history: deque[tuple[Tensor, Tensor]] = deque(maxlen=_HISTORY)
        share, check = self.root @ guess @ self.root / 2, max(_FIRST_CHECK, tolerance)
        curvature, boost = None, None
        if not level_shift and _is_projector(share, self.occupied):
            # A step from a good guess would only move it towards the cheap field's own solution.
            mixed, curvature = -share, self.recycler.curvature
            if self.recycler.correction is not None:
                held, check = self.recycler.correction, max(_FIRST_CHECK / 10, tolerance)
        else:
            mixed = frame @ (self.core + self.cheap(guess)[1]) @ frame - level_shift * share
            self.guessed_fock = self.guessed_fock if level_shift else mixed
        for _ in range(limit):
            self.count += 1
            vectors = torch.linalg.eigh(mixed)[1]
            filled = vectors[:, : self.occupied]
            projector, density = filled @ filled.T, self._density(frame @ filled)
            interaction, potential = self.cheap(density)
            energy, fock = interaction + (density * self.core).sum(), self.core + potential
            self.lowest = min(self.lowest, (float(energy), density), key=lambda entry: entry[0])
            history.append((frame @ fock @ frame, projector))
            self.residual = float(_error(history[-1][0] + held, projector).norm())
            if self.residual <= check:
                extra_energy, extra = self.correction(density)
                held = self.recycler.correction = frame @ extra @ frame
                self.residual = float(_error(history[-1][0] + held, projector).norm())
                if self.residual <= tolerance:
                    canonical = _canonical(frame @ vectors, fock + extra, self.occupied)
                    return self._solution(canonical, energy + extra_energy, density, fock + extra)
                check = max(self.residual * 3e-3, tolerance * 0.8)
            logger.debug("SCF: iteration %d, residual %.1e", self.count, self.residual)
            mixed, error = _extrapolate([(matrix + held, past) for matrix, past in history], level_shift)
            if curvature is not None:
                boost = boost or _boost(curvature, _canonical(vectors, mixed, self.occupied), mixed)
                mixed = mixed + boost(error)
        return None


def _splits_a_level(fock: Tensor, core: Tensor, filled: Tensor) -> bool:
    """The field of free atoms has the molecule's whole symmetry, which a partly filled level breaks.

    Orbitals that are degenerate by symmetry, and not by chance, also agree in the core Hamiltonian.
    """
    energies, vectors = torch.linalg.eigh(fock)
    edges = (torch.nonzero(energies.diff() > _SAME_LEVEL)[:, 0] + 1).tolist()
    return any(
        0.6 < (level.T @ filled).square().sum() < level.shape[1] - 0.6
        and torch.linalg.eigvalsh(level.T @ core @ level).diff().min() < _SAME_CORE
        for level in vectors.tensor_split(edges, dim=1)
        if level.shape[1] > 1
    )


def _is_projector(matrix: Tensor, rank: int) -> bool:
    return bool((matrix @ matrix - matrix).norm() < 0.05 and abs(matrix.trace() - rank) < 0.5)


def _error(fock: Tensor, projector: Tensor) -> Tensor:
    """The commutator, scaled so that its norm is that of the occupied–virtual block."""
    product = fock @ projector
    return (product - product.T) * 0.5**0.5


def _boost(curvature: Curvature, orbitals: Tensor, fock: Tensor) -> Callable[[Tensor], Tensor]:
    """What to add to a Fock matrix with a given error, so that diagonalising it takes a Newton step."""
    curvature, energies = curvature.carried(orbitals), (orbitals * (fock @ orbitals)).sum(0)
    occupied = curvature.directions.shape[1]
    filled, empty = orbitals[:, :occupied], orbitals[:, occupied:]
    gaps = (energies[occupied:] - energies[:occupied, None]).flatten().clamp_min(SMALLEST_GAP)

    def boost(error: Tensor) -> Tensor:
        slope = -(2**0.5) * filled.T @ error @ empty
        extra = filled @ ((gaps * curvature.solve(slope.flatten(), gaps)).view_as(slope) - slope) @ empty.T
        return extra + extra.T

    return boost


def _extrapolate(history: list[tuple[Tensor, Tensor]], level_shift: float) -> tuple[Tensor, Tensor]:
    """The combination of past Fock matrices, with weights that sum to one, of least error, and that error."""
    errors = torch.stack([_error(fock, projector).flatten() for fock, projector in history])
    matrices = torch.stack([fock - level_shift * projector for fock, projector in history])
    differences = errors[:-1] - errors[-1]
    lengths = differences.norm(dim=1).clamp_min(1e-300)
    differences = differences / lengths[:, None]
    inverse = torch.linalg.pinv(differences @ differences.T, rtol=1e-13, hermitian=True)
    weights = -(inverse @ (differences @ errors[-1])) / lengths
    mixed = matrices[-1] + torch.einsum("k,kmn->mn", weights, matrices[:-1] - matrices[-1])
    return mixed, (errors[-1] + weights * lengths @ differences).view_as(mixed)


def _canonical(orbitals: Tensor, fock: Tensor, occupied: int) -> Tensor:
    """Diagonalise each block alone, which leaves the density as it is, and make signs reproducible."""
    blocks = orbitals[:, :occupied], orbitals[:, occupied:]
    orbitals = torch.cat([block @ torch.linalg.eigh(block.T @ fock @ block)[1] for block in blocks], dim=1)
    # A slight slope decides between coefficients that symmetry makes equal.
    slope = torch.linspace(1, 0.99, len(orbitals), dtype=orbitals.dtype, device=orbitals.device)
    leading = (orbitals.abs() * slope[:, None]).argmax(0, keepdim=True)
    return orbitals * orbitals.gather(0, leading).sign()
