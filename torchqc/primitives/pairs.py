"""Packed storage for symmetric matrices, over the pairs of functions that matter."""

from collections.abc import Sequence

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives.parallel import kernel
from torchqc.primitives.simd import (
    LANES,
    SUMS,
    across,
    add_outer,
    aligned,
    chop,
    get,
    no_sums,
    put,
    put_sums,
    spread,
)


class Pairs:
    """The pairs μ ≥ ν picked by a symmetric mask (N, N), row by row. `index[μ, ν]` is a place, or −1.

    `lists` are where each function's neighbours start, those neighbours, and the places of their pairs.
    """

    def __init__(self, mask: Array) -> None:
        self.size = len(mask)
        self.rows, self.columns = (np.ascontiguousarray(part) for part in np.nonzero(np.tril(mask)))
        self.index = np.full(mask.shape, -1)
        self.index[self.rows, self.columns] = self.index[self.columns, self.rows] = np.arange(len(self.rows))
        self.lists = (
            np.concatenate([[0], np.cumsum(mask.sum(1))]),
            np.nonzero(mask)[1].copy(),
            self.index[mask],
        )

    def __len__(self) -> int:
        return len(self.rows)

    def fold(self, matrices: Array) -> Array:
        """Pack W (m, N, N) so that a dot product with a packed symmetric M is Σ W_μν M_μν."""
        out = np.zeros((len(matrices), len(self)))
        add_folded(np.ascontiguousarray(matrices), self.rows, self.columns, out)
        return out

    def unpack(self, packed: Array) -> Array:
        """Symmetric matrices (m, N, N) from their packed form."""
        out = np.zeros((len(packed), self.size, self.size))
        out[:, self.rows, self.columns] = out[:, self.columns, self.rows] = packed
        return out

    def half_transform(self, tiles: Array, sides: Sequence[Array]) -> list[Array]:
        """side (r, N) @ M for matrices packed as (tiles, pairs, LANES), each as (N, tiles, r, LANES).

        The sums run in the precision of the sides, which share one reading of the matrices.
        """
        if not sides:
            return []
        ranks, block = np.array([len(side) for side in sides]), self.size * len(tiles)
        out, columns = aligned((block * ranks.sum(), LANES), sides[0].dtype), in_groups(np.vstack(sides))
        _half_transform(tiles, *self.lists, columns, ranks, out)
        parts = np.split(out, block * np.cumsum(ranks[:-1]))
        return [
            part.reshape(self.size, len(tiles), rank, LANES) for part, rank in zip(parts, ranks, strict=True)
        ]


def in_groups(rows: Array) -> Array:
    """Rows (m, n) as (groups, n, SUMS), padded with zeros, which is how `simd.add_outer` reads them."""
    out = np.zeros((-(-len(rows) // SUMS) * SUMS, rows.shape[1]), rows.dtype)
    out[: len(rows)] = rows
    return np.ascontiguousarray(out.reshape(-1, SUMS, rows.shape[1]).swapaxes(1, 2))


@kernel
def project(tiles: Array, columns: Array) -> Array:
    """The dot products (tiles, m and padding, LANES) of packed matrices in lanes with rows `in_groups`."""
    out = aligned((len(tiles), len(columns) * SUMS, LANES), np.float64)
    for tile in range(len(tiles)):
        for group in range(len(columns)):
            sums = no_sums(out)
            for pair in range(tiles.shape[1]):
                sums = add_outer(
                    sums, columns, (group * tiles.shape[1] + pair) * SUMS, get(tiles, (tile, pair))
                )
            put_sums(out, (tile, group * SUMS), sums)
    return out


@kernel
def expand(tiles: Array, weights: Array, count: int) -> Array:
    """The transpose of `project`: `count` packed combinations of the matrices."""
    out = np.empty((count, tiles.shape[1]))
    for pair in range(tiles.shape[1]):
        for m in range(count):
            total = spread(0.0, out)
            for tile in range(len(tiles)):
                total += get(weights, (tile, m)) * get(tiles, (tile, pair))
            out[m, pair] = across(total)
    return out


@kernel
def add_folded(matrices: Array, rows: Indices, columns: Indices, out: Array) -> None:
    for m in range(len(matrices)):
        matrix, packed = matrices[m], out[m]
        for pair in range(len(rows)):
            row, column = np.uint64(rows[pair]), np.uint64(columns[pair])
            packed[pair] += matrix[row, column] + (matrix[column, row] if row != column else 0.0)


@kernel
def _half_transform(
    tiles: Array, starts: Indices, neighbours: Indices, places: Indices, columns: Array, ranks: Indices,
    out: Array,
) -> None:  # fmt: skip
    # With a matrix in each lane, screened pairs cost nothing and no square is ever unpacked.
    size, floor = columns.shape[1], 1e-9 if out.itemsize == 4 else 0.0  # as in `precision.single`
    row, results = aligned((size, LANES), out.dtype), aligned((len(columns) * SUMS, LANES), out.dtype)
    for tile in range(len(tiles)):
        for nu in range(size):
            first, length = starts[nu], starts[nu + 1] - starts[nu]
            for n in range(length):
                put(row, n, chop(get(tiles, (tile, places[np.uint64(first + n)])), floor))
            for group in range(len(columns)):
                sums = no_sums(out)
                for n in range(length):
                    mu = neighbours[np.uint64(first + n)]
                    sums = add_outer(sums, columns, (group * size + mu) * SUMS, get(row, n))
                put_sums(results, group * SUMS, sums)
            done = 0
            for rank in ranks:
                for i in range(rank):
                    put(out, (done * size + nu * rank) * len(tiles) + tile * rank + i, get(results, done + i))
                done += rank
