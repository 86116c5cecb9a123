"""`torchqc optimize`: the minimum or the transition state of a state, or the minimum of the seam of two."""

import argparse
import sys
import warnings
from typing import Any

import torch
from torch import Tensor

import torchqc
from torchqc import plot
from torchqc._util.checks import check_integer
from torchqc._util.files import write_text
from torchqc._util.state_names import spin_and_index
from torchqc.cli import common, model_options
from torchqc.cli.tables import format_frequencies
from torchqc.errors import InputError, TorchQCWarning
from torchqc.system.geometry import unit_name, units_per_bohr
from torchqc.workflows.geometry.intersection import Crossing, Intersection, Meeting
from torchqc.workflows.geometry.minimum import Minimum, TransitionState
from torchqc.workflows.geometry.optimizer import Callback
from torchqc.workflows.spectra.origin import BandOrigin

# The attributes of an `Intersection` that go into its report.
_CONE_FIELDS = (
    "pair",
    "gap",
    "branching_plane",
    "pitch",
    "asymmetry",
    "tilt",
    "heading",
    "peaked",
    "bifurcating",
)


def register(commands: Any) -> None:
    summary = "the minimum or the transition state of a state, or the lowest point at which two states meet"
    parser = common.add_command(commands, "optimize", summary, _execute)
    group = parser.add_argument_group("the optimisation")
    goal = group.add_mutually_exclusive_group()
    goal.add_argument(
        "--state",
        type=common.state,
        help="the state to optimise, by its name or index at the given geometry, such as S1 or T1 "
        "(default: 0)",
    )
    goal.add_argument(
        "--intersection",
        type=common.state,
        nargs=2,
        metavar=("I", "J"),
        help="find the intersection of two neighbouring states, or the crossing of a singlet and a triplet",
    )
    kind = group.add_mutually_exclusive_group()
    kind.add_argument("--transition", action="store_true", help="find a transition state, not a minimum")
    kind.add_argument(
        "--constraints",
        type=_constraint,
        nargs="+",
        metavar="I,J=VALUE",
        help="hold bonds, angles or dihedrals fixed, in --unit or degrees, or without a value as they are; "
        "atoms count from 1",
    )
    kind.add_argument(
        "--band-origin",
        action="store_true",
        help="optimise the ground state first, and give the adiabatic, the 0-0 and the emission energy",
    )
    common.add_search(group)
    group.add_argument("--frequencies", action="store_true", help="harmonic frequencies at the minimum")
    common.add_output(
        parser,
        out_help="write the latest geometry to this file, as xyz in the unit of --unit",
        drawn="the cone, the barrier's mode, or how the atoms have moved",
    )


def _constraint(text: str) -> tuple[tuple[int, ...], float | None]:
    atoms, has_value, value = text.partition("=")
    try:
        return tuple(map(int, atoms.split(","))), float(value) if has_value else None
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"a constraint is written like 1,2=1.35 or 1,2,3, not {text!r}"
        ) from None


def _execute(options: argparse.Namespace) -> None:
    if options.intersection and (options.frequencies or options.no_follow):
        raise InputError("--frequencies and --no-follow do not apply to --intersection")
    if options.intersection and (options.transition or options.constraints or options.band_origin):
        raise InputError("--transition, --constraints and --band-origin do not apply to --intersection")
    if (options.out or "").lower().endswith(".json"):
        raise InputError("--out is the geometry, as xyz: for JSON, use --json and redirect the output")
    model = model_options.build_model(options)
    common.check_output(options)

    def write_geometry(positions: Tensor, energies: Tensor, converged: bool = False) -> None:
        if options.out is not None:
            write_text(options.out, _as_xyz(model.mol, positions, energies, converged, options.unit))

    result, origin = _search(model, options, write_geometry)
    write_geometry(result.positions, result.states.energies, converged=True)
    report = common.report_header(options, model) | _report(result)
    if "state" in report:
        report["settings"]["spin"] = spin_and_index(result.label)[0]
    if options.frequencies and isinstance(result, Minimum) and not options.transition:
        assert isinstance(result.states, torchqc.States)
        report |= common.frequencies_report(result.states, result.state)
        if (report["wavenumbers"] < 0).any() and not options.constraints:
            warnings.warn("a frequency is imaginary, so this is a saddle point", TorchQCWarning, stacklevel=1)
    tables = [str(result), *format_frequencies(report)]
    if isinstance(result, Crossing):
        tables.append(str(result.states))
    if origin is not None:
        names = "adiabatic", "zero_zero", "vertical_emission", "zero_point_energies"
        report["band_origin"] = {name: getattr(origin, name) for name in names}
        tables.append(str(origin))
    # JSON usually goes to a file, where nobody would see a frequency that is absurd.
    if options.json and not options.quiet and "wavenumbers" in report:
        print(*format_frequencies(report), file=sys.stderr)
    common.emit(options, report, "\n\n".join(tables) + "\n", to_file=False)
    common.save_plot(options, lambda: _figure(model, result))


