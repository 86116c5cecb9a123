"""`torchqc analyze`: populations, lifetimes, products, health and more, from an ensemble's folder."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import torchqc
from torchqc import plot
from torchqc._util.checks import check_integer
from torchqc._util.files import write_csv
from torchqc._util.table import Table, spaced_rows
from torchqc.cli import common
from torchqc.cli.scan import COORDINATES
from torchqc.errors import InputError, TorchQCWarning, UnsupportedError
from torchqc.results.kinds import spelt_out
from torchqc.workflows.dynamics.diffraction import Diffraction
from torchqc.workflows.dynamics.ensemble import Ensemble
from torchqc.workflows.dynamics.health import left_out_note
from torchqc.workflows.dynamics.lifetime import Lifetime
from torchqc.workflows.dynamics.products import Products
from torchqc.workflows.geometry.coordinates import coordinate_name

# The settings of an ensemble that a report lists under "hopping".
_HOPPING_SETTINGS = (
    "step_fs",
    "seed",
    "etf",
    "window_ev",
    "decoherence",
    "reverse_frustrated",
    "forced_hop_ev",
    "triplets",
)


def register(commands: Any) -> None:
    summary = "populations, lifetimes, products, health and more of the trajectories in a folder"
    parser = common.add_parser(commands, "analyze", summary)
    parser.set_defaults(execute=_execute)
    parser.add_argument(
        "file", metavar="FOLDER", help="the --out of torchqc dynamics, which may still be running"
    )
    doubtful = parser.add_mutually_exclusive_group()
    doubtful.add_argument(
        "--until-faults",
        action="store_true",
        help="cut each doubtful trajectory at its first fault, and keep what came before",
    )
    doubtful.add_argument(
        "--without-doubtful",
        action="store_true",
        help="leave out the trajectories that the health table marks as doubtful",
    )
    for name, atoms in COORDINATES.items():
        parser.add_argument(
            f"--{name}",
            type=int,
            nargs=len(atoms),
            metavar=tuple(atoms),
            action="append",
            dest="coordinates",
            default=[],
            help=f"follow this {name} in time; atoms count from 1",
        )
    parser.add_argument("--hops", metavar="FILE", help="write the geometries of the hops, as extxyz")
    parser.add_argument(
        "--csv",
        metavar="FILE",
        help="write the populations with their 95 %% bands, and the coordinates, at every step",
    )
    parser.add_argument(
        "--diffraction",
        type=float,
        metavar="PULSE_FS",
        help="give the signal of electron diffraction, for a response of this full width at half height",
    )
    parser.add_argument(
        "--s-max", type=float, help="its largest momentum transfer, in 1/angstrom (default: 12)"
    )
    common.add_output(parser, drawn="the populations, the coordinates and any diffraction")


def ensemble_report(ensemble: Ensemble) -> dict[str, Any]:
    """The entries of a JSON report that `torchqc dynamics` and `torchqc analyze` share."""
    names = "times_fs", "populations", "active", "total_energies", "failures"
    settings = ensemble.settings or {}
    report = {name: getattr(ensemble, name) for name in names}
    if ensemble._kinds is not None:
        report["kind_populations"] = ensemble.kind_populations()
    return report | {
        "hopping": {name: settings.get(name) for name in _HOPPING_SETTINGS},
        "population_bands": list(ensemble.population_bands()),
        "yields": vars(ensemble.yields()),
        "health": vars(ensemble.health),
    }


def kind_tables(ensemble: Ensemble) -> list[str]:
    """The table of the populations by kind, if the trajectories have recorded it."""
    if ensemble._kinds is None:
        return []
    shares = ensemble.kind_populations()
    rows = [
        [f"{ensemble.times_fs[frame]:g}", *(f"{column[frame]:.3f}" for column in shares.values())]
        for frame in spaced_rows(len(ensemble.times_fs))
    ]
    return [Table("populations by kind", ["time (fs)", *map(spelt_out, shares)], rows).text()]


def _execute(options: argparse.Namespace) -> None:
    if options.s_max is not None and options.diffraction is None:
        raise InputError("--s-max needs --diffraction")
    whole = Ensemble.load(options.file)
    common.check_output(options, ("hops", "csv", "plot"))
    _refuse_to_overwrite_the_ensemble(options)
    ensemble = whole.without_doubtful() if options.without_doubtful else whole
    ensemble = ensemble.until_faults() if options.until_faults else ensemble
    symbols = whole.symbols
    atom_lists = [
        [check_integer("an atom's number", atom, 1, len(symbols)) - 1 for atom in atoms]
        for atoms in options.coordinates
    ]
    coordinates = {
        coordinate_name(symbols, atoms, "angstrom"): ensemble.coordinate(atoms, "angstrom")
        for atoms in atom_lists
    }
    lifetimes = _lifetimes(ensemble)
    report = _report(whole, ensemble, lifetimes) | {"coordinates": coordinates}
    tables = [whole.health, ensemble, *kind_tables(ensemble), ensemble.yields(), *lifetimes]
    if products := _products(ensemble):
        report["products"] = [channel._asdict() for channel in products.channels.values()]
        report["still_excited"] = products.still_excited
        tables.append(products)
    tables += [_coordinate_table(ensemble, name, values).text() for name, values in coordinates.items()]
    diffraction = None
    if options.diffraction is not None:
        diffraction = ensemble.diffraction(options.diffraction, **common.given_flags(options, ["s_max"]))
        report["diffraction"] = vars(diffraction)
        tables.append(diffraction)
    if options.hops is not None:
        ensemble.hops.write(options.hops)
        tables.append(ensemble.hops)
    if options.csv is not None:
        _write_csv(options.csv, ensemble, coordinates)
    common.emit(options, report, "\n\n".join(map(str, tables)) + "\n", to_file=False)
    common.save_plot(options, lambda: _figure(ensemble, lifetimes, atom_lists, diffraction))


def _report(whole: Ensemble, ensemble: Ensemble, lifetimes: list[Lifetime]) -> dict[str, Any]:
    """The JSON report of the `ensemble`, which is what the flags have left of the `whole`."""
    return {
        "format_version": common.FORMAT_VERSION,
        "torchqc_version": torchqc.__version__,
        "units": "atomic",
        "settings": ensemble.settings,
        "labels": ensemble.labels,
        **ensemble_report(ensemble),
        "trajectories": ensemble.trajectories,
        "left_out": ensemble.left_out,
        "health": vars(whole.health),
        "lifetimes": [vars(lifetime) for lifetime in lifetimes],
    }


def _products(ensemble: Ensemble) -> Products | None:
    """The products, or a warning if the geometries cannot be read, which the other results do not need."""
    try:
        return ensemble.products()
    except InputError as error:
        warnings.warn(f"there are no products: {error}", TorchQCWarning, stacklevel=1)
        return None


def _refuse_to_overwrite_the_ensemble(options: argparse.Namespace) -> None:
    for name in filter(None, (options.hops, options.csv)):
        target = Path(name).resolve()
        reserved = target.name.startswith("trajectory-") or target.name in ("settings.json", "hessian.npz")
        if reserved and target.parent == Path(options.file).resolve():
            raise InputError(f"{name} would overwrite a file of the ensemble")


def _lifetimes(ensemble: Ensemble) -> list[Lifetime]:
    """The lifetime of each excited state up to its spin's highest initial one, or else a warning."""
    lifetimes = []
    first_states = set(ensemble.active[:, 0].tolist())
    for state in range(1, len(ensemble.labels)):
        if first_states.isdisjoint(range(state, ensemble._spin_range(state).stop)):
            continue
        try:
            lifetimes.append(ensemble.lifetime(state))
        except UnsupportedError as error:
            warnings.warn(str(error), TorchQCWarning, stacklevel=1)
    return lifetimes


