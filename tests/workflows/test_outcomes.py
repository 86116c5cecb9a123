"""What an ensemble became, what an experiment sees of it, and where its trajectories go wrong."""

import json
from dataclasses import replace

import ase.io
import numpy as np
import pytest
import torch
from ase.build import molecule as built
from hamiltonians import DALTON, FS, HARTREE, HERE, two_states
from helpers import assert_close
from scipy.special import ndtr

import torchqc
from torchqc.cli import main
from torchqc.workflows.dynamics.fragments import formula, outcome, skeleton

BOHR = 0.529177210903
# In ångström, at rest on S1, along which the O–O bond breaks.
PEROXIDE = "OOHH", [[0, 0.734, -0.053], [0, -0.734, -0.053], [0.839, 0.881, 0.422], [-0.839, -0.881, 0.422]]


def free_flight(atoms, velocities, folder, duration_fs, step_fs=1.0):
    """Trajectories without forces, whose `velocities` are in Å/fs."""
    mol = torchqc.Molecule.from_ase(atoms, "sto-3g")
    flat = torchqc.Potential(lambda positions: (0 * positions.sum() + torch.arange(2) / 10).diag(), mol)
    velocities = np.array(velocities, float) * FS / BOHR
    initial = np.broadcast_to(mol.positions.numpy(), velocities.shape), velocities
    return torchqc.dynamics(flat, folder, duration_fs=duration_fs, step_fs=step_fs, initial=initial, **HERE)


def moving(natom, atom, velocity):
    velocities = np.zeros((natom, 3))
    velocities[atom] = velocity
    return velocities


def test_channels_have_their_yields_times_and_energies(tmp_path):
    atoms = ase.Atoms("HOF", [[-0.97, 0, 0], [0, 0, 0], [0, 1.43, 0]])
    drift = np.array([0.0, 0.0, 0.01])
    starts = [moving(3, 2, [0, 0.02, 0]) + drift, moving(3, 2, [0, 0.04, 0]), moving(3, 0, [-0.1, 0, 0])]
    ensemble = free_flight(atoms, [*starts, np.zeros((3, 3))], tmp_path / "run", 40)
    assert_close(ensemble.velocities[1, -1], starts[1] * FS / BOHR, 1e-9)
    channels = ensemble.products().channels
    assert {name: channel.share for name, channel in channels.items()} == {
        "F + HO": 0.5,
        "FO + H": 0.25,
        "FHO": 0.25,
    }
    assert list(ensemble.products(time_fs=2).channels) == ["FHO"]
    parted = channels["F + HO"]
    assert parted.trajectories == [0, 1] and parted.limits == pytest.approx((0.150, 0.850), abs=1e-3)
    # The bond breaks at 1.6 times the sum of the covalent radii, 0.66 and 0.57 Å.
    assert parted.times_fs == [np.ceil((1.6 * 1.23 - 1.43) / speed) for speed in (0.02, 0.04)]
    reduced_mass = DALTON / (1 / 18.998403 + 1 / 17.002740)
    expected = [HARTREE * reduced_mass / 2 * (speed * FS / BOHR) ** 2 for speed in (0.02, 0.04)]
    assert parted.kinetic_energies_ev == pytest.approx(expected, rel=1e-4)
    assert np.isnan([channels["FHO"].times_fs, channels["FHO"].kinetic_energies_ev]).all()
    assert torchqc.plot.products(ensemble).axes[0].get_legend_handles_labels()[1] == ["F + HO", "FO + H"]


def test_an_isomer_is_told_from_the_molecule_with_its_atoms_renumbered(tmp_path):
    atoms = ase.Atoms("CNH", [[0, 0, 0], [0, 0, 1.17], [0.9, 0, -0.6]])
    ensemble = free_flight(atoms, [moving(3, 2, [0, 0, 0.11])], tmp_path / "isomer", 20)
    assert list(ensemble.products().channels) == ["CHN as NH-C"]
    atoms.symbols[1] = "C"
    atoms.info["charge"] = 1
    ensemble = free_flight(atoms, [moving(3, 2, [0, 0, 0.11])], tmp_path / "same", 20)
    assert list(ensemble.products().channels) == ["C2H"]


