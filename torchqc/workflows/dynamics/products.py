"""What the molecules of an ensemble have become: the channels, with their yields, times and energies."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchqc._util.arrays import Array
from torchqc._util.table import Table, Tabular
from torchqc.units import EV_PER_HARTREE
from torchqc.workflows.dynamics.fragments import Outcome, are_alike, formula, fragments, skeleton
from torchqc.workflows.dynamics.yields import Yields, counted_title


class Channel(NamedTuple):
    """The `trajectories`, by their numbers, that end as the same fragments or the same isomer.

    `name` has the formulas, such as "F + HO", and `structure` the bonds. `share` is the yield, within its
    `limits`. For each trajectory, `times_fs` says when its bonds had changed for good, and
    `kinetic_energies_ev` is the kinetic energy with which its fragments fly apart. They are NaN where nothing
    has changed, and where there is one fragment.
    """

    name: str
    structure: str
    share: float
    limits: tuple[float, float]
    trajectories: list[int]
    times_fs: list[float]
    kinetic_energies_ev: list[float]


@dataclass(frozen=True, repr=False)
class Products(Tabular):
    """The `channels` by their names, the commonest first, of the `trajectories` that reached `time_fs`.

    `not_counted` is the number of those that did not, or that were left out as doubtful. `still_excited`
    is the number of the counted ones that have neither split nor reached the lowest state.
    """

    channels: dict[str, Channel]
    trajectories: int
    time_fs: float
    confidence: float
    not_counted: int
    still_excited: int = 0  # a pickle of an earlier release lacks it

    def _table(self) -> Table:
        rows = [
            [
                channel.name,
                *(f"{share:.3f}" for share in (channel.share, *channel.limits)),
                _mean_and_spread(channel.times_fs, 1),
                _mean_and_spread(channel.kinetic_energies_ev, 2),
                channel.structure,
            ]
            for channel in self.channels.values()
        ]
        title = counted_title("products", self.trajectories, self.time_fs, self.not_counted)
        if self.still_excited:
            title += f"; {self.still_excited} still excited and in one piece, so the yields may yet change"
        limits = f"{self.confidence:.0%} from", "to"
        return Table(title, ["channel", "yield", *limits, "time (fs)", "kinetic energy (eV)", "bonds"], rows)


def _mean_and_spread(values: list[float], digits: int) -> str:
    known = [value for value in values if not np.isnan(value)]
    if len(known) < 2:
        return "".join(f"{value:.{digits}f}" for value in known)
    return f"{np.mean(known):.{digits}f} +- {np.std(known):.{digits}f}"


class Ending(NamedTuple):
    """Of one `trajectory`: the `outcome` of its bonds, and its last `velocities` (natom, 3) and `state`."""

    trajectory: int
    outcome: Outcome
    velocities: Array
    state: int


def count_products(
    endings: Sequence[Ending], masses: Array, times_fs: Array, confidence: float, not_counted: int
) -> Products:
    """Sort the `endings` into channels. They are at the last of the `times_fs`."""
    groups: list[list[Ending]] = []
    for ending in endings:
        group = next(
            (group for group in groups if are_alike(group[0].outcome.last, ending.outcome.last)), None
        )
        if group is None:
            groups.append([ending])
        else:
            group.append(ending)
    groups.sort(key=len, reverse=True)
    named = dict(zip(_names([group[0].outcome for group in groups]), groups, strict=True))
    counts = {name: len(group) for name, group in named.items()}
    yields = Yields.counted(counts, len(endings), float(times_fs[-1]), confidence, not_counted)
    channels = {
        name: Channel(
            name=name,
            structure=_structure(group[0].outcome.last),
            share=yields.shares[name],
            limits=yields.limits[name],
            trajectories=[ending.trajectory for ending in group],
            times_fs=[_time_of_change(ending.outcome, times_fs) for ending in group],
            kinetic_energies_ev=[EV_PER_HARTREE * _released(ending, masses) for ending in group],
        )
        for name, group in named.items()
    }
    still_excited = sum(ending.state > 0 and not ending.outcome.has_split for ending in endings)
    return Products(channels, len(endings), yields.time_fs, confidence, not_counted, still_excited)


def _formulas(graph: Any) -> str:
    return " + ".join(map(formula, fragments(graph)))


def _structure(graph: Any) -> str:
    return " + ".join(map(skeleton, fragments(graph)))


def _names(outcomes: Sequence[Outcome]) -> list[str]:
    """Each channel's formulas, with its bonds too if it is an isomer of the start or of another channel."""
    counts = Counter(_formulas(outcome.last) for outcome in outcomes)
    names = []
    for first, last, _ in outcomes:
        name = _formulas(last)
        if not are_alike(first, last) and (counts[name] > 1 or name == _formulas(first)):
            name = f"{name} as {_structure(last)}"
        while name in names:  # trajectories that began as different isomers
            name += "'"
        names.append(name)
    return names


def _time_of_change(outcome: Outcome, times_fs: Array) -> float:
    return np.nan if are_alike(outcome.first, outcome.last) else float(times_fs[outcome.changed_at])


def _released(ending: Ending, masses: Array) -> float:
    """Σ P²/2M over the fragments, less that of the whole molecule, in hartree."""

    def translation(atoms: list[int]) -> float:
        momentum = masses[atoms] @ ending.velocities[atoms]
        return float(momentum @ momentum / (2 * masses[atoms].sum()))

    parts = [list(fragment) for fragment in fragments(ending.outcome.last)]
    if len(parts) == 1:
        return np.nan
    return sum(map(translation, parts)) - translation(list(range(len(masses))))
