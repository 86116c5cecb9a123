"""The exchange build K. On a long-range factor it is K_LR."""

from torch import Tensor

from torchqc.ops.geometry import Link
from torchqc.ops.self_adjoint import SelfAdjointBuild
from torchqc.primitives.factor import Factor
from torchqc.primitives.two_electron import TwoElectron

EXCHANGE = SelfAdjointBuild("exchange", Factor.exchange)


def exchange(density: Tensor, factor: Link[TwoElectron]) -> Tensor:
    """K[μ, λ] = Σ (μν|λσ) P[ν, σ] for P (…, N, N), symmetric or not. Differentiable as `coulomb` is."""
    return EXCHANGE(density, factor)
