"""libxc's functionals as torch modules, where we have all their terms."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor, nn

from torchqc.pyscf_adapter.libxc import Functional
from torchqc.semilocal import terms
from torchqc.semilocal.features import EnergyDensity, Features

Weighted = tuple[float, EnergyDensity]

_KNOWN: dict[str, Sequence[Weighted]] = {
    "LDA_X": [(1, terms.slater)],
    "LDA_C_VWN_RPA": [(1, terms.vwn_rpa)],
    "GGA_X_B88": [(1, terms.b88)],
    "GGA_C_LYP": [(1, terms.lyp)],
    "GGA_X_PBE": [(1, terms.pbe_exchange)],
    "GGA_C_PBE": [(1, terms.pbe_correlation)],
    "HYB_GGA_XC_B3LYP": [(0.08, terms.slater), (0.72, terms.b88), (0.19, terms.vwn_rpa), (0.81, terms.lyp)],
    "HYB_GGA_XC_BHANDHLYP": [(0.5, terms.b88), (1, terms.lyp)],
    "HYB_GGA_XC_PBEH": [(0.75, terms.pbe_exchange), (1, terms.pbe_correlation)],
    "HYB_GGA_XC_WB97X": [(1, terms.wb97x)],
}


class Mixture(nn.Module):
    """A weighted sum of terms: `Features` to the semilocal energy per volume (G,)."""

    def __init__(self, parts: Sequence[Weighted]) -> None:
        super().__init__()
        self.parts = tuple(parts)

    def forward(self, features: Features) -> Tensor:
        return torch.stack([weight * term(features) for weight, term in self.parts]).sum(0)


@cache
def in_torch(functional: Functional) -> Mixture | None:
    """The functional's semilocal part, or None if it has none, or has a term that only libxc has."""
    found = functional.terms(list(_KNOWN))
    if not found or ("HYB_GGA_XC_WB97X" in dict(found) and functional.omega != terms.WB97X_OMEGA):
        return None
    return Mixture([(outer * inner, term) for name, outer in found for inner, term in _KNOWN[name]])
