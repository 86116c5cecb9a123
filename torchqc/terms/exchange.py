"""A fraction a of exact exchange, −¼ a Σ_c ⟨P[c], K(P[c])⟩, over the total and any spin density."""

from collections.abc import Sequence

from torch import Tensor

from torchqc.backends.low_rank import Product
from torchqc.ops.autodiff.node import tensor_like
from torchqc.ops.jk.nodes import EXCHANGE
from torchqc.terms.base import Factor, Term


class Exchange(Term):
    """On a long-range `factor` it is K_LR. A `fraction` that is a tensor gets a gradient."""

    sees_spin = True

    def __init__(self, fraction: float | Tensor, factor: Factor) -> None:
        super().__init__()
        self.fraction = fraction
        self.factor = factor

    def on_factor(self, factor: Factor) -> "Exchange":
        """The same term on another copy of the two-electron integrals."""
        return Exchange(self.fraction, factor)

    def energy_and_potential(self, density: Tensor) -> tuple[Tensor, Tensor]:
        potential = self.potential_response(density, density)
        return (density * potential).sum() / 2, potential

    def scf_energy_and_potential(
        self, density: Tensor, factors: Sequence[tuple[Tensor, Tensor]] | None
    ) -> tuple[Tensor, Tensor]:
        if factors is None:
            return self.energy_and_potential(density)
        integrals = self.factor.source.factor
        products = []
        for left, right in factors:
            # Two sides that are one object must stay so, since that halves the work.
            adopted = integrals.backend.adopt(left)
            products.append(Product(adopted, adopted if left is right else integrals.backend.adopt(right)))
        potential = (
            -self.fraction / 2 * tensor_like(integrals.exchange_of(products), density).view_as(density)
        )
        return (density * potential).sum() / 2, potential

    def potential_response(self, density: Tensor, changes: Tensor) -> Tensor:
        return -self.fraction / 2 * EXCHANGE(changes, self.factor)

    def excitation_kernel(self, density: Tensor, changes: Tensor, spin: str) -> Tensor:
        return self.potential_response(density, changes)

    def differentiable_inputs(self, density: Tensor) -> Sequence[Tensor | None]:
        trained = [self.fraction] if isinstance(self.fraction, Tensor) else []
        return *self.factor.slots(EXCHANGE.form, density, density), *trained

    def pull_back(self, density: Tensor, energy_bar: Tensor, potential_bar: Tensor) -> Sequence[Tensor]:
        """Ē E + ⟨V̄, V⟩ = a ⟨partner, K(P)⟩, and the factor's slots take the two sides of that product."""
        partner = -(potential_bar + energy_bar * density / 2) / 2
        cotangents = [density, self.fraction * partner]
        if isinstance(self.fraction, Tensor):
            cotangents.append((partner * EXCHANGE(density, self.factor)).sum().reshape(self.fraction.shape))
        return cotangents


def orbital_repulsion(
    exchanges: Sequence[tuple[float | Tensor, Factor]], orbitals: Tensor, rows: slice, columns: slice
) -> Tensor:
    """Roughly g(pp|qq) for two slices of the `orbitals`, without derivatives.

    The exchange operator g is the sum of the `exchanges`, each a fraction and its factor.
    """
    repulsion = orbitals.new_zeros(orbitals.shape[1], orbitals.shape[1])[rows, columns]
    if rows == columns:
        orbitals = orbitals[:, rows]
        rows = columns = slice(None)
    for fraction, factor in exchanges:
        charges = tensor_like(
            factor.source.factor.orbital_charges(factor.source.backend.adopt(orbitals)), orbitals
        )
        repulsion = repulsion + fraction * charges[rows] @ charges[columns].T
    return repulsion.detach()
