"""Compiled loops over libcint's shell quartets. A block comes back with its first index running fastest."""

from typing import Any

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives.parallel import kernel
from torchqc.pyscf_adapter.libcint import Tables


@kernel
def _evaluate(function: Any, tables: Tables, shells: Indices, block: Array, scratch: Array) -> bool:
    """Fill `block`. False means that every integral in it is negligible."""
    atm, bas = tables.atm, tables.bas
    found = function(
        block.ctypes.data, 0, shells.ctypes.data, atm.ctypes.data, len(atm), bas.ctypes.data, len(bas),
        tables.env.ctypes.data, tables.optimizer, scratch.ctypes.data,
    )  # fmt: skip
    return bool(found)


@kernel
def fill_diagonal(function: Any, tables: Tables, first: int, out: Array) -> None:
    """out[μ, ν] = (μν|μν) for μ in the shell `first`, and ν in that or an earlier shell."""
    block, scratch, starts = np.empty(tables.block_size), np.empty(tables.scratch_size), tables.starts
    shells = np.empty(4, np.int32)
    for second in range(first + 1):
        shells[0], shells[1], shells[2], shells[3] = first, second, first, second
        if _evaluate(function, tables, shells, block, scratch):
            height, width = starts[first + 1] - starts[first], starts[second + 1] - starts[second]
            for pair in range(height * width):
                row, column = starts[first] + pair % height, starts[second] + pair // height
                out[row, column] = block[pair * (height * width + 1)]


@kernel
def fill_rows(
    function: Any, tables: Tables, ket: Indices, members: Indices, bras: Indices, index: Indices, out: Array
) -> None:
    """out[m, index[μ, ν]] = (μν|ket's pair members[m]), for the shell pairs `bras`, where index ≥ 0."""
    block, scratch, starts = np.empty(tables.block_size), np.empty(tables.scratch_size), tables.starts
    shells = np.empty(4, np.int32)
    shells[2], shells[3] = ket[0], ket[1]
    for bra in range(len(bras)):
        first, second = bras[bra, 0], bras[bra, 1]
        shells[0], shells[1] = first, second
        if not _evaluate(function, tables, shells, block, scratch):
            continue
        height, width = starts[first + 1] - starts[first], starts[second + 1] - starts[second]
        for i in range(height):
            for j in range(width):
                place = index[starts[first] + i, starts[second] + j]
                if place >= 0:
                    for m in range(len(members)):
                        out[m, place] = block[i + height * (j + width * members[m])]


@kernel
def _commonest(atoms: Indices) -> int:
    best, best_count = 0, 0
    for candidate in atoms:
        count = 0
        for atom in atoms:
            count += atom == candidate
        if count > best_count:
            best, best_count = candidate, count
    return best


@kernel
def contract_derivatives(
    function: Any, tables: Tables, ket: Indices, members: Indices, bras: Indices, cutoffs: Array,
    index: Indices, cotangent: Array, gradient: Array,
) -> None:  # fmt: skip
    """gradient[s] += Σ cotangent[s, m, index[μ, ν]] ∂(μν|ket's pair members[m])/∂R.

    A bra is skipped if its cotangents are all under its cutoff. The atom that holds most of a quartet's
    shells needs no integrals, because the four derivatives sum to zero.
    """
    block, scratch, starts = np.empty(tables.block_size), np.empty(tables.scratch_size), tables.starts
    seeds, capacity = len(cotangent), tables.block_size // 3
    weights, places = np.empty((seeds, capacity)), np.empty((4, capacity), np.int64)
    values = np.empty((3, capacity))
    quartet, atoms, sizes = np.empty(4, np.int64), np.empty(4, np.int64), np.empty(4, np.int64)
    shells = np.empty(4, np.int32)
    for bra in range(len(bras)):
        quartet[0], quartet[1], quartet[2], quartet[3] = bras[bra, 0], bras[bra, 1], ket[0], ket[1]
        for p in range(4):
            atoms[p], sizes[p] = tables.atoms[quartet[p]], starts[quartet[p] + 1] - starts[quartet[p]]
        count, largest = 0, 0.0
        for m in range(len(members)):
            for i in range(sizes[0]):
                for j in range(sizes[1]):
                    place = index[starts[quartet[0]] + i, starts[quartet[1]] + j]
                    if place < 0:
                        continue
                    places[0, count], places[1, count] = i, j
                    places[2, count], places[3, count] = members[m] % sizes[2], members[m] // sizes[2]
                    for s in range(seeds):
                        weights[s, count] = cotangent[s, m, place]
                        largest = max(largest, abs(weights[s, count]))
                    count += 1
        if largest <= cutoffs[bra]:
            continue
        pivot_atom, volume = _commonest(atoms), sizes[0] * sizes[1] * sizes[2] * sizes[3]
        for p in range(4):
            if atoms[p] == pivot_atom:
                continue
            q, r, t = p ^ 1, p ^ 2, p ^ 3  # the same integral, with shell p in front
            shells[0], shells[1], shells[2], shells[3] = quartet[p], quartet[q], quartet[r], quartet[t]
            if not _evaluate(function, tables, shells, block, scratch):
                continue
            for n in range(count):
                at = places[p, n] + sizes[p] * (
                    places[q, n] + sizes[q] * (places[r, n] + sizes[r] * places[t, n])
                )
                for x in range(3):
                    values[x, n] = block[at + x * volume]
            for s in range(seeds):
                for x in range(3):
                    force = 0.0
                    for n in range(count):
                        force += weights[s, n] * values[x, n]
                    gradient[s, atoms[p], x] -= force
                    gradient[s, pivot_atom, x] += force
