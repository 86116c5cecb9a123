"""The Coulomb build J."""

from torch import Tensor

from torchqc.autodiff.geometry import Differentiable
from torchqc.integrals.two_electron import TwoElectron
from torchqc.nodes.self_adjoint import SelfAdjointBuild

COULOMB = SelfAdjointBuild[TwoElectron]("coulomb", lambda source, densities: source.factor.coulomb(densities))


def coulomb(density: Tensor, factor: Differentiable[TwoElectron]) -> Tensor:
    """J[μ, ν] = Σ (μν|λσ) P[λ, σ] for P (…, N, N). Differentiable in P and in the factor's positions."""
    return COULOMB(density, factor)
