"""Each method's errors in gaps, gradients and the S0/S1 coupling, against stored geometries of a trajectory.

The JSON file has `symbols`, `charge` and `frames`. Each frame has `bohr`, and three singlets' `energies` and
`gradients`, with `coupling_01`, in atomic units.
"""

import argparse
import json
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import torchqc
from bench.accuracy.methods import REACHING_S0, in_short
from bench.results import add_record_flag, show_table
from torchqc.units import EV_PER_HARTREE


def errors(model: torchqc.Model, frame: dict[str, Any]) -> list[float]:
    """Those of two gaps in eV, of three gradients' components, and the angle between the couplings."""
    states = model(np.array(frame["bohr"]))
    gradients, couplings = (own.numpy() for own in states.derivatives())
    shifts = states.energies.numpy() - frame["energies"]
    ours, theirs = couplings[0, 1].ravel(), np.ravel(frame["coupling_01"])
    cosine = abs(ours @ theirs) / np.linalg.norm(ours) / np.linalg.norm(theirs)
    return [
        *(EV_PER_HARTREE * abs(shifts[1:] - shifts[0])),
        *abs(gradients - frame["gradients"]).mean((1, 2)),
        np.degrees(np.arccos(min(cosine, 1))),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.surfaces", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--basis", default="def2-svp")
    parser.add_argument("--methods", nargs="+", choices=REACHING_S0, default=[*REACHING_S0][:4])
    add_record_flag(parser)
    options = parser.parse_args()
    data = json.loads(options.file.read_text(encoding="utf-8"))
    frames = data["frames"]
    mol = torchqc.Molecule(data["symbols"], frames[0]["bohr"], basis=options.basis, charge=data["charge"])
    rows = []
    for method in options.methods:
        model = REACHING_S0[method](mol)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torchqc.TorchQCWarning)
            found = np.array([errors(model, frame) for frame in frames])
        means = found.mean(0)
        notes = Counter(in_short(str(warning.message)) or str(warning.message) for warning in caught)
        print(f"{method} warns: {dict(notes)}", flush=True)
        cells = [
            *(f"{gap:.2f}" for gap in means[:2]),
            *(f"{gradient:.4f}" for gradient in means[2:5]),
            f"{np.median(found[:, 5]):.0f}°, {found[:, 5].max():.0f}°",
        ]
        rows.append([method, *cells])
    headings = "method", "S1 − S0", "S2 − S0", "∇E₀", "∇E₁", "∇E₂", "angle of d₀₁: median, largest"
    show_table(headings, rows, options.record)


if __name__ == "__main__":
    main()
