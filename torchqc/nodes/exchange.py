"""The exchange build K. On a long-range factor it is K_LR."""

from torch import Tensor

from torchqc.autodiff.geometry import Differentiable
from torchqc.integrals.two_electron import TwoElectron
from torchqc.nodes.self_adjoint import SelfAdjointBuild

EXCHANGE = SelfAdjointBuild[TwoElectron](
    "exchange", lambda source, densities: source.factor.exchange(densities)
)


def exchange(density: Tensor, factor: Differentiable[TwoElectron]) -> Tensor:
    """K[μ, λ] = Σ (μν|λσ) P[ν, σ] for P (…, N, N), symmetric or not. Differentiable as `coulomb` is."""
    return EXCHANGE(density, factor)
