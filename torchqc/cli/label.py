"""`torchqc label`: a training set from many geometries."""

import argparse
from typing import Any

import torchqc
from torchqc.cli import model_options
from torchqc.errors import InputError
from torchqc.xyz import read_frames


def register(commands: Any) -> None:
    summary = "energies, forces, couplings and dipoles of every frame, as a training set"
    parser = commands.add_parser(
        "label", help=summary, description=summary.capitalize() + ".", allow_abbrev=False
    )
    parser.set_defaults(execute=_execute)
    model_options.add_flags(parser)
    own = parser.add_argument_group("the set")
    own.add_argument("--out", required=True, metavar="SET", help="NAME.db, NAME.extxyz, or NAME for both")
    own.add_argument(
        "--etf", default="none", help="translation factors: none (default), overlap or population"
    )
    own.add_argument("--workers", type=int, help="local processes (default: as cores and memory allow)")
    own.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    own.add_argument("--retry-failed", action="store_true", help="try the frames that failed again")
    own.add_argument("--quiet", action="store_true", help="no progress on standard error")


def _execute(options: argparse.Namespace) -> None:
    model = model_options.build_model(options, _first_molecule(options))
    own = {name: getattr(options, name) for name in ("etf", "unit", "workers", "scheduler", "retry_failed")}
    made = torchqc.label(model, options.file, options.out, progress=not options.quiet, **own)
    print(f"{made.finished} frames in {' and '.join(map(str, made.files))}")


def _first_molecule(options: argparse.Namespace) -> torchqc.Molecule:
    """The first frame that makes one, since a bad frame must not stop the others."""
    own, errors = {name: getattr(options, name) for name in ("basis", "charge", "cartesian")}, []
    for frame in read_frames(options.file):
        try:
            return torchqc.Molecule(frame.symbols, frame.positions, options.unit, **own)
        except InputError as error:
            errors.append(error)
    raise errors[0]
