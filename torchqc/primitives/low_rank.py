"""Densities as products of thin matrices, which is what makes exchange cheaper than N³ for each vector."""

from typing import NamedTuple

import numpy as np

from torchqc.arrays import Array

_ROUNDING = 2e-14  # parts this much smaller than the whole are noise


class Product(NamedTuple):
    """The matrix leftᵀ right, with both of shape (rank, N)."""

    left: Array
    right: Array


def negligible(part: Array, whole: Array) -> bool:
    return bool(np.linalg.norm(part) <= _ROUNDING * np.linalg.norm(whole))


def is_symmetric(matrix: Array) -> bool:
    return negligible(matrix - matrix.T, matrix)


def lies_in(rows: Array, space: Array) -> bool:
    """Whether the rows are combinations of the orthonormal rows of `space`."""
    return negligible(rows - rows @ space.T @ space, rows)


def as_product(matrix: Array, space: Array) -> Product:
    """A thin product equal to `matrix`. A side is `space` itself where that is possible.

    The two sides are one object if the matrix is positive semidefinite and outside `space`.
    """
    if lies_in(matrix.T, space):
        return Product(space, space @ matrix)
    if lies_in(matrix, space):
        return Product(space @ matrix.T, space)
    if is_symmetric(matrix):
        values, vectors = np.linalg.eigh(matrix)
        keep = abs(values) > _ROUNDING * abs(values).max()
        left = np.sqrt(abs(values[keep, None])) * vectors.T[keep]
        return Product(left, left if (values[keep] > 0).all() else np.sign(values[keep, None]) * left)
    left, values, right = np.linalg.svd(matrix)
    keep = values > _ROUNDING * values[0]
    return Product(left.T[keep], values[keep, None] * right[keep])


def as_border(matrix: Array, space: Array) -> tuple[Array, Array] | None:
    """(A, B) with matrix = spaceᵀ A + Bᵀ space, or None if it has a block wholly outside `space`.

    A equals B for a symmetric matrix. Response densities have this form: they have no virtual–virtual block.
    """
    inside = space @ matrix @ space.T
    across, down = space @ matrix - inside @ space / 2, space @ matrix.T - inside.T @ space / 2
    return (across, down) if negligible(matrix - space.T @ across - down.T @ space, matrix) else None
