"""Names as chemists write them, other file formats, and mistaken units."""

import ase.io
import numpy as np
import pytest
from ase.build import molecule as built
from helpers import WATER, assert_close, molecule
from pyscf.dft import libxc

import torchqc
from torchqc.cli import main
from torchqc.pyscf_adapter.libxc import Functional
from torchqc.xyz import parse_frames, read_frames

BOHR = 0.529177210903


@pytest.mark.parametrize(
    ("written", "code"),
    [
        ("ωB97X", "wb97x"),
        ("ωB97-X", "wb97x"),
        ("CAM–B3LYP", "camb3lyp"),
        ("B3-LYP", "b3lyp"),
        ("PBE-0", "pbe0"),
        ("BH&HLYP", "bhandhlyp"),
        ("BHandH", "bhandh"),
        ("LC-ωPBE", "lc_wpbe"),
        ("r²SCAN", "r2scan"),
        ("M06-2X", "m06-2x"),
        ("B97-2", "b97-2"),
        ("S-VWN", "svwn"),
        ("PBE-PBE", "pbe"),
        ("Hartree–Fock", "hf"),
        ("b88 - 0.1*slater", "b88 - 0.1*slater"),
    ],
)
def test_a_functional_by_its_printed_name(written, code):
    assert libxc.parse_xc(Functional.named(written).code) == libxc.parse_xc(code)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("b3lpy", "did you mean 'b3lyp'"),
        ("B88-LYP", "unknown"),
        ("B3LYP-2", "unknown"),
        ("PBE0-2", "double hybrid"),
        ("ωB97X-2", "double hybrid"),
        ("DSD-PBEP86", "double hybrid"),
        ("B2–PLYP", "only DoubleHybrid"),
        ("B3LYP-GD3BJ", "dispersion"),
        ("B3LYP+D3", "dispersion"),
        ("ωB97X-D", "dispersion"),
        ("B3LYP-NL", "VV10"),
    ],
)
def test_a_hyphen_is_never_a_minus_sign_and_no_part_is_dropped(water, name, cause):
    with pytest.raises(torchqc.InputError, match=cause):
        torchqc.TDA(water, name)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("def2-SVP", "def2svp"),
        ("6–31G(d)", "6-31g*"),
        ("6-31G(d, p)", "6-31g**"),
        ("cc-pV(D+d)Z", "ccpvdpdz"),
    ],
)
def test_a_basis_by_its_printed_name(written, name):
    assert molecule(basis=written)._basis.same_functions(molecule(basis=name)._basis)


@pytest.mark.parametrize(
    ("symbol", "basis", "cause"),
    [
        ("Ne", "def2-SPV", "did you mean 'def2-svp'"),
        ("Xe", "6-31G(d)", "'6-31G.d.' has no functions for Xe$"),
        ("Ne", "gth-dzvp", "core potential on Ne"),
        ("Cu", "cc-pVDZ-PP-NR", "core potential on Cu"),
    ],
)
def test_a_basis_that_cannot_serve_is_explained(symbol, basis, cause):
    with pytest.raises(torchqc.InputError, match=cause):
        torchqc.Molecule([symbol] * 2, [[0, 0, 0], [0, 0, 4.5]], basis=basis)


@pytest.mark.parametrize(
    ("symbol", "basis", "electrons"),
    [
        ("Xe", "def2–SVP", 26),
        ("Cd", "aug-cc-pVDZ-PP", 20),
        ("Hg", "cc-pwCVTZ-PP", 20),
        ("Xe", "def2-mTZVP", 26),
        ("Ar", "ccECP-cc-pVDZ", 8),
        ("Ar", "ccECP-He-cc-pVDZ", 16),
        ("Ne", "BFD-VDZ", 8),
        ("Xe", "unc-LANL2DZ", 8),
        ("Xe", "3-21G", 54),
        ("Kr", "def2-SVP", 36),
    ],
)
def test_a_basis_brings_the_core_potential_that_it_was_made_for(symbol, basis, electrons):
    assert torchqc.Molecule([symbol], [[0, 0, 0]], basis=basis).nelectron == electrons


