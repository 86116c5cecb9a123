"""Transition states, constraints, relaxed scans and reaction paths."""

import json
import signal
import subprocess
import sys

import ase.io
import numpy as np
import pytest
import torch
from hamiltonians import HARTREE, two_states
from helpers import assert_close
from scipy.integrate import solve_ivp

import torchqc
from torchqc.cli import main
from torchqc.workflows.geometry.coordinates import measured

BOHR = 0.529177210903
# In ångström, with the hydrogen between the two atoms that it moves between.
ISOMERISING = "CNH", [[0, 0, 0], [0, 0, 1.15], [1.2, 0, 0.4]]
MIGRATING = "CCHH", [[0, 0, 0], [0, 0, 1.25], [1.2, 0, 0.95], [-0.1, 0, 2.3]]
HEIGHT = 0.01


def hartree_fock(atoms):
    return torchqc.KS(torchqc.Molecule(list(atoms[0]), atoms[1], "angstrom", basis="3-21g"), "hf")


def triatomic(first, second=2.0, third=2.6):
    """A triangle with these sides, in the order of `torch.pdist`."""
    x = (first**2 + second**2 - third**2) / (2 * first)
    return np.array([[0, 0, 0], [first, 0, 0], [x, (second**2 - x**2) ** 0.5, 0]])


def double_well(positions):
    """On both states the first side has wells at 2 and 3 bohr, and the second side follows it."""
    first, second, third = torch.pdist(positions)
    springs = 0.2 * (second - 2 - 0.3 * (first - 2)) ** 2 + 0.1 * (third - 2.6) ** 2
    barrier = 16 * HEIGHT * (first - 2) ** 2 * (first - 3) ** 2
    return two_states(springs + 2 * barrier, 0.2 + springs + barrier, 0 * first)


def downhill_to_a_cone(positions):
    first, second, third = torch.pdist(positions)
    springs = 0.2 * (second - 2) ** 2 + 0.1 * (third - 2.6) ** 2
    return two_states(
        springs + 0.1 * (first - 2) ** 2, springs + 0.1 * (first - 3.6) ** 2, 0.05 * (second - 2)
    )


def potential(function, first):
    return torchqc.Potential(function, torchqc.Molecule(["O", "H", "H"], triatomic(first), basis="sto-3g"))


def sides(positions):
    return torch.pdist(torch.as_tensor(positions))


@pytest.mark.parametrize(("atoms", "published"), [(ISOMERISING, -92.24604), (MIGRATING, -76.29343)])
def test_a_transition_state_has_baker_and_chans_energy(atoms, published):
    """J. Comput. Chem. 17, 888 (1996), reactions 1 and 2."""
    saddle = torchqc.optimize(hartree_fock(atoms), transition=True)
    assert saddle.energy == pytest.approx(published, abs=1e-5)
    assert (saddle.frequencies.wavenumbers < 0).tolist()[:2] == [True, False]
    assert "transition state of S0" in str(saddle)


def test_a_barrier_on_an_excited_state_leads_down_both_sides():
    model = potential(double_well, 2.4)
    saddle = torchqc.optimize(model, "S1", transition=True)
    assert_close(sides(saddle.positions), [2.5, 2.15, 2.6], 2e-3)
    assert saddle.energy == pytest.approx(0.2 + HEIGHT, abs=1e-6)
    path = torchqc.reaction_path(model, saddle, step=0.05, tolerance=2e-5)
    assert path.ends == ("minimum", "minimum") and path.followed.unique().tolist() == [1]
    assert_close(
        sorted(sides(path.positions[end]).tolist() for end in (0, -1)), [[2, 2, 2.6], [3, 2.3, 2.6]], 3e-3
    )
    assert path.values[path.highest] == 0 and (path.values.diff() > 0).all()


def test_a_path_is_that_of_steepest_descent_in_mass_weighted_coordinates():
    model = potential(double_well, 2.35)
    masses = model.mol.masses.numpy()[:, None]

    def flow(_, flat):
        return (-model(torch.tensor(flat).view(3, 3)).gradients([1])[0].numpy() / masses).ravel()

    exact = solve_ivp(flow, (0, 150), triatomic(2.35).ravel(), rtol=1e-7, dense_output=True).sol
    curve = torch.stack([sides(exact(time).reshape(3, 3)) for time in np.geomspace(0.01, 150, 2000)])
    path = torchqc.reaction_path(model, state=1, step=0.03)
    found = torch.stack([sides(positions) for positions in path.positions])
    assert len(found) > 8 and torch.cdist(found, curve).min(1).values.max() < 5e-3


def test_a_path_may_end_at_an_intersection():
    path = torchqc.reaction_path(potential(downhill_to_a_cone, 2.0), state="S1")
    assert path.ends == ("given", "intersection")
    assert sides(path.positions[-1])[0] == pytest.approx(2.8, abs=0.01)
    assert 0 < HARTREE * path.energies[-1].diff() < 0.05


