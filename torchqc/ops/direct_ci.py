"""The product of a window's Hamiltonian with vectors over its determinants, without the Hamiltonian's matrix.

For each pair t ≤ u of orbitals, let E_P = E_tu + E_ut, or E_tt alone. With a fixed number of electrons, any
spin-free Hamiltonian is Σ W[P, Q] E_P E_Q for a symmetric W. As in Knowles and Handy's method, its product
with c is then Σ_P E_P (Σ_Q W[P, Q] E_Q c), where the sum over Q is one product of matrices.

The intermediate E_Q c is far larger than c, so it is made in blocks and never kept. That takes two nodes,
which are the derivatives of the one scalar Σ W[P, Q] ⟨E_P a|E_Q c⟩ by a and by W, and each other's backward.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchqc._util.arrays import packed_pairs, upload
from torchqc._util.parallel import slices
from torchqc.backends.choice import uses_kernels
from torchqc.ops.autodiff.node import SavingNode, merge_seeds, split_seeds
from torchqc.spaces.determinants import WORKSPACE, Determinants

_IN_CACHE = 2**18  # numbers in a block on a CPU, where one of the whole workspace is three times slower


def hamiltonian_product(
    space: Determinants, constant: Tensor, one_electron: Tensor, two_electron: Tensor
) -> Callable[[Tensor], Tensor]:
    """c ↦ H c for stacks (m, α strings, β strings), where h[t, u] and (tu|vw) are over the window:

    H = constant + Σ h[t, u] E_tu + ½ Σ (tu|vw) (E_tu E_vw − δ_uv E_tw)
    """
    device = one_electron.device
    rows, columns, _ = (upload(indices, device) for indices in packed_pairs(len(one_electron)))
    # Σ_t E_tt over the number of electrons is 1, which gives the lower terms their missing operators.
    unit = (rows == columns).to(one_electron) / space.electrons
    linear = (one_electron - torch.einsum("tvvu->tu", two_electron) / 2)[rows, columns] + constant * unit
    half = two_electron[rows, columns][:, rows, columns] / 4 + torch.outer(linear, unit) / 2
    weights = (half + half.T)[None]
    replacements = _Replacements(space, device)
    return lambda vectors: _Product.call(replacements, weights, vectors[None])[0]


class _Replacements:
    """The operators E_P on a device. Vectors are (m, α strings, β strings)."""

    def __init__(self, space: Determinants, device: torch.device) -> None:
        alpha, beta = (side.pair_links for side in space.strings)
        self._alpha_sources, self._beta_sources = (upload(side[0], device) for side in (alpha, beta))
        self._alpha_signs = upload(alpha[1][:, :, None], device, torch.float64)
        self._beta_signs = upload(beta[1][:, None], device, torch.float64)
        self.pairs = len(alpha[0])
        self._workspace = WORKSPACE if uses_kernels(device) else min(WORKSPACE, _IN_CACHE)

    def product(self, weights: Tensor, vectors: Tensor) -> Tensor:
        """Σ W[P, Q] E_P E_Q c."""
        images = torch.zeros_like(vectors)
        for members, rows in self._blocks(vectors):
            replaced = self._replaced(vectors[members], rows)
            mixed = (weights @ replaced.flatten(2)).view_as(replaced)
            # E_P is symmetric, so the same tables lead back.
            of_beta = mixed.gather(3, self._beta_sources[:, None].expand_as(mixed))
            images[members, rows] += of_beta.mul_(self._beta_signs).sum(1)
            of_alpha = mixed.mul_(self._alpha_signs[:, rows]).flatten(1, 2)
            # Unlike index_add_, this sums in the same order at every run on a GPU.
            targets = self._alpha_sources[:, rows].flatten()
            images[members].transpose(0, 1).index_put_((targets,), of_alpha.transpose(0, 1), accumulate=True)
        return images

    def pair_density(self, bras: Tensor, kets: Tensor) -> Tensor:
        """The symmetric part of ⟨E_P bra|E_Q ket⟩, summed over the stack."""
        density = bras.new_zeros(self.pairs, self.pairs)
        for members, rows in self._blocks(bras):
            left = self._replaced(bras[members], rows).flatten(2)
            right = self._replaced(kets[members], rows).flatten(2)
            density += (left @ right.mT).sum(0)
        return (density + density.T) / 2

    def _replaced(self, vectors: Tensor, rows: slice) -> Tensor:
        """E_P c at some α strings, as (m, pairs, rows, β strings)."""
        replaced = vectors[:, self._alpha_sources[:, rows]].mul_(self._alpha_signs[:, rows])
        sources = self._beta_sources[:, None].expand_as(replaced)
        of_beta = vectors[:, None, rows].expand_as(replaced).gather(3, sources)
        return replaced.addcmul_(of_beta, self._beta_signs)

    def _blocks(self, vectors: Tensor) -> Iterator[tuple[slice, slice]]:
        """Slices of the stack and of the α strings, whose intermediates fit the workspace."""
        count, alpha_strings, beta_strings = vectors.shape
        rows = max(1, self._workspace // (self.pairs * beta_strings))
        for members in slices(count, max(1, rows // alpha_strings)):
            for part in slices(alpha_strings, rows):
                yield members, part


class _BySeed(SavingNode):
    """A node of two tensors with a leading axis of seeds, which has length 1 where all seeds share one."""

    @classmethod
    def batched(cls, batch: int, in_dims: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Tensor, int]:
        merged = merge_seeds(batch, in_dims[1:], inputs[1:])
        (result,), _ = split_seeds(batch, [cls.call(inputs[0], *merged)])
        return result, 0


def _by_seed(function: Callable[[Tensor, Tensor], Tensor], first: Tensor, second: Tensor) -> Tensor:
    seeds = max(len(first), len(second))
    return torch.stack(
        [function(first[seed % len(first)], second[seed % len(second)]) for seed in range(seeds)]
    )


class _Product(_BySeed):
    """From W (seeds, pairs, pairs) and vectors (seeds, m, …) to their products."""

    @staticmethod
    def forward(replacements: _Replacements, weights: Tensor, vectors: Tensor) -> Tensor:
        return _by_seed(replacements.product, weights, vectors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        weights, vectors = ctx.saved_tensors
        (images_bar,) = cotangents
        weights_bar = _PairDensity.call(ctx.held, images_bar, vectors).sum_to_size(weights.shape)
        if not ctx.needs_input_grad[2]:
            return None, weights_bar, None
        return None, weights_bar, _Product.call(ctx.held, weights, images_bar).sum_to_size(vectors.shape)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _Product.batched(info.batch_size, in_dims, inputs)


class _PairDensity(_BySeed):
    """From bras and kets (seeds, m, …) to `pair_density` (seeds, pairs, pairs)."""

    @staticmethod
    def forward(replacements: _Replacements, bras: Tensor, kets: Tensor) -> Tensor:
        return _by_seed(replacements.pair_density, bras, kets)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        bras, kets = ctx.saved_tensors
        weights = (cotangents[0] + cotangents[0].mT) / 2
        bras_bar = _Product.call(ctx.held, weights, kets).sum_to_size(bras.shape)
        if not ctx.needs_input_grad[2]:
            return None, bras_bar, None
        return None, bras_bar, _Product.call(ctx.held, weights, bras).sum_to_size(kets.shape)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _PairDensity.batched(info.batch_size, in_dims, inputs)