def _coordinate_table(ensemble: Ensemble, name: str, values: Tensor) -> Table:
    """The statistics of a coordinate's `values` (trajectories, frames), at up to 11 evenly spaced times."""
    if name.count("-") == 3:  # a dihedral, where twists of opposite signs would cancel
        name = f"{name}, from 0 to 180 whatever its sign"
        values = ((values + 180) % 360 - 180).abs()
    rows = []
    for frame in spaced_rows(values.shape[1]):
        finite = values[:, frame][values[:, frame].isfinite()]
        numbers = finite.mean(), finite.std(correction=0), finite.min(), finite.max()
        rows.append([f"{ensemble.times_fs[frame]:g}", *(f"{x:z.3f}" for x in numbers)])
    title = name + left_out_note(len(ensemble.left_out))
    return Table(title, ["time (fs)", "mean", "spread", "least", "most"], rows)


def _write_csv(path: str, ensemble: Ensemble, coordinates: dict[str, Tensor]) -> None:
    """Write a row for each step: the populations with their bands, and each trajectory's coordinates."""
    columns = {"time_fs": ensemble.times_fs, "trajectories": (ensemble.active >= 0).sum(0)}
    lower, upper = ensemble.population_bands()
    for suffix, populations in {"": ensemble.populations, " lower": lower, " upper": upper}.items():
        for label, column in zip(ensemble.labels, populations.T, strict=True):
            columns[label + suffix] = column
    if ensemble._kinds is not None:
        columns |= {spelt_out(kind): shares for kind, shares in ensemble.kind_populations().items()}
    for name, values in coordinates.items():
        for trajectory, column in zip(ensemble.trajectories.tolist(), values, strict=True):
            columns[f"{name} {trajectory}"] = column
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_csv(path, list(columns), (["" if np.isnan(x) else f"{x:.8g}" for x in row] for row in rows))


def _figure(
    ensemble: Ensemble,
    lifetimes: list[Lifetime],
    atom_lists: list[list[int]],
    diffraction: Diffraction | None,
) -> Any:
    """The populations, above panels for any kinds, for each coordinate, and for any diffraction."""
    has_kinds = ensemble._kinds is not None
    count = has_kinds + len(atom_lists) + 2 * (diffraction is not None)
    figure = plot.new_figure(6, 3.8 + 2.4 * count)
    panels = list(figure.subplots(1 + count, squeeze=False, height_ratios=[3] + [2] * count)[:, 0])
    plot.populations(ensemble, panels.pop(0), lifetime=lifetimes[0] if lifetimes else None)
    if has_kinds:
        plot.kinds(ensemble, panels.pop(0))
    for atoms in atom_lists:
        plot.coordinate(ensemble, atoms, panels.pop(0))
    if diffraction is not None:
        plot.diffraction(diffraction, panels)
    return figure
