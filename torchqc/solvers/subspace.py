"""A growing orthonormal basis with its images under a symmetric operator.

Vectors have the shape (count, blocks, n), and the operator acts on each block alone. With one block the
metric σ is the identity. With two, as in full linear response, σ swaps them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchqc.errors import UnsupportedError

Operator = Callable[[Tensor], Tensor]


def metric(vectors: Tensor) -> Tensor:
    return vectors.flip(-2)


def norms(vectors: Tensor) -> Tensor:
    return vectors.flatten(1).square().sum(1).sqrt()


def deflate(vectors: Tensor, roots: Tensor) -> Tensor:
    """Remove the σ-normalised eigenvectors `roots`, and with two blocks their partners at −ω."""
    weights = torch.einsum("kbn,rbn->kbr", vectors, metric(roots)) * roots.shape[1]
    return vectors - torch.einsum("kbr,rbn->kbn", weights, roots)


class Subspace:
    """`bases[b]` and `images[b]` hold block b's vectors as rows. `like` gives the shape (…, blocks, n)."""

    def __init__(self, operator: Operator, like: Tensor) -> None:
        self.operator = operator
        self.bases = [like.new_zeros(0, like.shape[-1]) for _ in range(like.shape[-2])]
        self.images = list(self.bases)
        self.products = 0

    def extend(self, vectors: Tensor) -> bool:
        """Add what is new in `vectors`. False if nothing is."""
        fresh = [_new_directions(vectors[:, block], basis) for block, basis in enumerate(self.bases)]
        stacked = torch.nn.utils.rnn.pad_sequence(fresh)
        if not len(stacked):
            return False
        images = self.operator(stacked)
        if not images.isfinite().all():
            raise UnsupportedError("the operator given to a solver returned values that are not finite")
        self.products += len(stacked)
        for block, rows in enumerate(fresh):
            own, basis = images[: len(rows), block], self.bases[block]
            # Rounding in a single-precision operator breaks its symmetry, which would stall the residuals.
            own = own + (rows @ self.images[block].T - own @ basis.T) @ basis
            own = own + (rows @ own.T - own @ rows.T) @ rows / 2
            self.bases[block] = torch.cat([basis, rows])
            self.images[block] = torch.cat([self.images[block], own])
        return True

    def matrices(self) -> list[Tensor]:
        """The operator in each block's basis."""
        products = [basis @ images.T for basis, images in zip(self.bases, self.images, strict=True)]
        return [(product + product.T) / 2 for product in products]

    def coupling(self) -> Tensor:
        """σ between the first block's basis and the last one's."""
        return self.bases[0] @ self.bases[-1].T

    def expand(self, coefficients: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Vectors and their images, from each block's coefficients (count, dimension)."""
        vectors, images = (
            torch.stack([weights @ rows for weights, rows in zip(coefficients, table, strict=True)], dim=1)
            for table in (self.bases, self.images)
        )
        return vectors, images

    def correct(self, vectors: Tensor, images: Tensor) -> None:
        """Change the operator by a symmetric term of low rank, so that it maps `vectors` to `images`.

        The vectors lie in the subspace. This is how a cheap operator learns the exact one where it matters.
        """
        terms = []
        for block, basis in enumerate(self.bases):
            own = vectors[:, block]
            defect, dual = images[:, block] - own @ basis.T @ self.images[block], torch.linalg.pinv(own).T
            terms.append((dual, defect - (defect @ own.T) @ dual / 2))

        def change(rows: Tensor, block: int) -> Tensor:
            dual, defect = terms[block]
            return rows @ dual.T @ defect + rows @ defect.T @ dual

        before, blocks = self.operator, range(len(terms))
        self.operator = lambda x: before(x) + torch.stack([change(x[:, b], b) for b in blocks], dim=1)
        self.images = [self.images[block] + change(self.bases[block], block) for block in blocks]


def _new_directions(rows: Tensor, basis: Tensor) -> Tensor:
    """Orthonormal rows that span what `rows` add to the basis."""
    rows = rows[norms(rows) > 0]
    rows = rows / norms(rows)[:, None]
    for threshold in (1e-13, 0.1):  # the second sweep removes what rounding left in the first
        rows = rows - rows @ basis.T @ basis
        values, vectors = torch.linalg.eigh(rows @ rows.T)
        keep = values > threshold
        rows = (vectors[:, keep] / values[keep].sqrt()).T @ rows
    return rows
