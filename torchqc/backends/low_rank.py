"""Densities as products of thin matrices, which is what makes exchange cheaper than N³ for each vector.

Throughout, `space` is a matrix S (r, N) of orthonormal rows that span the occupied orbitals.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchqc._util.arrays import Data, copied, lengths, library, to_host

_ROUNDING = 2e-14  # parts this much smaller than the whole are noise


class Product(NamedTuple):
    """The matrix leftᵀ right, with both of shape (rank, N)."""

    left: Data
    right: Data


class Split(NamedTuple):
    """A matrix as its two borders, if they are taken apart, plus a thin product for the `rest`."""

    borders_apart: bool
    rest: Product


def _negligible(part: Data, whole: Data) -> bool:
    """Whether the norm of `part` is only rounding noise beside that of `whole`."""
    part_norm, whole_norm = to_host(lengths(library(part).stack([part, whole])))
    return bool(part_norm <= _ROUNDING * whole_norm)


def is_symmetric(matrix: Data) -> bool:
    """Whether the matrix equals its transpose, up to rounding."""
    return _negligible(matrix - matrix.T, matrix)


def lies_in(rows: Data, space: Data) -> bool:
    """Whether the rows are linear combinations of those of `space`, up to rounding."""
    return rows is space or _negligible(rows - rows @ space.T @ space, rows)


class Forms:
    """Which blocks, inside and outside the space, each of the matrices D (m, N, N) has.

    `rows` is S D and `columns` is S Dᵀ, both (m, r, N). The `corners` (1 − SᵀS) D (1 − SᵀS) are the blocks
    wholly outside the space. These flags (m,) are on the host, and take one read from a device in all:

        zero             D = 0
        symmetric        D = Dᵀ
        left_inside      D = Sᵀ rows
        right_inside     D = columnsᵀ S
        bordered         D has no corner, as a response density has no virtual–virtual block
    """

    def __init__(self, matrices: Data, space: Data) -> None:
        self.matrices = matrices
        self._space = space
        self.rows = space @ matrices
        self.columns = (matrices @ space.T).mT
        left_outside = matrices - space.T @ self.rows
        right_outside = matrices - self.columns.mT @ space
        self.corners = left_outside - left_outside @ space.T @ space
        parts = matrices, matrices - matrices.mT, left_outside, right_outside, self.corners
        # Each flag holds where the part that would violate it is negligible beside the whole matrix.
        whole, *violations = to_host(library(matrices).stack([lengths(part) for part in parts]))
        self.zero = whole == 0
        self.symmetric, self.left_inside, self.right_inside, self.bordered = violations <= _ROUNDING * whole

    @cached_property
    def borders(self) -> tuple[Data, Data]:
        """A and B (m, r, N) with D − corner = Sᵀ A + Bᵀ S. They are equal for a symmetric matrix."""
        half_inside = self.rows @ self._space.T / 2
        return self.rows - half_inside @ self._space, self.columns - half_inside.mT @ self._space

    def product(self, index: int) -> Product:
        """Matrix number `index` as a thin product. One side is the space itself where that is possible."""
        if self.left_inside[index]:
            return Product(self._space, self.rows[index])
        if self.right_inside[index]:
            return Product(copied(self.columns[index]), self._space)
        return thinnest_product(self.matrices[index], self.symmetric[index])

    def split(self, index: int) -> Split:
        """A matrix with a corner: whole, or if that is thinner, its borders and its symmetrised corner."""
        whole = self.product(index)
        corner = thinnest_product((self.corners[index] + self.corners[index].T) / 2, True)
        if len(whole.left) > len(self._space) + len(corner.left):
            return Split(borders_apart=True, rest=corner)
        return Split(borders_apart=False, rest=whole)


def thinnest_product(matrix: Data, symmetric: bool) -> Product:
    """The matrix as a product of least rank, from its singular values, or its eigenvalues if `symmetric`.

    The two sides are one object if the matrix is positive semidefinite.
    """
    xp = library(matrix)
    if not symmetric:
        left, singular, right = xp.linalg.svd(matrix)
        singular_on_host = to_host(singular)
        rank = np.count_nonzero(singular_on_host > _ROUNDING * singular_on_host[0])
        return Product(copied(left.T[:rank]), singular[:rank, None] * right[:rank])
    values, vectors = xp.linalg.eigh(matrix)
    ascending = to_host(values)
    noise = _ROUNDING * abs(ascending).max()
    negative = slice(np.count_nonzero(ascending < -noise))
    positive = slice(np.count_nonzero(ascending <= noise), None)
    roots = xp.sqrt(abs(values))[:, None] * vectors.T
    if negative.stop == 0:
        side = copied(roots[positive])
        return Product(side, side)
    left = xp.vstack([roots[negative], roots[positive]])
    return Product(left, xp.vstack([-roots[negative], roots[positive]]))


def signed_squares(product: Product) -> list[tuple[int, Product]]:
    """The `thinnest_product` of a symmetric matrix as a sum of ± aᵀ a, whose exchange takes half the work."""
    if product.left is product.right:
        return [(1, product)]
    negative = np.count_nonzero(to_host((product.left * product.right).sum(1)) < 0)
    sides = (-1, product.left[:negative]), (1, product.left[negative:])
    return [(sign, Product(side, side)) for sign, side in sides if len(side)]
