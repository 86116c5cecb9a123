"""Scans, figures and tables."""

import json
import sys

import ase.io
import numpy as np
import pytest
import torch
from ase.build import molecule as built
from helpers import ROOT, assert_close, direction, molecule, tight_model

import torchqc
from torchqc.cli import main
from torchqc.workflows.geometry.coordinates import with_coordinate

BOHR = 0.529177210903
FLAGS = ["--xc", "hf", "--basis", "sto-3g", "--quiet"]


@pytest.mark.parametrize(
    ("name", "atoms", "value", "moving"),
    [
        ("C2H6", (0, 1), 3.5, [1, 5, 6, 7]),
        ("C2H6", (2, 0, 1), 95.0, [1, 5, 6, 7]),
        ("C2H6", (2, 0, 1, 5), 20.0, [5, 6, 7]),
        ("C2H6", (2, 0, 1, 5), 290.0, [5, 6, 7]),
        ("CO2", (1, 0, 2), 150.0, [2]),
        ("C6H6", (0, 1), 2.9, [1, 7]),
    ],
)
def test_a_coordinate_is_set_by_moving_one_side(name, atoms, value, moving):
    given = built(name)
    moved = given.copy()
    moved.positions = BOHR * with_coordinate(
        given.get_chemical_symbols(), given.positions / BOHR, atoms, value
    )
    measure = {2: lambda *pair: moved.get_distance(*pair) / BOHR, 3: moved.get_angle, 4: moved.get_dihedral}
    assert_close(measure[len(atoms)](*atoms), value, 1e-9)
    assert np.flatnonzero(abs(moved.positions - given.positions).max(1) > 1e-9).tolist() == moving
    np.testing.assert_allclose(
        moved[moving].get_all_distances(), given[moving].get_all_distances(), atol=1e-9
    )


def test_a_scan_has_the_models_results_and_keeps_signs_while_the_molecule_travels(water):
    model = tight_model("hh-tda", water)
    frames = [water.positions + 0.03 * n * direction(water) + 5 * n for n in range(5)]
    found = torchqc.scan(model, frames=frames, couplings=True, etf="overlap")
    last = model(frames[-1])
    assert_close(found.energies[-1], last.energies, 1e-9)
    assert_close(found.couplings[-1].abs(), last.couplings("overlap").abs(), 1e-6)
    assert ((found.couplings[1:] * found.couplings[:-1]).sum((3, 4))[:, [0, 0, 1], [1, 2, 2]] > 0).all()


def test_a_scan_does_not_cling_to_an_scf_solution():
    model = torchqc.KS(torchqc.Molecule.from_ase(built("C2H4"), "sto-3g"), "hf")
    with pytest.warns(torchqc.TorchQCWarning, match="the reference jumps on the way to 100:"):
        found = torchqc.scan(model, (2, 0, 1, 4), range(0, 181, 20))
    assert_close(found.energies, found.energies.flip(0), 1e-5)
    for atoms, values in ((0, 1), 1.0), (0, [1.0]), ((0, 1), ["a"]):
        with pytest.raises(torchqc.InputError, match="lists of finite numbers"):
            torchqc.scan(model, atoms, values)


def test_a_point_that_fails_is_named_and_the_rest_are_kept(tmp_path, capsys):
    command = [
        "scan",
        str(ROOT / "examples/ammonia.xyz"),
        *FLAGS,
        "--bond",
        "1",
        "2",
        "--range",
        "1.01",
        "0.01",
        "2",
    ]
    assert main([*command, "--out", str(tmp_path / "scan.json"), "--plot", str(tmp_path / "scan.png")]) == 0
    output, report = capsys.readouterr(), json.loads((tmp_path / "scan.json").read_text())
    assert (
        "the point at 0.01 failed: atoms 1 and 2 coincide" in output.err and "N1-H2 (angstrom)" in output.out
    )
    assert (
        report["energies"][1] == [None] * 3
        and report["energies"][0][0] < -55
        and list(report["failures"]) == ["1"]
    )
    assert_close(np.linalg.norm(np.subtract(*report["positions"][0][:2])), 1.01 / BOHR, 1e-9)
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_scans_every_frame_of_a_file(tmp_path, capsys):
    ase.io.write(tmp_path / "frames.xyz", [ase.Atoms("H2", [[0, 0, 0], [0, 0, z]]) for z in (0.6, 0.7, 0.8)])
    assert main(["scan", str(tmp_path / "frames.xyz"), *FLAGS, "--couplings", "--json"]) == 0
    assert np.shape(json.loads(capsys.readouterr().out)["couplings"]) == (3, 3, 3, 2, 3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--bond", "1", "2"], "--range goes with"),
        (["--bond", "0", "1", "--range", "1", "2", "3"], "from 1 to 4"),
        (["--angle", "1", "2", "1", "--range", "1", "2", "3"], "different atoms"),
        (["--bond", "1", "2", "--range", "1", "2", "0.1"], "whole number"),
        (["--bond", "1", "2", "--range", "-1", "2", "2"], "must be positive"),
        (["--plot", "scan.txt"], "--plot must end in"),
    ],
)
def test_a_bad_scan_is_refused(capsys, flags, cause):
    assert main(["scan", str(ROOT / "examples/ammonia.xyz"), *FLAGS, *flags]) == 2
    assert cause in capsys.readouterr().err


