"""Each kernel on the factor, the grid and the doubles against the CPU code.

No extent is a multiple of its tile, and there are f functions and screened pairs.
"""

from copy import copy

import numpy as np
import pytest
import torch
from helpers import AMMONIA, assert_relative, molecule, random

from bench.gpu.dry_run import dry_run
from bench.gpu.torch_reference import TORCH_STEPS
from torchqc._util.arrays import to_host
from torchqc.backends import quadrature
from torchqc.backends.cpu.backend import HOST
from torchqc.backends.gpu import sizes
from torchqc.backends.gpu.backend import DeviceBackend
from torchqc.backends.gpu.repulsion import DeviceRepulsion
from torchqc.backends.source import Contraction
from torchqc.ops.jk.fit import Fit
from torchqc.ops.jk.two_electron import TwoElectron
from torchqc.ops.xc.grid import XCGrid
from torchqc.system.pyscf_adapter.libxc import Functional
from torchqc_kernels import coulomb
from torchqc_kernels.launch import Kernel

pytestmark = pytest.mark.gpu

WITH_A_FAR_ATOM = (*AMMONIA[0], "He"), [*AMMONIA[1], [9.0, -7.0, 6.0]]
SHELLS = {"N": ["cc-pvdz", [[3, [1.1, 1.0]]]], "H": "cc-pvdz", "He": "sto-3g"}


@pytest.fixture(autouse=True, params=["grown", pytest.param("GPU", marks=pytest.mark.slow)])
def tiles_in_small_batches(request, monkeypatch):
    """Grown tiles are quick to interpret. A GPU's own are small, so that most extents span several."""
    monkeypatch.setattr(Kernel, "grow_tiles", request.param == "grown")
    monkeypatch.setattr(sizes, "SLAB", 70)
    monkeypatch.setattr(sizes, "COLUMNS", 500)
    monkeypatch.setattr(sizes, "CHUNK", 384)
    monkeypatch.setattr(coulomb, "_SPAN", 512)


@pytest.fixture
def sparse_grids(monkeypatch):
    whole = quadrature._sorted_grid
    monkeypatch.setattr(quadrature, "_sorted_grid", lambda *given: [part[::7] for part in whole(*given)])


def assert_alike(kernels, compute, share=1e-12):
    """`compute(backend, numbers)` gives a list of results, and `numbers(*shape)` its random operands."""

    def results(backend):
        generator = np.random.default_rng(0)
        return compute(backend, lambda *shape: backend.adopt(generator.normal(size=shape)))

    for found, expected in zip(results(kernels), results(HOST), strict=True):
        assert_relative(found, expected, share)


@pytest.fixture
def factors(kernels):
    """Sources with the same pivots on both backends. Their integrals do not come from kernels."""
    fit = Fit.by_cholesky(HOST, molecule(WITH_A_FAR_ATOM, SHELLS)._basis, 0.0, 0.1)
    assert (fit.pairs.index < 0).any() and fit.pairs.size == 37 and 70 < fit.rank < 128
    own = copy(fit)
    own.backend, own.inverse = kernels, kernels.adopt(fit.inverse)
    own.integrals = DeviceRepulsion(TORCH_STEPS, kernels.device, fit.products, fit.products, 0.0)
    return lambda backend, single=False: TwoElectron.build(fit if backend is HOST else own, single)


@pytest.mark.parametrize(
    ("single", "rough", "share"),
    [(False, False, 1e-12), (True, False, 1e-7), (False, True, 1e-5), (True, True, 1e-5)],
)
def test_coulomb_and_exchange(kernels, factors, single, rough, share):
    def compute(backend, numbers):
        factor, orbitals = factors(backend, single).factor, numbers(37, 5)
        factor = factor.focused(orbitals)
        factor = factor.within(0) if rough else factor
        densities = backend.xp.stack([orbitals @ orbitals.T, orbitals @ numbers(5, 37)])
        general = numbers(9, 37, 37)
        return factor.coulomb(general), factor.exchange(densities), factor.exchange(general[:1])

    assert_alike(kernels, compute, share)


