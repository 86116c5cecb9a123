"""Which state at one geometry continues which at the last, and with what sign."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchqc.arrays import Array

_RECOGNISABLE = 0.3  # a smaller overlap says nothing about where a state came from


def follow(overlap: Array) -> tuple[tuple[int | None, ...], Array]:
    """For each new state, the old one that it resembles most (None if none), and the sign to give it.

    `overlap` is ⟨old|new⟩. Through an avoided crossing a state keeps the sign of the old state of its own
    rank, so that their coupling stays smooth. Only a state that has left its rank takes another's sign.
    """
    origins: list[int | None] = [None] * overlap.shape[1]
    signs = np.ones(overlap.shape[1])
    for old, new in zip(*linear_sum_assignment(overlap**2, maximize=True), strict=True):
        origins[new] = int(old) if abs(overlap[old, new]) > _RECOGNISABLE else None
        same_rank = new < len(overlap) and abs(overlap[new, new]) > _RECOGNISABLE
        signs[new] = np.copysign(1, overlap[new if same_rank else old, new])
    return tuple(origins), signs
