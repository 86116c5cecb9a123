"""The small calculations by which a device's kernels are compared with the CPU code.

To add one, write a function of a `Sample`, list it in `CHECKS`, and run `record.py`.
Besides the kernel that it is for, a check should launch only what every job with that kernel needs anyway.
All that it launches is compiled for such a job, and a fault in any of it makes torchqc refuse the job.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchqc._util.arrays import Array, Data
from torchqc.backends.base import Backend
from torchqc.backends.source import Contraction
from torchqc.ops.jk.fit import Fit
from torchqc.ops.jk.fock_derivative import FockDerivative
from torchqc.ops.jk.two_electron import TwoElectron
from torchqc.ops.xc.grid import XCGrid
from torchqc.system.functionals.features import Features
from torchqc.system.functionals.module import ModuleFunctional
from torchqc.system.pyscf_adapter.basis import Basis
from torchqc.system.pyscf_adapter.libxc import Functional

# The largest errors that checks in float64 and in float32 may have, relative to their largest entry.
DOUBLE = 1e-8
SINGLE = 1e-4

_POSITIONS = np.array([[0.1, -0.2, 0.0], [1.5, 0.7, 0.4], [-0.6, 1.1, 1.3]])
# The angular momentum is an argument of the kernels, so s and f shells run the same binaries as any others.
# These elements have the same radial grids whether or not PySCF is set to scale them by element.
_SHELLS = {
    "S": [[0, [4.0, 0.4], [0.5, 0.7]], [3, [0.6, 1.0]]],
    "Cl": [[0, [0.4, 1.0]], [0, [1.3, 1.0]]],
    "Ar": [[3, [1.1, 1.0]]],
}
_CHARGES = np.array([3.0, 1.0, 2.0])
_FAMILIES = {"LDA": 1, "GGA": 4, "meta-GGA": 5}  # their numbers of density variables
_DOUBLES_SHAPE = (70, 3, 7)  # vectors, occupied orbitals and virtual orbitals


class _SmoothEnergy(nn.Module):
    """An invented functional of every density variable, so that no release of libxc can change a result."""

    def forward(self, features: Features) -> Tensor:
        total = features.density.sum(0) + features.total_sigma / 8 + features.tau.sum(0) / 4
        return total * total.log1p()


class Sample:
    """Three atoms and fixed matrices on a backend. The checks share its fit, which is slow to make.

    `density` (N, N) has rank 5, `matrices` (2, N, N) are not symmetric, and `change` (1, N, N) is a change of
    the density.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.basis = Basis.build(list(_SHELLS), _POSITIONS, _SHELLS, cartesian=False)
        orbitals = self.random(self.basis.size, 5)
        self.density = orbitals @ orbitals.T
        self.matrices = self.random(2, self.basis.size, self.basis.size)
        self.change = self.density @ self.matrices[:1] @ self.density  # small wherever the density is

    def random(self, *shape: int, seed: int = 0) -> Data:
        """Normal deviates from NumPy's old generator, whose numbers are the same in every release."""
        return self.backend.adopt(np.random.RandomState(seed).normal(size=shape))

    @cached_property
    def fit(self) -> Fit:
        """The Cholesky decomposition of the sample's two-electron integrals."""
        return Fit.by_cholesky(self.backend, self.basis, 0.0, 1e-11)

    def grid(self, name: str, in_single: bool = False) -> XCGrid:
        """The coarsest grid, for a named functional or for the invented one of a family such as "GGA"."""
        return XCGrid(self.backend, self.basis, self._functional(name), 0, 1e-14, in_single=in_single)

    def doubles_backend(self, in_single: bool) -> Backend:
        """The backend, with the doubles' products in float32 if `in_single`."""
        return self.backend.in_single() if in_single else self.backend

    def _functional(self, name: str) -> Functional:
        if name not in _FAMILIES:
            return Functional.named(name)
        return ModuleFunctional(
            code=name,
            variables=_FAMILIES[name],
            short_range=0.0,
            long_range=0.0,
            omega=0.0,
            module=_SmoothEnergy(),
            parameters=torch.empty(0, dtype=torch.float64, device=self.backend.device),
            trains_exchange=False,
        )


