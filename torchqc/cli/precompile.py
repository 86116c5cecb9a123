"""Compiling the CPU's kernels ahead of time, by running a tiny job of each kind that needs its own."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torchqc

_WATER = ["O", "H", "H"], [[0, 0, 0], [0, 1.45, 1.1], [0.1, -1.4, 1.15]]
# numba compiles a kernel for the types of its arguments, which differ with the precision and the factor.
_JOBS: dict[str, tuple[type[torchqc.Model], dict[str, Any]]] = {
    "hh-TDA": (torchqc.HHTDA, {}),
    "TDA with fitted integrals": (torchqc.TDA, {"eri": torchqc.DensityFit()}),
    "TDDFT with a meta-GGA, in a solvent": (torchqc.TDDFT, {"xc": "tpssh", "solvent": "water"}),
    "a float32 factor": (torchqc.TDA, {"eri": torchqc.Cholesky(dtype=torch.float32)}),
    "MRSF": (torchqc.MRSF, {}),
    "CASCI": (torchqc.CASCI, {}),
    "a double hybrid": (torchqc.DoubleHybrid, {}),
}


def compile_all() -> Iterator[str]:
    """Run each job in both precisions, and yield its name when it is done."""
    mol = torchqc.Molecule(*_WATER, basis="def2-svp")
    for name, (method, options) in _JOBS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchqc.TorchQCWarning)  # nobody reads these results
            for precision in "double", "mixed":
                method(mol, grid_level=3, precision=precision, **options)().derivatives()
        yield name
    # Only large molecules iterate on a compressed factor, so no job on water would make one.
    for dtype in torch.float64, torch.float32:
        factor = torchqc.Cholesky(dtype=dtype).factorize(mol).source.factor
        factor.focused(np.eye(mol.nao, 5)).compressed(1e-3).orbital_charges(np.eye(mol.nao))
    yield "large molecules"
