"""Going from one geometry to the next, with warm starts, and with each state recognised and its sign kept."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqc.arrays import Array, to_host
from torchqc.engine.following import Start, carried_overlap, follow
from torchqc.engine.states import States
from torchqc.errors import UnsupportedError
from torchqc.models.base import Model, checked_model
from torchqc.ops.node import like
from torchqc.options import check_integer

_SAME_STATE = 0.5  # the least overlap that still identifies a state


class Trail(NamedTuple):
    """What one geometry leaves for the next. Unlike its `States`, it holds no integrals."""

    start: Start
    signs: Array

    @classmethod
    def of(cls, states: States) -> "Trail":
        """Take it after the derivatives, whose response solves help the next geometry."""
        return cls(states._calculation.as_start(), to_host(states._signs))


def visit(model: Model, positions: Array | Tensor, trail: Trail | None) -> tuple[States, Array]:
    """The states, and their overlaps ⟨earlier|these⟩ with orbitals that travel with the atoms."""
    with torch.no_grad():
        states: States = model(positions, previous=None if trail is None else trail.start)
    if trail is None:
        return states, np.eye(len(states))
    earlier, calculation = trail.start.history[0], states._calculation
    both = (earlier.orbitals, earlier.amplitudes), (calculation.orthonormal_orbitals, calculation.amplitudes)
    overlap = trail.signs[:, None] * carried_overlap(calculation.configurations, *both)
    states.origins, signs = follow(overlap)
    states._signs = like(signs, states._signs)
    return states, overlap * signs


class Walker:
    """Visits geometries in turn. `state` stays an index, or with `following` keeps to one character."""

    def __init__(self, model: Model, state: int = 0, following: bool = False) -> None:
        self.model, self.following = checked_model(model), following
        self.state = check_integer("state", state, 0, model.nstates - 1)
        self._trail: Trail | None = None
        self._latest: States | None = None

    def visit(self, positions: Array | Tensor) -> States:
        if self._latest is not None:
            self._trail, self._latest = Trail.of(self._latest), None
        states, overlap = visit(self.model, positions, self._trail)
        if self.following:
            if (likeness := abs(overlap[self.state])).max() < _SAME_STATE:
                raise UnsupportedError(
                    f"state {self.state} is lost: no state at the next geometry overlaps it by more than "
                    f"{likeness.max():.2f}. Raise nstates, or use follow=False (--no-follow)"
                )
            self.state = int(likeness.argmax())
        self._latest = states
        return states
