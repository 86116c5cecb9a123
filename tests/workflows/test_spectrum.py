"""Wigner samples, their spectrum, and trajectories that start from it."""

import json
from dataclasses import replace

import ase.io
import numpy as np
import pytest
import torch
from hamiltonians import DALTON, HARTREE, HERE
from helpers import HYDROGEN, WATER, assert_close, molecule

import torchqc
from torchqc.cli import main
from torchqc.results.vibrations import nuclear_masses
from torchqc.workflows.dynamics.initial import StartOptions, source_for
from torchqc.workflows.spectra.hessian import SamplingHessian
from torchqc.workflows.spectra.spectrum import CrossSection
from torchqc.workflows.spectra.wigner import Wigner


def hydrogen(kind=torchqc.TDA, **options):
    return kind(molecule((HYDROGEN[0], [[0, 0, 0], [0, 0, 1.38]]), "6-31g"), "hf", **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    torchqc.spectrum(hydrogen(), path := tmp_path_factory.mktemp("spectrum") / "samples", samples=8, **HERE)
    return path


@pytest.mark.parametrize("temperature", [0.0, 6000.0])
def test_wigner_samples_have_the_oscillators_energy(temperature):
    states, masses = hydrogen(torchqc.KS)(), nuclear_masses(molecule(HYDROGEN), [1, 2])
    frequency = float(states.frequencies(0, [1, 2]).wavenumbers) / 219474.63
    wigner = Wigner(states.hessian(0).numpy(), hydrogen().mol.positions.numpy(), masses, temperature)
    positions, velocities = np.array([wigner.sample(0, index) for index in range(8000)]).swapaxes(0, 1)
    quanta = 0.5 + (temperature and 1 / np.expm1(frequency / (3.166812e-6 * temperature)))
    potential = (
        masses.prod() / masses.sum() * frequency**2 * np.var(positions[:, 1, 2] - positions[:, 0, 2]) / 2
    )
    kinetic = (masses[:, None] * velocities**2).sum((1, 2)).mean() / 2
    assert_close([potential / frequency, kinetic / frequency], [quanta / 2] * 2, 0.02 * quanta)
    assert abs(np.einsum("a,bax->bx", masses, velocities)).max() < 1e-10


def test_the_cross_section_obeys_the_sum_rule_and_has_the_error_of_a_mean(folder):
    found = torchqc.Spectrum.load(folder)
    assert_close(found.energies[5], hydrogen()(found.positions[5]).energies, 1e-9)
    section = found.cross_section(0.3)
    area = torch.trapezoid(section.values, section.energies_ev)
    assert float(area) == pytest.approx(
        1.09761 * float(found.oscillator_strengths.sum(1).mean()), rel=1e-3
    )  # Å² eV
    peak, each = section.values.argmax(), []
    for index in range(8):
        alone = replace(
            found, energies=found.energies[[index]], oscillator_strengths=found.oscillator_strengths[[index]]
        )
        own = alone.cross_section(0.3)
        each.append(np.interp(section.energies_ev[peak], own.energies_ev, own.values))
    assert_close(
        [section.values[peak], section.errors[peak]], [np.mean(each), np.std(each, ddof=1) / 8**0.5], 1e-4
    )


def test_a_spectrum_grows_without_a_second_hessian_and_its_samples_feed_label(folder, tmp_path, monkeypatch):
    torchqc.spectrum(hydrogen(), tmp_path / "grown", samples=3, **HERE)
    monkeypatch.setattr(torchqc.States, "hessian", None)
    grown = torchqc.spectrum(hydrogen(), tmp_path / "grown", samples=8, **HERE)
    for name in "samples.extxyz", "spectrum.csv":
        assert (tmp_path / "grown" / name).read_bytes() == (folder / name).read_bytes()
    started = torchqc.dynamics(
        hydrogen(), tmp_path / "moving", duration_fs=0, hessian=folder, trajectories=2, **HERE
    )
    assert_close(started.positions[:, 0], grown.positions[:2], 1e-7)
    assert torchqc.label(hydrogen(), folder / "samples.extxyz", tmp_path / "set.db", **HERE).finished == 8
    with pytest.raises(torchqc.InputError, match="seed=0, not 1"):
        torchqc.spectrum(hydrogen(), folder, seed=1, **HERE)


def test_a_hessian_comes_from_another_method_in_any_form(tmp_path, capsys):
    ase.Atoms(WATER[0], np.array(WATER[1]) * 0.529177210903).write(start := tmp_path / "water.xyz")
    flags = (
        "--method",
        "ks",
        "--xc",
        "hf",
        "--basis",
        "sto-3g",
        "--frequencies",
        "--json",
        "--tolerance",
        "1e-6",
    )
    assert main(["optimize", str(start), *flags, "--out", str(tmp_path / "minimum.xyz")]) == 0
    (tmp_path / "modes.json").write_text(capsys.readouterr().out)
    mol = torchqc.Molecule.from_file(tmp_path / "minimum.xyz", "sto-3g")
    model, expected = torchqc.MRSF(mol), torchqc.KS(mol, "hf")().hessian(0)
    for source in torchqc.KS(mol, "hf"), expected, tmp_path / "modes.json":
        assert_close(SamplingHessian(model, source).value(tmp_path), expected.reshape(9, 9), 1e-4)
    for mistaken, source, cause in [
        (torchqc.MRSF(molecule()), tmp_path / "modes.json", "another geometry"),
        (hydrogen(), model, "does not have the atoms"),
        (model, start, "is not the JSON"),
        (model, np.eye(3), "in the shape"),
    ]:
        with pytest.raises(torchqc.InputError, match=cause):
            SamplingHessian(mistaken, source)


def test_states_in_the_window_are_excited_in_proportion_to_strength_over_energy_squared(folder):
    count, model = 6000, hydrogen(nstates=4)
    made_up = replace(
        torchqc.Spectrum.load(folder),
        positions=torch.zeros(count, 2, 3), velocities=torch.zeros(count, 2, 3),
        energies=torch.tensor([0, 4, 8, 9.0]).expand(count, 4) / HARTREE,
        oscillator_strengths=torch.tensor([0, 0.1, 0.8, 5]).expand(count, 4),
    )  # fmt: skip
    source = source_for(model, StartOptions(made_up, 1, "S1", 0, 0, None, None, (3, 8.5), None))
    states = [start.state for start in source.starts(range(source.count), set(), None, None)]
    assert_close(np.bincount(states, minlength=4) / count, [0, 0.5, 1, 0], 0.02)


def test_trajectories_go_on_when_a_brighter_sample_is_added(folder, tmp_path):
    samples = torchqc.Spectrum.load(folder)
    first = torchqc.dynamics(hydrogen(), tmp_path, duration_fs=0, initial=samples, **HERE)
    samples.oscillator_strengths[-1] *= 1000
    longer = torchqc.dynamics(hydrogen(), tmp_path, duration_fs=0.25, initial=samples, **HERE)
    assert longer.health.reached_fs.tolist() == [0.25] * len(first.active) and len(first.active) > 2


def test_a_stored_hessian_remembers_that_it_is_not_at_a_minimum(tmp_path):
    model = torchqc.TDA(molecule((HYDROGEN[0], [[0, 0, 0], [0, 0, 1.7]]), "6-31g"), "hf")
    for name, source in ("first", None), ("second", tmp_path / "first"):
        with pytest.warns(torchqc.TorchQCWarning, match="a force here is"):
            torchqc.spectrum(model, tmp_path / name, samples=1, hessian=source, **HERE)


def test_the_commands_go_from_a_spectrum_to_trajectories(tmp_path, capsys):
    (tmp_path / "h2.xyz").write_text("H 0 0 0\nD 0 0 0.73\n")
    shared = [str(tmp_path / "h2.xyz"), "--method=tda", "--xc=hf", "--basis=6-31g", "--workers=0", "--json"]
    samples = tmp_path / "samples"
    assert (
        main(["spectrum", *shared, "--samples=10", f"--out={samples}", f"--plot={samples}/figure.svg"]) == 0
    )
    assert max(json.loads(capsys.readouterr().out)["cross_section"]["values"]) > 0.1
    command = ["dynamics", *shared, f"--initial={samples}", "--duration-fs=0", f"--out={tmp_path}/out"]
    for flags, cause in [
        (["--window-ev", "1", "2"], "its excitations lie from"),
        (["--trajectories=30"], "too few for 30"),
        (["--masses", "1", "1"], "other masses"),
        (["--state=1"], "its own state"),
    ]:
        assert main([*command, *flags]) == 2 and cause in capsys.readouterr().err
    for flags in ["--trajectories=2"], []:
        assert main([*command, "--window-ev", "14", "16", *flags]) == 0
    assert "may absorb" not in capsys.readouterr().err
    assert main([*command, "--window-ev", "14", "60", f"--out={tmp_path}/wide"]) == 0
    assert "may absorb too" in capsys.readouterr().err
    found, sampled = torchqc.Ensemble.load(tmp_path / "out"), torchqc.Spectrum.load(samples)
    origins = torch.cdist(found.energies[:, 0], sampled.energies).argmin(1)
    gaps = HARTREE * found.energies[:, 0].diff()[:, 0]
    assert len(set(origins.tolist())) == len(origins) > 2 and ((gaps > 14) & (gaps < 16)).all()
    assert_close(found.positions[:, 0], sampled.positions[origins], 1e-7)
    kinetic = (
        DALTON * (sampled.velocities[origins] ** 2).sum(2) @ torch.tensor([1.007825, 2.014102]).double() / 2
    )
    assert_close(found.total_energies[:, 0], sampled.energies[origins, 1] + kinetic, 1e-7)


def test_a_peak_in_the_incomplete_range_does_not_hide_the_band_below():
    energies = torch.linspace(3, 8, 101, dtype=torch.float64)
    values = (-(((energies - 4) / 0.2) ** 2)).exp() + 9 * (-(((energies - 7) / 0.2) ** 2)).exp()
    assert "the largest peak is at 4.00 eV" in str(CrossSection(energies, values, 0 * values, 6.9))
    assert "below that" not in str(CrossSection(energies, values, 0 * values, 7.5))
