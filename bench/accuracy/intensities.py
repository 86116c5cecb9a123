"""Each method's oscillator strengths and triplet energies, for molecules of up to five heavy atoms.

The table and the folder are those of bench.accuracy.quest, and the table also needs oscillator_strength. Of
each molecule it takes the lowest bright ππ* singlet, and the lowest nπ* and ππ* triplets. A run can be killed
and resumed.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchqc
from bench.accuracy.assignment import Row, assign, valence_rows
from bench.accuracy.methods import REACHING_S0
from bench.results import add_record_flag, show_table
from torchqc._util.files import write_text
from torchqc.units import EV_PER_HARTREE

_METHODS: dict[str, Callable[..., torchqc.Model]] = {
    "TDA": torchqc.TDA,
    "TDDFT": torchqc.TDDFT,
    "B2PLYP": partial(torchqc.DoubleHybrid, frozen_core=True),
    **{name: REACHING_S0[name] for name in ("CASCI", "MRSF", "hh-TDA", "hh-TDA, fractional")},
    "pp-TDA": torchqc.PPTDA,
}
_SETTINGS: dict[str, Any] = {"eri": torchqc.DensityFit(), "grid_level": 2, "conv_tol": 1e-4}
_BRIGHT = 0.05
_MOST_HEAVY_ATOMS = 5


def _strength(row: Row) -> float:
    try:
        return float(row["oscillator_strength"])
    except ValueError:  # it is not given
        return 0.0


def compute(method: str, mol: torchqc.Molecule, singlets: list[Row], triplets: list[Row]) -> dict[str, Any]:
    """The ratios of the strengths and the triplets' errors in eV, with None for a state that is not found."""
    bright = [row for row in singlets if _strength(row) > _BRIGHT][:1]
    lowest = list({row["character"]: row for row in reversed(triplets)}.values())
    found: dict[str, Any] = {"ratios": [None] * len(bright), "errors": [None] * len(lowest)}
    states = None
    try:
        for count in 4, 8:
            model = _METHODS[method](mol, nstates=count, **_SETTINGS)
            states = model(previous=None if method == "CASCI" else states)  # its window grows with nstates
            places = [assign(states.characters(), row) for row in bright]
            if None not in places:
                break
        assert isinstance(states, torchqc.States)
        of_triplets = model._of_other_spin(1, 3)._states_beside(states)
    except torchqc.ConvergenceError:
        return found
    for index, (row, state) in enumerate(zip(bright, places, strict=True)):
        if state is not None:
            found["ratios"][index] = float(states.oscillator_strengths()[state]) / _strength(row)
    for index, row in enumerate(lowest):
        if (state := assign(of_triplets.characters(), row)) is not None:
            gap = EV_PER_HARTREE * float(of_triplets.energies[state] - states.energies[0])
            found["errors"][index] = gap - float(row["best_estimate_ev"])
    return found


def summary(method: str, results: list[dict[str, Any]]) -> list[str]:
    """A row of the table: the strengths' count, median ratio and range, and the triplets' errors."""

    def values(name: str) -> tuple[Any, str]:
        listed = [value for result in results for value in result[name]]
        known = np.array([value for value in listed if value is not None])
        return known, f"{len(known)} of {len(listed)}"

    ratios, bright = values("ratios")
    errors, triplets = values("errors")
    cells = [bright, f"{np.median(ratios):.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"]
    cells += [triplets, f"{errors.mean():+.2f}", f"{abs(errors).mean():.2f}"]
    return [method, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.intensities", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--results", type=Path, required=True, help="a JSON file that keeps what is finished")
    add_record_flag(parser)
    options = parser.parse_args()
    done = json.loads(options.results.read_text()) if options.results.exists() else {}
    singlets, triplets = (valence_rows(options.table, multiplicity) for multiplicity in (1, 3))
    warnings.simplefilter("ignore", torchqc.TorchQCWarning)
    for method in _METHODS:
        results = done.setdefault(method, {})
        for path in sorted(options.folder.glob("*.xyz")):
            mol = torchqc.Molecule.from_xyz(path, "def2-tzvp")
            if path.stem not in results and sum(symbol != "H" for symbol in mol.symbols) <= _MOST_HEAVY_ATOMS:
                listed = (
                    [row for row in rows if row["molecule"] == path.stem] for rows in (singlets, triplets)
                )
                results[path.stem] = compute(method, mol, *listed)
                write_text(options.results, json.dumps(done, indent=1))
    headings = "method", "bright states", "median ratio", "range", "triplets", "mean error", "mean absolute"
    show_table(headings, [summary(method, [*done[method].values()]) for method in _METHODS], options.record)


if __name__ == "__main__":
    main()
