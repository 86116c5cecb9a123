"""The papers to cite for a model or a result, as they follow from its settings."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from torchqc._util import bibtex
from torchqc._util.names import comparison_key
from torchqc._util.table import Table, Tabular
from torchqc.errors import InputError
from torchqc.models.base import Model, describe
from torchqc.models.named_double_hybrids import double_hybrid
from torchqc.models.surfaces import Surfaces
from torchqc.papers import PAPERS, Citation
from torchqc.results.base import Results
from torchqc.results.batch import BatchedStates
from torchqc.results.both_spins import SingletsAndTriplets
from torchqc.results.electronic_states import ElectronicStates
from torchqc.results.spin_mixed import SpinOrbitStates
from torchqc.system.pyscf_adapter.elements import SYMBOLS
from torchqc.system.pyscf_adapter.library import entry_for
from torchqc.system.pyscf_adapter.libxc import Functional
from torchqc.system.pyscf_adapter.publications import basis_sources, default_fitting_set, functional_sources
from torchqc.terms.dispersion.names import corrected
from torchqc.workflows.dynamics.ensemble import Ensemble
from torchqc.workflows.geometry.intersection import Crossing, Intersection
from torchqc.workflows.geometry.minimum import Minimum
from torchqc.workflows.geometry.profile import ReactionPath
from torchqc.workflows.spectra.origin import BandOrigin
from torchqc.workflows.spectra.samples import Samples
from torchqc.workflows.training.dataset import TrainingSet

UNKNOWN = "not known to torchqc: please add its source"

# The keys into `PAPERS` for each method, named double hybrid and dispersion correction.
_METHODS = {name: [name] for name in ("casci", "mrsf", "hhtda", "pptda", "tda", "tddft")} | {
    "ks": [],
    "doublehybrid": ["tda", "cis(d)"],
}
DOUBLE_HYBRIDS = {
    "b2plyp": ["b2plyp"], "b2gpplyp": ["b2gpplyp"], "wb2plyp": ["wb2plyp"], "wb2gpplyp": ["wb2plyp"],
    "wpbepp86": ["wpbepp86"], "soswpbepp86": ["wpbepp86"], "scswpbepp86": ["wpbepp86"],
    "soswb2gpplyp": ["wb2plyp", "wpbepp86"],
}  # fmt: skip
_DISPERSION = {"d3(0)": ["d3"], "d3(bj)": ["d3", "bj"], "d4": ["d4"], "d": []}  # libxc has ωB97X-D's paper


@dataclass(frozen=True, repr=False)
class Citations(Tabular):
    """Papers, each as a named tuple (topic, reference, doi). It prints as a table, and can be iterated."""

    papers: tuple[Citation, ...]

    def __iter__(self) -> Iterator[Citation]:
        return iter(self.papers)

    def __len__(self) -> int:
        return len(self.papers)

    def bibtex(self) -> str:
        """The text of a .bib file. Articles have no titles, and an unknown source is only a comment."""
        keys: set[str] = set()
        return "\n".join(
            bibtex.comment(f"{paper.topic}: {UNKNOWN}")
            if paper.reference == UNKNOWN
            else bibtex.entry(paper.reference, paper.doi, keys)
            for paper in self
        )

    def _table(self) -> Table:
        rows = [[paper.topic, paper.doi, paper.reference] for paper in self]
        return Table("papers to cite", ["for", "DOI", "reference"], rows)


def citations(*used: object) -> Citations:
    """The papers of the methods, the functional, the basis and the software behind all that was `used`.

    Each argument is a model, its states, a minimum, an intersection, a reaction path, a spectrum, an
    `Ensemble`, a `TrainingSet` or `SpinOrbitStates`. A part whose source is unknown, such as a basis from a
    file, gets a row that says so.
    """
    if not used:
        raise InputError("citations takes at least one model or result")
    (itself,) = _papers("torchqc")
    itself = itself._replace(reference=f"{itself.reference}, version {version('torchqc-photochem')}")
    papers = [paper for item in used for paper in _papers_for(item)]
    # A paper is listed once, by its DOI or else its reference. Each unknown source keeps a row of its own.
    distinct: dict[str | Citation, Citation] = {}
    for paper in [*papers, *_papers("pytorch"), itself]:
        key = paper if paper.reference == UNKNOWN else (paper.doi.lower() or paper.reference)
        distinct.setdefault(key, paper)
    return Citations(tuple(distinct.values()))


def _papers(*keys: str) -> list[Citation]:
    return [PAPERS[key] for key in keys]


def _papers_for(used: object) -> list[Citation]:
    """The papers behind one model or result, which may repeat."""
    if isinstance(used, Model):
        return _papers_for_settings(describe(used), used.mol.symbols)
    if isinstance(used, Results):
        return _papers_for_settings(used._description, used._molecule.symbols)
    if isinstance(used, SingletsAndTriplets):
        return _papers_for(used.singlets)
    if isinstance(used, Surfaces | ElectronicStates):
        return _papers_for_settings({"method": "potential"}, ())
    if isinstance(used, BatchedStates):
        return _papers_for(used[0])
    if isinstance(used, Minimum):
        return _papers_for(used.states) + _papers("geometric")
    if isinstance(used, Intersection):
        return _papers_for(used.states) + _papers("projection", "cone", "geometric")
    if isinstance(used, Crossing):
        return _papers_for(used.states) + _papers("projection", "spin-orbit", "geometric")
    if isinstance(used, BandOrigin):
        return _papers_for(used.excited)
    if isinstance(used, ReactionPath):
        return _papers("band" if used._is_band else "descent")
    if isinstance(used, SpinOrbitStates):
        return _papers("spin-orbit")
    if isinstance(used, TrainingSet):
        numbers = {number for frame in range(len(used)) for number in used[frame]["numbers"].tolist()}
        return _papers_for_settings(used.settings, [SYMBOLS[number - 1] for number in sorted(numbers)])
    if isinstance(used, Samples | Ensemble) and used.settings is not None:
        return _papers_for_sampling(used.settings, hopping=isinstance(used, Ensemble))
    raise InputError(f"{type(used).__name__} does not record how it was computed: give citations the model")


def _papers_for_sampling(settings: Mapping[str, Any], hopping: bool) -> list[Citation]:
    """The papers behind a spectrum from sampled geometries, or with `hopping`, behind surface hopping."""
    papers = _papers_for_settings(settings, settings["symbols"])
    if str(settings.get("hessian")).startswith("{"):  # another model's settings
        papers += _papers_for_settings(json.loads(settings["hessian"]), settings["symbols"])
    # A start from Wigner samples leaves "hessian" in the settings, and one from a spectrum "window_ev".
    uses_spectrum = not hopping or "window_ev" in settings
    if uses_spectrum or "hessian" in settings:
        papers += _papers("wigner")
    if uses_spectrum:
        papers += _papers("nuclear ensemble")
    if hopping:
        papers += _papers("hopping", "diabatisation")
    if settings.get("triplets"):
        papers += _papers("spin-orbit", "spin hopping") if hopping else _papers("spin-orbit")
    if settings.get("decoherence"):
        papers += _papers("decoherence")
    return papers


def _papers_for_settings(settings: Mapping[str, Any], symbols: Sequence[str]) -> list[Citation]:
    """The papers behind a method with these settings, on a molecule of these elements.

    Workflows store names in lower case, and only a digest of anything that is not a name or a number.
    """
    name = settings.get("method", "")
    method = name.lower()
    if method == "potential":
        return [Citation("the potential", UNKNOWN)]
    papers = _papers(*_METHODS[method]) if method in _METHODS else [Citation(f"method {name}", UNKNOWN)]
    if settings.get("orbitals") == "fractional":
        papers += _papers("fractional")
    if settings.get("multistate"):
        papers += _papers("multistate")
    papers += _papers("derivatives")
    papers += _papers_for_functional(settings.get("xc"), method)
    if settings.get("terms"):
        papers.append(Citation("further terms of the energy", UNKNOWN))
    if settings.get("solvent"):
        papers += _papers(settings["solvent_model"], "cavity")
    basis = settings.get("basis")
    papers += _papers_for_basis("basis", basis, symbols)
    if comparison_key(settings.get("eri", "cholesky")) == "CHOLESKY":
        papers += _papers("cholesky")
    else:
        papers += _papers_for_fit(settings.get("auxbasis"), basis, symbols, correlation=False)
    doubles_auxbasis = settings.get("doubles_auxbasis")
    if doubles_auxbasis is not None:
        auxbasis = None if doubles_auxbasis == "auto" else doubles_auxbasis
        papers += _papers_for_fit(auxbasis, basis, symbols, correlation=True)
    return papers + _papers("exchange", "pyscf", "libcint")


def _papers_for_functional(xc: Any, method: str) -> list[Citation]:
    """The papers of a functional, of its dispersion correction, and unless it is HF, of the DFT machinery."""
    try:
        # A torch module is stored by its class's name, which is no functional's.
        parts = corrected(xc)
        named_double_hybrid = double_hybrid(xc)
        if named_double_hybrid is None:
            functional = parts.functional()
        else:
            functional = Functional.named(named_double_hybrid.hybrid)
    except InputError:
        return [Citation("the functional", UNKNOWN)]
    papers = []
    if named_double_hybrid is not None:
        papers += _papers(*DOUBLE_HYBRIDS[comparison_key(parts.stem).lower()])
    if functional.variables:
        if method == "doublehybrid":
            papers += _papers("excited double hybrids")
        papers += [Citation(f"functional {xc}", *source) for source in functional_sources(functional.code)]
        papers += _papers("ks", "grid", "libxc")
    if parts.correction is not None:
        papers += _papers(*_DISPERSION[parts.correction.kind])
    return papers


def _basis_entries(basis: Any, symbol: str) -> list[Any]:
    """The names, files and shells that make up one element's basis. None stands for what was not stored."""
    try:
        entry = entry_for(basis, symbol)
    except InputError:  # a basis from PySCF may be keyed by labels
        return [None]
    parts = entry if isinstance(entry, list | tuple) else [entry]
    return [part if isinstance(part, str) and not part.startswith("sha256:") else None for part in parts]


