"""The converged reference, as a method sees it: operators in its orbitals, and the eigensolve."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchqc._util.arrays import packed_pairs, upload
from torchqc._util.checks import check_choice
from torchqc.errors import ConvergenceError, InputError
from torchqc.ops.autodiff.node import tensor_like
from torchqc.ops.eigensolver import block_eigensolve
from torchqc.ops.jk.nodes import coulomb, exchange
from torchqc.scf.settings import Settings
from torchqc.spaces.base import StateSpace
from torchqc.terms.base import Factor
from torchqc.terms.exchange import orbital_repulsion
from torchqc.terms.interaction import Interaction

logger = logging.getLogger(__name__)

KERNELS = ("functional", "coulomb")


class DoublesCoupling(Protocol):
    """Couplings and overlaps of states with doubles, which may mix them. See `doubles_couplings.py`."""

    mixes: bool

    def seeds(self, pairs: Sequence[tuple[int, int]], orbitals: Tensor, times_gap: bool) -> Tensor: ...

    def terms(self, orbitals: Tensor) -> Tensor: ...

    def overlap(self, other: Any, orbitals: Tensor) -> Tensor: ...


class Details(NamedTuple):
    """What only torchqc reads of a `Manifold`.

    That is the gap to the next root if it is near, how many products the eigensolver took, any doubles, and
    their warnings.
    """

    next_gap: float | None = None
    products: int = 0
    doubles: DoublesCoupling | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Manifold:
    """What a method returns: total `energies` (S,), and the `amplitudes` of the states that have any.

    `hamiltonian` (S, S) is the method's operator between the states, with their amplitudes held fixed.
    """

    energies: Tensor
    amplitudes: Tensor
    hamiltonian: Tensor
    _details: Details = field(default_factory=Details)


def coupling_seeds(
    space: StateSpace, manifold: Manifold, pairs: Sequence[tuple[int, int]], orbitals: Tensor, times_gap: bool
) -> Tensor:
    """Scalars whose gradients are ⟨I|∂J⟩ = x_I·∂A x_J/(λ_J − λ_I) + the orbitals' part, or gap × that.

    `orbitals` is ⟨p held fixed|q(R)⟩.
    """
    if manifold._details.doubles is not None:
        return manifold._details.doubles.seeds(pairs, orbitals, times_gap)
    bra, ket = (list(side) for side in zip(*pairs, strict=True))
    amplitudes = manifold.amplitudes.detach()
    eigenvalues = manifold.hamiltonian.detach().diagonal()
    orbital_part = space.overlap(amplitudes, amplitudes, orbitals)[bra, ket]
    mixing = manifold.hamiltonian[bra, ket]
    gaps = eigenvalues[ket] - eigenvalues[bra]
    return mixing + gaps * orbital_part if times_gap else mixing / gaps + orbital_part


@dataclass(frozen=True)
class Reference:
    """A determinant. Its orbitals are named "o" if they hold an electron, and "v" if they have room for one.

    `energy` includes the nuclei. The Fock blocks may be diagonal in value, but not in their derivatives, so a
    method must use them as matrices.
    """

    energy: Tensor
    density: Tensor
    _orbitals: Tensor
    _densities: Tensor  # (channels, N, N)
    _fock: Tensor  # (channels, N, N), over the orbitals
    _overlap: Tensor  # of the basis functions
    _terms: Interaction
    _settings: Settings
    _guess: Tensor | None
    _degenerate: bool  # as in `Solution`
    # A copy for the eigensolver's iterations keeps each factor's `StateSpace.kept_block` here.
    _kept_blocks: dict[Factor, Callable[[Tensor], Tensor]] | None = field(default=None, repr=False)
    # Set by a method whose only exchange is (ij|ab), the attraction of hole and particle. A compressed factor
    # gives that well enough to rank the states, but can hide a state that has much of (ib|ja).
    _attraction_only: bool = False

    @property
    def _space(self) -> StateSpace:
        return self._settings.space

    def _range(self, space: str) -> slice:
        return self._space.slice(check_choice("an orbital space", space, list(self._space.ranges)))

    def orbitals(self, space: str) -> Tensor:
        """Coefficients (N, orbitals in the space)."""
        return self._orbitals[:, self._range(space)]

    def fock(self, space: str) -> Tensor:
        """The Fock matrix within one space. For an open shell, it is α's within "o" and β's within "v"."""
        channels = self._fock[:, self._range(space), self._range(space)]
        if len(channels) == 1:
            return channels[0]
        return channels[0].add(channels[1], alpha=self._settings.occupation.spin_signs[space])

    def to_ao(self, amplitudes: Tensor, block: str) -> Tensor:
        """The densities C_p X C_qᵀ (…, N, N)."""
        return self.orbitals(block[0]) @ amplitudes @ self.orbitals(block[1]).mT

    def to_mo(self, operator: Tensor, block: str) -> Tensor:
        """One block C_pᵀ G C_q of operators (…, N, N)."""
        return self.orbitals(block[0]).mT @ operator @ self.orbitals(block[1])

    def response(self, change: Tensor, spin: str = "singlet") -> Tensor:
        """A closed shell's J − ½ K + f_xc on changes (…, N, N) of the total density, or the spin density."""
        return self._terms.kernel(self.density, change, spin)

    def exchange(self, amplitudes: Tensor, block: str, kernel: str = "functional") -> Tensor:
        """Σ g(pr|qs) X[r, s] within one block, where g is the functional's exchange operator or 1/r."""
        exchanges = self._exchanges(kernel)
        if block == self._space.kept_block and self._kept_blocks is not None:
            return sum(
                (a * self._from_block(amplitudes, block, factor) for a, factor in exchanges), 0 * amplitudes
            )
        densities = self.to_ao(amplitudes, block)
        builds = (fraction * exchange(densities, factor) for fraction, factor in exchanges)
        return self.to_mo(sum(builds, 0 * densities), block)

    def _occupations(self, space: str) -> Tensor:
        """The total density as a matrix over one space, whose eigenvalues are occupation numbers."""
        duals = self._overlap @ self.orbitals(space)
        return duals.T @ self.density @ duals

    def _integrals(self, space: str) -> Tensor:
        """g(tu|vw) (m, m, m, m) within a small space, where g is the functional's exchange operator."""
        orbitals = self.orbitals(space).T
        rows, columns, places = (upload(indices, orbitals.device) for indices in packed_pairs(len(orbitals)))
        products = orbitals[rows, :, None] * orbitals[columns, None]
        builds = (fraction * coulomb(products, factor) for fraction, factor in self._terms.exchanges)
        packed = products.flatten(1) @ reduce(torch.add, builds).flatten(1).T
        return packed[places][:, :, places]

    def lowest_states(
        self,
        operator: Callable[[Reference, Tensor], Tensor],
        count: int,
        kernel: str = "functional",
        diagonal: Tensor | None = None,
    ) -> Manifold:
        """The `count` lowest states of `operator(reference, amplitudes)`, at `energy` + its eigenvalues.

        The operator must take what it needs from the reference that it is handed, which during the
        iterations is a cheaper copy. `kernel` names its exchange operator, for the preconditioner, unless
        the method has its own estimate of the operator's `diagonal`, as a packed vector (blocks, size).
        """
        space = self._space
        border = int(space.has_reference)  # the reference itself borders the matrix of the excited states
        wanted = count - border
        if not 0 <= wanted <= space.size:
            raise InputError(f"{count} states were asked for, but only {space.size + border} exist")
        if not wanted:
            none = space.unpack(self.energy.new_zeros(0, space.blocks, space.size))
            return Manifold(self.energy[None], none, self.energy.new_zeros(1, 1))

        def packed(reference: Reference) -> Callable[[Tensor], Tensor]:
            return lambda vectors: space.pack(operator(reference, space.unpack(vectors)))

        logger.info("lowest %d of %d %s roots", wanted, space.size, space.spin)
        cheap = packed(cheaper) if (cheaper := self._cheaper()) else None
        close = None
        if cheaper and not space.kept_block:
            close = packed(replace(self, _terms=self._terms.close(self._densities)))
        guess = None if self._guess is None else space.pack(self._guess)
        doubles = self._settings.doubles  # they depend on the amplitudes themselves
        try:
            roots = block_eigensolve(
                packed(self),
                (cheaper or self)._diagonal(kernel) if diagonal is None else diagonal,
                wanted,
                self._settings.conv_tol,
                cheap,
                guess,
                twice=doubles is not None,
                as_space=doubles is not None and doubles.recipe.multistate,
                faithful=space.kept_block is not None,
                rounding=self._settings.rounding,
                close=close,
            )
        except ConvergenceError:
            if self._terms.unrounded is None:
                raise
            logger.info("eigensolver: starting again with exchange in float64")
            return replace(self, _terms=self._terms.unrounded).lowest_states(
                operator, count, kernel, diagonal
            )
        next_gap = None if roots.next_value is None else roots.next_value - float(roots.values[-1].detach())
        return Manifold(
            self.energy + torch.nn.functional.pad(roots.values, (border, 0)),
            space.unpack(roots.vectors),
            torch.nn.functional.pad(roots.matrix, (border, 0, border, 0)),
            Details(next_gap, roots.products),
        )

    def _cheaper(self) -> Reference | None:
        """A copy for the eigensolver's iterations, or None if there is nothing to save."""
        if self._space.kept_block:
            return replace(self, _kept_blocks={})
        cheapen = self._terms.compressed if self._attraction_only else self._terms.approximate
        terms = cheapen(self._densities)
        return None if terms is self._terms else replace(self, _terms=terms)

    def _exchanges(self, kernel: str) -> Sequence[tuple[float | Tensor, Factor]]:
        """The exchange operator of this name, as fractions with their factors."""
        functional = check_choice("kernel", kernel, KERNELS) == "functional"
        return self._terms.exchanges if functional else [(1.0, self._terms.factor)]

    def _diagonal(self, kernel: str) -> Tensor:
        """The eigensolver's preconditioner."""

        def repulsion(block: str) -> Tensor:
            return orbital_repulsion(self._exchanges(kernel), self._orbitals, *map(self._range, block))

        return self._space.diagonal(self._fock.detach().diagonal(0, 1, 2), repulsion)

    def _from_block(self, amplitudes: Tensor, block: str, factor: Factor) -> Tensor:
        """`exchange` from the factor's own small block, for iterations, which need no derivative."""
        assert self._kept_blocks is not None
        if factor not in self._kept_blocks:
            rows = factor.source.backend.adopt(self.orbitals(block[0])).T
            integrals = tensor_like(factor.source.factor.transform(rows, rows), amplitudes)
            self._kept_blocks[factor] = _exchange_within(integrals)
        return self._kept_blocks[factor](amplitudes)


def _exchange_within(block: Tensor) -> Callable[[Tensor], Tensor]:
    """X ↦ Σ_k B[k] X B[k], for symmetric B (k, n, n): by the whole matrix (pr|qs), if that is no larger."""
    size = block.shape[-1]
    if size**2 <= len(block):
        integrals = (block.flatten(1).T @ block.flatten(1)).view(size, size, size, size)
        matrix = integrals.transpose(1, 2).reshape(size**2, -1)
        return lambda amplitudes: (amplitudes.flatten(-2) @ matrix).view(amplitudes.shape)
    rows = block.transpose(0, 1).contiguous()

    def one_by_one(amplitudes: Tensor) -> Tensor:
        stack = amplitudes.reshape(-1, size, size)
        products = [rows.view(-1, size).T @ (x @ rows.view(size, -1)).view(-1, size) for x in stack]
        return torch.stack(products).reshape(amplitudes.shape)

    return one_by_one
