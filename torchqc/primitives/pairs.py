"""Packed storage for symmetric matrices, over the pairs of functions that matter."""

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives.parallel import kernel


class Pairs:
    """The pairs μ ≥ ν picked by a mask (N, N), row by row. `index[μ, ν]` is a pair's place, or −1."""

    def __init__(self, mask: Array) -> None:
        self.size = len(mask)
        self.rows, self.columns = (np.ascontiguousarray(part) for part in np.nonzero(np.tril(mask)))
        self.index = np.full(mask.shape, -1)
        self.index[self.rows, self.columns] = np.arange(len(self.rows))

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

    def half_transform(self, packed: Array, vectors: Array) -> Array:
        """vectors (r, N) @ M for each packed symmetric M, as (m, r, N)."""
        out = np.empty((len(packed), len(vectors), self.size), packed.dtype)
        if out.size:
            _half_transform(packed, self.rows, self.columns, np.ascontiguousarray(vectors, packed.dtype), out)
        return out


@kernel
def add_folded(matrices: Array, rows: Indices, columns: Indices, out: Array) -> None:
    for m in range(len(matrices)):
        matrix, packed = matrices[m], out[m]
        for pair in range(len(rows)):
            row, column = np.uint64(rows[pair]), np.uint64(columns[pair])
            packed[pair] += matrix[row, column] + (matrix[column, row] if row != column else 0.0)


@kernel
def _half_transform(packed: Array, rows: Indices, columns: Indices, vectors: Array, out: Array) -> None:
    # One matrix at a time, so that it is still in cache when it is multiplied.
    square = np.zeros((vectors.shape[1], vectors.shape[1]), out.dtype)
    for m in range(len(packed)):
        values = packed[m]
        for pair in range(len(rows)):
            row, column = np.uint64(rows[pair]), np.uint64(columns[pair])
            square[row, column] = square[column, row] = values[pair]
        np.dot(vectors, square, out[m])
