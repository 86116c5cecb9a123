"""What makes large molecules fast, tried on a small one beside the plain way of doing the same."""

import numpy as np
import pytest
import torch
from ase.build import molecule as from_g2
from helpers import AMMONIA, molecule

import torchqc
from torchqc import ops
from torchqc.backends.cpu.backend import HOST
from torchqc.backends.cpu.factor import TiledFactor
from torchqc.backends.sketch import leading_range
from torchqc.ops.jk.factorizations import factorized
from torchqc.ops.xc.grid import XCGrid
from torchqc.scf import solver
from torchqc.terms import interaction


@pytest.fixture(scope="module")
def acetone():
    atoms = from_g2("CH3COCH3")
    atoms.rattle(0.02, seed=0)
    return torchqc.Molecule.from_ase(atoms, "6-31g")


def count_calls(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


@pytest.mark.parametrize("rank", [0, 5, 150, 300])
def test_the_leading_range_leaves_less_than_it_may(rank):
    generator = np.random.default_rng(1)
    singular = 0.95 ** np.arange(rank)
    left, right = (np.linalg.qr(generator.normal(size=(size, 300)))[0][:, :rank] for size in (300, 400))
    matrix = left * singular @ right.T
    basis = leading_range(HOST, matrix, 1e-4)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-6)
    assert np.square(matrix - basis @ (basis.T @ matrix)).sum() < 2e-4
    assert basis.shape[1] <= min(rank, 192)


def test_a_compressed_factor_is_small_and_keeps_the_attraction_of_hole_and_particle(acetone):
    orbitals = torchqc.KS(acetone, "hf")()._wavefunctions.orbitals.detach().numpy()
    occupied, virtual = np.split(orbitals, [acetone.nelectron // 2], axis=1)
    factor = torchqc.Cholesky().factorize(acetone).source.factor.focused(occupied)
    compressed = factor.compressed(1e-2)
    assert compressed.rank < min(factor.rank / 2, 16 * 17 / 2)
    amplitudes = np.random.default_rng(0).normal(size=(1, 16, virtual.shape[1]))
    exact, cheap = (
        occupied.T @ source.exchange(occupied @ amplitudes @ virtual.T) @ virtual
        for source in (factor, compressed)
    )
    assert 0 < np.linalg.norm(cheap - exact) < 1e-2 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("method", "xc", "charge"),
    [
        ("TDA", "cam-b3lyp", 0),
        ("MRSF", "hf", 0),
        pytest.param("TDDFT", "pbe0", 0, marks=pytest.mark.slow),
        pytest.param("TDA", "hf", 1, marks=pytest.mark.slow),
        pytest.param("CASCI", "hf", 0, marks=pytest.mark.slow),
        pytest.param("DoubleHybrid", "b2plyp", 0, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::torchqc.TorchQCWarning")
def test_iterating_on_compressed_factors_changes_no_result(acetone, monkeypatch, method, xc, charge):
    mol = torchqc.Molecule(
        acetone.symbols, acetone.positions, basis="6-31g", charge=charge, multiplicity=1 + charge
    )
    model = getattr(torchqc, method)(mol, xc, grid_level=0, conv_tol=1e-7, eri=torchqc.DensityFit())

    def results():
        states = model()
        return states.energies.detach(), *states.derivatives(states=[1], pairs=[(1, 2)], times_gap=True)

    expected = results()
    monkeypatch.setattr(interaction, "_COMPRESS_FROM_FUNCTIONS", 0)
    monkeypatch.setattr(interaction, "_COMPRESSION_ERROR", 0.1)  # so that so small a factor loses something
    calls = count_calls(monkeypatch, TiledFactor, "compressed")
    energies, gradients, couplings = results()
    assert 0 < len(calls) <= 2  # once for each factor
    torch.testing.assert_close(energies, expected[0], rtol=0, atol=1e-8)
    torch.testing.assert_close(gradients, expected[1], rtol=0, atol=5e-7)
    torch.testing.assert_close(couplings.abs(), expected[2].abs(), rtol=0, atol=5e-7)


@pytest.mark.filterwarnings("ignore::torchqc.TorchQCWarning")
def test_full_response_ranks_its_states_without_compression(monkeypatch):
    # The lowest triplet of stretched water has much of (ib|ja), which a compressed factor lacks.
    atoms = from_g2("H2O")
    atoms.positions *= 1.43
    monkeypatch.setattr(interaction, "_COMPRESS_FROM_FUNCTIONS", 0)
    monkeypatch.setattr(interaction, "_COMPRESS_FROM_ORBITALS", 0)
    calls = count_calls(monkeypatch, TiledFactor, "compressed")
    mol = torchqc.Molecule.from_ase(atoms, "def2-tzvpd")
    one, three = (
        torchqc.TDDFT(mol, "bhandhlyp", spin="triplet", grid_level=0, nstates=count)().energies
        for count in (1, 3)
    )
    torch.testing.assert_close(one, three[:1], rtol=0, atol=1e-8)
    assert not calls


def test_no_factor_is_compressed_without_memory_to_spare(acetone):
    source = torchqc.DensityFit().factorize(acetone).source.focused(np.eye(acetone.nao, 16))
    assert source.compressed(1e-3) is not None
    source.spare = 1e5
    assert source.compressed(1e-3) is None


@pytest.mark.parametrize("known", [True, False])
def test_a_backward_pass_builds_only_what_the_forward_pass_has_not(monkeypatch, known):
    mol = molecule(AMMONIA)
    factor = torchqc.Cholesky().factorize(mol)
    grid = ops.xc_grid(mol, mol.positions, "pbe", 0)
    density = torch.eye(mol.nao, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    changes, others = torch.randn(2, 2, mol.nao, mol.nao, dtype=torch.float64, generator=generator)

    def response(changes):
        return ops.exchange(changes, factor) + ops.xc_response(density, changes, grid)

    cotangent = torch.stack([changes[0] - 3 * changes[1], 0 * changes[0] if known else others[0]])
    expected = response(cotangent)
    changes.requires_grad_()
    built = ops.exchange(changes, factor)
    built += ops.xc_response(density, changes, grid)  # in place, which must not reach what is remembered
    calls = [
        count_calls(monkeypatch, *named) for named in ((TiledFactor, "exchange"), (XCGrid, "derivative"))
    ]
    (found,) = torch.autograd.grad(built, changes, cotangent)
    assert [len(made) for made in calls] == [0 if known else 1] * 2
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-11)


def test_mixed_precision_rounds_the_fit_and_stays_near_double(acetone):
    options = {"grid_level": 1, "conv_tol": 1e-5, "eri": torchqc.DensityFit()}
    double, mixed = (
        torchqc.TDA(acetone, "cam-b3lyp", precision=name, **options)() for name in ("double", "mixed")
    )
    torch.testing.assert_close(mixed.energies, double.energies, rtol=0, atol=2e-5)
    torch.testing.assert_close(mixed.gradients([1]), double.gradients([1]), rtol=0, atol=1e-5)
    whole, rounded = (
        factorized(options["eri"], acetone, acetone.positions, 0.33, flag).source.factor
        for flag in (False, True)
    )
    assert rounded.tiles.nbytes < whole.tiles.nbytes / 3


def test_diis_is_given_up_only_when_it_stops_gaining():
    slow = [0.96**count for count in range(150)]
    circling = [1.0, 0.1, *[1e-3 * (1.5 + (-1) ** count) for count in range(30)]]
    assert not any(solver._has_stalled(slow[:count]) for count in range(1, 150))
    assert [count for count in range(1, 33) if solver._has_stalled(circling[:count])] == [29, 30, 31, 32]
