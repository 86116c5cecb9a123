"""One chunk's share of V_xc and of its changes: gather, apply the functional at each point, and scatter."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

from torchqc.arrays import Array, Data, Indices, library, single
from torchqc.semilocal.kernels import Kernels


class GridChunk(Protocol):
    """Points with their basis functions. `cpu.grid.Chunk` describes the methods."""

    points: Data
    weights: Data

    def within(self, reach: Array) -> Self: ...

    def gather(self, densities: Data, variables: int) -> Data: ...

    def scatter(self, fields: Data) -> Data: ...

    def gather_and_pull(self, densities: Data, fields: Data) -> tuple[Data, Data]: ...

    def pull(self, densities: Data, fields: Data, counts: Indices) -> Data: ...


class Sweeps:
    """`kernels` makes them from the weights, and from so many density `variables` for each spin.

    The matrices' precision is that of the work. A result H stands for H + Hᵀ.
    """

    def __init__(self, kernels: Callable[[Data, Data], Kernels], variables: int) -> None:
        self._kernels, self._variables = kernels, variables

    def potential(self, chunk: GridChunk, density: Data) -> tuple[Kernels, Data]:
        """The functional about the density, and V_xc."""
        xp, gathered = library(density), chunk.gather(density[None], self._variables)[0]
        kernels = self._kernels(xp.asarray(gathered, dtype=xp.float64), chunk.weights)
        field = kernels.potential[None]
        return kernels, chunk.scatter(single(field, 1e-14) if density.itemsize == 4 else field)[0]

    def changes(
        self, chunk: GridChunk, kernels: Kernels, channels: str, matrices: Data, rows: Sequence[Sequence[int]]
    ) -> Data:
        """The derivative of V_xc for each of the `rows`, which name its directions among the `matrices`."""
        gathered = chunk.gather(matrices, self._variables)
        fields = library(matrices).stack(
            [kernels.field(channels, [gathered[n] for n in row]) for row in rows]
        )
        kernels.release()
        return chunk.scatter(fields)
