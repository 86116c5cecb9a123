"""The states along one internal coordinate, rigid or relaxed, or over given frames."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from typing import Any

import numpy as np
import torch

from torchqc._util.arrays import Array, to_host
from torchqc._util.checks import check_choice, check_number
from torchqc._util.state_names import State
from torchqc.errors import ConvergenceError, InputError, TorchQCError, TorchQCWarning
from torchqc.models.spins import source_of
from torchqc.models.surfaces import Surfaces, checked_surfaces
from torchqc.results.electronic_states import ETFS, ElectronicStates
from torchqc.results.warm_start import WarmStart
from torchqc.system.geometry import units_per_bohr
from torchqc.system.molecule import Molecule
from torchqc.workflows.frames import geometries_of, model_for_path
from torchqc.workflows.geometry.constraints import checked_constraints
from torchqc.workflows.geometry.coordinates import checked_atoms, coordinate_name, with_coordinate
from torchqc.workflows.geometry.journal import Checkpoint, opened_journal
from torchqc.workflows.geometry.optimizer import TOLERANCE, Limits, checked_geometry
from torchqc.workflows.geometry.profile import Scan
from torchqc.workflows.geometry.relaxed import Relaxation
from torchqc.workflows.geometry.walker import Walker
from torchqc.workflows.path import SCF_ENERGY_TOLERANCE, visit

logger = logging.getLogger(__name__)

# Limits on the least overlap of an occupied orbital with the point before.
_SMOOTH = 0.9  # under this, a warm start is tried too
_JUMP = 0.5  # under this, the user is warned


def scan(
    model: Surfaces,
    atoms: Sequence[int] | None = None,
    values: Iterable[float] | None = None,
    *,
    frames: str | PathLike[str] | Iterable[Any] | None = None,
    unit: str | None = None,
    couplings: bool = False,
    etf: str = "none",
    callback: Callable[[Scan], object] | None = None,
    relax: State | None = None,
    follow: bool = True,
    keep_symmetry: bool = False,
    tolerance: float = TOLERANCE,
    max_steps: int = 200,
    checkpoint: Checkpoint = None,
    positions: Any = None,
) -> Scan:
    """A scan of the bond, angle or dihedral between 2, 3 or 4 `atoms`, from 0, or over `frames`.

    Angles are in degrees, and lengths in `unit`, by default bohr. `frames` are as for `label`.
    After each point, `callback` gets the scan so far. A coordinate is changed from the `positions` in bohr,
    by default the molecule's.

    The scan is rigid, unless `relax` is a state, such as "S1". Then every other coordinate is optimised on
    that state at each point, and the options from `follow` on are those of `optimize`.
    """
    model = checked_surfaces(model)
    etf = check_choice("etf", etf, ETFS)
    if (atoms is None) == (frames is None) or (atoms is not None and values is None):
        raise InputError("a scan takes either atoms and values, or frames")
    try:
        atoms = None if atoms is None else list(atoms)
        points = None if values is None else [check_number("each value", float(value)) for value in values]
    except (TypeError, ValueError) as error:
        raise InputError("atoms and values must be lists of finite numbers") from error
    if frames is not None and positions is not None:
        raise InputError("a scan over frames starts at the first of them, so it takes no positions")
    origin = to_host(model.mol.positions) if positions is None else checked_geometry(model, positions)
    model, name, points, path = _path(model, origin, atoms, points, frames, unit)
    if relax is None:
        if checkpoint is not None:
            raise InputError("checkpoint is for a relaxed scan: give relax, or leave it out")
        return _Points(model, name, points, path, etf if couplings else None).rigid(callback)
    if atoms is None:
        raise InputError("relax needs a bond, an angle or a dihedral to hold fixed, and frames have none")
    model, state = source_of(model, relax, "relax")
    limits = Limits.checked(tolerance, max_steps)
    origin = checked_geometry(model, origin)
    constraints = [checked_constraints({tuple(atoms): value}, origin, unit)[0] for value in points]
    with opened_journal(checkpoint, "scan", model, relax=state, follow=bool(follow)) as journal:
        walker = Walker(model, state, follow, journal)
        walker.visit(origin)  # the name is that of a state at this geometry
        relaxation = Relaxation(walker, limits, keep_symmetry)
        return _Points(model, name, points, path, etf if couplings else None).relaxed(
            lambda index: relaxation.relax(constraints[index], f"{points[index]:g}"), callback
        )


class _Points:
    """The numbers of a scan as they come in. Couplings are computed if there is an `etf` for them."""

    def __init__(
        self, model: Surfaces, name: str, values: list[float], path: list[Array], etf: str | None
    ) -> None:
        self._model = model
        self._name = name
        self._values = values
        self._etf = etf
        self._positions = np.array(path)
        self._energies = np.full((len(path), model.nstates), np.nan)
        shape = len(path), model.nstates, model.nstates, *path[0].shape
        self._couplings = np.full(shape if etf else 0, np.nan)
        self._followed: Array | None = None
        self._errors: dict[int, TorchQCError] = {}

    def rigid(self, callback: Callable[[Scan], object] | None) -> Scan:
        """The scan at the geometries as they are."""
        start: WarmStart | None = None
        jumps = []
        warned: set[str] = set()

        def compute(index: int) -> None:
            nonlocal start
            point = f"{self._values[index]:g}"
            with _locating_warnings(point, warned):
                states = _states_on_lowest_reference(self._model, self._positions[index].copy(), start)
                self._energies[index] = to_host(states.energies)
                if start is not None and states._reference_overlap(start) < _JUMP:
                    jumps.append(point)
                if self._etf:
                    self._couplings[index] = to_host(states.couplings(self._etf))
            start = states._warm_start()

        result = self._run(compute, callback)
        if jumps:
            _warn_of_jumps(jumps)
        return result

    def relaxed(self, relax: Callable[[int], Walker], callback: Callable[[Scan], object] | None) -> Scan:
        """The scan at the geometries to which `relax` takes a walker, for each point's index."""
        followed = np.full(len(self._values), -1)
        self._followed = followed
        self._positions[:] = np.nan
        etf = self._etf

        def compute(index: int) -> None:
            walker = relax(index)
            self._positions[index] = walker.positions
            self._energies[index] = walker.energies
            followed[index] = walker.state
            if etf:
                self._couplings[index] = walker.measure(
                    f"couplings {etf}", lambda states: states.couplings(etf)
                )

        return self._run(compute, callback)

    def _run(self, compute: Callable[[int], None], callback: Callable[[Scan], object] | None) -> Scan:
        """Call `compute` for each point. One that fails gets a warning, unless all do."""
        count = len(self._values)
        for index in range(count):
            try:
                compute(index)
                listed = " ".join(f"{energy:.8f}" for energy in self._energies[index])
                logger.info("point %d of %d: energies %s", index + 1, count, listed)
            except TorchQCError as error:
                self._errors[index] = error
            if callback is not None and not np.isnan(self._energies).all():
                callback(self._so_far(index + 1))
        if np.isnan(self._energies).all():
            raise self._errors[0]
        for index, failure in self._errors.items():
            message = f"the point at {self._values[index]:g} failed: {failure}"
            warnings.warn(message, TorchQCWarning, stacklevel=4)
        return self._so_far(count)

    def _so_far(self, reached: int) -> Scan:
        return Scan(
            coordinate=self._name,
            values=torch.from_numpy(np.array(self._values, float)[:reached]),
            labels=self._model._traits().labels,
            positions=torch.from_numpy(self._positions[:reached]),
            energies=torch.from_numpy(self._energies[:reached]),
            couplings=torch.from_numpy(self._couplings[:reached]) if self._etf else None,
            failures={index: str(error) for index, error in self._errors.items()},
            followed=None if self._followed is None else torch.from_numpy(self._followed[:reached]),
            _molecule=self._model.mol,
        )


