"""The functionals in torch, and compiled from that, against libxc."""

import numpy as np
import pytest
import torch

from torchqc.backends.compiled import CompiledKernels
from torchqc.backends.cpu.backend import COMPILER
from torchqc.system.functionals.features import derivatives
from torchqc.system.functionals.kernels import Kernels
from torchqc.system.functionals.named import in_torch
from torchqc.system.pyscf_adapter.libxc import Functional

NAMES = [
    "wb97x",
    "cam-b3lyp",
    "0.53*HF + 0.47*B88, 0.73*LYP",
    "b3lyp",
    "bhandhlyp",
    "pbe",
    "pbe0",
    "slater,vwn_rpa",
]
# Every derivative that singlets and triplets use.
SPINS = [(), (False,), (False, False), (True, True), (False, False, False), (True, True, False)]


def compiled_kernels(functional, density, weights):
    return CompiledKernels(COMPILER, functional, functional, density, weights)


def points(variables, densities, slopes):
    """Densities with random directions, and the size that each variable has at its density."""
    density, slope = (part.ravel() for part in np.meshgrid(densities, slopes))
    directions = np.random.default_rng(0).normal(size=(3, len(density)))
    gradient = directions / np.linalg.norm(directions, axis=0) * slope * density ** (4 / 3)
    sizes = np.vstack([density, [(1 + slope) * density ** (4 / 3)] * 3])
    return np.vstack([density, gradient])[:variables], sizes[:variables]


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_through_the_third_are_libxcs(name):
    functional = Functional.named(name)
    density, sizes = points(functional.variables, np.geomspace(1e-7, 1e4, 23), np.geomspace(1e-2, 1e2, 9))
    for spin in SPINS:
        found = derivatives(in_torch(functional), torch.tensor(density), [spin])[0].numpy()
        expected = (
            functional.derivative(density, spin) if spin else functional.energy_and_potential(density)[0]
        )
        # In units of the gas's exchange, so that every point and every component counts alike.
        unit = density[0] ** (-4 / 3)
        for _ in spin:
            unit = unit[..., None, :] * sizes
        assert abs(expected * unit).max() > 0.1
        np.testing.assert_allclose(found * unit, expected * unit, rtol=1e-8, atol=1e-9, err_msg=str(spin))


@pytest.mark.parametrize("name", NAMES)
def test_vanishing_densities_and_gradients_give_finite_values(name):
    functional = Functional.named(name)
    density, _ = points(functional.variables, [0, 1e-300, 1e-30, 1e-15, 2e-15, 1e-12, 1.0], [0, 1e-9, 1, 1e7])
    density = torch.tensor(np.hstack([density, -density]))
    for spin in SPINS:
        found = derivatives(in_torch(functional), density, [spin])[0]
        assert found.isfinite().all()
        assert found[..., density[0] > 0.5].any() and not found[..., density[0] < 1e-20].any()


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_compiled_fields_are_libxcs(name, spins):
    functional, generator = Functional.named(name), np.random.default_rng(1)
    density, sizes = points(functional.variables, np.geomspace(1e-6, 1e4, 24), np.geomspace(1e-2, 1e2, 9))
    shape = spins * len(density), density.shape[1]
    density, sizes = (
        np.tile(density, (spins, 1)) * generator.uniform(0.3, 1, shape),
        np.tile(sizes, (spins, 1)),
    )
    weights, directions = density[0] ** (-4 / 3), sizes * generator.normal(size=(2, *shape))
    found, expected = (kind(functional, density, weights) for kind in (compiled_kernels, Kernels))
    np.testing.assert_allclose(found.energy, expected.energy, rtol=1e-9, atol=1e-10)
    for order in range(1, 4 if spins == 1 or name == "bhandhlyp" else 3):
        own, other = (sizes * x.field("c" * order, directions[: order - 1]) for x in (found, expected))
        assert abs(other).max() > 0.1
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-8)
    single = found.field("cc", directions[:1].astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(
        sizes * single, sizes * found.field("cc", directions[:1]), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("name", NAMES)
def test_compiled_fields_stay_finite_where_either_spin_vanishes(name):
    functional = Functional.named(name)
    alpha, _ = points(functional.variables, [0, 1e-300, 1e-15, 2e-15, 1e-12, 1.0], [0, 1e-9, 1, 1e7])
    alpha[0, 0] = -1e-9
    for density in alpha, np.vstack([alpha.repeat(24, 1), np.tile(alpha, 24)]):
        kernels = compiled_kernels(functional, density, np.ones(density.shape[1]))
        for field in kernels.energy, kernels.potential, kernels.field("cc", [np.ones_like(density)]):
            assert np.isfinite(field).all() and field.any()
            assert not field[..., density[:: functional.variables].max(0) < 1e-20].any()


def test_the_potential_of_an_absent_spin_and_its_change_with_the_other_are_libxcs():
    functional = Functional.named("bhandhlyp")
    alpha, sizes = points(4, np.geomspace(1e-3, 1e2, 8), [0.1, 1, 10])
    density, change = np.vstack([alpha, 0 * alpha]), np.vstack([sizes, 0 * sizes])
    compiled, expected = (kind(functional, density, np.ones(24)) for kind in (compiled_kernels, Kernels))
    first, second = derivatives(in_torch(functional), torch.tensor(density), [(False,), (False, False)])
    assert abs(expected.field("cc", [change])[4]).max() > 0.1
    for potential in compiled.potential, first:
        np.testing.assert_allclose(potential, expected.potential, atol=1e-8)
    for field in compiled.field("cc", [change]), (second.numpy() * change).sum(1):
        np.testing.assert_allclose(field, expected.field("cc", [change]), atol=1e-8)


@pytest.mark.parametrize("name", ["hf", "tpss", "b88,p86", "lc_blyp", "wb97x + 0.1*lr_hf(0.4)"])
def test_a_functional_with_any_other_term_is_left_to_libxc(name):
    assert in_torch(Functional.named(name)) is None