class Check(NamedTuple):
    """A calculation, and the largest error that it may have, as a share of its largest entry."""

    compute: Callable[[Sample], Data]
    limit: float = DOUBLE


def _moments(sample: Sample, gradients: bool) -> Data:
    """The overlap, kinetic and position integrals, or their gradients, in one vector."""
    basis = sample.basis
    integrals = [
        sample.backend.one_electron.moments(operator, basis, basis, gradients).reshape(-1)
        for operator in ("overlap", "kinetic", "position")
    ]
    return sample.backend.xp.hstack(integrals)


def _attraction(sample: Sample) -> Data:
    return sample.backend.one_electron.attraction(sample.basis, _POSITIONS, _CHARGES)


def _attraction_gradient(sample: Sample) -> Data:
    integrals = sample.backend.one_electron
    return integrals.attraction_gradient(sample.basis, _POSITIONS, _CHARGES, sample.matrices)


def _coulomb(sample: Sample, single_factor: bool) -> Data:
    return TwoElectron.build(sample.fit, single_factor).factor.coulomb(sample.matrices)


def _exchange(sample: Sample, single_factor: bool, single_work: bool) -> Data:
    """Exchange matrices, with the factor stored in float32 or the products made in float32, if asked."""
    source = TwoElectron.build(sample.fit, single_factor)
    if single_work:
        source = source.within(0)  # the cheap operator, without dropping any vector
    return source.factor.exchange(sample.matrices)


def _exchange_gradient(sample: Sample, single_work: bool) -> Data:
    term = Contraction(0, "exchange", tuple(sample.matrices))
    source = TwoElectron.build(sample.fit)
    return (source.in_single() if single_work else source).gradient([term], 1)


def _coulomb_derivative(sample: Sample) -> Data:
    """The derivatives of a Coulomb matrix by the position of one atom."""
    return FockDerivative(TwoElectron.build(sample.fit), sample.density).by_atom(1, exchange=False)[0]


def _wave_packets(sample: Sample, points: Array) -> Data:
    """Smooth functions at the grid's points (8, G), whose integrals do not depend on the points' order."""
    # Far points have huge weights, which would hide the others.
    damping = sample.backend.adopt(np.exp(-(points**2).sum(1) / 4))
    return damping * sample.backend.xp.cos(sample.random(8, 3) @ sample.backend.adopt(points).T)


def _weights(sample: Sample) -> Data:
    """The integrals of the wave packets, which test the quadrature's weights."""
    quadrature = sample.grid("LDA").quadrature
    return _wave_packets(sample, quadrature.points) @ quadrature.weights


def _weights_gradient(sample: Sample) -> Data:
    """The part of the gradients of the wave packets' integrals that comes from the weights."""
    quadrature = sample.grid("LDA").quadrature
    packets = _wave_packets(sample, quadrature.points)
    terms = [Contraction(seed, "weights", (packet,)) for seed, packet in enumerate(packets)]
    return quadrature.gradient(terms, len(terms))


def _xc_potential(sample: Sample, functional: str) -> Data:
    """V_xc of the sample's density."""
    return sample.grid(functional).derivative(sample.density, [], "c")


def _xc_response(sample: Sample, functional: str, in_single: bool) -> Data:
    """f_xc applied to the sample's change of the density."""
    return sample.grid(functional, in_single).derivative(sample.density, [sample.change], "cc")


def _xc_gradient(sample: Sample, functional: str, in_single: bool) -> Data:
    """The nuclear gradient of f_xc, contracted twice with the sample's change of the density."""
    term = Contraction(0, "cc", (sample.density, sample.change, sample.change))
    return sample.grid(functional, in_single).gradient([term], 1)


def _in_both_precisions(name: str, compute: Callable[..., Data], **arguments: Any) -> dict[str, Check]:
    """A check in float64, and its twin in float32."""
    return {
        name: Check(partial(compute, in_single=False, **arguments)),
        f"{name} in float32": Check(partial(compute, in_single=True, **arguments), SINGLE),
    }


