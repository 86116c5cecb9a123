"""`torchqc label`: a training set from many geometries."""

import argparse
import os
from typing import Any

import torchqc
from torchqc.cli import common, model_options
from torchqc.workflows.training.selection import frames_of_run


def register(commands: Any) -> None:
    summary = "energies, forces, couplings and dipoles of every frame, as a training set"
    parser = common.add_command(commands, "label", summary, _execute, without=("frame",))
    group = parser.add_argument_group("the set")
    group.add_argument(
        "--out",
        required=True,
        metavar="SET",
        help="the file to write: NAME.db, NAME.extxyz, or NAME for both",
    )
    group.add_argument(
        "--etf",
        default="none",
        help="the couplings' electron translation factors: none (default), overlap or population",
    )
    group.add_argument("--every", type=int, default=1, metavar="N", help="each N-th frame of a trajectory")
    group.add_argument(
        "--min-distance",
        type=float,
        default=0.0,
        metavar="BOHR",
        help="drop a frame that can be laid on an earlier one with every atom this near",
    )
    group.add_argument("--append", action="store_true", help="add the frames to those that the set has")
    common.add_workers(group)
    group.add_argument("--retry-failed", action="store_true", help="try the frames that failed again")
    group.add_argument("--quiet", action="store_true", help="print no progress messages")


def _execute(options: argparse.Namespace) -> None:
    if os.path.isdir(options.file):
        if (options.charge, options.multiplicity, options.masses) != (None, None, None):
            raise torchqc.InputError(
                "a spectrum or an ensemble knows its charge, multiplicity and masses, so give none"
            )
        frames = frames_of_run(options.file, options.unit)
    else:
        frames = model_options.geometries(options)
    # Every method takes a closed shell, and an earlier release's set has the settings of its first one.
    closed_shells_first = sorted(frames, key=lambda frame: frame.multiplicity not in (None, 1))
    model = model_options.build_model(options, closed_shells_first)
    names = "etf", "every", "min_distance", "append", "workers", "scheduler", "device", "retry_failed"
    arguments = {name: getattr(options, name) for name in names}
    labelled = torchqc.label(model, frames, options.out, progress=not options.quiet, **arguments)
    print(f"{labelled.finished} frames in {' and '.join(map(str, labelled.files))}")
