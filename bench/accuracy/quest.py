"""Each method's error for each molecule's lowest valence nπ* and ππ* singlet.

The table needs the columns molecule, symmetry, multiplicity, character (npi or ppi), valence_or_rydberg (V)
and best_estimate_ev. The folder holds MOLECULE.xyz for each. A run can be killed and resumed.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchqc
from bench.accuracy.assignment import KINDS, Row, assign, valence_rows
from bench.accuracy.methods import REACHING_S0, in_short
from bench.results import add_record_flag, show_table
from torchqc._util.files import write_text
from torchqc.models.named_double_hybrids import double_hybrid
from torchqc.units import EV_PER_HARTREE

SINGLES, MULTISTATE = "TDA, B2PLYP's hybrid", "B2PLYP, multi-state"
# Double hybrids that share their hybrid part, by the name of each row.
_FAMILIES = (
    {"B2PLYP with (D)": "b2plyp"},
    {"SOS-ωPBEPP86": "sos-wpbepp86", "SCS-ωPBEPP86": "scs-wpbepp86"},
    {"SOS-ωB2GP-PLYP": "sos-wb2gp-plyp"},
)
METHODS = (*REACHING_S0, SINGLES, *_FAMILIES[0], MULTISTATE, *_FAMILIES[1], *_FAMILIES[2])
_SETTINGS: dict[str, Any] = {"eri": torchqc.DensityFit(), "grid_level": 3, "conv_tol": 1e-5}
_MOST_STATES = 13


def compute(mol: torchqc.Molecule, listed: list[Row], methods: list[str]) -> list[Row]:
    """For each character, its lowest listed state with each method's energy in eV, or why there is none."""
    lowest = {row["character"]: row for row in reversed(listed)}
    rows: dict[str, Row] = {
        name: {"symmetry": row["symmetry"], "character": name, "best": float(row["best_estimate_ev"])}
        for name, row in sorted(lowest.items(), key=lambda item: float(item[1]["best_estimate_ev"]))
    }

    def assigned(states: torchqc.States) -> dict[str, int | None]:
        characters = states.characters()
        return {name: assign(characters, row) for name, row in lowest.items()}

    def note(method: str, states: torchqc.States, places: dict[str, int | None], missing: str) -> None:
        energies = EV_PER_HARTREE * (states.energies - states.energies[0])
        for name, state in places.items():
            rows[name][method] = missing if state is None else float(energies[state])
            rows[name][f"{method} state"] = state
            rows[name][f"{method} kind"] = None if state is None else states._kinds()[state]

    absent = f"not among the lowest {_MOST_STATES}"
    for method in (method for method in methods if method in REACHING_S0):
        try:
            # CASCI's window grows with nstates, so it takes the fewest that hold the listed states.
            for count in (3, 5, 8, _MOST_STATES) if method == "CASCI" else (_MOST_STATES,):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    states = REACHING_S0[method](mol, nstates=count, **_SETTINGS)()
                if None not in (places := assigned(states)).values():
                    break
        except torchqc.ConvergenceError as error:
            for row in rows.values():
                row[method] = f"the {error.solver} failed"
            continue
        causes = [cause for own in caught if (cause := in_short(str(own.message)))]
        note(method, states, places, ", ".join(causes) or absent)
        print(method, len(states), "states", states._wavefunctions.space.summary(), *causes, flush=True)
        del states
    for family in (family for family in _FAMILIES if family.keys() & methods):
        singles, known = None, double_hybrid(next(iter(family.values())))
        assert known is not None
        for count in 5, 8, _MOST_STATES:
            singles = torchqc.TDA(mol, known.hybrid, nstates=count, **_SETTINGS)(previous=singles)
            if None not in (places := assigned(singles)).values():
                break
        assert singles is not None
        corrected = partial(torchqc.DoubleHybrid, mol, frozen_core=True, **_SETTINGS)
        needed = 1 + max(state or 0 for state in places.values())
        for method, xc in family.items():  # their states keep TDA's order
            note(method, corrected(xc=xc, nstates=needed)(previous=singles), places, absent)
        if family is _FAMILIES[0]:
            note(SINGLES, singles, places, absent)
            states = corrected(nstates=len(singles), multistate=True)(previous=singles)
            note(MULTISTATE, states, assigned(states), absent)
    return list(rows.values())


