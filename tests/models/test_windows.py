"""CASCI's default window, and the warnings about a window."""

import copy
import pickle
import re
import warnings

import pytest
import torch
from ase.build import molecule as named_atoms
from helpers import AMMONIA, HYDROGEN, assert_close, direction, molecule

import torchqc
from bench import geometries
from torchqc.models import casci

QUICK = {"grid_level": 0, "conv_tol": 1e-5, "eri": torchqc.DensityFit()}


def named(name, basis="6-31g"):
    return torchqc.Molecule.from_ase(named_atoms(name), basis)


def quietly(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return model()


@pytest.mark.parametrize(("spin", "nstates"), [("singlet", 2), ("singlet", 4), ("triplet", 3)])
def test_the_default_window_has_the_states_of_a_much_larger_one(spin, nstates):
    mol = named("H2CO")
    small = quietly(torchqc.CASCI(mol, nstates=nstates, spin=spin, **QUICK))
    large = torchqc.CASCI(mol, nstates=nstates, spin=spin, active=(10, 8), **QUICK)()
    found, expected = ({state[0].label for state in states.configurations()} for states in (small, large))
    assert found == expected


def test_the_window_reaches_a_pi_star_above_diffuse_orbitals():
    mol = named("C2H4", "6-31++g")
    model = torchqc.CASCI(mol, nstates=1, spin="triplet", **QUICK)
    (leading,) = model().configurations(1)[0]
    assert leading.particles[0] > mol.nelectron // 2  # the LUMO is a Rydberg orbital
    assert model.active.orbitals > 2


@pytest.mark.parametrize("name", ["N2", "C2H2", "CH4", "HF"])
def test_the_default_window_splits_no_degenerate_level(name):
    model = torchqc.CASCI(named(name), "hf", nstates=1, **QUICK)
    levels = quietly(model)._calculation.converged.fock[0].diagonal()
    window = model.active.orbitals_in(model.mol)
    assert levels.diff()[[window.start - 1, window.stop - 1]].min() > 0.01


@pytest.mark.parametrize(
    ("atoms", "multiplicity", "expected"),
    [(HYDROGEN, 1, (2, 2)), ((["He"], [[0, 0, 0]]), 1, (2, 1)), ((["H"], [[0, 0, 0]]), 2, (1, 1))],
)
def test_the_smallest_molecules_have_a_window(atoms, multiplicity, expected):
    model = torchqc.CASCI(molecule(atoms, multiplicity=multiplicity), "hf", nstates=1)
    assert model.active == expected
    assert model().gradients().isfinite().all()


def test_the_window_is_chosen_once_and_kept_by_every_copy(monkeypatch):
    choices = []
    choose = casci.choose_window
    monkeypatch.setattr(casci, "choose_window", lambda *given: choices.append(choose(*given)) or choices[-1])
    model = torchqc.CASCI(molecule(AMMONIA), "hf", nstates=2)
    assert not choices
    copies = [copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    states = model(1.3 * model.mol.positions)
    assert len(choices) == 1
    assert [other.active for other in copies] == 3 * choices
    assert f"{model.active.electrons} electrons in {model.active.orbitals} active" in str(states)
    model.active = None
    model.nstates = 12
    assert model.active.orbitals > choices[0].orbitals


def test_a_run_stores_its_window_and_refuses_another(tmp_path):
    model = torchqc.CASCI(molecule(AMMONIA), "hf", nstates=2)
    start = model.mol.positions, 1e-3 * direction(model.mol)
    options = {"duration_fs": 1, "step_fs": 0.125, "initial": start, "workers": 0, "progress": False}
    ensemble = torchqc.dynamics(model, tmp_path, **options)
    assert ensemble.settings["active"] == str(tuple(model.active))
    assert_close(ensemble.total_energies[0], ensemble.total_energies[0, :1].expand(9), 3e-4)
    with pytest.raises(torchqc.InputError, match=r"active=.* not '\(8, 7\)'"):
        torchqc.dynamics(torchqc.CASCI(model.mol, "hf", nstates=2, active=(8, 7)), tmp_path, **options)


def test_a_chosen_window_serves_no_other_molecule():
    model = torchqc.CASCI(molecule(AMMONIA), "hf")
    window = model.active
    model.mol = molecule()
    with pytest.raises(torchqc.InputError, match="was chosen for another molecule"):
        model()
    model.active = None
    assert model.active != window


def test_appended_frames_take_the_sets_window(tmp_path):
    first, second = (torchqc.CASCI(molecule(), "hf", nstates=2, active=active) for active in ((8, 6), None))
    options = {"workers": 0, "progress": False}
    torchqc.label(first, [first.mol.positions], tmp_path / "set.extxyz", **options)
    torchqc.label(second, [1.05 * first.mol.positions], tmp_path / "set.extxyz", append=True, **options)
    assert second.active == (8, 6) != torchqc.CASCI(molecule(), "hf", nstates=2).active
    assert len(torchqc.TrainingSet(tmp_path / "set.extxyz")) == 2


def test_a_state_outside_the_window_is_reported_at_a_cold_start_only():
    model = torchqc.CASCI(named("H2CO"), active=(2, 2), **QUICK)
    with pytest.warns(torchqc.TorchQCWarning, match="lacks a state near 9 eV.* from HOMO-[12] to LUMO"):
        states = model()
    quietly(lambda: model(previous=states))


def test_an_edge_that_spoils_a_frequency_is_reported():
    mol = torchqc.Molecule.from_ase(geometries.formamide(), "6-31g*")
    with pytest.warns(torchqc.TorchQCWarning, match="an edge of the window parts HOMO-3 from HOMO-2"):
        torchqc.CASCI(mol, active=(6, 5), **QUICK)()
    quietly(torchqc.CASCI(mol, **QUICK))


@pytest.mark.filterwarnings("ignore:an edge of the window parts", "ignore:the window lacks")
def test_a_window_that_splits_a_level_is_reported():
    with pytest.warns(torchqc.TorchQCWarning, match="cuts through a degenerate level"):
        states = torchqc.CASCI(named("HF"), "hf", active=(2, 2), nstates=1)()
    assert torch.isfinite(states.energies).all()


@pytest.mark.parametrize(
    ("atoms", "active"), [(geometries.formamide(), (6, 5)), (geometries.formaldehyde(), (2, 2))]
)
def test_the_window_that_a_warning_suggests_raises_none(atoms, active):
    mol = torchqc.Molecule.from_ase(atoms, "6-31g*")
    with pytest.warns(torchqc.TorchQCWarning) as caught:
        torchqc.CASCI(mol, active=active, **QUICK)()
    suggested = re.search(r"as \((\d+), (\d+)\) does here", str(caught[0].message))
    wider = int(suggested[1]), int(suggested[2])
    assert wider[1] > active[1]
    quietly(torchqc.CASCI(mol, active=wider, **QUICK))


def test_a_scan_names_the_first_point_at_which_the_window_warns():
    model = torchqc.CASCI(named("H2CO"), active=(2, 2), **QUICK)
    with pytest.warns(torchqc.TorchQCWarning, match=r"lacks a state.* \(first at 2.3\)$") as caught:
        torchqc.scan(model, (0, 1), [2.3, 2.301])
    assert sum("lacks a state" in str(warning.message) for warning in caught) == 1
