"""The continuum, against PySCF's, Born's formula and finite differences."""

import json
import pickle

import numpy as np
import pytest
import torch
from helpers import AMMONIA, WATER, assert_close, direction, molecule, peer_molecule, slope, tight_model
from pyscf import scf

import torchqc
from torchqc import PCM, InputError
from torchqc.cli import main
from torchqc.system.pyscf_adapter import solvents

PEER_MODELS = {"iefpcm": "IEF-PCM", "cpcm": "C-PCM"}


def peer_field(mol, solvent, kind=scf.RHF, **options):
    field = kind(peer_molecule(mol, **options)).PCM()
    field.with_solvent.set(
        method=PEER_MODELS[solvent.model], eps=solvent.epsilon, eps_optical=solvent.optical
    )
    return field.run(conv_tol=1e-12, chkfile=None)


@pytest.mark.parametrize("model", PEER_MODELS)
def test_the_reference_and_its_excitations_match_pyscf(model):
    mol, solvent = molecule(AMMONIA, "6-31g"), PCM("methanol", model=model)
    field, states = peer_field(mol, solvent), tight_model("tda", mol, solvent=solvent)()
    assert_close(states.energies[0], field.e_tot, 1e-8)
    assert_close(states.gradients([0])[0], field.Gradients().kernel(), 1e-6)
    assert_close(
        states.energies[1:] - states.energies[0], field.TDA().run(nstates=4, conv_tol=1e-8).e[:2], 1e-6
    )


def test_an_ion_has_borns_energy():
    mol = torchqc.Molecule(["Li"], [[0, 0, 0]], basis="6-31g", charge=1)
    gas, solvated = (tight_model("ks", mol, solvent=own)().energies[0] for own in (None, PCM(epsilon=5)))
    assert_close(solvated - gas, -(1 - 1 / 5) / (2 * 1.2 * 1.82 / 0.52917721), 2e-4)


def test_mrsf_takes_the_triplets_reaction_field_and_no_other():
    mol = molecule(WATER, "6-31g")
    fast, slow = (tight_model("mrsf", mol, solvent=PCM("water", equilibrium=own))() for own in (False, True))
    assert torch.equal(fast.energies, slow.energies)
    triplet = float(fast._calculation.converged.energy.detach())
    assert triplet == pytest.approx(peer_field(mol, PCM("water"), scf.ROHF, spin=2).e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (torchqc.TDDFT, {"solvent": PCM("water", model="cpcm")}),
        (torchqc.TDA, {"solvent": "toluene", "spin": "triplet"}),
        (torchqc.MRSF, {"solvent": "water"}),
        (torchqc.CASCI, {"solvent": "water", "active": (4, 3)}),
        (torchqc.DoubleHybrid, {"solvent": "acetonitrile", "multistate": True}),
    ],
)
def test_derivatives_match_finite_differences(kind, options):
    mol = molecule(WATER, "6-31g")
    model = kind(mol, "hf", nstates=2, eri=torchqc.Cholesky(1e-10), conv_tol=1e-10, **options)
    states, step, field = model(), direction(mol), torch.tensor([0.03, -0.05, 0.08], dtype=torch.float64)
    gradients, couplings = states.derivatives()

    def displaced(length):
        there = model(mol.positions + length * step, previous=states)
        parts = there.energies, states.overlap(there)[0, 1], there.gradients([1])
        return torch.cat([part.detach().flatten() for part in parts])

    energies, overlap, curvature = slope(displaced, 2e-4).split([2, 1, 9])
    assert_close((gradients * step).sum((1, 2)), energies, 1e-7)
    assert gradients.sum(1).abs().max() < 1e-9
    if kind is not torchqc.TDDFT:  # whose coupling with S0 is not the derivative of its overlap
        assert_close((couplings[0, 1] * step).sum()[None], overlap, 1e-6)
    product = torch.autograd.functional.vhp(lambda r: model(r).energies[1], mol.positions, step)[1]
    assert_close(product.flatten(), curvature, 1e-5)
    change = (model(field=1e-3 * field).energies - model(field=-1e-3 * field).energies) / 2e-3
    assert_close(states.dipoles() @ field, -change, 1e-6)


def test_formaldehydes_lowest_band_moves_to_the_blue_in_water():
    positions = [[0, 0, 0], [0, 0, 1.208], [0, 0.935, -0.579], [0, -0.935, -0.579]]
    mol = torchqc.Molecule(["C", "O", "H", "H"], positions, "angstrom", basis="6-31g*")
    gas, hexane, water = (
        27.2114 * float(torchqc.TDA(mol, "pbe0", nstates=2, grid_level=1, solvent=own)().energies.diff())
        for own in (None, "hexane", "water")
    )
    assert gas + 0.01 < hexane < water - 0.03 and 0.08 < water - gas < 0.3


