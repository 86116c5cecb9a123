"""Newton steps on the orbitals, within a trust radius. The energy only falls, so they cannot cycle."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchqc.solvers.curvature import SMALLEST_GAP

logger = logging.getLogger(__name__)

MAX_STEPS = 150
_PRODUCTS = 30  # with the Hessian, in one step
_LARGEST_RADIUS = 0.5
_ROUNDING = 1e-14  # of the energy


class Point(NamedTuple):
    """Canonical `orbitals` (N, N), with the energy, the density and the Fock matrix that they give."""

    orbitals: Tensor
    energy: Tensor
    density: Tensor
    fock: Tensor

    def slope(self, occupied: int) -> Tensor:
        """F_ov, a quarter of the energy's derivative by rotations."""
        return self.orbitals[:, :occupied].T @ self.fock @ self.orbitals[:, occupied:]


def minimise(
    evaluate: Callable[[Tensor], Point], response: Callable[[Tensor, Tensor], Tensor], orbitals: Tensor,
    occupied: int, tolerance: float,
) -> Point:  # fmt: skip
    """The last point, which may have missed the tolerance. `response(P, δP)` is the change of the field."""
    point, radius = evaluate(orbitals), _LARGEST_RADIUS / 2
    for count in range(MAX_STEPS):
        if (residual := float(point.slope(occupied).norm())) <= tolerance:
            break
        logger.debug("SCF: Newton step %d, residual %.1e", count, residual)
        step, predicted = _step(point, response, occupied, radius)
        generator = torch.zeros_like(point.fock)
        generator[occupied:, :occupied] = step.T
        trial = evaluate(point.orbitals @ torch.linalg.matrix_exp(generator - generator.T))
        noise = _ROUNDING * abs(float(point.energy))
        agreement = (float(trial.energy - point.energy) - noise) / (predicted - noise)
        if agreement > 0:
            point = trial
        if agreement < 0.25:
            radius = float(step.norm()) / 2
        elif agreement > 0.6:
            radius = min(1.5 * radius, _LARGEST_RADIUS)
    return point


def _step(
    point: Point, response: Callable[[Tensor, Tensor], Tensor], occupied: int, radius: float
) -> tuple[Tensor, float]:
    """The rotation κ (o, v) that minimises 4 g·κ + 2 κ·Hκ within the radius, and that minimum."""
    filled, empty = point.orbitals.tensor_split([occupied], dim=1)
    energies, slope = (point.orbitals * (point.fock @ point.orbitals)).sum(0), point.slope(occupied).flatten()
    gaps = (energies[occupied:] - energies[:occupied, None]).flatten()
    trials = images = slope.new_zeros(0, len(slope))
    residual, shift = slope, 0.0
    for _ in range(min(_PRODUCTS, len(slope))):
        trial = residual / (gaps + shift).abs().clamp_min(SMALLEST_GAP)
        for _ in range(2):
            trial = torch.nn.functional.normalize(trial - trials @ trial @ trials, dim=0, eps=1e-300)
        half = filled @ trial.view(occupied, -1) @ empty.T
        image = gaps * trial + 2 * (filled.T @ response(point.density, half + half.T) @ empty).flatten()
        trials, images = torch.cat([trials, trial[None]]), torch.cat([images, image[None]])
        weights, shift = _within(trials @ images.T, trials @ slope, radius)
        residual = slope + weights @ (images + shift * trials)
        if residual.norm() < 0.01 * slope.norm():
            break
    step = weights @ trials
    return step.view(occupied, -1), float(4 * slope @ step + 2 * step @ (weights @ images))


def _within(hessian: Tensor, slope: Tensor, radius: float) -> tuple[Tensor, float]:
    """−(H + λ)⁻¹ g for the least λ ≥ 0 that makes H + λ positive and keeps the step within the radius."""
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    along, low = slope @ vectors, max(0.0, -float(values[0]))
    high = low + float(slope.norm()) / radius
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if (along / (values + middle)).norm() <= radius else (middle, high)
    return -vectors @ (along / (values + high)), high