def test_a_spectrum_and_arrows_show_the_numbers_that_they_are_given(solved):
    model, states = solved("tda")
    (axes,) = torchqc.plot.spectrum(states).axes
    expected = torch.stack(
        [27.211386 * (states.energies - states.energies[0]), states.oscillator_strengths()]
    )
    assert_close(axes.lines[0].get_xydata(), expected.T[1:], 1e-6)
    figure = torchqc.plot.arrows(
        model.mol, 0.1 * (model.mol.positions - model.mol.positions.mean(0)), title="$x_"
    )
    quiver = figure.axes[0].collections[0]
    assert_close(np.corrcoef(np.r_[quiver.X, quiver.Y], np.r_[quiver.U, quiver.V])[0, 1], 1.0, 1e-12)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_run_draws_each_vector_and_gives_frequencies(tmp_path, capsys):
    command = ["run", str(ROOT / "examples/ammonia.xyz"), *FLAGS, "--states", "1", "--pairs", "0,1"]
    assert main([*command, "--frequencies", "0", "--plot", str(tmp_path / "run.svg")]) == 0
    assert len(capsys.readouterr().out.split("frequencies of S0 (1/cm)")[1].split()) == 6
    assert all(
        title in (tmp_path / "run.svg").read_text() for title in ("gradient of S1", "coupling", "oscillator")
    )


def test_tables_in_a_notebook_keep_text_as_text(tmp_path):
    (tmp_path / "<b>.nw").write_text("H S\n 1.0 1.0\nH S\n 0.2 1.0\n")
    model = torchqc.TDA(molecule((("H", "H"), [[0, 0, 0], [0, 0, 1.4]]), str(tmp_path / "<b>.nw")), "hf")
    table = (states := model())._repr_html_()
    assert "<b>" not in table and "&lt;b&gt;" in table and f"<td>{states.energies[2]:.8f}</td>" in table
    assert torchqc.scan(model, (0, 1), [1.3, 1.4])._repr_html_().count("<tr>") == 3


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("geometric", "optimize", lambda model, _: torchqc.optimize(model)),
        ("filelock", "dynamics", lambda model, folder: torchqc.dynamics(model, folder, duration_fs=1)),
    ],
)
def test_a_missing_extra_is_named(solved, monkeypatch, tmp_path, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(torchqc.UnsupportedError, match=rf"pip install '\.\[{extra}\]'"):
        call(solved("tda")[0], tmp_path)


@pytest.mark.parametrize("angle", [0, 181, -5])
def test_an_angle_outside_its_range_is_refused(solved, angle):
    with pytest.raises(torchqc.InputError, match="at most 180 degrees"):
        torchqc.scan(solved("tda")[0], (1, 0, 2), [100, angle])


def test_a_scan_that_is_stopped_keeps_its_points(tmp_path, capsys, monkeypatch):
    module, out, seen = sys.modules["torchqc.workflows.geometry.scan"], tmp_path / "scan.json", []

    def stopping(*arguments, solve=module._states_on_lowest_reference):
        if out.exists():
            seen.append(json.loads(out.read_text()))  # what a kill now would leave
        if len(seen) == 2:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(module, "_states_on_lowest_reference", stopping)
    flags = ["--bond", "1", "2", "--range", "1", "1.4", "5", "--out", str(out)]
    assert main(["scan", str(ROOT / "examples/ammonia.xyz"), *FLAGS, *flags]) == 130
    assert [(len(own["energies"]), own["complete"]) for own in seen] == [(1, False), (2, False)]
    assert "3 points are left" in capsys.readouterr().out


def test_one_frame_of_a_file_is_a_molecule(tmp_path, capsys):
    path = tmp_path / "frames.xyz"
    path.write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {length}\n" for length in (0.7, 0.75, 0.8)))
    lengths = [float(torchqc.Molecule.from_file(path, "sto-3g", frame=n).positions[1, 2]) for n in (1, -1)]
    assert lengths == pytest.approx([0.75 / 0.52917721, 0.8 / 0.52917721])
    flags = [str(path), "--method", "ks", "--xc", "hf", "--basis", "sto-3g", "--quiet"]
    assert main(["run", *flags, "--frame", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["positions"][1][2] == pytest.approx(lengths[0])
    for command, cause in (
        (["run"], "give frame (--frame)"),
        (["run", "--frame=0"], "counts from 1"),
        (["run", "--frame=4"], "no such frame: it holds 3"),
        (["path", "--frame=2", "--end", str(path)], "holds 3 geometries, and --end takes one"),
        (["scan", "--frame=1"], "all of the file's geometries"),
    ):
        assert main([*command, *flags]) != 0
        assert cause in capsys.readouterr().err
    assert main(["optimize", *flags[:-1], "--frame", "-1", "--frequencies", "--json"]) == 0
    assert "frequencies of S0" in capsys.readouterr().err
    assert main(["optimize", *flags, "--frame", "-1"]) == 0
    assert "H1 0.712" in capsys.readouterr().out  # the bond of H2 in STO-3G
