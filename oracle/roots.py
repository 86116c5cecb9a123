"""Dense diagonalisation."""

import scipy.linalg

from oracle.arrays import Array


def lowest_roots(matrix: Array, count: int) -> tuple[Array, Array]:
    """The lowest eigenvalues (count,) and eigenvectors (count, K) of a symmetric (K, K) matrix."""
    if count > len(matrix):
        raise ValueError(f"{count} roots were asked for, but the space holds {len(matrix)}")
    values, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, count - 1))
    return values, vectors.T