def test_a_method_by_its_printed_name(tmp_path, capsys):
    (tmp_path / "h2.xyz").write_text("H 0 0 0\nH 0 0 0.74\n")
    for name in "hh–TDA", "HHTDA", "TD-DFT", "Double Hybrid":
        assert (
            main(
                [
                    "run",
                    str(tmp_path / "h2.xyz"),
                    "--method",
                    name,
                    "--xc",
                    "HF",
                    "--basis",
                    "6-31G",
                    "--nstates",
                    "2",
                ]
            )
            == 0
        )
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if " / " in line] == [
        "hh-tda",
        "hh-tda",
        "tddft",
        "double-hybrid",
    ]


@pytest.mark.parametrize("name", ["water.pdb", "water.traj", "water@1.json", "water.com", "water.gen"])
def test_other_formats_come_through_ase(tmp_path, name):
    atoms = built("H2O")
    ase.io.write(tmp_path / name, atoms)
    assert_close(torchqc.Molecule.from_xyz(tmp_path / name, "sto-3g").positions * BOHR, atoms.positions, 1e-3)
    with pytest.raises(torchqc.InputError, match="its own unit"):
        torchqc.Molecule.from_xyz(tmp_path / name, "sto-3g", unit="bohr")


def test_other_formats_are_never_cut_to_one_frame_or_stripped_of_a_cell(tmp_path):
    ase.io.write(tmp_path / "two.traj", [built("H2O")] * 2)
    ase.io.write(tmp_path / "cell.traj", built("H2O", cell=[5, 5, 5], pbc=True))
    (tmp_path / "bad.pdb").write_text("nothing of the kind")
    for name, cause in (
        ("two.traj", "2 geometries"),
        ("cell.traj", "periodic"),
        ("bad.pdb", "ASE cannot read"),
    ):
        with pytest.raises(torchqc.InputError, match=cause):
            torchqc.Molecule.from_xyz(tmp_path / name, "sto-3g")


@pytest.mark.parametrize("name", ["H2O", "C6H6", "CH3COCH3", "H2", "HCN", "SiH4"])
def test_a_mistaken_unit_gets_a_warning(name):
    atoms = built(name)
    torchqc.Molecule.from_ase(atoms, "sto-3g")
    with pytest.warns(torchqc.TorchQCWarning, match="look like bohr"):
        torchqc.Molecule(atoms.numbers, atoms.positions / BOHR, "angstrom", basis="sto-3g")
    with pytest.warns(torchqc.TorchQCWarning, match="look like ångström"):
        torchqc.Molecule(atoms.numbers, atoms.positions, basis="sto-3g")


def test_too_many_atoms_are_refused():
    with pytest.raises(torchqc.InputError, match="at most 2000"):
        torchqc.Molecule(["He"] * 100_000, np.arange(300_000).reshape(-1, 3), basis="sto-3g")


def test_the_reader_answers_any_text_with_a_molecule_or_its_own_error(tmp_path):
    generator, outcomes = np.random.default_rng(0), set()
    clean = "3\nwater\n" + "".join(f"{s} {x} {y} {z}\n" for s, (x, y, z) in zip(*WATER, strict=True))
    pieces = [
        *"\n\r\t\0 -.eD9é−١²\x1a\ufeff\u2028",
        "nan",
        "1e999",
        "Xx",
        "9" * 5000,
        "pbc=T",
        "Properties=pos:R:3",
        "Properties=Z:I:9999",
        clean,
    ]
    for _ in range(1500):
        text = clean
        for _ in range(generator.integers(1, 4)):
            place = generator.integers(len(text) + 1)
            text = (
                text[:place]
                + pieces[generator.integers(len(pieces))] * generator.integers(2)
                + text[place + generator.integers(3) :]
            )
        data = text.encode(generator.choice(["utf-8", "utf-16", "utf-32-be", "latin-1"]), "replace")
        (tmp_path / "any.xyz").write_bytes(data[: generator.integers(10 * len(data))])
        try:
            frames = read_frames(tmp_path / "any.xyz")
            outcomes.add(all(np.shape(frame.positions) == (len(frame.symbols), 3) for frame in frames))
        except torchqc.InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"} and parse_frames(clean)[0].positions == WATER[1]
