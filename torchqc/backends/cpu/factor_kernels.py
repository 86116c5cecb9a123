"""Compiled loops over the tiles (tiles, pairs, LANES) of a factor, which have a vector L[k] in each lane."""

import numpy as np

from torchqc._util.arrays import Array, Indices
from torchqc.backends.cpu.kernel_cache import allocating_kernel, kernel
from torchqc.backends.cpu.products import WIDTH, add_dots, multiply
from torchqc.backends.cpu.simd import (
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

SLAB = WIDTH // LANES  # tiles of the factor in one task
# Dot products take a run of so many bytes of each row at a time, so that a few rows stay in the L1 cache.
_RUN_BYTES = 2304


@kernel
def add_dots_in_runs(left: Array, right: Array, places: Indices, kind: int, out: Array) -> None:
    """`products.add_dots` over whole rows, cut into runs of about `_RUN_BYTES`."""
    vectors = left.shape[1]
    parts = -(-vectors * LANES * left.itemsize // _RUN_BYTES)
    for part in range(parts):
        start = vectors * part // parts
        stop = vectors * (part + 1) // parts
        add_dots(left, right, start * LANES, stop * LANES, places, kind, out)


@kernel
def store_panel(panel: Array, columns: Indices, out: Array) -> None:
    """Copy a panel (columns, tiles, LANES) into these columns of the tiles `out`."""
    for tile in range(panel.shape[1]):
        for n, column in enumerate(columns):
            put(out, (tile, column), get(panel, (n, tile)))


@kernel
def load_panel(tiles: Array, first: int, out: Array) -> None:
    """Fill a panel (columns, tiles, LANES) with the columns of the `tiles` from the `first` on."""
    floor = 1e-9 if out.itemsize == 4 else 0.0  # as in `arrays.to_float32`
    for tile in range(len(tiles)):
        for n in range(len(out)):
            put(out, (n, tile), chop(get(tiles, (tile, first + n)), floor))


def in_groups(rows: Array) -> Array:
    """Rows (m, n) as (groups, n, SUMS), padded with zeros, which is how `simd.add_outer` reads them."""
    out = np.zeros((-(-len(rows) // SUMS) * SUMS, rows.shape[1]), rows.dtype)
    out[: len(rows)] = rows
    return np.ascontiguousarray(out.reshape(-1, SUMS, rows.shape[1]).swapaxes(1, 2))


@allocating_kernel
def project(tiles: Array, columns: Array) -> Array:
    """The dot products (tiles, m with padding, LANES) of the tiles' vectors with m rows from `in_groups`."""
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


@allocating_kernel
def expand(tiles: Array, weights: Array, count: int) -> Array:
    """The transpose of `project`: the first `count` combinations (count, pairs) of the tiles' vectors."""
    out = aligned((count, tiles.shape[1]), np.float64)
    for pair in range(tiles.shape[1]):
        for m in range(count):
            total = spread(0.0, out)
            for tile in range(len(tiles)):
                total += get(weights, (tile, m)) * get(tiles, (tile, pair))
            out[m, pair] = across(total)
    return out


@kernel
def add_folded(matrices: Array, rows: Indices, columns: Indices, out: Array) -> None:
    """out[m, μν] += W[m, μ, ν] + W[m, ν, μ] for each pair, with the diagonal counted once."""
    for m in range(len(matrices)):
        matrix = matrices[m]
        packed = out[m]
        for pair in range(len(rows)):
            row = np.uint64(rows[pair])
            column = np.uint64(columns[pair])
            packed[pair] += matrix[row, column] + (matrix[column, row] if row != column else 0.0)


@kernel
def multiply_each(matrix: Array, rows: Indices, columns: Indices, values: Array, out: Array) -> None:
    """out[n] = matrix[rows, columns] @ values[n] for each n."""
    for n in range(len(values)):
        multiply(matrix, rows, columns, values[n], out.shape[2] * LANES, out[n])


@kernel
def half_transform(
    tiles: Array,
    starts: Indices,
    neighbours: Indices,
    places: Indices,
    sides: Array,
    rows: Indices,
    ranks: Indices,
    work: Array,
    out: Array,
) -> None:
    """Fill `out` with the half-transform (N, rank, WIDTH) of each side in turn, over one slab of `tiles`.

    The `sides` are stacked, with these `ranks`, and `rows` is range(len(sides)). `starts`, `neighbours` and
    `places` are `Pairs.lists`. For each function ν, the entries L[k, μν] of its neighbours μ are copied to
    `work`, and multiplied by those columns of the sides.
    """
    # With a vector L[k] in each lane, screened pairs cost nothing and no square matrix is ever unpacked.
    size = sides.shape[1]
    floor = 1e-9 if out.itemsize == 4 else 0.0  # as in `arrays.to_float32`
    for nu in range(size - 1, -1, -1):  # backwards, so that each pair is first read in a contiguous run
        first = starts[nu]
        last = starts[nu + 1]
        first_row = 0
        for tile in range(SLAB):
            for n in range(last - first):
                if tile < len(tiles):
                    put(work, (n, tile), chop(get(tiles, (tile, places[np.uint64(first + n)])), floor))
                else:
                    put(work, (n, tile), 0.0)
        for rank in ranks:
            target = out[first_row * size + nu * rank :]
            multiply(sides, rows[first_row : first_row + rank], neighbours[first:last], work, WIDTH, target)
            first_row += rank
