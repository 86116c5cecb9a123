"""libxc's functionals as torch modules, for those whose terms are all written in `terms.py`."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor, nn

from torchqc.errors import InputError
from torchqc.system.functionals import terms
from torchqc.system.functionals.features import EnergyDensity, Features
from torchqc.system.pyscf_adapter.libxc import Functional

Weighted = tuple[float, EnergyDensity]

# The semilocal part of each of libxc's functionals, as a weighted sum of our terms.
_TORCH_TERMS: dict[str, Sequence[Weighted]] = {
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
    "HYB_GGA_XC_CAM_B3LYP": [
        (0.35, terms.b88),
        (0.46, terms.short_range_b88),
        (0.19, terms.vwn),
        (0.81, terms.lyp),
    ],
}
_BUILT_IN_OMEGAS = {"HYB_GGA_XC_WB97X": terms.WB97X_OMEGA, "HYB_GGA_XC_CAM_B3LYP": terms.CAM_OMEGA}


class TorchFunctional(nn.Module):
    """A named functional as a module for `xc=`, or as a part of one: `Features` to an energy per volume (G,).

    `name` is ωB97X, CAM-B3LYP, B3LYP, BHandHLYP, PBE, PBE0, or any sum of Slater, VWN-RPA, B88, LYP and PBE
    terms.
    """

    def __init__(self, name: str | Functional) -> None:
        super().__init__()
        functional = name if isinstance(name, Functional) else Functional.named(name)
        self._parts = _parts(functional)
        if not self._parts:
            raise InputError(
                f"{name!r} has no torch form: those are wb97x, cam-b3lyp, b3lyp, bhandhlyp, pbe, pbe0, "
                "and sums of slater, vwn_rpa, b88, lyp and pbe terms"
            )
        self.family = "lda" if functional.variables == 1 else "gga"
        self.omega = functional.omega
        self.exact_exchange = functional.short_range
        self.long_range_exchange = functional.long_range

    def forward(self, features: Features) -> Tensor:
        """The semilocal energy per volume (G,) at each grid point, in hartree/bohr³."""
        return torch.stack([weight * term(features) for weight, term in self._parts]).sum(0)


@cache
def in_torch(functional: Functional) -> TorchFunctional | None:
    """The functional's semilocal part, or None if it has none, or has a term that only libxc has."""
    return TorchFunctional(functional) if _parts(functional) else None


def _parts(functional: Functional) -> list[Weighted]:
    """The functional's semilocal part as weighted terms, or an empty list if it has no torch form."""
    libxc_terms = functional.terms(list(_TORCH_TERMS))
    if not libxc_terms:
        return []
    if any(_BUILT_IN_OMEGAS.get(name, functional.omega) != functional.omega for name, _ in libxc_terms):
        return []
    return [(weight * share, term) for name, weight in libxc_terms for share, term in _TORCH_TERMS[name]]
