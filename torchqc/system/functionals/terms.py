"""The terms that named functionals are made of. Each maps `Features` to an energy per volume, in hartree."""

from math import log, pi

import torch
from torch import Tensor

from torchqc.system.functionals import uniform_gas
from torchqc.system.functionals.features import Features
from torchqc.system.functionals.uniform_gas import PW92, PW92_PRECISE

_PBE_BETA = 0.06672455060314922
WB97X_OMEGA = 0.3
CAM_OMEGA = 0.33
# ωB97X's γ and power series, for exchange, same-spin correlation and opposite-spin correlation.
_WB97X = (
    (0.004, (0.842294, 0.726479, 1.04760, -5.70635, 13.2794)),
    (0.2, (1.0, -4.33879, 18.2308, -31.7430, 17.2901)),
    (0.006, (1.0, 2.37031, -11.3995, 6.58405, -3.78132)),
)


def slater(features: Features) -> Tensor:
    """Slater's exchange, which is that of the uniform gas at the local density of each spin."""
    return uniform_gas.exchange(features.density).sum(0)


def vwn_rpa(features: Features) -> Tensor:
    """Vosko, Wilk and Nusair's local correlation, in their fit to the random-phase approximation."""
    return features.density.sum(0) * uniform_gas.vwn_rpa(features.density)


def vwn(features: Features) -> Tensor:
    """Vosko, Wilk and Nusair's local correlation, in their fifth fit."""
    return features.density.sum(0) * uniform_gas.vwn(features.density)


def b88(features: Features) -> Tensor:
    """Becke's 1988 exchange: Slater's, minus β Σ_σ ρ_σ^(4/3) x²/(1 + 6 β x asinh x).

    x = |∇ρ_σ|/ρ_σ^(4/3) is the reduced gradient.
    """
    return (uniform_gas.exchange(features.density) * _b88_enhancement(features.reduced)).sum(0)


def short_range_b88(features: Features) -> Tensor:
    """The part of Becke's 1988 exchange that erfc(ωr)/r keeps, for CAM-B3LYP's ω.

    Following Iikura, Tsuneda, Yanai and Hirao, it is the share of a uniform gas whose Fermi wavenumber is
    k_F/√F, where F is the ratio of Becke's exchange to Slater's.
    """
    enhancement = _b88_enhancement(features.reduced)
    share = uniform_gas.short_range_share(features.density / (enhancement * enhancement.sqrt()), CAM_OMEGA)
    return (uniform_gas.exchange(features.density) * enhancement * share).sum(0)


def _b88_enhancement(x_squared: Tensor) -> Tensor:
    """The ratio of Becke's 1988 exchange to Slater's, for each spin's squared reduced gradient."""
    beta = 0.0042
    # x asinh x is smooth in x², but the square root is not at zero. So a series is used for small x.
    is_small = x_squared < 1e-3
    small = torch.where(is_small, x_squared, 0.0)
    x = torch.where(is_small, 1.0, x_squared).sqrt()
    series = small * _series(small, (1, -1 / 6, 3 / 40, -5 / 112, 35 / 1152, -63 / 2816))
    damping = 1 + 6 * beta * torch.where(is_small, series, x * x.asinh())
    return 1 + beta / (1.5 * (3 / (4 * pi)) ** (1 / 3)) * x_squared / damping


def lyp(features: Features) -> Tensor:
    """Lee, Yang and Parr's correlation, in the form with no Laplacian."""
    a = 0.04918
    b = 0.132
    c = 0.2533
    d = 0.349
    spins = features.density
    same_sigma = features.sigma[::2]  # ∇α·∇α and ∇β·∇β
    total = spins.sum(0)
    total_sigma = features.total_sigma
    product = spins[0] * spins[1]
    length = total ** (-1 / 3)
    screening = 1 / (1 + d * length)
    delta = length * (c + d * screening)
    paired = (
        2 ** (11 / 3) * 0.3 * (3 * pi**2) ** (2 / 3) * spins.pow(8 / 3).sum(0)
        + (47 - 7 * delta) / 18 * total_sigma
        - (45 - delta) / 18 * same_sigma.sum(0)
        - (delta - 11) / 9 * (spins * same_sigma).sum(0) / total
    )
    rest = 2 / 3 * total**2 * (same_sigma.sum(0) - total_sigma) - (spins.flip(0).square() * same_sigma).sum(0)
    decay = (-c * length).exp() * length**11
    return -a * screening * (4 * product / total + b * decay * (product * paired + rest))


def pbe_exchange(features: Features) -> Tensor:
    """PBE exchange: the uniform gas's, times 1 + κ − κ/(1 + μ s²/κ), with s = |∇ρ_σ|/(2 k_F ρ_σ)."""
    kappa = 0.804
    mu = _PBE_BETA * pi**2 / 3
    s2 = features.reduced / (4 * (6 * pi**2) ** (2 / 3))  # s²
    return (uniform_gas.exchange(features.density) * (1 + kappa - kappa / (1 + mu / kappa * s2))).sum(0)


def pbe_correlation(features: Features) -> Tensor:
    """PBE correlation, ρ (ε + H), where ε is the uniform gas's correlation per electron.

    It is written as ρ γ φ³ ln(1 + (e^(ε/γφ³) − 1)/(1 + A t² + A² t⁴)), in which nothing cancels.
    """
    gamma = (1 - log(2)) / pi**2
    total = features.density.sum(0)
    phi = (2 * features.density / total).pow(2 / 3).sum(0) / 2
    ratio = uniform_gas.perdew_wang(features.density, PW92_PRECISE) / (gamma * phi**3)
    ks_squared = 4 / pi * (3 * pi**2 * total) ** (1 / 3)  # the Thomas–Fermi wavenumber, squared
    t_squared = features.total_sigma / (4 * phi**2 * ks_squared * total**2)
    a_t_squared = _PBE_BETA / gamma / (-ratio).expm1() * t_squared
    return total * gamma * phi**3 * (ratio.expm1() / (1 + a_t_squared + a_t_squared**2)).log1p()


def wb97x(features: Features) -> Tensor:
    """The semilocal part of ωB97X.

    It is the uniform gas's short-range exchange, same-spin correlation and opposite-spin correlation, each
    times a power series in γ x²/(1 + γ x²), where x is the reduced gradient.
    """
    spins = features.density
    reduced = features.reduced
    exchange = uniform_gas.exchange(spins) * uniform_gas.short_range_share(spins, WB97X_OMEGA)
    same_spin = spins * uniform_gas.polarised_perdew_wang(spins, PW92)
    opposite_spin = spins.sum(0) * uniform_gas.perdew_wang(spins, PW92) - same_spin.sum(0)
    parts = (exchange, reduced), (same_spin, reduced), (opposite_spin[None], reduced.mean(0))
    energies = [
        local * _series(1 - 1 / (1 + gamma * x_squared), series)
        for (local, x_squared), (gamma, series) in zip(parts, _WB97X, strict=True)
    ]
    return torch.cat(energies).sum(0)


def _series(x: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """The polynomial Σ_n coefficients[n] xⁿ, by Horner's rule."""
    total = torch.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
