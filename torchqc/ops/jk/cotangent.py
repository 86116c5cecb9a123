"""One seed's cotangents of the integrals (P|μν) and (P|Q), from its terms on a three-index factor.

Each term is Σ_k F[k]·G[k], where F and G are projections of L = T⁻¹ (P|μν). With F̂ = T⁻ᵀ F, the cotangent of
(P|Q) is −F̂ Ĝᵀ, and that of (P|μν) is a sum of thin pieces leftᵀ core[P] right, whose cores are F̂ and Ĝ.
The pieces are only ever expanded a tile at a time.

The factor's `space` is a matrix S (r, N) of orthonormal rows that span the occupied orbitals.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from torchqc._util.arrays import Data, columns_of, copied, lengths, packed_pairs, to_host
from torchqc.backends.factor import Factor
from torchqc.backends.low_rank import Forms, Product, lies_in, signed_squares, thinnest_product
from torchqc.backends.source import Contraction
from torchqc.ops.jk.fit import Fit

_COLUMNS = 1024  # columns of a core that are multiplied by T⁻ᵀ at once, when that is done in place


class OccupiedBlock:
    """F̂ for F[k] = S L[k] Sᵀ: the fit's coefficients of products of occupied orbitals. All seeds share it.

    It is symmetric, and is packed as its upper `triangle`. `halved_diagonal` is ½ for the packed diagonal
    elements, and 1 for the others.
    """

    def __init__(self, fit: Fit, factor: Factor) -> None:
        self.fit = fit
        self.factor = factor
        rows, columns, places = packed_pairs(len(factor.space))
        self.triangle = fit.backend.adopt(rows), fit.backend.adopt(columns)
        self._places = fit.backend.adopt(places)
        self.halved_diagonal = fit.backend.adopt(np.where(rows == columns, 0.5, 1.0))

    @cached_property
    def square(self) -> Data:
        """The coefficients as (P, r, r)."""
        return self.unpack(self.packed)

    @cached_property
    def packed(self) -> Data:
        """The coefficients as (P, r (r + 1)/2)."""
        block = self.factor.transform(self.factor.space, self.factor.space)
        return self.fit.coefficients(block[:, *self.triangle])

    def unpack(self, packed: Data) -> Data:
        """Symmetric matrices (P, r, r) from their upper triangles."""
        return columns_of(packed, self._places)


class _Piece(NamedTuple):
    """The part leftᵀ mix core[P] right of the cotangent of (P|μν). A `mix` of None is the identity."""

    left: Data
    mix: Data | None
    core: Data
    right: Data


class Cotangent:
    """One seed's cotangents: that of (P|μν), which `expand` gives by rows, and that of (P|Q), `metric`.

    The `terms` are those that `two_electron.TwoElectron` lists. The cotangents are those of the terms over
    `scale`, which brings them to a size that suits float32.
    """

    def __init__(self, occupied_block: OccupiedBlock, terms: Sequence[Contraction]) -> None:
        backend = occupied_block.fit.backend
        self._backend = backend
        self._occupied_block = occupied_block
        self._fit = occupied_block.fit
        self._factor = occupied_block.factor
        self._pieces: list[_Piece] = []
        self._partner: Data | None = None  # the sum of every G whose F is the occupied block
        self.metric = backend.zeros(self._fit.rank, self._fit.rank)
        size = self._fit.pairs.size
        coulomb_densities = [backend.empty(0, size, size)]
        # Each term's pairs (W_L, W_R) as (m, 2, N, N), and their norms.
        stacks = [
            backend.xp.stack([operand.reshape(-1, size, size) for operand in term.operands], 1)
            for term in terms
        ]
        norms = [to_host(lengths(stack.reshape(-1, size, size))).reshape(-1, 2) for stack in stacks]
        self.scale = 1.0
        if self._factor.rounded:
            self.scale = float(max((pairs.prod(1).max(initial=0) for pairs in norms), default=0)) or 1.0
        for term, stack, pair_norms in zip(terms, stacks, norms, strict=True):
            nonzero = np.flatnonzero(pair_norms.all(1)).tolist()  # a pair counts only if neither is zero
            if self._factor.rounded:
                left_norms = np.where(pair_norms[:, 0] > 0, pair_norms[:, 0], 1)
                stack *= backend.adopt(
                    np.stack([1 / left_norms, left_norms / self.scale], 1)[..., None, None]
                )
            if term.kind == "coulomb":
                coulomb_densities.append(backend.take(stack, nonzero).reshape(-1, size, size))
                continue
            for pair in nonzero:
                self._add_exchange_of(Forms(stack[pair], self._factor.space))
        self._add_coulomb(backend.xp.vstack(coulomb_densities))
        self._add_partner()

    def bytes(self, tile: int) -> int:
        """The memory that it holds, plus that of its tiles of `tile` rows while they are contracted."""
        cores = sum(piece.core.nbytes for piece in self._pieces)
        rows = tile * self._backend.coarseness * self._backend.threads()
        return int(self.metric.nbytes + cores + 8 * rows * len(self._fit.pairs))

    def expand(self, rows: Data, out: Data) -> None:
        """Fill `out` (rows, pairs) with these rows of the cotangent of (P|μν), packed."""
        self._backend.xp.matmul(self._charges[rows], self._densities, out=out)
        # Pieces with the same left side are summed before the product that costs N² for each row.
        halves: dict[int, tuple[Data, Data]] = {}
        cast = self._factor.cast
        for left, mix, core, right in self._pieces:
            cores = cast(core[rows]) if mix is None else cast(mix) @ cast(core[rows])
            half = cores.reshape(-1, len(right)) @ cast(right)
            if id(left) in halves:
                halves[id(left)] = left, half + halves[id(left)][1]
            else:
                halves[id(left)] = left, half
        for left, half in halves.values():
            self._factor.add_folded_products(cast(left), half.reshape(len(rows), len(left), -1), out)

    def set_transforms(self, terms: Sequence[tuple[Data, Data, Data]]) -> None:
        """Make this empty cotangent that of Σ B̄[k] ∘ (Uᵀ L[k] V) over the terms (U, V, B̄). It overwrites B̄.

        Each B̄ is a cotangent of B = Uᵀ L V. The scalar that they came from does not change if the vectors
        L[k] are rotated, so over all its terms F and G count equally, and the cotangent of (P|Q) is
        −½ T⁻ᵀ (Σ B̄ Bᵀ) T⁻¹.
        """
        for left, right, core in terms:
            self._add_metric(core, self._factor.transform(left.T, right.T / 2))
            flat = core.reshape(len(core), -1)
            for part in self._backend.slices(flat.shape[1], _COLUMNS):
                flat[:, part] = self._fit.coefficients(flat[:, part])
            self._add_piece(left.T, core, right.T)
        for _ in range(2):  # once for each side
            self.metric = self._fit.coefficients(self.metric.T)

    def _add_metric(self, first: Data, second: Data, sign: int = 1) -> None:
        """Add −sign first secondᵀ to the cotangent of (P|Q), for two arrays (P, …)."""
        first = first.reshape(len(first), -1)
        second = second.reshape(len(second), -1)

        def subtract(part: slice) -> None:
            rows = self.metric[part]
            rows -= (first[part] if sign > 0 else -first[part]) @ second.T

        self._backend.each(subtract, self._backend.slices(len(first), 192))

    def _add_piece(self, left: Data, core: Data, right: Data) -> None:
        """Add leftᵀ core[P] right to the cotangent of (P|μν), in the form that is cheapest to expand.

        Pieces whose left side is the space share their costliest product. So a side that lies in the space
        goes to the left, and is expressed through it. If both or neither do, the thinner side goes there.
        """
        space = self._factor.space
        if left is space and len(right) >= len(space):
            self._pieces.append(_Piece(space, None, core, right))
            return
        left_inside = lies_in(left, space)
        right_inside = lies_in(right, space)
        if (right_inside, -len(right)) > (left_inside, -len(left)):
            # (P|μν) is symmetric, so the piece may be transposed.
            left, right = right, left
            core = core.swapaxes(1, 2)
        if left is not space and (left_inside or right_inside):
            self._pieces.append(_Piece(space, space @ left.T, core, right))
        else:
            self._pieces.append(_Piece(left, None, core, right))

    def _add_coulomb(self, densities: Data) -> None:
        """Set the Coulomb terms Σ_k (L[k]·W_L)(L[k]·W_R), whose densities alternate between W_L and W_R."""
        self._densities = self._factor.fold(densities)
        self._charges = self._backend.empty(self._fit.rank, 0)
        if len(densities):
            charges = self._fit.coefficients(self._factor.contract(densities).T)
            # Each density meets the coefficients of the other one in its pair.
            self._charges = charges[:, self._backend.adopt(np.arange(len(densities)) ^ 1)]
            self._add_metric(copied(charges[:, ::2]), copied(charges[:, 1::2]))

    def _add_exchange(self, left: Product, right: Product) -> None:
        """Add an exchange term. With W_L = aᵀ b and W_R = cᵀ d, it is Σ_k ⟨a L[k] cᵀ, b L[k] dᵀ⟩."""
        a, b = left
        c, d = right
        second = self._factor.transform(b, d)
        if a is c is self._factor.space:
            first = self._occupied_block.square
            if self._partner is not None:
                second += self._partner
            self._partner = second
        else:
            first = self._fit.coefficients(self._factor.transform(a, c))
            second = self._fit.coefficients(second)
            self._add_piece(a, second, c)
            self._add_metric(first, second)
        self._add_piece(b, first, d)

    def _add_partner(self) -> None:
        """Finish all the exchange terms whose F is the occupied block, from the sum of their G.

        The block is symmetric, so only the symmetric part of that sum counts.
        """
        if self._partner is None:
            return
        block = self._occupied_block
        rows, columns = block.triangle
        packed = self._partner[:, rows, columns] + self._partner[:, columns, rows]
        self._partner = None
        packed = self._fit.coefficients(packed)
        self._add_piece(self._factor.space, block.unpack(packed), self._factor.space / 2)
        packed *= block.halved_diagonal
        self._add_metric(block.packed, packed)

    def _add_exchange_of(self, forms: Forms) -> None:
        """Add the exchange term of the two matrices in `forms`, as terms of thin products.

        `Forms` defines a matrix's borders and its corner.
        """
        space = self._factor.space
        left, right = (0, 1) if forms.right_inside[0] else (1, 0)
        first = forms.product(left)
        if not (len(space) and forms.symmetric[left]):
            self._add_exchange(first, forms.product(right))
            return
        # Only the symmetric part of the right side counts, so its two borders make one.
        border = Product(space, forms.borders[0][right] + forms.borders[1][right])
        if forms.bordered[right]:
            self._add_exchange(first, border)
            return
        split = forms.split(right)
        if not split.borders_apart:
            self._add_exchange(first, split.rest)
            return
        self._add_exchange(first, border)
        thinnest = thinnest_product(forms.matrices[left], True)  # a spin density has only its open orbitals
        for (sign, square), (other_sign, other) in product(
            signed_squares(thinnest), signed_squares(split.rest)
        ):
            self._add_exchange_of_squares(square.left, other.left, sign * other_sign)

    def _add_exchange_of_squares(self, a: Data, c: Data, sign: int) -> None:
        """As `_add_exchange` for W_L = sign aᵀ a and W_R = cᵀ c, where F and G are the same."""
        both = self._fit.coefficients(self._factor.transform(a, c))
        self._add_metric(both, both, sign)
        self._add_piece(a, both, 2 * sign * c)
