"""The papers that `citations` lists, by DOIs and pages that are written out here."""

import re
import runpy
from dataclasses import replace

import pytest
import torch
from helpers import HYDROGEN, ROOT, molecule

import torchqc
from torchqc.literature import DOUBLE_HYBRIDS, UNKNOWN, Citations
from torchqc.models.methods import METHODS
from torchqc.models.named_double_hybrids import _DOUBLE_HYBRIDS
from torchqc.papers import Citation

QUIET = {"workers": 0, "progress": False}
WIGNER, TULLY, DECOHERENCE = "10.1103/physrev.40.749", "10.1063/1.459170", "10.1063/1.2715585"
STO_3G, GEOMETRIC = "10.1063/1.1672392", "10.1063/1.4952956"


def dois(*used):
    return {paper.doi.lower() for paper in torchqc.citations(*used)}


def unknown(used):
    return [paper.topic for paper in torchqc.citations(used) if paper.reference == UNKNOWN]


@pytest.mark.parametrize(
    ("kind", "options", "cited", "not_cited"),
    [
        (torchqc.MRSF, {}, ["149, 104101", "98, 1372", "118, 9481", "SoftwareX"], ["213, 514", "Defined"]),
        (torchqc.CASCI, {"active": (4, 4)}, ["132, 234102", "98, 1372"], ["149, 104101"]),
        (torchqc.HHTDA, {"xc": "hf"}, ["153, 024110"], ["16, 5499", "SoftwareX", "A1133"]),
        (torchqc.HHTDA, {"orbitals": "fractional"}, ["16, 5499", "10.1063/1.2834918"], []),
        (torchqc.TDA, {"xc": "PBE0-D3(BJ)"}, ["314, 291", "110, 6158", "132, 154104", "32, 1456"], []),
        (torchqc.TDA, {"xc": "wb97x-d"}, ["10.1039/B810189B"], ["132, 154104", "128, 084106"]),
        (
            torchqc.TDA,
            {"solvent": torchqc.PCM("water", model="cpcm")},
            ["102, 1995", "244111"],
            ["107, 3032"],
        ),
        (torchqc.KS, {"eri": torchqc.DensityFit("def2-svp-jkfit")}, ["213, 514", "jcc.20702"], ["118, 9481"]),
        (torchqc.KS, {"eri": torchqc.DensityFit("cc-pvdz-jkfit")}, ["4, 4285", torchqc.__version__], []),
        (torchqc.DoubleHybrid, {"xc": "B2PLYP-D4"}, ["124, 034108", "219, 21", "150, 154122"], ["96, 593"]),
        (torchqc.DoubleHybrid, {"xc": "sos-ωPBEPP86", "multistate": True}, ["17, 5165", "96, 593"], []),
    ],
)
def test_a_model_cites_what_its_options_use(kind, options, cited, not_cited):
    text = repr(torchqc.citations(kind(molecule(), **options))).lower()
    assert [own for own in cited + not_cited if own.lower() in text] == cited
    assert UNKNOWN not in text


def test_every_method_and_named_double_hybrid_has_its_papers():
    assert DOUBLE_HYBRIDS.keys() == _DOUBLE_HYBRIDS.keys()
    assert not [name for name, kind in METHODS.items() if unknown(kind(molecule()))]


def test_a_basis_is_cited_element_by_element():
    iodide = ("I", "H"), [[0, 0, 0], [0, 0, 3.0]]
    assert "10.1063/1.1622924" in dois(torchqc.KS(molecule(iodide, "def2-svp"), "hf"))  # the core potential
    assert "10.1063/1.1622924" not in dois(torchqc.KS(molecule(basis="def2-svp"), "hf"))
    mixed = molecule(basis={"O": "6-31G(d)", "default": "STO-3G"})
    assert {"10.1007/bf00533485", STO_3G} <= dois(torchqc.KS(mixed, "hf"))
    fitted = torchqc.DoubleHybrid(
        molecule(basis="def2-svp"), eri=torchqc.DensityFit(), doubles_auxbasis="auto"
    )
    assert {"10.1002/jcc.20702", "10.1016/s0009-2614(98)00862-8"} <= dois(fitted)


