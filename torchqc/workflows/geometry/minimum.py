"""The minimum or the transition state of one state."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqc._util.arrays import to_host
from torchqc._util.extras import require
from torchqc._util.state_names import State
from torchqc._util.table import Table, Tabular
from torchqc.errors import InputError, TorchQCWarning
from torchqc.models.spins import source_of
from torchqc.models.surfaces import Surfaces
from torchqc.results.electronic_states import ElectronicStates
from torchqc.results.vibrations import Frequencies
from torchqc.system.bonds import bonds, distances
from torchqc.units import ANGSTROM_PER_BOHR
from torchqc.workflows.geometry.constraints import Constraints, checked_constraints
from torchqc.workflows.geometry.coordinates import without_symmetry
from torchqc.workflows.geometry.journal import Checkpoint, opened_journal
from torchqc.workflows.geometry.optimizer import TOLERANCE, Callback, Limits, Optimizer, checked_geometry
from torchqc.workflows.geometry.saddle import find_saddle
from torchqc.workflows.geometry.walker import Walker


@dataclass(frozen=True, repr=False)
class Minimum(Tabular):
    """The minimum of a `state`: its `positions` (natom, 3) in bohr, all `states` there, and the `steps`."""

    positions: Tensor
    states: ElectronicStates
    state: int
    steps: int

    @property
    def label(self) -> str:
        """The name that the state has here, such as "S1"."""
        return self.states.labels[self.state]

    @property
    def energy(self) -> float:
        """The state's total energy in hartree."""
        return float(self.states.energies[self.state])

    def _table(self) -> Table:
        title = f"minimum of {self.label} at {self.energy:.8f} hartree, after {self.steps} steps"
        return atom_table(title, self.states, self.positions)


@dataclass(frozen=True, repr=False)
class TransitionState(Minimum):
    """A first-order saddle point. The first of its `frequencies` is imaginary, and leads over the barrier."""

    frequencies: Frequencies

    def _table(self) -> Table:
        title = (
            f"transition state of {self.label} at {self.energy:.8f} hartree, after {self.steps} steps, with "
            f"the imaginary frequency {-self.frequencies.wavenumbers[0]:.1f}i 1/cm"
        )
        return atom_table(title, self.states, self.positions, {"mode": self.frequencies.modes[0]})


def atom_table(
    title: str, states: ElectronicStates, positions: Tensor, vectors: dict[str, Tensor] | None = None
) -> Table:
    """A row for each atom: its position and bonds in ångström, and its part of the named `vectors`."""
    vectors = vectors or {}
    digits = 5 if vectors else 6
    symbols = states._molecule.symbols
    names = [f"{symbol}{number}" for number, symbol in enumerate(symbols, 1)]
    numbers = torch.hstack([ANGSTROM_PER_BOHR * positions, *vectors.values()])
    lengths = ANGSTROM_PER_BOHR * distances(to_host(positions))
    bonded = bonds(symbols, to_host(positions))
    rows = []
    for atom, name in enumerate(names):
        to_earlier = (
            f"{names[other]} {lengths[atom, other]:.3f}" for other in range(atom) if bonded[atom, other]
        )
        rows.append([name, *(f"{x:z.{digits}f}" for x in numbers[atom]), ", ".join(to_earlier)])
    headings = [heading for name in vectors for heading in (name, "", "")]
    return Table(title, ["atom", "x (angstrom)", "y", "z", *headings, "bonds to"], rows)


def optimize(
    model: Surfaces,
    state: State = 0,
    positions: Tensor | None = None,
    *,
    transition: bool = False,
    constraints: Constraints | None = None,
    unit: str | None = None,
    follow: bool = True,
    keep_symmetry: bool = False,
    tolerance: float = TOLERANCE,
    max_steps: int = 200,
    callback: Callback | None = None,
    checkpoint: Checkpoint = None,
) -> Minimum:
    """Find the nearest minimum of a state, such as 1 or "T1", from `positions` in bohr or the molecule's own.

    With `transition` it finds a transition state, which has exactly one imaginary frequency. `constraints`
    maps the atoms of bonds, angles and dihedrals, from 0, to their values in degrees or in `unit`, by default
    bohr. A value of None, or a list of the atoms alone, keeps the values at the start.

    With `follow`, the state is followed by its overlap through changes of order, and a warning says if it
    loses its character. A symmetric start is shaken, unless `keep_symmetry` is set. `tolerance` bounds the
    force on any atom, in hartree/bohr. `callback(positions, energies)` is called at each step. With a folder
    as `checkpoint`, the same call resumes a search that was stopped.
    """
    require("geometric", "optimize")
    model, index = source_of(model, state)
    limits = Limits.checked(tolerance, max_steps)
    original = checked_geometry(model, positions)
    fixed = checked_constraints(constraints, original, unit)
    if transition and fixed:
        raise InputError("a transition state is stationary in every direction, so it takes no constraints")
    start = original if keep_symmetry else without_symmetry(model.mol.symbols, original)
    with opened_journal(checkpoint, "optimize", model, state=index, follow=bool(follow)) as journal:
        walker = Walker(model, index, follow, journal)
        if follow:
            walker.visit(original)  # the index names a state at the geometry that was not shaken
        search = "search for a transition state" if transition else "geometry optimisation"
        optimizer = Optimizer(walker, limits, search, callback)
        if transition:
            vibrations = find_saddle(optimizer, start, limits.max_steps, keep_symmetry)
        else:
            optimizer.descend(start, fixed)
        walker.warn_of_lower_reference()
        if message := walker.loss():
            warnings.warn(message, TorchQCWarning, stacklevel=2)
        fields = walker.tensors()[0], walker.states(), walker.state, optimizer.steps
    if transition:
        return TransitionState(*fields, Frequencies(*map(torch.from_numpy, vibrations)))
    return Minimum(*fields)
