"""The oracle's MRSF and fractional-orbital hh-TDA, against other programs and their own definitions.

A `published_*` case holds figures of OpenQP 1.2.1 or of TeraChem, and names its `source`. The other cases
hold finite differences of a separate dense calculation, and their `uncertainty`.
"""

import copy
import json
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pyscf import fci, gto, scf
from scipy.stats import ortho_group

import oracle
from oracle import determinants
from oracle.pairs import pair_roots
from oracle.reference import Reference
from oracle.scf import build_mean_field
from oracle.spin_flips import spin_flip_overlap, spin_flip_roots
from oracle.states import States, solve, state_overlap

DATA = Path(__file__).parents[1] / "data" / "oracle"
EV = 27.211386
WATER = ("O", "H", "H"), [[0.02, 0.06, 0.01], [-0.04, 1.32, 1.01], [-0.06, -1.56, 1.06]]
HYDROGEN = ("H", "H"), [[0.0, 0.0, 0.0], [0.3, 0.2, 1.5]]
DIRECTION = np.array([[0.23, 0.0, 0.06], [0.04, -0.15, 0.17], [-0.73, 0.55, -0.23]])
MRSF, FRACTIONAL = {"method": "mrsf"}, {"method": "hh-tda", "orbitals": "fractional"}

both_methods = pytest.mark.parametrize("method", [MRSF, FRACTIONAL], ids=["mrsf", "fractional"])
both_spins = pytest.mark.parametrize("spin", ["singlet", "triplet"])


def load(name):
    case = json.loads((DATA / f"{name}.json").read_text(encoding="utf-8"))
    return oracle.Job(**{f.name: case[f.name] for f in fields(oracle.Job) if f.name in case}), case


def test_mrsf_energies_are_those_of_openqp():
    job, case = load("published_formaldehyde_mrsf_bhandhlyp")
    claim = case["published"][0]
    assert_allclose(oracle.energies(job), claim["value"], atol=claim["tolerance"], rtol=0)


@pytest.mark.slow
def test_mrsf_gradient_is_that_of_openqp():
    job, case = load("published_formaldehyde_mrsf_bhandhlyp")
    claim = case["published"][1]
    direction = np.random.default_rng(0).normal(size=(4, 3))
    direction /= np.linalg.norm(direction)
    gradient = oracle.along(job, direction).gradients[claim["state"]]
    assert gradient == pytest.approx(np.vdot(claim["value"], direction), abs=claim["tolerance"])


def test_fractional_gaps_are_those_of_terachem():
    job, case = load("published_ethylene_hh-tda_bhandhlyp")
    claim, energies = case["published"][0], oracle.energies(job)
    assert_allclose(EV * (energies[1:] - energies[0]), claim["value"], atol=claim["tolerance"], rtol=0)


@pytest.mark.parametrize(
    "name",
    ["water_mrsf_hf_6-31g_triplet", "water_hh-tda_hf_cc-pvdz_triplet", "water_multistate_b2plyp_sto-3g"],
)
def test_derivatives_are_those_of_a_separate_dense_calculation(name):
    job, case = load(name)
    expected = {key: np.array(value) for key, value in case["expected"].items()}
    result, limit = oracle.along(job, case["directions"][0]), 2 * case["uncertainty"]
    assert_allclose(result.energies, expected["energies"], atol=1e-9, rtol=0)
    assert_allclose(result.gradients, expected["gradients"][:, 0], atol=limit, rtol=0)
    signs = np.where(result.couplings["none"][0] * expected["couplings_etf_none"][0, :, 0] < 0, -1, 1)
    signs[0] = 1
    for etf, coupling in result.couplings.items():
        signed = np.outer(signs, signs) * coupling
        assert_allclose(signed, expected[f"couplings_etf_{etf}"][..., 0], atol=limit, rtol=0)
    assert not result.doubles


