"""The flags that describe a molecule and a model, for every subcommand."""

import argparse
import os
import re
import sys
from collections.abc import Collection
from typing import Any

import torchqc
from torchqc._util.checks import check_choice
from torchqc.backends.choice import check_device
from torchqc.errors import InputError
from torchqc.models.methods import METHODS
from torchqc.system.geometry import Geometry, read_geometries
from torchqc.system.molecule import molecule_at
from torchqc.system.readers import element_symbol

# The "I=" or "default:" that opens an entry of --basis.
_ELEMENT = re.compile(r"(?:^|[,;\s]+)([a-z]{1,2}|default)\s*[=:]", re.IGNORECASE)

_DEFAULT_METHOD = "hh-tda"


def add_flags(
    parser: argparse.ArgumentParser,
    file: str = "the geometry, in any common format",
    without: Collection[str] = (),
) -> None:
    """Add the flags of the molecule and the model. `file` is the help of the input file.

    The flags named in `without` are left out, for a command whose input file always decides them.
    """

    def add(group: Any, name: str, **arguments: Any) -> None:
        if name not in without:
            group.add_argument(f"--{name.replace('_', '-')}", **arguments)

    molecule = parser.add_argument_group("molecule")
    molecule.add_argument("file", metavar="FILE", help=file)
    frame = "take this one of the file's geometries, counted from 1, or from -1 for the last"
    add(molecule, "frame", type=int, metavar="N", help=frame)
    molecule.add_argument(
        "--basis",
        action="append",
        help="the basis set's name or file (default: def2-svp); for one element, add --basis I=def2-tzvp",
    )
    molecule.add_argument("--charge", type=int, help="the molecule's charge (default: the file's, or 0)")
    molecule.add_argument(
        "--multiplicity",
        type=int,
        help="the molecule's 2S + 1, such as 2 for a radical (default: the file's, or 1)",
    )
    masses = "each atom's mass in daltons (default: the file's, or the most common isotopes')"
    add(molecule, "masses", type=float, nargs="+", help=masses)
    molecule.add_argument(
        "--cartesian", action="store_true", help="use Cartesian basis functions, not spherical ones"
    )
    add(molecule, "unit", help="the unit of lengths: angstrom or bohr (default: the file's, or angstrom)")
    model = parser.add_argument_group("model")
    model.add_argument("--method", help=f"one of {', '.join(METHODS)} (default: {_DEFAULT_METHOD})")
    model.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    for name, arguments in _flags(*METHODS.values()).items():
        add(model, name, **arguments)


def _flags(*methods: type[torchqc.Model]) -> dict[str, dict[str, Any]]:
    """argparse's arguments for each flag of the `methods`. Where they share a flag, the first's are taken."""
    flags: dict[str, dict[str, Any]] = {}
    for method in methods:
        for option in method._declared:
            for name, arguments in option.flags().items():
                flags.setdefault(name, arguments)
    return flags


def method_name(options: argparse.Namespace) -> str:
    return check_choice(
        "--method", _DEFAULT_METHOD if options.method is None else options.method, list(METHODS)
    )


def build_model(options: argparse.Namespace, frames: list[Geometry] | None = None) -> torchqc.Model:
    """The model that the flags describe, on its device, for the `frames` or else the file's one geometry."""
    method = method_name(options)
    model_class = METHODS[method]
    all_values = {name: getattr(options, name) for name in _flags(*METHODS.values())}
    values = {name: value for name, value in all_values.items() if value is not None}
    if inapplicable := [name for name in values if name not in _flags(model_class)]:
        raise InputError(f"--{inapplicable[0].replace('_', '-')} does not apply to --method {method}")
    arguments = {
        option.name: option.from_flags(values)
        for option in model_class._declared
        if values.keys() & option.flags()
    }
    device = check_device(options.device)
    return model_class(molecule(options, frames), **arguments).to(device)


def note_default_method(options: argparse.Namespace) -> None:
    """Say which method is taken, if the user has named none."""
    if options.method is None and not options.quiet:
        print(
            f"torchqc: without --method, this is {_DEFAULT_METHOD}, which suits few molecules: try "
            'casci or tda, and read "Choosing a method" in the manual (docs/choosing-a-method.md)',
            file=sys.stderr,
        )


def geometries(options: argparse.Namespace) -> list[Geometry]:
    """Read all frames of the input file, with the flags' unit, charge, masses and multiplicity."""
    if getattr(options, "frame", None) is not None:
        raise InputError("--frame does not apply where all of the file's geometries are used")
    return read_geometries(options.file, options.unit, options.charge, options.masses, options.multiplicity)


def molecule(options: argparse.Namespace, frames: list[Geometry] | None = None) -> torchqc.Molecule:
    """The file's molecule, or that of the first valid frame, since a bad one must not stop the others."""
    basis = _basis(options.basis or [])
    if frames is None:
        names = "charge", "multiplicity", "cartesian", "unit", "masses"
        arguments = {name: getattr(options, name) for name in names}
        return torchqc.Molecule.from_file(options.file, basis, frame=_frame(options), **arguments)
    given = options.charge is not None, options.multiplicity is not None
    errors = []
    for frame in frames:
        try:
            return molecule_at(frame, basis, options.cartesian, options.unit, *given)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _frame(options: argparse.Namespace) -> int | None:
    """The index of --frame, as Python counts."""
    number: int | None = getattr(options, "frame", None)
    if number == 0:
        raise InputError("--frame counts from 1, or from -1 for the last")
    return number - 1 if number is not None and number > 0 else number


def _basis(values: list[str]) -> str | dict[str, str]:
    """Combine the `values` of all --basis flags into one basis, or a dictionary of one for each element.

    Each value is a basis, or a list of ELEMENT=basis that may open with the one for all other elements.
    """
    bases = {"default": "def2-svp"}
    for value in values:
        # The split leaves the text before the first element, and then elements and bases in turn.
        general, *entries = [value] if os.path.isfile(value) else _ELEMENT.split(value)
        if general or not entries:
            bases["default"] = general
        for key, name in zip(entries[::2], entries[1::2], strict=True):
            element = "default" if key.lower() == "default" else element_symbol(key)
            bases[element] = name.strip()
    return bases if len(bases) > 1 else bases["default"]