def errors(rows: list[Row], method: str) -> np.ndarray:
    return np.array([row[method] - row["best"] for row in rows if not isinstance(row[method], str)])


def report(rows: list[Row], record: bool) -> None:
    """Show the summary over all states, the same for groups of states, and every state's energies."""

    def summary(group: list[Row], label: str) -> Iterator[list[str]]:
        for method in METHODS:
            if len(found := errors(group, method)):
                figures = (
                    f"{found.mean():+.2f}",
                    f"{abs(found).mean():.2f}",
                    f"{np.sqrt((found**2).mean()):.2f}",
                )
                yield [method, f"{len(found)} {label}", *figures]

    def energies(row: Row) -> list[str]:
        cells = (value if isinstance(value := row[method], str) else f"{value:.2f}" for method in METHODS)
        state = f"{row['symmetry'].translate(dict.fromkeys(map(ord, '_{}')))} {KINDS[row['character']]}"
        return [row["molecule"], state, f"{row['best']:.2f}", *cells]

    statistics = "mean", "mean absolute", "root mean square"
    show_table(["method", "states", *statistics], [*summary(rows, f"of {len(rows)}")], record)
    shared = [row for row in rows if not any(isinstance(row[method], str) for method in METHODS)]
    groups = [*summary(shared, "shared")]
    for name, label in KINDS.items():
        groups += summary([row for row in rows if row["character"] == name], label)
    show_table(["method", "group of states", *statistics], groups, record)
    show_table(["molecule", "state", "best estimate", *METHODS], [*map(energies, rows)], record)


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.15, 1))
    rows = sorted(rows, key=lambda row: row["character"])
    names = sorted(
        {row["molecule"] for row in rows if sum(r["molecule"] == row["molecule"] for r in rows) == 2}
    )

    def value(row: Row, key: str) -> float:
        return np.nan if isinstance(row[key], str) else row[key]

    def splittings(key: str) -> list[float]:
        return [np.diff([value(row, key) for row in rows if row["molecule"] == name])[0] for name in names]

    right.plot(splittings("best"), names, "k|", markersize=16, markeredgewidth=2, label="best estimate")
    labels = [f"{row['molecule']} {KINDS[row['character']]}" for row in rows]
    for method, marker in zip(METHODS, "hDPoxs^v1+*", strict=True):
        left.plot([value(row, method) - row["best"] for row in rows], labels, marker, label=method)
        right.plot(splittings(method), names, marker, label=method)
    for axes, label in (left, "error (eV)"), (right, "ππ* − nπ* (eV)"):
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.grid(axis="y", color="0.9")
        axes.set_xlabel(label)
        axes.invert_yaxis()
    figure.legend(*right.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.quest", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--results", type=Path, required=True, help="a JSON file that keeps what is finished")
    parser.add_argument("--basis", default="def2-tzvp")
    parser.add_argument("--plot", type=Path)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, help="only count the states that these name rightly"
    )
    add_record_flag(parser)
    options = parser.parse_args()
    listed = valence_rows(options.table, 1)
    stored = json.loads(options.results.read_text()) if options.results.exists() else {}
    done = stored.setdefault(options.basis, {})
    molecules = {
        path.stem: torchqc.Molecule.from_xyz(path, options.basis) for path in options.folder.glob("*.xyz")
    }
    warnings.simplefilter("ignore", torchqc.TorchQCWarning)
    for name in sorted(molecules, key=lambda name: molecules[name].nao):
        own = [row for row in listed if row["molecule"] == name]
        known = {row["character"]: row for row in done.get(name, [])}
        missing = [
            method
            for method in options.methods or METHODS
            if not known or any(method not in row for row in known.values())
        ]
        print(name if own else f"{name}: the table lists no such state", flush=True)
        found = compute(molecules[name], own, missing) if own else []
        done[name] = [known.get(row["character"], {}) | row for row in found]
        write_text(options.results, json.dumps(stored, indent=1))
    rows = [row | {"molecule": name} for name in sorted(molecules) for row in done[name]]
    for method in options.methods or METHODS:
        found = [row for row in rows if not isinstance(row[method], str)]
        named = sum(row.get(f"{method} kind") == KINDS[row["character"]] for row in found)
        print(f"{method}: of {len(rows)} states, {len(found)} have the symmetry, and {named} the kind too")
    if options.methods:
        return
    report(rows, options.record)
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