def _papers_for_basis(role: str, basis: Any, symbols: Sequence[str]) -> list[Citation]:
    """The papers of a basis for these elements. Its `role`, such as "fitting set", opens their topics."""
    papers = []
    for symbol in dict.fromkeys(symbols):
        for entry in _basis_entries(basis, symbol):
            topic = f"the {role}" if entry is None or "\n" in entry else f"{role} {os.path.basename(entry)}"
            sources = basis_sources(entry, symbol) or [(UNKNOWN, "")]
            papers += [Citation(topic, *source) for source in sources]
    return papers


def _papers_for_fit(auxbasis: Any, basis: Any, symbols: Sequence[str], correlation: bool) -> list[Citation]:
    """The papers of density fitting and of its fitting set, which for None is the default one of `basis`.

    With `correlation` the fit is that of a double hybrid's doubles, and otherwise that of J and K.
    """
    papers = _papers("densityfit")
    for symbol in dict.fromkeys(symbols):
        fitting_set = auxbasis
        entries = _basis_entries(basis, symbol)
        if fitting_set is None and len(entries) == 1 and entries[0] is not None:
            fitting_set = default_fitting_set(entries[0], symbol, correlation) or "autoaux"
        if fitting_set == "autoaux":
            papers += _papers("autoaux")
        else:
            papers += _papers_for_basis("fitting set", fitting_set, [symbol])
    return papers
