"""Computing states along a path of geometries, with warm starts, continuous signs and state following."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqc._util.arrays import Array
from torchqc._util.state_names import State
from torchqc.errors import TorchQCError, TorchQCWarning, UnsupportedError
from torchqc.models.spins import source_of
from torchqc.models.surfaces import Surfaces
from torchqc.results.electronic_states import ElectronicStates
from torchqc.results.following import nearest_rotation
from torchqc.results.warm_start import WarmStart

SCF_ENERGY_TOLERANCE = 1e-4  # hartree; SCF solutions whose energies differ by more are different ones
# The least overlap across a step that still identifies an orbital. The overlap is usually 0.99, and falls
# under 0.75 where the SCF jumps to another solution.
SAME_ORBITAL = 0.8
_SAME_STATE = 0.5  # the least overlap that still identifies a state
_SAME_CHARACTER = 0.3  # the least weight; the top of a barrier between two characters has about half of each


def visit(model: Surfaces, positions: Array | Tensor, start: WarmStart | None) -> ElectronicStates:
    """The states at `positions` in bohr, continued from the warm `start` of an earlier geometry, if any.

    They are matched to the earlier states by their overlaps, in orbitals that travel with the atoms.
    """
    with torch.no_grad():
        return model(positions, previous=start)


def reference_excess(model: Surfaces, positions: Array | Tensor, reference_energy: float) -> float:
    """How far an SCF solution of this `reference_energy` lies above that of a cold start, in hartree.

    Warm starts keep to one SCF solution, which need not have stayed the lowest along the path. The result is
    NaN if the cold start fails.
    """
    with suppress(TorchQCError):
        return reference_energy - model._cold_reference_energy(positions)
    return np.nan


def warn_of_lower_reference(excess: float) -> None:
    """Warn if the `reference_excess` shows that a cold start finds a lower SCF solution."""
    if excess > SCF_ENERGY_TOLERANCE:
        message = (
            f"a cold start here finds another SCF solution, {excess:.4f} hartree lower: "
            "start again from this geometry to follow that one"
        )
        warnings.warn(message, TorchQCWarning, stacklevel=4)


class Followed(NamedTuple):
    """A state that had the index `first` at the start of a path, and has the index `state` now.

    Short steps follow a state smoothly through an avoided crossing, where it trades its character with
    another. So `character` (S,) carries the first state along, as a combination of the present states.
    """

    first: int
    state: int
    character: Array

    @classmethod
    def starting(cls, state: int, count: int) -> "Followed":
        return cls(state, state, np.eye(count)[state])

    def after_step_to(self, states: ElectronicStates, following: bool) -> "Followed":
        """The same a step later. If `following`, its index is that of the state that it overlaps most."""
        overlaps = abs(states._step_overlap[self.state])
        if following and overlaps.max() < _SAME_STATE:
            origin = "" if self.state == self.first else f" It began as state {self.first}."
            raise UnsupportedError(
                f"state {self.state} is lost: no state at the next geometry overlaps it by more than "
                f"{overlaps.max():.2f}.{origin} It has changed quickly near an intersection, has left the "
                "lowest nstates, or the molecule has turned: use follow=False (--no-follow), or raise nstates"
            )
        state = int(overlaps.argmax()) if following else self.state
        return Followed(self.first, state, self.character @ nearest_rotation(states._step_overlap))

    def loss(self, labels: Sequence[str]) -> str | None:
        """A message if the state has given its character to other computed states, or else None."""
        weights = self.character**2
        if weights[self.state] >= _SAME_CHARACTER:
            return None
        heir = int(weights.argmax())
        return (
            f"the state that began as {labels[self.first]} has lost its character in an avoided crossing: "
            f"{labels[self.state]} here keeps {weights[self.state]:.0%} of it, and {labels[heir]} has "
            f"{weights[heir]:.0%}"
        )


class StateTracker:
    """Computes the states at one geometry after another, each with a warm start from the one before.

    `state` is the index of the state of interest among those of `model`. It stays fixed, unless the tracker
    is `following`: then it moves to whichever new state overlaps that state most, and the tracker warns once
    if the state loses its character all the same.
    """

    def __init__(self, model: Surfaces, state: State = 0, following: bool = False) -> None:
        self.model, index = source_of(model, state)
        self.labels = self.model._traits().labels
        self.following = following
        self._followed = Followed.starting(index, self.model.nstates)
        self._has_warned = False
        self._start: WarmStart | None = None
        self._latest: ElectronicStates | None = None

    @property
    def state(self) -> int:
        return self._followed.state

    def visit(self, positions: Array | Tensor) -> ElectronicStates:
        """The states at the next `positions`, in bohr."""
        if self._latest is not None:
            # The warm start is taken only now, since the derivatives that the caller asked for add to it.
            self._start = self._latest._warm_start()
            self._latest = None  # lets go of its integrals before the next ones are made
        states = visit(self.model, positions, self._start)
        if self.following:
            self._followed = self._followed.after_step_to(states, following=True)
            if not self._has_warned and (message := self._followed.loss(states.labels)):
                self._has_warned = True
                warnings.warn(message, TorchQCWarning, stacklevel=2)
        self._latest = states
        return states
