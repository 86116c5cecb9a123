"""`torchqc scan`: the states along a bond, an angle or a dihedral, or over a file's frames."""

import argparse
from typing import Any

import numpy as np

import torchqc
from torchqc.cli import common, model_options
from torchqc.errors import InputError
from torchqc.options import check_integer, check_number

_COORDINATES = {"bond": "IJ", "angle": "IJK", "dihedral": "IJKL"}


def register(commands: Any) -> None:
    summary = "energies and couplings along a bond, an angle or a dihedral, or over the file's frames"
    parser = common.add_command(commands, "scan", summary, _execute)
    own = parser.add_argument_group("the scan")
    coordinate = own.add_mutually_exclusive_group()
    for name, atoms in _COORDINATES.items():
        coordinate.add_argument(
            f"--{name}", type=int, nargs=len(atoms), metavar=tuple(atoms), help="atoms, from 1"
        )
    own.add_argument(
        "--range",
        type=float,
        nargs=3,
        metavar=("FROM", "TO", "POINTS"),
        help="in degrees, or in --unit for a bond",
    )
    own.add_argument("--couplings", action="store_true", help="<I|dJ/dR> of every pair")
    own.add_argument("--etf", help="translation factors: none (default), overlap or population")
    common.add_output(
        parser, "also write to this file: JSON if it ends in .json", "the energies and couplings"
    )


def _execute(options: argparse.Namespace) -> None:
    atoms = options.bond or options.angle or options.dihedral
    if (atoms is None) != (options.range is None):
        raise InputError("--range goes with one of --bond, --angle and --dihedral")
    if options.etf and not options.couplings:
        raise InputError("--etf needs --couplings")
    model = model_options.build_model(options, None if atoms else model_options.first_molecule(options))
    common.check_output(options)
    own: dict[str, Any] = {"unit": options.unit, "couplings": options.couplings, "etf": options.etf or "none"}
    if atoms is None:
        found = torchqc.scan(model, frames=options.file, **own)
    else:
        first, last, points = (check_number("--range", number) for number in options.range)
        count = check_integer(
            "the number of points", int(points) if points.is_integer() else points, 1, 10**5
        )
        indices = [check_integer("an atom's number", atom, 1, model.mol.natom) - 1 for atom in atoms]
        found = torchqc.scan(model, indices, np.linspace(first, last, count), **own)
    report = common.header(options, model) | {name: x for name, x in vars(found).items() if x is not None}
    common.emit(options, report | ({"etf": own["etf"]} if options.couplings else {}), f"{found}\n")
    common.save_plot(options, lambda: torchqc.plot.scan(found))
