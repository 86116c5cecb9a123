"""Newton steps on the orbitals, within a trust radius. The energy only falls, so they cannot cycle."""

import logging
from collections.abc import Callable

import torch
from torch import Tensor

from torchqc.scf.occupations.base import Occupation
from torchqc.scf.parametrisation import Parametrisation
from torchqc.scf.solution import Filling, Iterate
from torchqc.solvers.curvature import SMALLEST_GAP

logger = logging.getLogger(__name__)

MAX_STEPS = 150
_MOST_PRODUCTS = 30  # with the Hessian, in one step
_LARGEST_RADIUS = 0.5
_ROUNDING = 1e-14  # of the energy


def minimise(
    evaluate: Callable[[Tensor], Iterate],
    response_about: Callable[[Filling], Callable[[Tensor], Tensor]],
    occupation: Occupation,
    orbitals: Tensor,
    tolerance: float,
) -> Iterate:
    """The last iterate, which may have missed the tolerance.

    `evaluate` fills orbitals (spins, N, N), and `response_about` a filling maps δP to the change of the
    Fock matrices. That may be approximate, since it only proposes steps.
    """
    current = evaluate(orbitals)
    radius = _LARGEST_RADIUS / 2
    for count in range(MAX_STEPS):
        variables = occupation.parametrise(occupation.canonical(current.filling, current.fock), current.fock)
        residual = float(variables.gradient.norm())
        if residual <= tolerance:
            break
        logger.debug("SCF: Newton step %d, residual %.1e", count, residual)
        step, predicted_change = _newton_step(variables, response_about(current.filling), radius)
        trial = evaluate(variables.stepped(step))
        # Near convergence both changes are only rounding, and must count as agreeing.
        noise = _ROUNDING * abs(float(current.energy))
        agreement = (float(trial.energy - current.energy) - noise) / (predicted_change - noise)
        if agreement > 0:
            current = trial
        if agreement < 0.25:
            radius = float(step.norm()) / 2
        elif agreement > 0.6:
            radius = min(1.5 * radius, _LARGEST_RADIUS)
    return current


def _newton_step(
    variables: Parametrisation, response: Callable[[Tensor], Tensor], radius: float
) -> tuple[Tensor, float]:
    """The step z that minimises 4 z·g + 2 z·Hz within the radius, and that minimum, in a growing subspace."""
    gradient = variables.gradient
    trials = gradient.new_zeros(0, len(gradient))
    images = trials
    residual = gradient
    shift = 0.0
    for _ in range(min(_MOST_PRODUCTS, len(gradient))):
        trial = residual / (variables.diagonal + shift).abs().clamp_min(SMALLEST_GAP)
        for _ in range(2):  # the second pass removes what rounding left in the first
            trial = torch.nn.functional.normalize(trial - trials @ trial @ trials, dim=0, eps=1e-300)
        trials = torch.cat([trials, trial[None]])
        images = torch.cat([images, variables.hessian(trial, response)[None]])
        weights, shift = _shifted_step(trials @ images.T, trials @ gradient, radius)
        residual = gradient + weights @ (images + shift * trials)
        if residual.norm() < 0.01 * gradient.norm():
            break
    step = weights @ trials
    return step, float(4 * gradient @ step + 2 * step @ (weights @ images))


def _shifted_step(hessian: Tensor, gradient: Tensor, radius: float) -> tuple[Tensor, float]:
    """−(H + λ)⁻¹ g and λ, for the least λ ≥ 0 that makes H + λ positive and the step at most the radius."""
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    components = gradient @ vectors
    low = max(0.0, -float(values[0]))
    high = low + float(gradient.norm()) / radius
    for _ in range(50):
        middle = (low + high) / 2
        if (components / (values + middle)).norm() <= radius:
            high = middle
        else:
            low = middle
    return -vectors @ (components / (values + high)), high
