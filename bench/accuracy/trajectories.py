"""How well ensembles of trajectories keep their energy and their reference. A run can be killed and resumed.

Each starts from Wigner samples about the minimum of BHandHLYP/6-31G*, and takes steps of 0.5 fs with the
energy-based decoherence, on grid level 1 with fitted integrals. CASCI takes its default window.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.build import molecule
from pyscf import gto

import torchqc
from bench import geometries, study
from bench.accuracy.methods import REACHING_S0, count_faulty
from bench.measure import Figures
from bench.results import show_table
from torchqc.units import EV_PER_HARTREE

FOLDER = Path(__file__).resolve().parents[2] / "build/trajectories"
_QUICK: dict[str, Any] = {"grid_level": 1, "conv_tol": 1e-5, "eri": torchqc.DensityFit()}
# The exponent of carbon's 3s Rydberg function is that of Dunning and Hay.
_WITH_3S = {"C": [*gto.basis.load("6-31g*", "C"), [0, [0.023, 1.0]]], "default": "6-31g*"}


class Case(NamedTuple):
    """Without a `state`, samples are excited by the light in `window_ev`."""

    atoms: Callable[[], Atoms]
    trajectories: int
    duration_fs: float
    state: int | None = None
    nstates: int = 3
    window_ev: tuple[float, float] | None = None
    figure: str = ""  # the name of a picture of its products, kinds and diffraction
    ionised: bool = False  # whether the samples lose an electron, and so start as a doublet cation
    basis: str | dict[str, Any] = "6-31g*"  # of the trajectories


CASES = {
    "ethylene": Case(lambda: molecule("C2H4"), 30, 150, window_ev=(7, 9.5)),
    "ethylene cation": Case(lambda: molecule("C2H4"), 10, 50, state=1, ionised=True),
    "acrolein": Case(geometries.acrolein, 10, 60, state=2),
    "H2O2": Case(geometries.peroxide, 20, 50, state=1, nstates=4, figure="peroxide.png"),
    "fulvene": Case(geometries.fulvene, 40, 60, state=1),
    "thymine": Case(geometries.thymine, 3, 40, state=2),
    "cyclobutanone": Case(geometries.cyclobutanone, 8, 500, state=2, basis=_WITH_3S),
}


def _minimum(atoms: Atoms, file: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """The positions at the minimum of S0, and the Hessian there. The `file` keeps both."""
    if not file.exists():
        rough = torchqc.Molecule.from_ase(atoms, "6-31g*")
        model = torchqc.KS(rough, "bhandhlyp", grid_level=2, conv_tol=1e-5, eri=torchqc.DensityFit())
        minimum = torchqc.optimize(model, keep_symmetry=True)
        np.savez(file, positions=minimum.positions, hessian=minimum.states.hessian(0))
    stored = np.load(file)
    return torch.from_numpy(stored["positions"]), torch.from_numpy(stored["hessian"])


def _draw(ensemble: torchqc.Ensemble, path: Path) -> None:
    figure = torchqc.plot.new_figure(9.5, 6.6)
    top, bottom = figure.subplots(2, 2)
    torchqc.plot.products(ensemble, top[0])
    torchqc.plot.kinds(ensemble, top[1])
    torchqc.plot.diffraction(ensemble.diffraction(pulse_fs=20), bottom)
    figure.savefig(path, dpi=90)


def run(
    name: str, method: str = "CASCI", folder: Path = FOLDER, workers: int | None = None
) -> tuple[torchqc.Model, torchqc.Ensemble]:
    """The model and the ensemble of one case, which goes on from whatever the `folder` holds."""
    case = CASES[name]
    atoms = case.atoms()
    folder.mkdir(parents=True, exist_ok=True)
    positions, hessian = _minimum(atoms, folder / f"{name}.npz")
    ion: dict[str, Any] = {"charge": 1, "multiplicity": 2} if case.ionised else {}
    mol = torchqc.Molecule(atoms.get_chemical_symbols(), positions, basis=case.basis, **ion)
    model = REACHING_S0[method](mol, nstates=case.nstates, **_QUICK)
    out = folder / f"{name}-{method}"
    common: dict[str, Any] = {"workers": workers, "progress": False}
    start: dict[str, Any] = {"state": case.state, "hessian": hessian}
    if case.state is None:
        start = {"initial": torchqc.spectrum(model, f"{out}-samples", samples=80, hessian=hessian, **common)}
        start["window_ev"] = case.window_ev
    hopping: dict[str, Any] = {"duration_fs": case.duration_fs, "step_fs": 0.5, "decoherence": "energy"}
    hopping["kinds"] = bool(case.figure)
    return model, torchqc.dynamics(model, out, trajectories=case.trajectories, **hopping, **start, **common)


def extent(ensemble: torchqc.Ensemble) -> str:
    return f"{len(ensemble.active)} of {float(ensemble.times_fs[-1]):g} fs"


def _row(name: str, model: torchqc.Model, ensemble: torchqc.Ensemble) -> list[str]:
    first_states = "/".join(ensemble.labels[state] for state in ensemble.active[:, 0].unique())
    return [
        f"{name} from {first_states}",
        str(getattr(model, "active", "")),
        extent(ensemble),
        str(count_faulty(ensemble)),
        f"{EV_PER_HARTREE * float(ensemble.health.largest_step.max()):.2f} eV",
        str(int((ensemble.active[:, -1] == 0).sum())),
    ]


def rows() -> Figures:
    """The manual's table, which begins with the ensemble of its study. This draws the cases' pictures too."""
    names = study.run_page()
    table = [_row("CH2NH2⁺", names["model"], names["ensemble"])]
    for name, case in CASES.items():
        model, ensemble = run(name)
        table.append(_row(name, model, ensemble))
        if case.figure:
            _draw(ensemble, study.FIGURES / case.figure)
    return {"rows": table}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.trajectories", description=__doc__)
    parser.add_argument("folder", type=Path, help="it keeps what is finished")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--method", choices=REACHING_S0, default="CASCI")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    warnings.simplefilter("always", torchqc.TorchQCWarning)
    table = []
    for name in options.cases:
        model, ensemble = run(name, options.method, options.folder, options.workers)
        print(ensemble.health, ensemble.products(), sep="\n", flush=True)
        table.append(_row(name, model, ensemble))
    headings = "ensemble", "window", "trajectories", "faulty", "largest step", "in the ground state"
    show_table(headings, table, in_manual=False)


if __name__ == "__main__":
    main()
