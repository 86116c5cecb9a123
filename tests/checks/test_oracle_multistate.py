"""The oracle's multi-state double hybrid and its overlaps, against their definitions and a separate code."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
from oracle import determinants
from oracle.doubles.multistate import mix
from oracle.states import orbital_overlap, solve

BOHR = np.array([[0.02, 0.06, 0.01], [-0.04, 1.32, 1.01], [-0.06, -1.56, 1.06]])
DIRECTION = np.array([[0.23, 0.0, 0.06], [0.04, -0.15, 0.17], [-0.73, 0.55, -0.23]])
WATER = oracle.Job(("O", "H", "H"), BOHR, "sto-3g", "double-hybrid", nstates=4, multistate=True)
SCALES = {"c_os": 1.1, "c_ss": 0.4, "u_scales": (1.3, 0.2), "t_scales": (0.6, 0.9)}

both_spins = pytest.mark.parametrize("spin", ["singlet", "triplet"])


@pytest.mark.parametrize(("spin", "nstates"), [("singlet", 1), ("singlet", 2), ("triplet", 1)])
def test_unmixed_states_have_the_single_state_energies(spin, nstates):
    job = replace(WATER, spin=spin, nstates=nstates, frozen_core=1, **SCALES)
    assert_allclose(oracle.energies(job), oracle.energies(replace(job, multistate=False)), atol=1e-11, rtol=0)


@both_spins
@pytest.mark.parametrize("multistate", [False, True])
def test_overlap_with_the_same_geometry_is_the_identity(spin, multistate):
    job = replace(WATER, spin=spin, multistate=multistate, frozen_core=1, **SCALES)
    assert_allclose(oracle.overlap(job, BOHR), np.eye(4), atol=1e-9, rtol=0)


@both_spins
def test_couplings_are_the_antisymmetric_derivative_of_the_overlap(spin):
    job = replace(WATER, spin=spin, frozen_core=1, **SCALES)
    for etf, coupling in oracle.along(job, DIRECTION).couplings.items():
        assert abs(coupling).max() > 1e-2
        assert_allclose(coupling, -coupling.T, atol=2e-8, rtol=0)
        forward, backward = (oracle.overlap(job, BOHR + x * DIRECTION, etf) for x in (1e-4, -1e-4))
        assert_allclose((forward - backward) / 2e-4, coupling, atol=1e-6, rtol=0)


def literal_parts(states, root):
    """A TDA root's singles, its doubles times their scales, and its doubles times the scales' roots."""
    tda = states.tda
    job, o = tda.job, 2 * tda.reference.nocc
    R = np.kron(tda.amplitudes[root], np.diag([1, job.parity])) / np.sqrt(2)
    operators = [[(x, (o + a,), (i,)) for (i, a), x in np.ndenumerate(R)]]
    for power in (1, 0.5):
        operators.append(
            [
                (x * job.u_scales[i % 2 == j % 2] ** power, (o + a, o + b), (j, i))
                for (i, j, a, b), x in np.ndenumerate(states.doubles[root])
                if i < j and a < b
            ]
        )
    return [determinants.apply(operator, determinants.closed_shell(o // 2)) for operator in operators]


@both_spins
def test_distant_overlap_is_the_sum_over_determinants(spin):
    job, other = replace(WATER, spin=spin, frozen_core=1, **SCALES), BOHR + 0.4 * DIRECTION
    bra, ket = mix(solve(job)), mix(solve(replace(job, bohr=other)))

    def bracket(left, right):
        s = orbital_overlap(left.tda.reference, right.tda.reference, "none")
        roots = range(1 if spin == "singlet" else 0, 4)
        rows, columns = ({root: literal_parts(side, root) for root in roots} for side in (left, right))
        matrix = oracle.overlap(replace(left.tda.job, multistate=False), right.tda.job.bohr)
        for m, n in product(roots, roots):
            pairs = (0, 0), (0, 1), (1, 0), (2, 2)
            matrix[m, n] = sum(determinants.overlap(rows[m][p], columns[n][q], s) for p, q in pairs)
        return matrix

    def transformation(states):
        values, vectors = np.linalg.eigh(bracket(states, states))
        return vectors / np.sqrt(values) @ vectors.T @ states.rotation

    expected = transformation(bra).T @ bracket(bra, ket) @ transformation(ket)
    assert_allclose(oracle.overlap(job, other), expected, atol=1e-9, rtol=0)
    assert_allclose(oracle.overlap(replace(job, bohr=other), BOHR), expected.T, atol=1e-9, rtol=0)


def test_derivatives_are_smooth_where_tda_roots_cross():
    """The roots have different symmetries in the plane, and the direction leaves it and mixes them."""
    direction = np.array([[0.0, 0.0, 0.2], [0.0, -0.2, 0.1], [0.4, 0.3, -0.2], [-0.4, -0.2, 0.0]])

    def job(shift):
        z = 0.9363652956 + shift
        bohr = [[0, 0, 0], [0, 1.45, z], [0, -1.45, z], [0, 3, -1.5]]
        return replace(WATER, symbols=("O", "H", "H", "He"), bohr=bohr)

    def derivatives(shift):
        result = oracle.along(job(shift), direction)
        return np.vstack([result.gradients, *result.couplings.values()])

    assert np.diff(solve(job(0)).roots)[2] < 1e-8
    # These two have roots 1e-6 hartree apart, in opposite orders.
    assert_allclose(derivatives(0), (derivatives(2e-6) + derivatives(-2e-6)) / 2, atol=1e-7, rtol=0)
    assert_allclose(derivatives(0), (derivatives(5e-5) + derivatives(-5e-5)) / 2, atol=2e-5, rtol=0)


def test_each_pair_of_scales_weights_its_own_term():
    def energies(c=(0, 0), u=(0, 0), t=(0, 0)):
        return oracle.energies(replace(WATER, multistate=False, c_os=c[0], c_ss=c[1], u_scales=u, t_scales=t))

    scales, tda = (1.2, 0.3), energies()
    ground, u, t = (energies(**{part: scales}) - tda for part in "cut")
    assert_allclose(tda + ground + u + t, energies(scales, None, None), atol=1e-10, rtol=0)
    assert_allclose(ground, ground[0], atol=1e-10, rtol=0)
    assert_allclose([u[0], t[0]], 0, atol=1e-10)
    assert u[1:].max() < -1e-3 < 1e-3 < t[1:].min()


def test_single_state_couplings_take_the_scales_of_u():
    job = replace(WATER, multistate=False, **SCALES)
    expected = oracle.along(replace(WATER, multistate=False, c_os=1.3, c_ss=0.2), DIRECTION)
    assert_allclose(oracle.along(job, DIRECTION).couplings["none"], expected.couplings["none"], atol=1e-8)


def test_a_range_separated_reference_takes_explicit_scales():
    job = replace(WATER, xc="RSH(0.3,1.0,-0.47) + 0.47*ITYH, 0.73*LYP", grid_level=0, c_os=0.0, c_ss=0.0)
    tda = oracle.energies(replace(job, method="tda", multistate=False))
    assert_allclose(oracle.energies(job), tda, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("change", "etf", "message"),
    [
        ({"method": "tda"}, "none", "multistate is for"),
        ({"t_scales": (1.0,)}, "none", "must be a pair"),
        ({"u_scales": (1.0, -0.1)}, "none", "not negative"),
        ({"xc": "pbe0", "grid_level": 0, "c_os": 0.3}, "none", "needs c_os and c_ss"),
        ({}, "population", "etf must be"),
    ],
)
def test_meaningless_overlaps_are_refused(change, etf, message):
    with pytest.raises(ValueError, match=message):
        oracle.overlap(replace(WATER, **change), BOHR, etf)