def test_a_bond_that_swings_out_and_returns_has_not_broken():
    def last_bonds(lengths):
        positions = np.array([[[0, 0, 0], [0, 0, length / BOHR]] for length in lengths])
        return outcome(["O", "H"], positions).last.number_of_edges()

    assert [last_bonds(lengths) for lengths in ([1, 1.5], [1, 1.6, 1.5], [1, 1.6, 1.1])] == [1, 0, 1]
    hot_hydrogen = np.array([[[0, 0, 0], [0, 0, length / BOHR]] for length in (0.9, 0.6, 1.2)])
    assert outcome(["H", "H"], hot_hydrogen).last.number_of_edges() == 1
    squeezed = np.array([[[0, 0, 0], [0, 0.5, 0.85], [0, -0.5, 0.85]]]) / BOHR
    assert skeleton(outcome(["O", "H", "H"], squeezed).last) == "OH2"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("CH3COCH3", ("C3H6O", "CH3-C(O)-CH3")),
        ("C3H6_D3h", ("C3H6", "CH2[1]-CH2-CH2[1]")),
        ("H2", ("H2", "H-H")),
        ("NH3", ("H3N", "NH3")),
    ],
)
def test_a_fragment_has_a_formula_and_a_skeleton(name, expected):
    atoms = built(name)
    graph = outcome(atoms.get_chemical_symbols(), atoms.positions[None] / BOHR).last
    assert (formula(graph), skeleton(graph)) == expected


@pytest.mark.filterwarnings("ignore:.*(off a single|too few|extrapolation|doubtful)")
def test_a_lifetime_says_when_the_states_only_become_degenerate(tmp_path):
    def dissociating(positions):
        length = torch.pdist(positions)[0]
        wall = 0.1 * (2 - length).exp()
        return two_states(wall, -wall, 2e-4 + 0 * length)

    mol = torchqc.Molecule(["H", "F"], [[0, 0, 0], [0, 0, 1.9]], basis="sto-3g")
    start = np.tile(mol.positions.numpy(), (12, 1, 1)), np.zeros((12, 2, 3))
    model = torchqc.Potential(dissociating, mol)
    ensemble = torchqc.dynamics(model, tmp_path / "run", duration_fs=20, step_fs=0.5, initial=start, **HERE)
    with pytest.warns(torchqc.TorchQCWarning, match="only become degenerate"):
        assert ensemble.lifetime().degenerate == 1
    loaded = torchqc.Ensemble.load(tmp_path / "run")
    (tmp_path / "run/trajectory-0003.extxyz").unlink()
    assert loaded.lifetime().degenerate == 0, "without geometries it cannot tell, but still fits"


def test_a_diatomics_diffraction_has_its_closed_form(tmp_path):
    """For two like atoms, I = 2 f² (1 + sin(s r)/(s r)), whatever f is."""
    ensemble = free_flight(
        ase.Atoms("N2", [[0, 0, 0], [0, 0, 1.1]]), [moving(2, 1, [0, 0, 0.05])], tmp_path / "a", 30
    )
    sharp = ensemble.diffraction(s_max=20)
    lengths = 1.1 + 0.05 * sharp.times_fs
    waves = torch.sinc(lengths[:, None] * sharp.s / np.pi)
    assert_close(sharp.signal, 100 * (waves - waves[0]) / (1 + waves[0]), 1e-5)
    assert_close(sharp.modified_intensity, sharp.s * waves, 1e-6)
    assert_close(sharp.distances[sharp.pair_distribution.argmax(1)], lengths, 0.025)
    assert sharp.distances[sharp.pair_change[-1].argmin()] == pytest.approx(1.1, abs=0.025)
    assert len(torchqc.plot.diffraction(sharp).axes) == 4


def test_unlike_atoms_scatter_by_their_tabulated_amplitudes(tmp_path):
    """At s = 0, the International Tables give 0.529 Å for hydrogen and 1.801 Å for fluorine."""
    ensemble = free_flight(
        ase.Atoms("HF", [[0, 0, 0], [0, 0, 0.92]]), [np.zeros((2, 3))], tmp_path / "run", 1
    )
    result = ensemble.diffraction()
    expected = 2 * 0.529 * 1.801 / (0.529**2 + 1.801**2)
    assert result.modified_intensity[0, 1] / result.s[1] == pytest.approx(expected, rel=5e-3)


def test_a_pulse_turns_a_step_into_an_error_function(tmp_path):
    ensemble = free_flight(
        ase.Atoms("N2", [[0, 0, 0], [0, 0, 1.1]]), [moving(2, 1, [0, 0, 1e4])], tmp_path / "a", 40
    )
    blurred = ensemble.diffraction(pulse_fs=20)
    final = ensemble.diffraction().signal[-1, 40]
    assert blurred.times_fs[0] == -30
    assert_close(blurred.signal[:, 40] / final, ndtr((blurred.times_fs - 0.5) * 2.3548 / 20), 1e-3)
    with pytest.raises(torchqc.InputError, match="pulse_fs"):
        ensemble.diffraction(-1)


