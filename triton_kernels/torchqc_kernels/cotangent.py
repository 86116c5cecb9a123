"""A packed tile of the three-index cotangent, from one piece of a non-symmetric pair (W_L, W_R).

    out[P, pair(μ, ν)] += M[P, μ, ν] + M[P, ν, μ],    M[P] = leftᵀ half[P]

The diagonal counts once. M is never written, and tiles without a significant pair are skipped.
"""

from __future__ import annotations

import triton.language as tl
from torch import Tensor

from torchqc_kernels.launch import Index, Real, Tile, Working, cover, kernel


@kernel(ROWS=Tile(1, 128), SIDE=Tile(32, 64), RANK=Tile(16, 64))
def _cotangent(
    left: Working,  # (rank, size)
    half: Working,  # (rows, rank, size)
    index: Index,  # (size, size)
    out: Real,  # (rows, pairs)
    rows: tl.int64,
    rank: tl.int64,
    size: tl.int64,
    pairs: tl.int64,
    ROWS: tl.constexpr,
    SIDE: tl.constexpr,
    RANK: tl.constexpr,
) -> None:
    row = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[:, None, None]
    mu = tl.program_id(1) * SIDE + tl.arange(0, SIDE)[None, :, None]
    nu = tl.program_id(2) * SIDE + tl.arange(0, SIDE)[None, None, :]
    pair = tl.load(index + mu * size + nu, (mu < size) & (nu <= mu), other=-1)
    if tl.max(pair) >= 0:
        total = tl.zeros((ROWS, SIDE, SIDE), left.dtype.element_ty)
        for start in range(0, rank, RANK):
            # The summed index, laid along the columns of a left operand and down the rows of a right one.
            r_across = start + tl.arange(0, RANK)[None, None, :]
            r_down = start + tl.arange(0, RANK)[None, :, None]
            mask_mu = (row < rows) & (mu < size) & (r_across < rank)
            mask_nu = (row < rows) & (nu < size) & (r_down < rank)
            # M[μ, ν] and then M[ν, μ]. Adding 0 * row broadcasts `left` over the batch of rows.
            total += tl.dot(
                tl.load(left + r_across * size + mu + 0 * row, mask_mu, other=0),
                tl.load(half + (row * rank + r_down) * size + nu, mask_nu, other=0),
                input_precision="ieee",
            )
            total += tl.dot(
                tl.load(half + (row * rank + r_across) * size + mu, mask_mu, other=0),
                tl.load(left + r_down * size + nu + 0 * row, mask_nu, other=0),
                input_precision="ieee",
            )
        target = out + row * pairs + pair
        mask = (row < rows) & (pair >= 0)
        tl.store(target, tl.load(target, mask, other=0) + tl.where(mu == nu, total * 0.5, total), mask)


def add_folded_products(left: Tensor, half: Tensor, index: Tensor, out: Tensor) -> None:
    """Add the packed leftᵀ half[P] and its transpose to out (P, pairs), for left (r, N) and half (P, r, N).

    `index` (N, N) has the packed index of each pair of functions, or −1 if the pair is screened.
    """
    rows, rank, size = half.shape
    tiles = _cotangent.tiles(ROWS=rows, SIDE=size, RANK=rank)
    sides = cover(size, tiles["SIDE"])
    _cotangent.run(
        (cover(rows, tiles["ROWS"]), sides, sides),
        left.contiguous(),
        half.contiguous(),
        index,
        out,
        rows,
        rank,
        size,
        out.shape[1],
        **tiles,
    )
