"""What a functional sees of the density, and the derivatives of what it makes of that."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

VANISHING = 1e-15  # a smaller density counts as none


class Features(NamedTuple):
    """Each spin's `density` (2, G), which is positive, and its `gradient` (2, 3, G), in atomic units."""

    density: Tensor
    gradient: Tensor

    @property
    def reduced(self) -> Tensor:
        """x² = |∇ρ_σ|²/ρ_σ^(8/3) for each spin, (2, G)."""
        return self.gradient.square().sum(1) / self.density ** (8 / 3)


EnergyDensity = Callable[[Features], Tensor]  # the energy per volume (G,), point by point


def derivative(functional: EnergyDensity, density: Tensor, spin: tuple[bool, ...]) -> Tensor:
    """∂ᵏf/∂u₁…∂u_k at a closed shell's u = (ρ) or (ρ, ∇ρ), of shape (variables,) * k + (G,).

    `spin` has one flag for each u: False for the total α + β, True for the difference α − β.
    """
    present = density[0] > VANISHING
    with torch.inference_mode(False), torch.enable_grad():
        # Replaced before the functional sees it, since masking afterwards would still leave 0 · ∞.
        total = torch.where(present, density.detach(), 1.0).requires_grad_()
        difference = torch.zeros_like(total, requires_grad=True)
        spins = torch.stack([total + difference, total - difference]) / 2
        spins = torch.nn.functional.pad(spins, (0, 0, 0, 4 - len(density)))
        result = functional(Features(spins[:, 0], spins[:, 1:]))
        for order, flag in enumerate(spin, 1):
            leaf, last = difference if flag else total, order == len(spin)
            # Points are independent, so one pass over a sum gives every point's derivative.
            rows = [
                torch.autograd.grad(row, leaf, retain_graph=True, create_graph=not last)[0]
                for row in result.sum(-1).flatten()
            ]
            result = torch.stack(rows).reshape(*result.shape[:-1], *leaf.shape)
    return result.detach() * present