def test_a_path_may_end_in_fragments():
    mol = torchqc.Molecule(["H", "H"], [[0, 0, 0], [0, 0, 1.4]], basis="sto-3g")
    wall = torchqc.Potential(lambda positions: (-torch.pdist(positions)).exp()[None], mol)
    assert torchqc.reaction_path(wall, step=0.5).ends == ("given", "fragments")


def test_a_band_between_two_minima_passes_over_the_barrier():
    model = potential(double_well, 2.1)
    start = torchqc.optimize(model, "S1")
    end = torchqc.optimize(model, "S1", torch.tensor(triatomic(2.9)))
    path = torchqc.reaction_path(model, start, end, points=6, tolerance=2e-4)
    assert path.ends == ("minimum", "minimum") and len(path.values) == 6
    assert path.energies[path.highest, 1] == pytest.approx(0.2 + HEIGHT, abs=1e-5)


def test_a_relaxed_scan_has_the_closed_form():
    values = torch.tensor([2.1, 2.5, 2.8], dtype=torch.float64)
    scan = torchqc.scan(potential(double_well, 2.0), (0, 1), values, relax="S1", tolerance=2e-5)
    assert_close(scan.energies[:, 1], 0.2 + 16 * HEIGHT * (values - 2) ** 2 * (values - 3) ** 2, 1e-6)
    assert_close([sides(point)[1] for point in scan.positions], 2 + 0.3 * (values - 2), 1e-3)
    assert scan.highest == 1


def test_constraints_hold_while_the_other_forces_vanish():
    atoms = "OOHH", [[0, 0, 0], [0, 0, 1.45], [0.95, 0, -0.2], [-0.3, 0.9, 1.65]]
    model = torchqc.KS(torchqc.Molecule(list(atoms[0]), atoms[1], "angstrom", basis="sto-3g"), "hf")
    found = torchqc.optimize(model, constraints={(0, 1): 1.5, (2, 0, 1, 3): 60}, unit="angstrom")
    positions = found.positions.numpy()
    assert measured(positions, (0, 1)) == pytest.approx(1.5 / BOHR, abs=1e-4)
    assert measured(positions, (2, 0, 1, 3)) == pytest.approx(60, abs=0.01)
    gradient = found.states.gradients([0])[0].numpy()
    assert abs(gradient[2] @ (positions[2] - positions[0])) < 1e-3 < 0.02 < abs(gradient[0]).max()
    kept = torchqc.optimize(model, constraints=[(0, 1)])
    assert measured(kept.positions.numpy(), (0, 1)) == pytest.approx(1.45 / BOHR, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda model: torchqc.optimize(model, transition=True, constraints=[(0, 1)]),
            "takes no constraints",
        ),
        (lambda model: torchqc.optimize(model, constraints=[(0, 1), (1, 0)]), "constrained twice"),
        (lambda model: torchqc.optimize(model, constraints={(0, 1, 2): 180}), "at most 175"),
        (lambda model: torchqc.optimize(model, constraints="0,1"), "constraints must be like"),
        (lambda model: torchqc.optimize(model, "S2"), "S2"),
        (lambda model: torchqc.reaction_path(model), "starts at a minimum"),
        (lambda model: torchqc.reaction_path(model, None, triatomic(2.0)), "the same geometry"),
        (lambda model: torchqc.scan(model, frames=[triatomic(2.0)], relax=0), "frames have none"),
        (lambda model: torchqc.scan(model, (0, 1), [2.0], checkpoint="unused"), "for a relaxed scan"),
    ],
)
def test_a_search_that_makes_no_sense_is_refused(call, message):
    with pytest.raises(torchqc.InputError, match=message):
        call(potential(double_well, 2.0))


def test_a_minimum_is_not_passed_off_as_a_transition_state():
    with pytest.raises(torchqc.TorchQCError, match="no frequency is imaginary"):
        torchqc.optimize(potential(double_well, 2.0), transition=True, keep_symmetry=True)


class Counted(torch.nn.Module):
    """It counts its calls, and is interrupted at the call `fatal`."""

    calls = 0
    fatal = None

    def forward(self, positions):
        Counted.calls += 1
        if Counted.calls == Counted.fatal:
            raise KeyboardInterrupt
        return double_well(positions)