def test_names_are_read_as_people_write_them():
    assert PCM("H2O") == PCM(" Water ") == PCM("water", epsilon=78.3553, model="IEF-PCM")
    assert PCM("MeCN").name == "acetonitrile" and PCM("Ethyl acetate").name == "ethylethanoate"
    assert all(PCM(spelling).epsilon > 1.5 for spelling in solvents._spellings())
    assert PCM("water").optical == pytest.approx(1.78, abs=0.005)
    assert PCM("water", equilibrium=True).optical == 78.3553


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: PCM("acetonitril"), "similar names are 'acetonitrile'"),
        (lambda: PCM("dichloroethane"), "1,2-dichloroethane"),
        (lambda: PCM(epsilon=1.78, optical=78), "cannot exceed epsilon"),
        (lambda: PCM(""), "unknown"),
        (lambda: PCM(), "needs the name of a solvent"),
        (lambda: PCM(78.0), r"write PCM\(epsilon"),
        (lambda: PCM(epsilon=0.5), "epsilon must be"),
        (lambda: PCM("water", model="smd"), "model"),
        (lambda: PCM("water", optical=2, equilibrium=True), "only one of the two"),
        (lambda: torchqc.TDA(molecule(), solvent=78.0), "must be a name or a torchqc.PCM"),
        (lambda: torchqc.TDA(molecule(), "hf", solvent=PCM(epsilon=10)), "need the solvent's optical"),
    ],
)
def test_a_bad_solvent_is_named(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


@pytest.mark.parametrize("kind", [torchqc.HHTDA, torchqc.PPTDA])
def test_a_reference_of_another_charge_is_refused(kind):
    with pytest.raises(torchqc.UnsupportedError, match="use CASCI, MRSF or TDA"):
        kind(molecule(), "hf", solvent="water")


def test_an_element_without_a_radius_warns():
    mol = torchqc.Molecule(["Sc"], [[0, 0, 0]], basis="sto-3g", charge=3)
    with pytest.warns(torchqc.TorchQCWarning, match="no radius for Sc"):
        torchqc.KS(mol, "hf", solvent="water")()


def test_the_flags_and_the_stored_settings(tmp_path, capsys):
    path = tmp_path / "water.xyz"
    path.write_text("".join(f"{symbol} {x} {y} {z}\n" for symbol, (x, y, z) in zip(*WATER, strict=True)))
    flags, solvent = "--unit bohr --method tda --xc hf --basis sto-3g", "--solvent DMSO --solvent-model cpcm"
    common = [str(path), *flags.split()]
    assert main(["run", *common, *solvent.split(), "--equilibrium", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    names = "solvent", "epsilon", "optical", "solvent_model"
    assert [report["settings"][name] for name in names] == ["dimethylsulfoxide", 46.826, 46.826, "cpcm"]
    model = torchqc.TDA(molecule(), "hf", solvent=PCM("dmso", model="cpcm", equilibrium=True))
    assert_close(report["energies"], pickle.loads(pickle.dumps(model))().energies, 1e-9)
    assert main(["run", *common, "--equilibrium"]) != 0
    assert "--equilibrium needs --solvent" in capsys.readouterr().err


@pytest.mark.parametrize("workflow", ["label", "dynamics"])
def test_a_stored_run_goes_on_only_in_its_own_solvent(tmp_path, workflow):
    def run(solvent):
        model = torchqc.TDA(molecule(), "hf", nstates=2, solvent=solvent)
        here, start = {"workers": 0, "progress": False}, model.mol.positions[None]
        if workflow == "label":
            return torchqc.TrainingSet(torchqc.label(model, start, tmp_path / "set", **here).files[0])
        return torchqc.dynamics(model, tmp_path / "run", duration_fs=0.25, initial=(start, 0 * start), **here)

    assert run("water").settings["solvent"] == run(PCM("H2O")).settings["solvent"] == "water"
    for other, cause in (None, "solvent='water', not None"), (PCM("water", equilibrium=True), "optical="):
        with pytest.raises(InputError, match=cause):
            run(other)


@pytest.mark.filterwarnings("ignore:above .* eV")
def test_folders_from_before_the_option_resume_and_another_solvents_spectrum_warns(tmp_path):
    mol, here = (
        torchqc.Molecule(["H", "H"], [[0, 0, 0], [0, 0, 1.38]], basis="6-31g"),
        {"workers": 0, "progress": False},
    )
    model, bands, run = torchqc.TDA(mol, "hf", nstates=2), tmp_path / "bands", tmp_path / "run"

    def spectrum():
        return torchqc.spectrum(model, bands, samples=1, hessian=torchqc.KS(mol, "hf"), **here)

    def forget_the_option(folder):
        stored = json.loads((path := folder / "settings.json").read_text())
        del (settings := stored["settings"])["solvent"]
        if inner := settings.get("hessian"):
            settings["hessian"] = inner.replace('"solvent": null, ', "")
            assert settings["hessian"] != inner
        path.write_text(json.dumps(stored))

    spectrum(), forget_the_option(bands)
    torchqc.dynamics(model, run, initial=bands, duration_fs=0.25, **here), forget_the_option(run)
    assert len(torchqc.dynamics(model, run, initial=spectrum(), duration_fs=0.5, **here).times_fs) == 3
    model.solvent = "water"
    with pytest.warns(torchqc.TorchQCWarning, match="the spectrum has another solvent"):
        torchqc.dynamics(model, tmp_path / "wet", initial=bands, duration_fs=0.25, **here)


def test_points_that_come_and_go_leave_the_energy_smooth():
    mol = torchqc.Molecule(["Li", "H"], [[0, 0, 0], [0, 0, 3.0]], basis="sto-3g")
    model, lengths = tight_model("ks", mol, solvent=PCM("water", model="cpcm")), np.linspace(3.0, 3.3, 13)
    found = [model(torch.tensor([[0, 0, 0], [0, 0, length]])) for length in lengths]
    energies = np.array([float(own.energies) for own in found])
    forces = np.array([float(own.gradients()[0, 1, 2]) for own in found])
    assert_close(energies[2:] - energies[:-2], np.convolve(forces, [1, 4, 1], "valid") * 0.025 / 3, 2e-6)
