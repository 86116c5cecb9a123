"""`torchqc path`: the reaction path downhill from a geometry, or between two."""

import argparse
from pathlib import Path
from typing import Any

import torchqc
from torchqc._util.state_names import spin_and_index
from torchqc.cli import common, model_options
from torchqc.errors import InputError
from torchqc.workflows.geometry.reaction_path import POINTS, STEP


def register(commands: Any) -> None:
    summary = "the reaction path on one state: downhill from the geometry, or from it to another"
    parser = common.add_command(commands, "path", summary, _execute)
    group = parser.add_argument_group("the path")
    group.add_argument(
        "--state",
        type=common.state,
        help="the state, by its name or index at the start, such as S1 (default: 0)",
    )
    group.add_argument(
        "--end",
        metavar="FILE",
        help="the geometry to end at (default: go downhill, from a barrier on both sides)",
    )
    group.add_argument("--points", type=int, help=f"with --end, the number of points (default: {POINTS})")
    group.add_argument(
        "--step", type=float, help=f"without --end, the longest step, in bohr dalton^1/2 (default: {STEP})"
    )
    common.add_search(group, tolerance="4.5e-4, or 2e-3 with --end", max_steps=300)
    group.add_argument("--geometries", metavar="FILE", help="write the points' geometries, as extxyz")
    common.add_output(
        parser, out_help="also write to this file: JSON if it ends in .json", drawn="the energies"
    )


def _execute(options: argparse.Namespace) -> None:
    misplaced = options.step if options.end else options.points
    if misplaced is not None:
        raise InputError("--points goes with --end, and --step without it")
    model = model_options.build_model(options)
    outputs = "out", "plot", "geometries"
    common.check_output(options, outputs)
    end = None
    if options.end is not None:
        for flag, name in common.given_flags(options, outputs).items():
            if Path(name).resolve() == Path(options.end).resolve():
                raise InputError(f"--{flag} would overwrite the geometry {options.end}")
        end_options = argparse.Namespace(**vars(options) | {"file": options.end, "frame": None})
        frames = model_options.geometries(end_options)
        if len(frames) > 1:
            raise InputError(f"{options.end} holds {len(frames)} geometries, and --end takes one")
        end = model_options.molecule(end_options, frames)
    arguments = common.search_arguments(options) | common.given_flags(options, ("state", "points", "step"))
    path = torchqc.reaction_path(model, None, end, **arguments)
    report = common.report_header(options, model) | common.public_fields(path)
    report["settings"]["spin"] = spin_and_index(path.labels[0])[0]
    common.emit(options, report, f"{path}\n")
    if options.geometries is not None:
        path.write(options.geometries)
    common.save_plot(options, lambda: torchqc.plot.scan(path))