@both_methods
@pytest.mark.parametrize(("spin", "multiplicity"), [("singlet", 1), ("triplet", 3)])
def test_two_electrons_in_two_orbitals_are_full_ci(method, spin, multiplicity):
    mol = gto.M(atom=list(zip(*HYDROGEN, strict=True)), unit="bohr", basis="sto-3g", verbose=0)
    levels, vectors = fci.FCI(scf.RHF(mol).run(), singlet=False).kernel(nroots=4)
    expected = levels[[round(fci.spin_square(vector, 2, 2)[1]) == multiplicity for vector in vectors]]
    job = oracle.Job(*HYDROGEN, "sto-3g", **method, nstates=len(expected), spin=spin)
    assert_allclose(oracle.energies(job), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("parity", [1, -1])
def test_spin_flip_overlap_is_the_sum_over_determinants(parity):
    nclosed, norb = 2, 6
    rng = np.random.default_rng(1)
    bra, ket = rng.normal(size=(2, 2, nclosed + 2, norb - nclosed))
    s = np.eye(norb) + 0.3 * rng.normal(size=(norb, norb))

    def expand(X):
        """Flips down from M_S = 1 and up from M_S = -1. Exchanging spins negates the M_S = 0 triplet."""
        terms = []
        for (p, q), x in np.ndenumerate(X):
            weight = 0.5 if p >= nclosed and q < 2 else np.sqrt(0.5)
            for old, new, sign in ((0, 1, 1), (1, 0, -parity)):
                triplet = (1.0, (2 * nclosed + old, 2 * nclosed + 2 + old), ())
                flip = (sign * weight * x, (2 * (nclosed + q) + new,), (2 * p + old,))
                state = determinants.apply([triplet], determinants.closed_shell(nclosed))
                terms += determinants.apply([flip], state).items()
        return {key: sum(value for other, value in terms if other == key) for key, _ in terms}

    expected = [[determinants.overlap(expand(left), expand(right), s) for right in ket] for left in bra]
    assert_allclose(spin_flip_overlap(bra, ket, s, parity), expected, rtol=1e-11)


@both_methods
@both_spins
def test_states_are_orthonormal(method, spin):
    states = solve(oracle.Job(*WATER, "sto-3g", **method, nstates=15, spin=spin))
    assert_allclose(state_overlap(states, states, "none"), np.eye(15), atol=1e-12, rtol=0)


@both_methods
@both_spins
def test_rotations_within_shells_change_no_state(method, spin):
    job = oracle.Job(*WATER, "6-31g", **method, xc="camb3lyp", grid_level=0, nstates=5, spin=spin)
    states = solve(job)
    turned = copy.copy(states.reference)
    shells, roots = ((4, 2, 7), spin_flip_roots) if method == MRSF else ((6, 7), pair_roots)
    rotation = scipy.linalg.block_diag(*(ortho_group.rvs(size, random_state=size) for size in shells))
    turned.orbitals = turned.orbitals @ rotation
    turned.occupied, turned.virtual = np.hsplit(turned.orbitals, [turned.nocc])
    rotated = States(job, turned, *roots(job, turned))
    assert_allclose(rotated.energies, states.energies, atol=1e-11, rtol=0)
    assert_allclose(abs(state_overlap(states, rotated, "none")), np.eye(5), atol=1e-9, rtol=0)


@both_methods
@pytest.mark.parametrize("xc", ["hf", pytest.param("tpssh", marks=pytest.mark.slow)])
def test_couplings_are_antisymmetric_and_linear_in_the_direction(method, xc):
    job = oracle.Job(*WATER, "sto-3g", **method, xc=xc, grid_level=0, nstates=3)
    forward, backward = oracle.along(job, DIRECTION, 4e-4), oracle.along(job, -2 * DIRECTION, 4e-4)
    assert_allclose(backward.gradients, -2 * forward.gradients, atol=2e-8, rtol=0)
    for etf, coupling in forward.couplings.items():
        assert abs(coupling).max() > 1e-2
        assert_allclose(coupling, -coupling.T, atol=2e-8, rtol=0)
        assert_allclose(backward.couplings[etf], -2 * coupling, atol=2e-8, rtol=0)


def test_triplet_reference_is_the_default_solution_of_pyscf():
    job = oracle.Job(*WATER, "6-31g", "mrsf", xc="pbe0", grid_level=0)
    reference, mean_field = Reference(job), build_mean_field(job).run(conv_tol=1e-11)
    assert reference.energy == pytest.approx(mean_field.e_tot, abs=1e-9)
    assert_allclose(reference.density, mean_field.make_rdm1(), atol=1e-5, rtol=0)


def test_triplet_reference_keeps_to_the_solution_it_starts_from():
    job = oracle.Job(("O", "H", "H"), [[0, 0, 0], [0, 1.4, 1.1], [0, -1.4, 1.1]], "sto-3g", "mrsf")
    lowest = Reference(job)
    start = np.array(lowest.mean_field.make_rdm1(lowest.orbitals, np.array([2, 2, 2, 1, 2, 1, 0])))
    higher = Reference(job, start)
    assert higher.energy > lowest.energy + 0.01
    assert_allclose(higher.density, start, atol=0.3, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"orbitals": "natural"}, "orbitals must be"),
        ({"orbitals": "fractional"}, "are for 'hh-tda'"),
        ({"nstates": 4}, "holds 3"),
        ({"xc": "pbe", "grid_level": 0}, "no exact exchange"),
        ({**FRACTIONAL, "charge": -2}, "need 3 orbitals"),
    ],
)
def test_meaningless_jobs_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        oracle.energies(replace(oracle.Job(*HYDROGEN, "sto-3g", "mrsf"), **change))
