"""From one piece of a non-symmetric pair (W_L, W_R) to a packed tile of the three-index cotangent.

    out[P, pair(μ, ν)] += M[P, μ, ν] + M[P, ν, μ],    M[P] = leftᵀ half[P]

The diagonal counts once. M is never written, and tiles without a significant pair are skipped.
"""

from __future__ import annotations

import triton.language as tl
from torch import Tensor

from torchqc_kernels.launch import Index, Real, Tile, cover, kernel


@kernel(ROWS=Tile(1, 128), SIDE=Tile(32, 64), RANK=Tile(16, 64))
def _cotangent(
    left: Real, half: Real, index: Index, out: Real, rows: tl.int64, rank: tl.int64, size: tl.int64,
    pairs: tl.int64, ROWS: tl.constexpr, SIDE: tl.constexpr, RANK: tl.constexpr,
) -> None:  # fmt: skip
    row = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[:, None, None]
    mu = tl.program_id(1) * SIDE + tl.arange(0, SIDE)[None, :, None]
    nu = tl.program_id(2) * SIDE + tl.arange(0, SIDE)[None, None, :]
    place = tl.load(index + mu * size + nu, (mu < size) & (nu <= mu), other=-1)
    if tl.max(place) >= 0:
        total = tl.zeros((ROWS, SIDE, SIDE), tl.float64)
        for start in range(0, rank, RANK):
            across = start + tl.arange(0, RANK)[None, None, :]
            down = start + tl.arange(0, RANK)[None, :, None]
            for_mu = (row < rows) & (mu < size) & (across < rank)
            for_nu = (row < rows) & (nu < size) & (down < rank)
            total += tl.dot(
                tl.load(left + across * size + mu + 0 * row, for_mu, other=0),
                tl.load(half + (row * rank + down) * size + nu, for_nu, other=0),
                input_precision="ieee",
            )
            total += tl.dot(
                tl.load(half + (row * rank + across) * size + mu, for_mu, other=0),
                tl.load(left + down * size + nu + 0 * row, for_nu, other=0),
                input_precision="ieee",
            )
        target, kept = out + row * pairs + place, (row < rows) & (place >= 0)
        tl.store(target, tl.load(target, kept, other=0) + tl.where(mu == nu, total * 0.5, total), kept)


def add_folded_products(left: Tensor, half: Tensor, index: Tensor, out: Tensor) -> None:
    """For left (r, N), half (P, r, N), the places `index` (N, N), −1 if screened, and out (P, pairs)."""
    rows, rank, size = half.shape
    tiles = _cotangent.tiles(ROWS=rows, SIDE=size, RANK=rank)
    sides = cover(size, tiles["SIDE"])
    _cotangent.run(
        (cover(rows, tiles["ROWS"]), sides, sides),
        left.contiguous(), half.contiguous(), index, out, rows, rank, size, out.shape[1], **tiles,
    )  # fmt: skip