def _grid_checks(functional: str) -> dict[str, Check]:
    """The checks of the grid's kernels for one family of functionals."""
    return {
        f"{functional} V_xc": Check(partial(_xc_potential, functional=functional)),
        **_in_both_precisions(f"{functional} f_xc", _xc_response, functional=functional),
        **_in_both_precisions(f"{functional} gradient", _xc_gradient, functional=functional),
    }


def _doubles_factors(sample: Sample, same: bool) -> tuple[Data, Data]:
    """Two random factors (P, o, v), which are one and the same array if `same`."""
    first = sample.random(*_DOUBLES_SHAPE)
    return first, first if same else sample.random(*_DOUBLES_SHAPE, seed=1)


def _laplace_metric(sample: Sample, in_single: bool) -> Data:
    left, right = _doubles_factors(sample, same=False)
    return sample.doubles_backend(in_single).decayed_metric(left, right, sample.random(3, 7, seed=2))


def _laplace_gradient(sample: Sample, in_single: bool) -> Data:
    left, out = _doubles_factors(sample, same=False)
    metric = sample.random(len(left), len(left), seed=2)
    sample.doubles_backend(in_single).add_decayed_product(metric, left, sample.random(3, 7, seed=3), out)
    return out


def _doubles_tile(sample: Sample, in_single: bool, same: bool, sign: int) -> Data:
    """The numerators and amplitudes of occupied orbital 1."""
    first, second = _doubles_factors(sample, same)
    gaps = 1 + sample.random(3, 7, seed=2) ** 2
    tiles = sample.backend.empty(2, 7, 3, 7)
    sample.doubles_backend(in_single).doubles_tile(first, second, sign, 1, gaps, 1.9, tiles[0], tiles[1])
    return tiles


def _doubles_tile_gradient(sample: Sample, in_single: bool, same: bool, sign: int) -> Data:
    """The cotangents of both factors for occupied orbital 1, added to one array."""
    first, second = _doubles_factors(sample, same)
    out = sample.random(*_DOUBLES_SHAPE, seed=2)
    tile_bar = sample.random(7, 3, 7, seed=3)
    sample.doubles_backend(in_single).add_tile_gradients(first, second, sign, 1, tile_bar, out, out)
    return out


CHECKS: dict[str, Check] = {
    "one-electron integrals": Check(partial(_moments, gradients=False)),
    "one-electron gradient": Check(partial(_moments, gradients=True)),
    "attraction integrals": Check(_attraction),
    "attraction gradient": Check(_attraction_gradient),
    "Coulomb matrices": Check(partial(_coulomb, single_factor=False)),
    "Coulomb on a float32 factor": Check(partial(_coulomb, single_factor=True), SINGLE),
    "Coulomb derivative matrices": Check(_coulomb_derivative),
    "exchange matrices": Check(partial(_exchange, single_factor=False, single_work=False)),
    "exchange in float32": Check(partial(_exchange, single_factor=False, single_work=True), SINGLE),
    "exchange on a float32 factor": Check(partial(_exchange, single_factor=True, single_work=False), SINGLE),
    "exchange wholly in float32": Check(partial(_exchange, single_factor=True, single_work=True), SINGLE),
    "exchange gradient": Check(partial(_exchange_gradient, single_work=False)),
    "exchange gradient in float32": Check(partial(_exchange_gradient, single_work=True), SINGLE),
    "quadrature weights": Check(_weights),
    "quadrature gradient": Check(_weights_gradient),
    **_grid_checks("LDA"),
    **_grid_checks("GGA"),
    **_grid_checks("meta-GGA"),
    **_in_both_precisions("Laplace doubles", _laplace_metric),
    **_in_both_precisions("Laplace doubles gradient", _laplace_gradient),
    **_in_both_precisions("doubles from one factor", _doubles_tile, same=True, sign=1),
    **_in_both_precisions("doubles from two factors", _doubles_tile, same=False, sign=-1),
    **_in_both_precisions("doubles gradient from one factor", _doubles_tile_gradient, same=True, sign=1),
    **_in_both_precisions("doubles gradient from two factors", _doubles_tile_gradient, same=False, sign=-1),
}
