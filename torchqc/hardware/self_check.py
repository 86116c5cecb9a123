"""A quick comparison of every kernel with the CPU code, on three atoms with s and f functions.

The angular momentum is an argument of the kernels, so these run the same binaries as any other shells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchqc.arrays import Array, Data, to_host
from torchqc.backends.base import Backend
from torchqc.backends.cpu.backend import HOST
from torchqc.backends.source import Contraction
from torchqc.grid.xc import XCGrid
from torchqc.integrals import one_electron
from torchqc.integrals.fit import Fit
from torchqc.integrals.two_electron import TwoElectron
from torchqc.pyscf_adapter.basis import Basis
from torchqc.pyscf_adapter.libxc import Functional

_POSITIONS = np.array([[0.1, -0.2, 0.0], [1.5, 0.7, 0.4], [-0.6, 1.1, 1.3]])
_SHELLS = {
    "Li": [[0, [4.0, 0.4], [0.5, 0.7]], [3, [0.6, 1.0]]],
    "H": [[0, [0.4, 1.0]], [0, [1.3, 1.0]]],
    "He": [[3, [1.1, 1.0]]],
}
_FAMILIES = {"LDA": "slater", "GGA": "pbe", "meta-GGA": "tpss"}  # each has its own variants of the kernels
_DOUBLE, _SINGLE = 1e-8, 1e-4


class Comparison(NamedTuple):
    """The largest error of a result, as a share of its largest entry."""

    name: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit  # false for NaN


def compare_with_host(backend: Backend) -> list[Comparison]:
    basis = Basis.build(list(_SHELLS), _POSITIONS, _SHELLS, cartesian=False)
    return [
        Comparison(name, float(abs(to_host(found) - expected).max() / abs(expected).max()), limit)
        for (name, found, limit), (_, expected, _) in zip(
            _results(backend, basis), _results(HOST, basis), strict=True
        )
    ]


def _results(backend: Backend, basis: Basis) -> Iterator[tuple[str, Data, float]]:
    generator = np.random.default_rng(0)

    def random(*shape: int) -> Data:
        numbers: Array = generator.normal(size=shape)
        return backend.adopt(numbers)

    orbitals, changes = random(basis.size, 5), random(2, basis.size, basis.size)
    density = orbitals @ orbitals.T

    core = one_electron.CoreHamiltonian(backend, basis)
    yield "one-electron integrals", core.value(), _DOUBLE
    yield "their gradient", core.contract(changes), _DOUBLE

    fit = Fit.by_cholesky(backend, basis, 0.0, 1e-11)
    source, rounded = TwoElectron.build(fit), TwoElectron.build(fit, single=True)
    yield "Coulomb matrices", source.factor.coulomb(changes), _DOUBLE
    yield "exchange matrices", source.factor.exchange(changes), _DOUBLE
    yield "their gradient", source.gradient([Contraction(0, "exchange", tuple(changes))], 1), _DOUBLE
    yield "Coulomb on a float32 factor", rounded.factor.coulomb(changes), _SINGLE
    yield "exchange on a float32 factor", rounded.factor.exchange(changes), _SINGLE
    yield "exchange in float32", source.within(0).factor.exchange(changes), _SINGLE
    yield "the same on a float32 factor", rounded.within(0).factor.exchange(changes), _SINGLE

    change = density @ changes[:1] @ density  # small wherever the density is
    for family, name in _FAMILIES.items():
        grid = XCGrid(backend, basis, Functional.named(name), 0, 1e-14)
        rough, term = grid.within(density, 0), Contraction(0, "cc", (density, change, change))
        yield f"{family} V_xc", grid.derivative(density, [], "c"), _DOUBLE
        yield f"{family} f_xc", grid.derivative(density, [change], "cc"), _DOUBLE
        yield f"{family} f_xc in float32", rough.derivative(density, [change], "cc"), _SINGLE
        yield f"{family} gradient", grid.gradient([term], 1), _DOUBLE
    yield "quadrature weights", grid.quadrature.weights, _DOUBLE

    factor, decay, bar = random(70, 3, 7), random(3, 7), random(70, 3, 7)
    metric = backend.decayed_metric(factor, bar, decay)
    backend.add_decayed_product(metric, factor, decay, bar)
    yield "Laplace doubles", bar, _DOUBLE

    gaps = 1 + decay**2
    for name, other, sign in ("one factor", factor, 1), ("two factors", random(70, 3, 7), -1):
        tiles, slopes = backend.empty(2, 7, 3, 7), random(70, 3, 7)
        backend.doubles_tile(factor, other, sign, 1, gaps, 1.9, tiles[0], tiles[1])
        yield f"a tile of doubles, {name}", tiles, _DOUBLE
        backend.add_tile_gradients(factor, other, sign, 1, tiles[1], slopes, slopes)
        yield "its gradient", slopes, _DOUBLE
