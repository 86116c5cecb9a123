"""The result of a dynamics run: the ensemble of trajectories, with its populations and their analysis."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchqc._util.arrays import Array
from torchqc._util.checks import check_integer, check_number
from torchqc._util.state_names import State, index_among
from torchqc._util.table import Table, Tabular, spaced_rows
from torchqc.errors import InputError, TorchQCWarning, UnsupportedError
from torchqc.system.geometry import units_per_bohr
from torchqc.workflows.dynamics import storage
from torchqc.workflows.dynamics.diffraction import Diffraction, diffraction_of
from torchqc.workflows.dynamics.fragments import Outcome, outcome
from torchqc.workflows.dynamics.health import Health, assess_health, hopped, left_out_note
from torchqc.workflows.dynamics.hopping import Events
from torchqc.workflows.dynamics.hops import Hops
from torchqc.workflows.dynamics.lifetime import Lifetime, degenerate_share, fit_lifetime, lifetime_warnings
from torchqc.workflows.dynamics.products import Ending, Products, count_products
from torchqc.workflows.dynamics.trajectory import FORMAT, Record
from torchqc.workflows.dynamics.yields import Yields, wilson_interval
from torchqc.workflows.geometry.coordinates import checked_atoms, measured
from torchqc.workflows.settings import labels_in, multiplicity_in


@dataclass(frozen=True, repr=False)
class Ensemble(Tabular):
    """An ensemble of B surface-hopping trajectories on S states, at the `times_fs` (T,).

    Each trajectory has its `active` state (B, T), its `total_energies` (B, T) and `energies` (B, T, S) in
    hartree, and its squared amplitudes, the `coherent_populations` (B, T, S). After it has stopped, its state
    is −1 and the others are NaN. `failures` gives the reason for each trajectory that stopped early, and
    `left_out` has the numbers of the doubtful trajectories that were removed from the ensemble.

    In a run with triplets, the states are the spin-free ones, and each triplet counts once, after the
    singlets. A trajectory's `active` state is then the one with the largest weight in the eigenstate that it
    moves on.
    """

    labels: list[str]
    times_fs: Tensor
    active: Tensor
    total_energies: Tensor
    energies: Tensor
    coherent_populations: Tensor
    failures: dict[int, str]
    # The rest have defaults, since a pickle of the first release lacks them.
    left_out: tuple[int, ...] = ()
    settings: dict[str, Any] | None = None
    _folder: Path | None = None
    _events: Array | None = None
    _excesses: Array | None = None
    _kinds: NDArray[np.object_] | None = None

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "Ensemble":
        """Read an ensemble from its folder, which a run may still be writing."""
        path = Path(folder)
        settings = FORMAT.read(path)
        digests = FORMAT.read_with_digests(path)[1]
        indices = range(storage.stored_count(path))
        records = [storage.load_record(path, index, settings, digests) for index in indices]
        if not any(record and len(record.history) for record in records):
            raise InputError(f"no trajectory in {folder} has a frame yet")
        return build_ensemble(path, settings, records)

    @property
    def trajectories(self) -> Tensor:
        """The trajectories' numbers (B,), as in the names of their files."""
        count = len(self.active) + len(self.left_out)
        return torch.from_numpy(np.setdiff1d(np.arange(count), np.array(self.left_out, dtype=int)))

    @property
    def populations(self) -> Tensor:
        """The fraction (T, S) of the trajectories on each state, among those that have reached each time."""
        counts = torch.stack(
            [(self.active == state).sum(0) for state in range(len(self.labels))], dim=1
        ).double()
        return counts / counts.sum(1, keepdim=True)

    def population_bands(self, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and the upper limit (T, S) of the `populations`, by Wilson's score interval."""
        return wilson_interval(self.populations, (self.active >= 0).sum(0).double()[:, None], confidence)

    def yields(self, confidence: float = 0.95, time_fs: float | None = None) -> Yields:
        """The share of the trajectories that end on each state, and in a run with triplets, on any triplet.

        With `time_fs`, it is the share at that time. Trajectories that do not reach it are not counted.
        """
        frame = self._frame_at(time_fs)
        final = self.active[:, frame][self.active[:, frame] >= 0]
        counts = {label: int((final == state).sum()) for state, label in enumerate(self.labels)}
        if self._first_triplet < len(self.labels):
            counts["triplets"] = int((final >= self._first_triplet).sum())
        others = len(self.active) - len(final) + len(self.left_out)
        return Yields.counted(counts, len(final), float(self.times_fs[frame]), confidence, others)

    def _frame_at(self, time_fs: float | None) -> int:
        """The frame nearest to a user's time, by default the last."""
        if time_fs is None:
            return len(self.times_fs) - 1
        return int(
            (self.times_fs - check_number("time_fs", time_fs, 0, float(self.times_fs[-1]))).abs().argmin()
        )

    @property
    def _first_triplet(self) -> int:
        """The index from which the states are triplets beside the model's own, or else their number."""
        return len(self.labels) - int((self.settings or {}).get("triplets", 0))

    def _spin_range(self, state: int) -> range:
        """The indices of the states that have the spin of this one."""
        first_triplet = self._first_triplet
        return range(first_triplet) if state < first_triplet else range(first_triplet, len(self.labels))

    @cached_property
    def health(self) -> Health:
        """Each trajectory's drift, its hops and its changes of reference, and which ones are doubtful."""
        active = self.active.numpy()
        no_events = np.tile(np.array(Events()), (*active.shape, 1))
        events = (no_events if self._events is None else self._events).copy()
        # Format version 1 stored no events, so the hops' gaps, which are field 0, come from the frames.
        lacks_gap = hopped(active) & np.isnan(events[..., 0])
        events[lacks_gap, 0] = self._hop_gaps(*np.nonzero(lacks_gap))
        return assess_health(
            trajectories=self.trajectories.numpy(),
            times_fs=self.times_fs.numpy(),
            active=active,
            total_energies=self.total_energies.numpy(),
            events=events,
            excesses=np.full(active.shape, np.nan) if self._excesses is None else self._excesses,
            failures=self.failures,
        )

    def without_doubtful(self) -> "Ensemble":
        """The ensemble without the trajectories that `health` finds doubtful."""
        doubtful = self.health.doubts
        kept = [row for row, index in enumerate(self.trajectories.tolist()) if index not in doubtful]
        if not kept:
            raise UnsupportedError(f"all {len(doubtful)} trajectories are doubtful, so none would be left")
        shortened = self._shortened(kept, (self.active[kept] >= 0).sum(1))
        return replace(shortened, failures={}, left_out=tuple(sorted({*self.left_out, *doubtful})))

    def until_faults(self) -> "Ensemble":
        """The ensemble with each doubtful trajectory cut at its first fault, so that what came before counts.

        Those that are cut count as having stopped there, and are listed in `failures`.
        """
        health = replace(self).health  # not one that an earlier release has pickled with the ensemble
        assert health.sound_frames is not None
        lengths = health.sound_frames
        cuts = {
            index: f"at {self.times_fs[length - 1]:g} fs, where it was cut because {health.doubts[index][0]}"
            for index, length, active in zip(self.trajectories.tolist(), lengths, self.active, strict=True)
            if length < (active >= 0).sum()
        }
        return replace(self._shortened(list(range(len(lengths))), lengths), failures=self.failures | cuts)

    def _shortened(self, rows: list[int], lengths: Tensor) -> "Ensemble":
        """The ensemble of the first `lengths` frames of each of these `rows`."""
        longest = int(lengths.max())
        is_over = np.arange(longest) >= lengths.numpy()[:, None]

        def cut(values: Any, blank: Any) -> Any:
            if values is None:
                return None
            kept = values[rows, :longest]  # a copy, since the rows are a list
            kept[is_over] = blank
            return kept

        return replace(
            self,
            times_fs=self.times_fs[:longest],
            active=cut(self.active, -1),
            total_energies=cut(self.total_energies, np.nan),
            energies=cut(self.energies, np.nan),
            coherent_populations=cut(self.coherent_populations, np.nan),
            _events=cut(self._events, np.nan),
            _excesses=cut(self._excesses, np.nan),
            _kinds=cut(self._kinds, ""),
        )

    def lifetime(self, state: State = 1) -> Lifetime:
        """How long the trajectories that start on `state`, or above it with its spin, take to leave those.

        They leave by falling below it, or in a run with triplets, by changing their spin.
        """
        if isinstance(state, str):
            state = index_among("state", state, self.labels)
            if state == 0:
                raise InputError(f"{self.labels[0]} is the lowest of these states, so it has no lifetime")
        state = check_integer("state", state, 1, max(len(self.labels) - 1, 1))
        states = np.arange(state, self._spin_range(state).stop)
        active = self.active.numpy()[np.isin(self.active[:, 0].numpy(), states)]
        inside = np.isin(active, states)
        name = self.labels[min(state, len(self.labels) - 1)]
        if (active[inside] > state).any():
            name += " and above"
        if not len(active):
            raise InputError(f"no trajectory starts on state {state} or above")
        if not ((active >= 0) & ~inside).any():
            raise UnsupportedError(f"no trajectory has left {name} yet, so there is no lifetime: run longer")
        fit = fit_lifetime(
            self.times_fs.numpy(),
            inside=inside,
            present=active >= 0,
            states=name,
            left_out=len(self.left_out),
        )
        share = degenerate_share(self.active.numpy(), self.energies.numpy(), states, self._has_split)
        fit = replace(fit, degenerate=share)
        for message in lifetime_warnings(fit, float(self.times_fs[-1])):
            warnings.warn(message, TorchQCWarning, stacklevel=2)
        return fit

    def _has_split(self, row: int) -> bool:
        with suppress(InputError, UnsupportedError):  # a lifetime can do without the geometries
            return self._outcome(row).has_split
        return False

    def _outcome(self, row: int, frames: int | None = None) -> Outcome:
        return outcome(self.symbols, self._motion[0, row, self.active[row].numpy() >= 0][:frames])

    def products(self, confidence: float = 0.95, time_fs: float | None = None) -> Products:
        """The fragments and isomers that the trajectories end as, by their bonds, with yields and energies.

        With `time_fs`, they are those at that time. Trajectories that do not reach it are not counted.
        """
        frame = self._frame_at(time_fs)
        endings = [
            Ending(
                int(self.trajectories[row]),
                self._outcome(row, frame + 1),
                self._motion[1, row, frame],
                int(self.active[row, frame]),
            )
            for row in np.flatnonzero(self.active[:, frame].numpy() >= 0).tolist()
        ]
        masses = np.array(self._folder_and_settings()[1]["masses"])
        others = len(self.active) - len(endings) + len(self.left_out)
        return count_products(endings, masses, self.times_fs[: frame + 1].numpy(), confidence, others)

    def diffraction(self, pulse_fs: float = 0.0, s_max: float = 12.0) -> Diffraction:
        """The time-resolved signal of electron diffraction, and the distribution of the atoms' distances.

        `pulse_fs` is the full width at half height of the instrument's response, and `s_max` is the largest
        momentum transfer in 1/Å.
        """
        step_fs = self._folder_and_settings()[1]["step_fs"]
        return diffraction_of(self.symbols, self._motion[0], step_fs, pulse_fs, s_max)

    def kind_populations(self) -> dict[str, Tensor]:
        """For each kind of state that occurs, such as "nπ*", the fraction (T,) of the trajectories on one."""
        if self._kinds is None:
            raise UnsupportedError(
                "these trajectories did not record their kinds: run them with kinds=True (--kinds)"
            )
        present = self.active.numpy() >= 0
        return {
            kind: torch.from_numpy(((self._kinds == kind) & present).sum(0) / present.sum(0))
            for kind in dict.fromkeys(self._kinds.T[present.T].tolist())
        }

    @property
    def symbols(self) -> list[str]:
        """The atoms' elements."""
        return self._folder_and_settings()[1]["symbols"]

    @property
    def positions(self) -> Tensor:
        """The geometries (B, T, natom, 3) in bohr. They are read from the folder."""
        return torch.from_numpy(self._motion[0])

    @property
    def velocities(self) -> Tensor:
        """The velocities (B, T, natom, 3) in atomic units. They are read from the folder."""
        return torch.from_numpy(self._motion[1])

    def coordinate(self, atoms: Sequence[int], unit: str = "bohr") -> Tensor:
        """An internal coordinate (B, T) of 2, 3 or 4 `atoms`, which are counted from 0.

        It is their bond length in `unit`, or their angle or dihedral in degrees. A dihedral is continued
        through ±180°, and all trajectories start on one branch.
        """
        indices = checked_atoms(atoms, len(self.symbols))
        scale = units_per_bohr(unit)
        values = measured(self._motion[0], indices)
        if len(indices) == 4:
            # Each trajectory is shifted by full turns, to start within 180° of the starts' circular mean.
            mean = np.angle(np.nansum(np.exp(1j * np.radians(values[:, 0]))), deg=True)
            values = np.unwrap(values, period=360) - 360 * np.round((values[:, :1] - mean) / 360)
        return torch.from_numpy(scale * values if len(indices) == 2 else values)

    @cached_property
    def hops(self) -> Hops:
        """Every change of the active state, with its geometry."""
        rows, frames = np.nonzero(hopped(self.active.numpy()))
        motion = torch.from_numpy(self._motion[:, rows, frames])
        _, settings = self._folder_and_settings()
        return Hops(
            trajectories=self.trajectories[rows],
            times_fs=self.times_fs[frames],
            states=torch.stack([self.active[rows, frames - 1], self.active[rows, frames]], dim=1),
            gaps=torch.from_numpy(self._hop_gaps(rows, frames)),
            positions=motion[0],
            velocities=motion[1],
            _labels=self.labels,
            _symbols=settings["symbols"],
            _masses=np.array(settings["masses"]),
            _charge=settings["charge"],
            _left_out=len(self.left_out),
            _multiplicity=multiplicity_in(settings),
        )

    def _folder_and_settings(self) -> tuple[Path, dict[str, Any]]:
        """The run's folder and settings. It raises for an old pickle, which has neither."""
        if self._folder is None or self.settings is None:
            raise UnsupportedError("this ensemble does not know its folder: read that with Ensemble.load")
        return self._folder, self.settings

    def _hop_gaps(self, rows: Array, frames: Array) -> Array:
        """The gaps in hartree between the active state and the one before it, at these rows and frames."""
        active = self.active.numpy()
        energies = self.energies.numpy()
        old = energies[rows, frames, active[rows, frames - 1]]
        new = energies[rows, frames, active[rows, frames]]
        return abs(new - old)

    @cached_property
    def _motion(self) -> Array:
        """The positions and the velocities (2, B, T, natom, 3) in atomic units, from the extxyz files."""
        folder, _ = self._folder_and_settings()
        natom = len(self.symbols)
        motion = np.full((2, *self.active.shape, natom, 3), np.nan)
        for row, index in enumerate(self.trajectories.tolist()):
            length = int((self.active[row] >= 0).sum())
            if length:
                total_energies = self.total_energies[row, :length].numpy()
                motion[:, row, :length] = storage.load_motion(folder, index, total_energies, natom)
        return motion

    def _table(self) -> Table:
        """The populations with their limits, at up to 11 evenly spaced times."""
        counts = (self.active >= 0).sum(0)
        lower, upper = self.population_bands()
        last_frame = max(int((counts > 0).sum()) - 1, 0)
        values = torch.stack([self.populations, lower, upper], dim=2)
        rows = []
        for frame in spaced_rows(last_frame + 1):
            cells = [f"{value:.3f} ({low:.2f} to {high:.2f})" for value, low, high in values[frame].tolist()]
            rows.append([f"{self.times_fs[frame]:g}", str(int(counts[frame])), *cells])
        title = "populations, with 95% limits"
        title += left_out_note(len(self.left_out))
        if self.failures:
            title += f"; {len(self.failures)} that stopped early count only until then"
        return Table(title, ["time (fs)", "trajectories", *self.labels], rows)


def build_ensemble(folder: Path, settings: dict[str, Any], records: Sequence[Record | None]) -> Ensemble:
    """The ensemble of the trajectories' `records`, padded to one length. None is one that has not begun."""
    labels = labels_in(settings)
    nstates = len(labels)
    length = max(1, *(len(record.history) for record in records if record))
    histories = np.full((len(records), length, 2 + 2 * nstates), np.nan)
    events = np.full((len(records), length, len(Events._fields)), np.nan)
    excesses = np.full((len(records), length), np.nan)
    kinds = np.full((len(records), length), "", dtype=object)
    failures: dict[int, str] = {}
    for index, record in enumerate(records):
        if record is not None:
            histories[index, : len(record.history)] = record.history
            events[index, : len(record.history)] = record.events
            excesses[index, : len(record.history)] = record.excesses
            if np.isfinite(record.last_excess):
                excesses[index, len(record.history) - 1] = record.last_excess
            kinds[index, : len(record.history)] = record.kinds
            if record.failure:
                failures[index] = record.failure
    active, totals, energies, populations = torch.from_numpy(histories).split([1, 1, nstates, nstates], dim=2)
    return Ensemble(
        labels=labels,
        times_fs=torch.from_numpy(settings["step_fs"] * np.arange(length)),
        active=active[..., 0].nan_to_num(-1).long(),
        total_energies=totals[..., 0],
        energies=energies,
        coherent_populations=populations,
        failures=failures,
        left_out=(),
        settings=dict(settings),
        _folder=folder.resolve(),
        _events=events,
        _excesses=excesses,
        _kinds=kinds if settings.get("kinds") else None,
    )
