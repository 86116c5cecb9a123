"""The errors of CASCI and of unrestricted TDA for radicals' lowest valence doublet of each symmetry.

The table needs the columns molecule, charge, state (such as ^2B_1 or ^2\\Sigma^+), valence_or_rydberg (V) and
best_estimate_ev. The folder holds MOLECULE.xyz for each. A run can be killed and resumed.
"""

import argparse
import csv
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import torchqc
from bench.results import add_record_flag, show_table
from torchqc._util.files import write_text
from torchqc.results.kinds import spelt_out
from torchqc.units import EV_PER_HARTREE

METHODS = {"CASCI": torchqc.CASCI, "TDA": torchqc.TDA}
_SETTINGS: dict[str, Any] = {"eri": torchqc.DensityFit(), "grid_level": 3, "conv_tol": 1e-5}
_COUNTS = 3, 5, 8, 13
_QUARTET_LIKE = 2.0  # ⟨S²⟩; an unrestricted single that is two thirds quartet has 2.75

Row = dict[str, Any]


def assigned(states: torchqc.States, labels: list[str]) -> dict[str, int | None]:
    """For each of the table's labels, the lowest excited state of that symmetry that is mostly a doublet."""
    characters = states.characters()
    irreps = [spelt_out(irrep).replace("_", "") for irrep in characters.irreps]
    excited = [state for state in range(1, len(states)) if characters.spin_squared[state] < _QUARTET_LIKE]
    if irreps[0].startswith("Pi"):  # such a ground state has a second component
        excited = excited[1:]
    names = {label: re.sub(r"^\^\d|[\\_^]", "", label) for label in labels}
    return {
        label: next((state for state in excited if irreps[state] == names[label]), None) for label in labels
    }


def compute(mol: torchqc.Molecule, listed: list[Row]) -> list[Row]:
    """For each symmetry whose lowest listed doublet is a valence state, each method's eV, or None."""
    lowest: dict[str, Row] = {}
    for row in sorted(listed, key=lambda row: float(row["best_estimate_ev"])):
        lowest.setdefault(row["state"], row)
    rows = {
        label: {"state": label, "best": float(row["best_estimate_ev"])}
        for label, row in lowest.items()
        if row["valence_or_rydberg"] == "V" and not label.startswith("^4")
    }
    for name, method in METHODS.items():
        # CASCI's window grows with nstates, so each state is taken from the fewest that hold it.
        for count in _COUNTS if name == "CASCI" else _COUNTS[2:]:
            missing = [label for label, row in rows.items() if row.get(name) is None]
            if not missing:
                break
            states = method(mol, nstates=count, **_SETTINGS)()
            for label, state in assigned(states, missing).items():
                gap = None if state is None else float(states.energies[state] - states.energies[0])
                rows[label][name] = None if gap is None else EV_PER_HARTREE * gap
    return list(rows.values())


def report(done: dict[str, list[Row]], record: bool) -> None:
    """Show the summary over all states and over those under 5 eV, and then every state."""
    rows: list[Row] = [row | {"molecule": name} for name, found in sorted(done.items()) for row in found]
    summary = []
    for title, group in ("all", rows), ("under 5 eV", [row for row in rows if row["best"] < 5]):
        for name in METHODS:
            errors = np.array([row[name] - row["best"] for row in group if row[name] is not None])
            largest = errors[abs(errors).argmax()]
            figures = f"{errors.mean():+.2f}", f"{abs(errors).mean():.2f}", f"{largest:+.2f}"
            summary.append([f"{name}, {title}", f"{len(errors)} of {len(group)}", *figures])
    show_table(["radicals", "states", "mean", "mean absolute", "largest"], summary, record)
    states = []
    for row in rows:
        cells = ("not found" if row[name] is None else f"{row[name]:.2f}" for name in METHODS)
        states.append([row["molecule"], row["state"], f"{row['best']:.2f}", *cells])
    show_table(["radical", "state", "best estimate", *METHODS], states, in_manual=False)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.radicals", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", type=Path)
    parser.add_argument("--results", type=Path, required=True, help="a JSON file that keeps what is finished")
    add_record_flag(parser)
    options = parser.parse_args()
    with options.table.open(encoding="utf-8-sig", newline="") as file:
        listed = list(csv.DictReader(file))
    done = json.loads(options.results.read_text()) if options.results.exists() else {}
    warnings.simplefilter("ignore", torchqc.TorchQCWarning)
    for name in sorted({row["molecule"] for row in listed} - done.keys()):
        rows = [row for row in listed if row["molecule"] == name]
        atoms = [line.split() for line in (options.folder / f"{name}.xyz").read_text().splitlines()[2:]]
        symbols = [atom[0] for atom in atoms if atom]
        positions = np.array([atom[1:4] for atom in atoms if atom], dtype=float)
        spin: dict[str, Any] = {"charge": int(rows[0]["charge"]), "multiplicity": 2}
        done[name] = compute(
            torchqc.Molecule(symbols, positions, "angstrom", basis="def2-tzvp", **spin), rows
        )
        print(name, done[name], flush=True)
        write_text(options.results, json.dumps(done, indent=1))
    report(done, options.record)


if __name__ == "__main__":
    main()