SEARCHES = {
    "minimum": lambda model, **keep: torchqc.optimize(model, 1, **keep),
    "saddle": lambda model, **keep: torchqc.optimize(model, 1, transition=True, **keep),
    "scan": lambda model, **keep: torchqc.scan(model, (0, 1), [2.2, 2.6, 2.9], relax=1, **keep),
    "descent": lambda model, **keep: torchqc.reaction_path(model, state=1, **keep),
    "band": lambda model, **keep: torchqc.reaction_path(model, None, triatomic(3.0), 1, points=4, **keep),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_stopped_search_resumes_without_repeating_its_work(name, tmp_path, monkeypatch):
    model = potential(Counted(), 2.35)
    monkeypatch.setattr(Counted, "calls", 0)
    whole = SEARCHES[name](model, checkpoint=tmp_path / "whole")
    needed = Counted.calls
    monkeypatch.setattr(Counted, "fatal", needed + 3 * needed // 4)
    with pytest.raises(KeyboardInterrupt):
        SEARCHES[name](model, checkpoint=tmp_path / "stopped")
    resumed = SEARCHES[name](model, checkpoint=tmp_path / "stopped")
    assert Counted.calls - Counted.fatal < 0.75 * needed
    assert_close(resumed.positions, whole.positions, 1e-9)


def test_a_checkpoint_of_another_search_is_refused(tmp_path):
    model = potential(double_well, 2.2)
    torchqc.optimize(model, 1, checkpoint=tmp_path / "kept")
    with pytest.raises(torchqc.InputError, match="state"):
        torchqc.optimize(model, 0, checkpoint=tmp_path / "kept")


def test_the_commands_go_from_a_killed_scan_to_both_isomers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.Atoms(*ISOMERISING).write("start.xyz")
    method = ["--method", "ks", "--xc", "hf", "--basis", "3-21g"]
    scan = [
        "scan",
        "start.xyz",
        *method,
        "--angle",
        "3",
        "1",
        "2",
        "--range",
        "90",
        "50",
        "3",
        "--relax",
        "S0",
    ]
    scan += ["--checkpoint", "kept", "--geometries", "scan.xyz", "--json"]
    with subprocess.Popen([sys.executable, "-m", "torchqc", *scan], stderr=subprocess.PIPE, text=True) as run:
        assert any("point 1 of 3" in line for line in run.stderr)
        run.kill()
    assert run.returncode == -signal.SIGKILL
    first_step = (tmp_path / "kept/step-1.npz").stat().st_mtime_ns

    def report(*words):
        assert main(list(words)) == 0
        return json.loads(capsys.readouterr().out)

    assert np.argmax(report(*scan)["energies"]) == 1
    assert (tmp_path / "kept/step-1.npz").stat().st_mtime_ns == first_step
    ase.io.read("scan.xyz", 1).write("top.xyz")
    saddle = report("optimize", "top.xyz", *method, "--transition", "--out", "saddle.xyz", "--json")
    assert saddle["energies"][0] == pytest.approx(-92.24604, abs=1e-5) and saddle["wavenumbers"][0] < -1000
    path = report("path", "saddle.xyz", *method, "--step", "0.5", "--plot", "path.png", "--json")
    # HCN and HNC, as in NIST's CCCBDB.
    assert sorted(path["energies"][end][0] for end in (0, -1)) == pytest.approx(
        [-92.35408, -92.33971], abs=3e-5
    )
    fixed = report("optimize", "top.xyz", *method, "--constraints", "1,2=1.25", "3,1,2", "--json")
    assert measured(np.array(fixed["positions"]), (0, 1)) == pytest.approx(1.25 / BOHR, abs=1e-4)


def test_a_scan_starts_from_given_positions():
    start = triatomic(2.0, 2.2, 2.9)
    scan = torchqc.scan(potential(double_well, 2.4), (0, 1), [2.0], positions=start)
    assert_close(sides(scan.positions[0]), [2.0, 2.2, 2.9], 1e-9)
    with pytest.raises(torchqc.InputError, match="takes no positions"):
        torchqc.scan(potential(double_well, 2.4), frames=[start], positions=start)


def test_the_highest_point_beside_a_failed_one_is_in_doubt():
    scan = torchqc.scan(potential(double_well, 2.0), (0, 1), [2.0, 2.2, 2.4], relax="S1")
    scan.energies[2] = torch.nan
    with pytest.warns(torchqc.TorchQCWarning, match="need not be the top"):
        assert scan.highest == 1


def test_a_path_says_where_it_passes_by_an_intersection():
    def avoided(positions):
        first, second, third = torch.pdist(positions)
        springs = 0.2 * (second - 2) ** 2 + 0.1 * (third - 2.6) ** 2 + 0.1 * (first - 3) ** 2
        return two_states(springs + 0.02 * (2.5 - first), springs - 0.02 * (2.5 - first), 0.004 + 0 * first)

    path = torchqc.reaction_path(potential(avoided, 2.0), state="S1", step=0.1, follow=False)
    point = int((torch.stack([sides(positions)[0] for positions in path.positions]) - 2.5).abs().argmin())
    assert path.ends[1] == "minimum"
    assert f"passing 0.22 eV above S0 at {path.values[point]:.4f} (point {point + 1}," in str(path)
