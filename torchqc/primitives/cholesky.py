"""The pivots of a Cholesky decomposition of (P|Q), found without building the whole factor."""

import numpy as np
import scipy.linalg

from torchqc.arrays import Array, Indices
from torchqc.primitives import parallel
from torchqc.primitives.repulsion import Repulsion

# A pivot may be this much smaller than the largest residual. The freedom goes to pairs that are cheap.
_SPAN = 1e-2
CANDIDATES = 400


def find_pivots(metric: Repulsion, among: Indices, diagonal: Array, limits: Array) -> tuple[Indices, Array]:
    """Pivots from `among` that leave each diagonal element under its limit, and T with T Tᵀ = (P|Q) on them.

    A distribution that is under its limit can never become a pivot, so its column is dropped on the way.
    """
    residual, panels = diagonal / limits, list[Array]()
    opened = np.zeros(len(metric.kets.expansion.kinds), dtype=bool)
    pivots, root_rows = [among[:0]], []
    while len(alive := np.flatnonzero(residual > 1)):
        if len(alive) < 0.8 * len(among):
            among, residual, limits = among[alive], residual[alive], limits[alive]
            for index, panel in enumerate(panels):
                panels[index] = panel.take(alive, axis=1)
        floor, owners = max(1.0, _SPAN * residual.max()), metric.kets.blocks[among]
        candidates = _candidates(owners, residual, floor, opened)
        known = np.vstack([np.empty((0, len(candidates))), *(panel[:, candidates] for panel in panels)])
        block = metric.rows(among[candidates], among[candidates]) - known.T @ known
        residual[candidates] = block.diagonal() / limits[candidates]
        chosen, root = _choose(block, limits[candidates], floor, owners[candidates], opened)
        if not len(chosen):
            continue
        pivots.append(among[candidates[chosen]])
        root_rows.append(np.hstack([known[:, chosen].T, root]))
        panels.append(_next_panel(metric.rows(pivots[-1], among), panels, root_rows[-1]))
        residual -= np.einsum("kp,kp->p", panels[-1], panels[-1]) / limits
        residual[candidates[chosen]], opened[owners[candidates[chosen]]] = 0, True
    panels.clear()
    whole = np.zeros((sum(map(len, pivots)),) * 2)
    for rows in root_rows:
        whole[rows.shape[1] - len(rows) : rows.shape[1], : rows.shape[1]] = rows
    return np.concatenate(pivots), whole


def invert(root: Array) -> Array:
    """The inverse of a lower-triangular matrix."""
    return np.asarray(scipy.linalg.lapack.dtrtri(root.T, lower=False)[0].T) if len(root) else root


def _next_panel(rows: Array, panels: list[Array], root_rows: Array) -> Array:
    """Turn the new pivots' rows of integrals into their Cholesky vectors, in place."""
    *earlier, own = np.split(root_rows, np.cumsum([len(panel) for panel in panels], dtype=int), axis=1)
    inverse = invert(own)

    def reduce(part: slice) -> None:
        known = sum(mix @ panel[:, part] for mix, panel in zip(earlier, panels, strict=True))
        rows[:, part] = inverse @ (rows[:, part] - known)

    parallel.each(reduce, parallel.slices(rows.shape[1], 768))
    return rows


def _candidates(owners: Indices, residual: Array, floor: float, opened: Array) -> Indices:
    """Those above `floor` in the most promising blocks: open ones first, then by their residual."""
    eligible = np.flatnonzero(residual > floor)
    owners, promise = owners[eligible], np.zeros(len(opened))
    np.maximum.at(promise, owners, residual[eligible])
    return eligible[np.lexsort((owners, -promise[owners], ~opened[owners]))][:CANDIDATES]


def _choose(
    block: Array, limits: Array, floor: float, owners: Indices, opened: Array
) -> tuple[Indices, Array]:
    """Pivoted Cholesky of a small block down to `floor`: the pivots, and their lower-triangular factor.

    Pivots in one block of shells share most of the work on their integrals, so an open block goes first.
    """
    residual, is_open = block.diagonal() / limits, opened[owners]
    vectors = np.empty_like(block)
    chosen: list[int] = []
    while residual.max() > floor:
        free = is_open & (residual > floor)
        pivot = int(np.argmax(residual * free if free.any() else residual))
        done = vectors[: len(chosen)]
        vector = (block[pivot] - done[:, pivot] @ done) / np.sqrt(limits[pivot] * residual[pivot])
        vectors[len(chosen)] = vector
        residual -= vector**2 / limits
        residual[pivot] = 0
        is_open |= owners == owners[pivot]
        chosen.append(pivot)
    return np.array(chosen, dtype=np.int64), np.tril(vectors[: len(chosen), chosen].T)