def _search(
    model: torchqc.Model, options: argparse.Namespace, callback: Callback
) -> tuple[Minimum | Meeting, BandOrigin | None]:
    """The point that the flags ask for, and with --band-origin, the energies that go with it."""
    arguments = common.search_arguments(options)
    arguments["callback"] = callback
    if options.intersection:
        return torchqc.find_intersection(model, *options.intersection, **arguments), None
    if options.band_origin:
        origin = torchqc.band_origin(model, 1 if options.state is None else options.state, **arguments)
        return origin.excited, origin
    constraints = {
        tuple(check_integer("an atom's number", atom, 1, model.mol.natom) - 1 for atom in atoms): value
        for atoms, value in options.constraints or []
    }
    if len(constraints) < len(options.constraints or []):
        raise InputError("--constraints has a coordinate twice")
    arguments |= {
        "transition": options.transition,
        "constraints": constraints,
        "unit": options.unit or "angstrom",
    }
    return torchqc.optimize(model, options.state or 0, **arguments), None


def _report(result: Minimum | Meeting) -> dict[str, Any]:
    """The result's entries in the JSON report. A complex number is [real, imaginary]."""
    names = ["positions", "steps"]
    report: dict[str, Any] = {"labels": result.states.labels, "energies": result.states.energies}
    if isinstance(result, Intersection):
        names += _CONE_FIELDS
    elif isinstance(result, Crossing):
        names += ["pair", "gap", "coupling", "gradient_difference"]
        report["spin_orbit"] = torch.view_as_real(result.spin_orbit)
    else:
        names.append("state")
    if isinstance(result, TransitionState):
        report |= {"frequencies_of": result.state, **result.frequencies._asdict()}
    return {name: getattr(result, name) for name in names} | report


def _figure(model: torchqc.Model, result: Minimum | Meeting) -> Any:
    if isinstance(result, Intersection):
        return _cone_figure(model, result)
    if isinstance(result, Crossing):
        return plot.arrows(model.mol, result.gradient_difference, result.positions, "gradient difference")
    if isinstance(result, TransitionState):
        return plot.arrows(model.mol, result.frequencies.modes[0], result.positions, "the imaginary mode")
    return plot.arrows(model.mol, result.positions - model.mol.positions, title="moves (bohr)")


def _as_xyz(
    mol: torchqc.Molecule, positions: Tensor, energies: Tensor, converged: bool, unit: str | None
) -> str:
    """The geometry as xyz, with all that the next command needs to read the same molecule from it."""
    unit = unit_name(unit or "angstrom")
    listed = " ".join(f"{energy:.8f}" for energy in energies)
    comment = (
        f'converged={"T" if converged else "F"} energies_hartree="{listed}" charge={mol.charge} unit={unit}'
    )
    if mol.multiplicity != 1:
        comment += f" multiplicity={mol.multiplicity}"
    rows = (units_per_bohr(unit) * positions).tolist()
    if mol._masses is not None:
        comment += " Properties=species:S:1:pos:R:3:masses:R:1"
        rows = [[*row, mass] for row, mass in zip(rows, mol._masses, strict=True)]
    atoms = (
        f"{symbol:2}" + "".join(f"{x:z18.10f}" for x in row)
        for symbol, row in zip(mol.symbols, rows, strict=True)
    )
    return "\n".join([str(mol.natom), comment, *atoms]) + "\n"


def _cone_figure(model: torchqc.Model, intersection: Intersection) -> Any:
    """The cone, beside the two vectors of its branching plane as arrows on the atoms."""
    figure = plot.new_figure(13, 4.4)
    for index, (name, vectors) in enumerate(zip("xy", intersection.branching_plane, strict=True)):
        plot.arrows(model.mol, vectors, intersection.positions, name, figure.add_subplot(1, 3, index + 2))
    return plot.cone(intersection, figure.add_subplot(1, 3, 1, projection="3d"))