@pytest.mark.parametrize("setting", ["tf32", "autocast"])
def test_settings_for_a_network_do_not_round_exchange(kernels, factors, setting, monkeypatch):
    def compute(backend, numbers):
        factor, orbitals = factors(backend).factor, numbers(37, 5)
        factor = factor.focused(orbitals)
        factor = factor if backend is HOST else factor.within(0)
        return [factor.exchange((orbitals @ numbers(5, 37))[None])]

    if setting == "tf32":
        monkeypatch.setattr(torch.backends, "fp32_precision", "tf32")
    with torch.autocast(kernels.device.type, enabled=setting == "autocast"):
        assert_alike(kernels, compute)


def test_transforms_of_the_factor(kernels, factors):
    def compute(backend, numbers):
        factor, left, right = factors(backend).factor, numbers(35, 37), numbers(3, 37)
        slopes = factor.transform_gradients(right.T, left.T, numbers(factor.rank, 3, 35))
        return factor.transform(left, right), factor.transform(right, left), *slopes, factor.diagonal()

    assert_alike(kernels, compute)


@pytest.mark.parametrize("rounded", [False, True])
def test_tiles_of_the_cotangent(kernels, factors, rounded):
    def compute(backend, numbers):
        factor = factors(backend).factor.in_single() if rounded else factors(backend).factor
        out = numbers(3, len(factor.pairs))
        factor.add_folded_products(factor.cast(numbers(19, 37)), factor.cast(numbers(3, 19, 37)), out)
        return [out]

    assert_alike(kernels, compute, *[1e-6] * rounded)


def test_exchange_on_a_compressed_factor(kernels, factors):
    def compute(backend, numbers):
        orbitals = numbers(37, 3)
        factor = factors(backend).factor.focused(orbitals).compressed(1e-3)
        assert factor.rank == 6  # the products of three orbitals
        return [orbitals.T @ factor.exchange((orbitals @ numbers(3, 37))[None])]

    assert_alike(kernels, compute, 1e-5)


@pytest.mark.slow
def test_the_contraction_of_non_symmetric_pairs(kernels, factors):
    def compute(backend, numbers):
        kinds = enumerate(["coulomb", "exchange"])
        terms = [
            Contraction(seed, kind, tuple(numbers(2, 37, 3) @ numbers(2, 3, 37))) for seed, kind in kinds
        ]
        return factors(backend).gradient(terms, 2)

    assert_alike(kernels, compute, 1e-11)


def test_quadrature_weights_and_their_response(kernels, sparse_grids):
    def compute(backend, numbers):
        quadrature = backend.quadrature(WITH_A_FAR_ATOM[0], np.array(WITH_A_FAR_ATOM[1]), 0)
        terms = [Contraction(seed, "", (numbers(len(quadrature.weights)),)) for seed in range(9)]
        return quadrature.weights, *quadrature.gradient(terms, 9)

    assert_alike(kernels, compute)


@pytest.mark.parametrize(
    ("xc", "cartesian"),
    [
        ("wb97x", False),
        pytest.param("slater,vwn5", True, marks=pytest.mark.slow),
        pytest.param("tpss", True, marks=pytest.mark.slow),
    ],
)
def test_the_grid_through_the_third_derivative(kernels, sparse_grids, monkeypatch, xc, cartesian):
    atoms = ("N", "H", "He"), [WITH_A_FAR_ATOM[1][n] for n in (0, 1, 4)]
    basis = molecule(atoms, SHELLS | {"H": "sto-3g"}, cartesian=cartesian)._basis
    monkeypatch.setattr(sizes, "WORKSPACE", 2**15)

    def compute(backend, numbers):
        grid, orbitals = XCGrid(backend, basis, Functional.named(xc), 0, 1e-14), numbers(basis.size, 5)
        density = orbitals @ orbitals.T
        changes = density @ numbers(2, basis.size, basis.size) @ density  # small wherever the density is
        terms = [
            Contraction(0, "energy", (density, 0.7)),
            Contraction(1, "c", (density, changes[0])),
            Contraction(2, "cc", (density, *changes)),
            Contraction(3, "ss", (density, *changes)),
        ]
        rough = grid.within(density, 0).derivative(density, [changes[:1]], "cc")
        exact = grid.derivative(density, [changes], "cc")
        assert_relative(rough, exact[:1], 1e-4)
        return grid.derivative(density, [], "c"), exact, *grid.gradient(terms, 4)

    assert_alike(kernels, compute, 1e-10)


