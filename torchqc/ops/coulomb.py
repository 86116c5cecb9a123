"""The Coulomb build J."""

from torch import Tensor

from torchqc.ops.geometry import Link
from torchqc.ops.self_adjoint import SelfAdjointBuild
from torchqc.primitives.factor import Factor
from torchqc.primitives.two_electron import TwoElectron

COULOMB = SelfAdjointBuild("coulomb", Factor.coulomb)


def coulomb(density: Tensor, factor: Link[TwoElectron]) -> Tensor:
    """J[μ, ν] = Σ (μν|λσ) P[λ, σ] for P (…, N, N). Differentiable in P and in the factor's positions."""
    return COULOMB(density, factor)