def test_what_is_the_users_own_is_named_as_unknown():
    class Mine(torchqc.TDA):
        pass

    mol = molecule(HYDROGEN, {"H": [[0, [1.0, 1.0]]]})
    assert unknown(Mine(mol, torchqc.TorchFunctional("pbe0"), nstates=2)) == [
        "method Mine",
        "the functional",
        "the basis",
    ]
    potential = torchqc.Potential(lambda positions: 0.01 * positions.square().sum()[None, None], mol)
    assert unknown(potential) == unknown(potential()) == ["the potential"]
    for given in (), (mol,), ("mrsf",):
        with pytest.raises(torchqc.InputError):
            torchqc.citations(*given)


def test_results_cite_their_model_and_their_workflow(tmp_path):
    model = torchqc.TDA(mol := molecule(HYDROGEN), "hf", nstates=2)
    (states := model()).save(tmp_path / "states.npz", derivatives=False)
    torchqc.label(model, mol.positions[None], tmp_path / "set.db", **QUIET)
    stored = torchqc.States.load(tmp_path / "states.npz"), torchqc.TrainingSet(tmp_path / "set.db")
    own, minimum = dois(model), torchqc.optimize(model)
    assert STO_3G in own
    assert all(dois(result) == own for result in (states, model(mol.positions[None]), *stored))
    assert dois(minimum) == own | {GEOMETRIC}

    mol.positions, other = minimum.positions, torchqc.KS(molecule(HYDROGEN, "6-31g"), "hf")
    other.mol.positions = minimum.positions
    spectrum = torchqc.spectrum(model, tmp_path / "spectrum", samples=2, **QUIET)
    assert dois(spectrum) == own | {WIGNER}
    with pytest.warns(torchqc.TorchQCWarning, match="needs a minimum"):
        sampled = torchqc.dynamics(
            model, tmp_path / "a", duration_fs=0, trajectories=1, hessian=other, **QUIET
        )
    assert dois(sampled) >= own | dois(other) | {WIGNER, TULLY} and DECOHERENCE not in dois(sampled)
    start = mol.positions[None], torch.zeros(1, 2, 3, dtype=torch.float64)
    torchqc.dynamics(model, tmp_path / "b", duration_fs=0, initial=start, decoherence="energy", **QUIET)
    given = torchqc.Ensemble.load(tmp_path / "b")
    assert dois(given) == own | {TULLY, DECOHERENCE, "10.1063/1.1376633"}
    assert not unknown(replace(given, settings=given.settings | {"xc": "wb97x-d3"}))

    together = [paper.reference for paper in torchqc.citations(minimum, spectrum, given)]
    assert len(together) == len(set(together)) and dois(minimum, given) == dois(given) | {GEOMETRIC}


def test_the_page_of_references_is_up_to_date():
    generator = runpy.run_path(str(ROOT / "docs/make_bibliography.py"))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["page"]()


def test_the_citation_file_has_this_version():
    assert f"\nversion: {torchqc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_bibtex_has_an_entry_for_each_known_paper(water):
    found = torchqc.citations(torchqc.TDA(water, "wb97x"))
    text = found.bibtex()
    keys = re.findall(r"^@(?:article|misc)\{([A-Za-z0-9-]+),$", text, re.MULTILINE)
    assert len(set(keys)) == len(keys) == len(found)
    assert all(f"doi = {{{paper.doi}}}" in text for paper in found if paper.doi)
    assert (
        "author = {J.-D. Chai and M. Head-Gordon},\n  journal = {J. Chem. Phys.},\n  volume = {128}," in text
    )


def test_bibtex_keeps_text_as_text():
    papers = Citation("a\n@misc{x", UNKNOWN), *[Citation("", r"A. B_c, \input{x} & 5%")] * 2
    text = Citations(papers).bibtex()
    assert re.findall("@.*", text) == ["@misc{Bc,", "@misc{Bc-2,"]
    assert r"{A. B\_c, \textbackslash{}input\textbraceleft{}x\textbraceright{} \& 5\%}" in text
