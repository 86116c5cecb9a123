"""The repulsion of Hermite Gaussians Λ_tuv = ∂ᵗ/∂Pxᵗ ∂ᵘ/∂Pyᵘ ∂ᵛ/∂Pzᵛ of a unit Gaussian charge at P.

Two unit charges with exponents p and q repel as R = 2 √(α/π) F₀(α |P − Q|²), where F is the Boys function
and 1/α = 1/p + 1/q + 1/ω². The last term is absent for 1/r. R_tuv are its derivatives by P, from the
recurrence of McMurchie and Davidson.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives.parallel import kernel
from torchqc.primitives.simd import Lanes, exp, get, maximum, nearest, pick, put, sqrt

FAR = 128  # beyond this argument two charges no longer overlap, to any order in use
NODES = 8  # of the table, in each unit of the argument
TAYLOR = 7  # steps from the nearest node; the next term is under 6e-15


class HermiteTables(NamedTuple):
    """Indices (t, u, v) are counted by rising degree. R_tuv is stored in a cube, at the place `codes`.

    Codes add as the indices do. `raised` (n, 3) counts each index with one more along an axis, and a row of
    `recurrence` is (code, axis, step of the code along it, the index along it less one).
    """

    degrees: Indices
    codes: Indices
    raised: Indices
    recurrence: Indices
    boys: Array


@kernel
def count(order: int) -> int:
    """How many indices have at most this degree."""
    return (order + 1) * (order + 2) * (order + 3) // 6


@cache
def powers(order: int) -> Indices:
    """All (t, u, v) up to this degree. Within a degree they run as xx, xy, xz, yy, …"""
    return np.array(
        [
            (t, degree - t - v, v)
            for degree in range(order + 1)
            for t in range(degree, -1, -1)
            for v in range(degree - t + 1)
        ]
    )


@cache
def hermite_tables(order: int) -> HermiteTables:
    indices, side = powers(order), (order + 1) | 1  # an even side would crowd a few sets of the cache
    steps = np.array([side * side, side, 1])
    codes, axes = indices @ steps, (indices > 0).argmax(1)
    counted = np.zeros(side**3 + side**2, dtype=np.int64)
    counted[codes] = np.arange(len(codes))
    recurrence = np.stack([codes, axes, steps[axes], indices[np.arange(len(codes)), axes] - 1], axis=1)
    return HermiteTables(
        indices.sum(1), codes, counted[codes[:, None] + steps], recurrence, _boys_table(order + TAYLOR)
    )


def _boys_table(order: int) -> Array:
    """F_n at the nodes, (order + 1, nodes): a series of positive terms, then the stable recurrence."""
    x = np.arange(FAR * NODES + 1) / NODES
    ratios = 2 * x[:, None] / (2 * (order + np.arange(1, 3 * FAR)) + 1)
    rows = [np.exp(-x) * (1 + np.cumprod(ratios, axis=1).sum(1)) / (2 * order + 1)]
    for n in range(order, 0, -1):
        rows.append((2 * x * rows[-1] + np.exp(-x)) / (2 * n - 1))
    return np.array(rows[::-1])


@kernel
def fill_boys(table: Array, order: int, x: Lanes, out: Array) -> None:
    """out[n] = F_n(x) for n up to `order`, and x up to the table's end."""
    node = nearest(x * NODES)
    at = node * (1 / NODES)
    step, decay = at - x, exp(0.0 - at)
    value = total = pick(table, (order + TAYLOR) * table.shape[1], node)
    shifted = decay
    for k in range(TAYLOR, 0, -1):
        value = (2.0 * at * value + decay) * (1 / (2 * (order + k) - 1))
        total = value + total * (step * (1 / k))
        shifted = decay + shifted * (step * (1 / k))
    put(out, order, total)
    for n in range(order, 0, -1):
        total = (2.0 * x * total + shifted) * (1 / (2 * n - 1))
        put(out, n - 1, total)


@kernel
def fill_tensor(boys: Array, recurrence: Indices, order: int, width: Lanes, work: Array, out: Array) -> None:
    """out[code] = R_tuv up to `order`, for 1/α = `width` and P − Q in work[-3:]. The rest is scratch."""
    first = len(work) - 3
    x, y, z = get(work, first), get(work, first + 1), get(work, first + 2)
    squared = x * x + y * y + z * z
    # Charges that do not overlap repel as points whatever their width, so they are widened to fit the table.
    alpha = 1.0 / maximum(width, squared * (1 / FAR))
    fill_boys(boys, order, alpha * squared, work)
    scale = sqrt(alpha * (4 / np.pi))
    for n in range(order + 1):
        put(work, n, get(work, n) * scale)
        scale *= -2.0 * alpha
    for n in range(order, -1, -1):
        # In falling degree, so that each entry is made from lower ones of the level before.
        for entry in range(count(order - n) - 1, 0, -1):
            code, step, lower = recurrence[entry, 0], recurrence[entry, 2], recurrence[entry, 3]
            value = get(work, first + recurrence[entry, 1]) * get(out, code - step)
            if lower:
                value += lower * get(out, code - 2 * step)
            put(out, code, value)
        put(out, 0, get(work, n))
