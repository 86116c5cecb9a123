"""Exchange and correlation of the uniform electron gas, in hartree. Densities are in bohr⁻³."""

from math import factorial, pi, sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from torchqc.system.functionals.features import VANISHING


class PerdewWang(NamedTuple):
    """The three amplitudes and f″(0) of Perdew and Wang's 1992 fit, which PBE takes to more digits."""

    amplitudes: tuple[float, float, float]
    curvature: float


PW92 = PerdewWang((0.031091, 0.015545, 0.016887), 1.709921)
PW92_PRECISE = PerdewWang((0.0310907, 0.01554535, 0.0168869), 4 / (9 * (2 ** (1 / 3) - 1)))
# (α₁, β₁, β₂, β₃, β₄) for the unpolarised gas, the polarised gas and the spin stiffness.
_PW92_SHAPES = (
    (0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (0.11125, 10.357, 3.6231, 0.88026, 0.49671),
)
# (A, b, c, x₀) for the unpolarised and the polarised gas.
_VWN_RPA = ((0.0310907, 13.0720, 42.7198, -0.409286), (0.01554535, 20.1231, 101.578, -0.743294))
# The same for their fifth fit, and then for its spin stiffness.
_VWN = (
    (0.0310907, 3.72744, 12.9352, -0.10498),
    (0.01554535, 7.06042, 18.0578, -0.32500),
    (-1 / (6 * pi**2), 1.13107, 13.0045, -0.0047584),
)


def exchange(density: Tensor) -> Tensor:
    """One spin's exchange per volume, −(3/2) (3/4π)^(1/3) ρ_σ^(4/3)."""
    # An absent spin is held at a tiny density, whose cube root would still give a potential of 1e-5 hartree.
    return torch.where(density < 2 * VANISHING, 0.0, -1.5 * (3 / (4 * pi)) ** (1 / 3) * density ** (4 / 3))


def short_range_share(density: Tensor, omega: float) -> Tensor:
    """The share of one spin's exchange that erfc(ωr)/r keeps, as a function of y = (k_F/ω)²."""
    y = (6 * pi**2 * density) ** (2 / 3) / omega**2
    # The closed form loses its digits to cancellation at low density, where the series converges fast.
    # Each branch gets a harmless argument where it is not used, so that its derivatives stay finite.
    small = torch.where(y < 1, y, 0.0)
    large = torch.where(y < 1, 1.0, y)
    series = torch.zeros_like(y)
    for n in range(18, 0, -1):
        series = small * (2 / ((2 * n + 1) * factorial(n + 2)) - series)
    a = large.rsqrt() / 2
    bracket = sqrt(pi) * large.sqrt().erf() + (2 * a - 4 * a**3) * (-large).exp() - 3 * a + 4 * a**3
    return torch.where(y < 1, series, 1 - 8 / 3 * a * bracket)


def perdew_wang(density: Tensor, fit: PerdewWang) -> Tensor:
    """Perdew and Wang's correlation per electron (G,), for both spins' densities (2, G)."""
    unpolarised, polarised, stiffness = (_pw92_term(density.sum(0), fit, term) for term in range(3))
    return _between_spins(density, unpolarised, polarised, -stiffness / fit.curvature)


def polarised_perdew_wang(density: Tensor, fit: PerdewWang) -> Tensor:
    """Perdew and Wang's correlation per electron, in a gas of one spin alone."""
    return _pw92_term(density, fit, 1)


def vwn_rpa(density: Tensor) -> Tensor:
    """Correlation per electron (2, G) → (G,), by Vosko, Wilk and Nusair's fit to the RPA."""
    unpolarised, polarised = (_vwn_term(density.sum(0), *parameters) for parameters in _VWN_RPA)
    return unpolarised + _spin_interpolation(density) * (polarised - unpolarised)


def vwn(density: Tensor) -> Tensor:
    """Correlation per electron (2, G) → (G,), by Vosko, Wilk and Nusair's fifth fit."""
    unpolarised, polarised, stiffness = (_vwn_term(density.sum(0), *parameters) for parameters in _VWN)
    return _between_spins(density, unpolarised, polarised, stiffness / PW92_PRECISE.curvature)


def _vwn_term(density: Tensor, amplitude: float, b: float, c: float, root: float) -> Tensor:
    """Vosko, Wilk and Nusair's Padé form in x = √r_s, whose parameter x₀ is the `root`."""
    x = _wigner_seitz_radius(density).sqrt()
    q = sqrt(4 * c - b * b)
    quadratic = x * x + b * x + c
    angle = 2 / q * (q / (2 * x + b)).atan()
    shifted = ((x - root) ** 2 / quadratic).log() + (b + 2 * root) * angle
    return amplitude * ((x * x / quadratic).log() + b * angle - b * root / (root**2 + b * root + c) * shifted)


def _between_spins(density: Tensor, unpolarised: Tensor, polarised: Tensor, stiffness: Tensor) -> Tensor:
    """ε₀ + f(ζ) (ζ⁴ (ε₁ − ε₀) + (1 − ζ⁴) α), where the `stiffness` α is already divided by f″(0)."""
    zeta_fourth = ((density[0] - density[1]) / density.sum(0)) ** 4
    return unpolarised + _spin_interpolation(density) * (
        zeta_fourth * (polarised - unpolarised) + (1 - zeta_fourth) * stiffness
    )


def _wigner_seitz_radius(density: Tensor) -> Tensor:
    return (3 / (4 * pi * density)) ** (1 / 3)


def _spin_interpolation(density: Tensor) -> Tensor:
    """f(ζ) of the spin polarisation ζ, which goes from 0 for equal spins to 1 for a single spin."""
    return ((2 * density / density.sum(0)).pow(4 / 3).sum(0) - 2) / (2 ** (4 / 3) - 2)


def _pw92_term(density: Tensor, fit: PerdewWang, term: int) -> Tensor:
    """The fit G(r_s) for the unpolarised gas (`term` 0), the polarised gas (1) or minus the stiffness (2)."""
    amplitude = fit.amplitudes[term]
    a1, b1, b2, b3, b4 = _PW92_SHAPES[term]
    x = _wigner_seitz_radius(density).sqrt()
    polynomial = x * (b1 + x * (b2 + x * (b3 + x * b4)))
    return -2 * amplitude * (1 + a1 * x * x) * (1 / (2 * amplitude * polynomial)).log1p()