@contextmanager
def _locating_warnings(point: str, warned: set[str]) -> Iterator[None]:
    """Add the `point` to each of torchqc's warnings, and drop those whose message is among the `warned`."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=TorchQCWarning) as caught:
            yield
    finally:
        for warning in caught:
            message = str(warning.message)
            if warning.category is not TorchQCWarning:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            elif message not in warned:
                warned.add(message)
                warnings.warn(f"{message} (first at {point})", TorchQCWarning, stacklevel=7)


def _warn_of_jumps(points: list[str]) -> None:
    message = (
        f"the reference jumps on the way to {', '.join(points)}: the SCF has changed to another solution, "
        "or the step is too long to follow"
    )
    warnings.warn(message, TorchQCWarning, stacklevel=4)


def _path(
    model: Surfaces,
    origin: Array,
    atoms: list[int] | None,
    points: list[float] | None,
    frames: Any,
    unit: str | None,
) -> tuple[Surfaces, str, list[float], list[Array]]:
    """The model for the frames, the coordinate's name, its values, and the positions there."""
    if atoms is not None and points is not None:
        name, path = _along_coordinate(model.mol, origin, atoms, points, unit or "bohr")
    else:
        geometries = geometries_of(model, frames, unit)
        model = model_for_path(model, geometries)
        path = [geometry.positions for geometry in geometries]
        name = "coordinate"
        if points is None:
            name = "frame"
            points = list(range(len(path)))
    if len(points) != len(path) or not path:
        raise InputError(f"a scan needs one value for each point, not {len(points)} for {len(path)}")
    return model, name, points, path


def _states_on_lowest_reference(
    model: Surfaces, positions: Array, start: WarmStart | None
) -> ElectronicStates:
    """The states at one point, on the lowest SCF solution that is found.

    The SCF starts cold, and takes only the states' signs from `start`, since a warm one would keep to its
    solution after that had become the higher. A warm start is tried too where the cold one fails, or where
    its orbitals differ much from those of the point before.
    """
    try:
        cold = visit(model, positions, None if start is None else start.signs_only())
    except ConvergenceError:
        if start is None:
            raise
        return visit(model, positions, start)
    if start is not None and cold._reference_overlap(start) < _SMOOTH and model._traits().seeks_lowest:
        with suppress(ConvergenceError):
            warm = visit(model, positions, start)
            if warm._reference_energy() < cold._reference_energy() - SCF_ENERGY_TOLERANCE:
                return warm
    return cold


def _along_coordinate(
    mol: Molecule, origin: Array, atoms: Sequence[int], values: list[float], unit: str
) -> tuple[str, list[Array]]:
    """The name of the coordinate between the `atoms`, and the `origin` moved to each of its values."""
    scale = units_per_bohr(unit)
    atoms = checked_atoms(atoms, mol.natom)
    if len(atoms) == 2 and min(values, default=1) <= 0:
        raise InputError("a bond's length must be positive")
    outside = [value for value in values if not 0 < value <= 180]
    if len(atoms) == 3 and outside:
        raise InputError(f"an angle must be above 0 and at most 180 degrees, not {outside[0]:g}")
    divisor = scale if len(atoms) == 2 else 1.0
    path = [with_coordinate(mol.symbols, origin, atoms, value / divisor) for value in values]
    return coordinate_name(mol.symbols, atoms, unit), path
