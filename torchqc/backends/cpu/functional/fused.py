"""Sweeps that run a compiled functional within the loop over blocks, so the basis is evaluated only once."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torchqc.arrays import Array
from torchqc.backends.cpu.functional.compiled import CompiledKernels, energy_and_potential
from torchqc.backends.cpu.simd import aligned
from torchqc.backends.sweeps import Sweeps
from torchqc.pyscf_adapter.libxc import Functional
from torchqc.semilocal.kernels import Kernels


class FusedSweeps(Sweeps):
    """Its chunks have `gather_and_scatter`. Whatever takes more than one program is done in turn."""

    def __init__(self, functional: Functional) -> None:
        super().__init__(partial(CompiledKernels, functional), functional.variables)
        self._functional = functional

    def potential(self, chunk: Any, density: Array) -> tuple[Kernels, Array]:
        if density.dtype != np.float64:
            return super().potential(chunk, density)
        size = self._variables * (density.ndim - 1)  # an open shell has a matrix for each spin
        variables, found = (aligned((rows, len(chunk.points)), float) for rows in (size, 1 + size))
        call = energy_and_potential(self._functional, size).bound(variables, chunk.weights, found)
        half = chunk.gather_and_scatter(density[None], variables[None], call[None], found[None, 1:])
        return CompiledKernels(self._functional, variables, chunk.weights, (found[0], found[1:])), half[0]

    def changes(
        self, chunk: Any, kernels: Any, channels: str, matrices: Array, rows: Sequence[Sequence[int]]
    ) -> Array:
        if channels != "cc":
            return super().changes(chunk, kernels, channels, matrices, rows)
        variables, fields = (
            aligned((len(own), *kernels.variables.shape), matrices.dtype) for own in (matrices, rows)
        )
        program, kept = kernels.chain_rule(channels, matrices.dtype)
        calls = [program.bound(*kept, variables[n], field) for (n,), field in zip(rows, fields, strict=True)]
        return np.asarray(chunk.gather_and_scatter(matrices, variables, np.stack(calls), fields))