def test_a_trajectory_is_cut_at_its_first_fault(tmp_path):
    whole = free_flight(built("HF"), np.zeros((4, 2, 3)), tmp_path / "run", 9)
    totals = whole.total_energies.clone()
    totals[0, 6:] += 0.02
    events = whole._events.copy()
    events[1, 2, 0] = 0.05
    events[2, [2, 7], 0] = 0.05
    excesses = whole._excesses.copy()
    excesses[3, [4, 8]] = 0, 0.05
    faulty = replace(whole, total_energies=totals, _events=events, _excesses=excesses)
    assert list(faulty.health.doubts) == [0, 2, 3], "a single wide hop is no fault"
    cut = faulty.until_faults()
    assert (cut.active >= 0).sum(1).tolist() == [6, 10, 7, 5]
    assert cut.positions[0, 5].isfinite().all() and cut.positions[0, 6].isnan().all()
    assert "cut because a cold start" in cut.failures[3] and cut.products().not_counted == 3
    assert (faulty.active >= 0).all(), "the whole ensemble stays as it is"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchqc.TorchQCWarning")
def test_a_reference_that_is_no_longer_the_lowest_is_marked(tmp_path):
    mol = torchqc.Molecule(list(PEROXIDE[0]), PEROXIDE[1], "angstrom", basis="6-31g*")
    options = {
        "duration_fs": 25,
        "step_fs": 0.5,
        "initial": (mol.positions.numpy(), np.zeros((4, 3))),
        **HERE,
    }
    mrsf = torchqc.dynamics(torchqc.MRSF(mol, nstates=4, grid_level=1), tmp_path / "mrsf", **options)
    assert any("a cold start finds" in doubt for doubt in mrsf.health.doubts[0])
    casci = torchqc.dynamics(torchqc.CASCI(mol, nstates=4, grid_level=1), tmp_path / "casci", **options)
    assert not casci.health.doubts and list(casci.products().channels) == ["HO + HO"]
    assert HARTREE * (casci.energies[0, -1, 3] - casci.energies[0, -1, 0]) < 0.1


@pytest.mark.filterwarnings("ignore::torchqc.TorchQCWarning")
def test_the_commands_record_kinds_and_analyse_everything(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    built("H2CO").write("in.xyz")
    command = [
        "dynamics",
        "in.xyz",
        "--method",
        "tda",
        "--xc",
        "hf",
        "--basis",
        "sto-3g",
        "--initial",
        "given",
    ]
    command += ["--duration-fs", "0.5", "--workers", "0", "--out", "run"]
    assert main([*command, "--kinds", "--triplets", "2", "--state", "T2"]) == 0
    assert "triplet pi-pi*" in capsys.readouterr().out
    assert ase.io.read("run/trajectory-0000.extxyz").info["kind"] == "triplet pi-pi*"
    assert abs(torchqc.Ensemble.load("run")._excesses[0, -1]) < 1e-8, "the last frame is checked"
    assert main([*command, "--triplets", "2", "--state", "T2"]) == 2
    capsys.readouterr()
    assert (
        main(["analyze", "run", "--until-faults", "--diffraction", "2", "--plot", "all.png", "--json"]) == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert report["kind_populations"] == {"triplet ππ*": [1, 1, 1]}
    assert report["products"][0]["name"] == "CH2O" and report["diffraction"]["times_fs"][0] == -3


def test_kinds_are_refused_where_there_are_none(tmp_path):
    ensemble = free_flight(built("HF"), np.zeros((1, 2, 3)), tmp_path / "run", 1)
    with pytest.raises(torchqc.UnsupportedError, match="kinds=True"):
        ensemble.kind_populations()


@pytest.mark.parametrize(("angle", "expected"), [(90, "CH2[1]-N-N[1]"), (110, "CH2-N-N")])
def test_a_ring_of_three_opens_by_its_angle(angle, expected):
    def diazirine(degrees):
        nitrogen = 1.22 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
        return [[1.47, 0, 0], [0, 0, 0], nitrogen, [2, -0.3, 0.9], [2, -0.3, -0.9]]

    positions = np.array([diazirine(65), diazirine(angle)]) / BOHR
    assert skeleton(outcome(list("CNNHH"), positions).last) == expected


def test_products_count_the_molecules_that_may_yet_react(tmp_path):
    atoms = ase.Atoms("HF", [[0, 0, 0], [0, 0, 0.92]])
    starts = [moving(2, 0, [0, 0, -0.1]), np.zeros((2, 3)), np.zeros((2, 3))]
    ensemble = free_flight(atoms, starts, tmp_path / "run", 10)
    assert ensemble.products().still_excited == 2
    assert "2 still excited" in str(ensemble.products())
    assert "+-" not in str(ensemble.products()), "one trajectory has no spread"
    assert replace(ensemble, active=0 * ensemble.active).products().still_excited == 0
