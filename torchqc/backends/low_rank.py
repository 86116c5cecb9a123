"""Densities as products of thin matrices, which is what makes exchange cheaper than N³ for each vector."""

from typing import NamedTuple

from torchqc.arrays import Data, library

_ROUNDING = 2e-14  # parts this much smaller than the whole are noise


class Product(NamedTuple):
    """The matrix leftᵀ right, with both of shape (rank, N)."""

    left: Data
    right: Data


def negligible(part: Data, whole: Data) -> bool:
    norm = library(part).linalg.norm
    return bool(norm(part) <= _ROUNDING * norm(whole))


def is_symmetric(matrix: Data) -> bool:
    return negligible(matrix - matrix.T, matrix)


def lies_in(rows: Data, space: Data) -> bool:
    """Whether the rows are combinations of the orthonormal rows of `space`."""
    return negligible(rows - rows @ space.T @ space, rows)


def as_product(matrix: Data, space: Data) -> Product:
    """A thin product equal to `matrix`. A side is `space` itself where that is possible.

    The two sides are one object if the matrix is positive semidefinite and outside `space`.
    """
    if lies_in(matrix.T, space):
        return Product(space, space @ matrix)
    if lies_in(matrix, space):
        return Product(space @ matrix.T, space)
    xp = library(matrix)
    if is_symmetric(matrix):
        values, vectors = xp.linalg.eigh(matrix)
        keep = abs(values) > _ROUNDING * abs(values).max()
        left = xp.sqrt(abs(values[keep][:, None])) * vectors.T[keep]
        return Product(left, left if (values[keep] > 0).all() else xp.sign(values[keep][:, None]) * left)
    left, values, right = xp.linalg.svd(matrix)
    keep = values > _ROUNDING * values[0]
    return Product(left.T[keep], values[keep][:, None] * right[keep])


def outside(matrix: Data, space: Data) -> Data:
    """The block of the matrix that lies wholly outside `space`."""
    rows = matrix - space.T @ (space @ matrix)
    return rows - rows @ space.T @ space


def as_border(matrix: Data, space: Data) -> tuple[Data, Data] | None:
    """(A, B) with matrix = spaceᵀ A + Bᵀ space, or None if it has a block wholly outside `space`.

    A equals B for a symmetric matrix. Response densities have this form: they have no virtual–virtual block.
    """
    inside = space @ matrix @ space.T
    across, down = space @ matrix - inside @ space / 2, space @ matrix.T - inside.T @ space / 2
    return (across, down) if negligible(matrix - space.T @ across - down.T @ space, matrix) else None
