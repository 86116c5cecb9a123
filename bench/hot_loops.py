"""The rate of the loops that take most of the time, beside that of a large matrix product, on one core."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import torchqc
from bench import geometries
from bench.jobs import molecule
from bench.measure import Figures, seconds
from torchqc._util import parallel
from torchqc.backends.cpu.ao_values import BLOCK
from torchqc.backends.cpu.backend import HOST
from torchqc.ops.xc.grid import XCGrid
from torchqc.system.molecule import basis_of
from torchqc.system.pyscf_adapter.libxc import Functional

_DENSITIES = 6


def _loops() -> dict[str, tuple[Callable[[], object], float]]:
    """Each loop on pyridine, and the operations in its matrix products."""
    mol, random = molecule(geometries.pyridine()), np.random.default_rng(0)
    factor: Any = torchqc.Cholesky().factorize(mol).source.factor
    rows, other = random.normal(size=(2, mol.nelectron // 2, mol.nao))
    half = 4 * factor.rank * len(factor.pairs) * len(rows)
    chunks: Sequence[Any] = XCGrid(HOST, basis_of(mol), Functional.named("pbe"), 4, 1e-7).chunks[::4]
    grid = 2 * BLOCK * _DENSITIES * sum(((c._blocks.mask @ c._table.widths) ** 2).sum() for c in chunks)
    densities = random.normal(size=(_DENSITIES, mol.nao, mol.nao))
    fields = [random.normal(size=(_DENSITIES, 4, len(chunk.points))) for chunk in chunks]
    return {
        "half-transform of the factor": (
            lambda: [factor._halves(slab, [rows]) for slab in factor._slabs],
            half,
        ),
        "whole exchange build": (
            lambda: factor.exchange((other.T @ other)[None]),
            half + factor.rank * len(rows) * mol.nao**2,
        ),
        "density gather": (lambda: [chunk.gather(densities, 4) for chunk in chunks], grid),
        "potential scatter": (lambda: [c.scatter(f) for c, f in zip(chunks, fields, strict=True)], grid),
    }


def rates() -> Figures:
    """GFLOP/s of each loop and of the product, taken in turns because a shared machine's speed drifts."""
    square, figures = np.ones((1200, 1200)), {}
    with parallel.serial_libraries(1):
        for name, (loop, operations) in _loops().items():
            times = np.min(
                [[seconds(loop), seconds(partial(np.matmul, square, square))] for _ in range(7)], axis=0
            )
            figures[name] = (np.array([operations, 2 * len(square) ** 3]) / times / 1e9).tolist()
    return figures