def test_laplace_doubles(kernels):
    def compute(backend, numbers):
        left, right, decay = numbers(70, 3, 23), numbers(131, 3, 23), numbers(3, 23)
        metric = backend.decayed_metric(left, right, decay)
        backend.add_decayed_product(metric, left, decay, right)
        return metric, right

    assert_alike(kernels, compute)


def assert_tiles_of_doubles(backend, shape, i, stop, same, sign):
    """Forward and backward against einsum. Each tile lies between two that must stay as they are."""
    generator, (_, occupied, virtual), shift = np.random.default_rng(0), shape, 1.9
    first, second, *bars = generator.normal(size=(4, *shape))
    second, gaps = first if same else second, 1 + generator.random((occupied, virtual))
    stack = generator.normal(size=(5, virtual, stop, virtual))
    tile_bar = generator.normal(size=(2, virtual, occupied, virtual))

    def own(values):
        return backend.adopt(values.copy())

    left, tiles = own(first), own(stack)
    right = left if same else own(second)
    backend.doubles_tile(left, right, sign, i, own(gaps), shift, tiles[1], tiles[3])
    stack[1] = np.einsum("Pa,Pjb->ajb", first[:, i], second[:, :stop])
    stack[1] += sign * np.einsum("Pa,Pjb->ajb", second[:, i], first[:, :stop])
    stack[3] = stack[1] / (gaps[i, :, None, None] + gaps[:stop] - shift)
    assert_relative(tiles, stack, 1e-13)
    assert np.array_equal(to_host(tiles)[::2], stack[::2])

    slopes = np.zeros((2, *shape))
    slopes[:, :, i] = 2 * np.einsum("nPjb,ajb->nPa", [second, sign * first], tile_bar[1])
    apart, shared = own(np.array(bars)), own(bars[0])
    for outputs in apart, (shared, shared):
        backend.add_tile_gradients(left, right, sign, i, own(tile_bar)[1], *outputs)
    assert_relative(apart, bars + slopes, 1e-13)
    assert_relative(shared, bars[0] + slopes.sum(0), 1e-13)
    return tiles, apart, shared


@pytest.mark.parametrize(
    ("shape", "i", "stop", "same", "sign"),
    [
        ((67, 2, 65), 1, 2, False, -1),
        ((67, 2, 65), 0, 1, True, 1),
        ((19, 5, 7), 2, 3, False, 1),
        ((19, 5, 7), 4, 2, True, -1),
        ((3, 70, 1), 69, 70, False, -1),
        ((1, 1, 1), 0, 1, True, 1),
    ],
)
def test_tiles_of_doubles(kernels, shape, i, stop, same, sign):
    assert_alike(kernels, lambda backend, _: assert_tiles_of_doubles(backend, shape, i, stop, same, sign))


@pytest.mark.parametrize(("same", "sign"), [(False, -1), (True, 1)])
def test_the_dry_run_stands_in_for_tiles_of_doubles(same, sign):
    with dry_run():
        assert_tiles_of_doubles(DeviceBackend(torch.device("cpu")), (19, 5, 7), 2, 3, same, sign)


def test_a_launch_is_held_to_its_declaration(kernels):
    weights = random(2, 6).to(kernels.device)
    with pytest.raises(TypeError, match=r"weights cannot be .*float32"):
        coulomb.project(weights.float(), weights.T.contiguous())
    with pytest.raises(TypeError, match="factor must be a contiguous tensor"):
        coulomb.project(weights, weights.T)
    with pytest.raises(TypeError, match="several devices"):
        coulomb.project(weights, torch.empty(6, 2, device="meta"))
