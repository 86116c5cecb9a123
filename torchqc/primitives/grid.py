"""The quadrature cut into chunks of compact blocks, each block with its own list of significant functions."""

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives import ao_values, grid_kernels, parallel
from torchqc.primitives.ao_values import ShellTable
from torchqc.primitives.precision import single
from torchqc.primitives.ssf import Quadrature
from torchqc.pyscf_adapter.basis import Basis

_BLOCK = 128  # points; a block's functions and their gradients fit a core's cache
_CHUNK = 24  # blocks; enough for one call of libxc to be worth its overhead


class Chunk:
    """Blocks of one atom's points. Fields on it have the shape (m, variables, points)."""

    def __init__(self, table: ShellTable, quadrature: Quadrature, blocks: Indices, weights: Array) -> None:
        coordinates = np.ascontiguousarray(quadrature.points[blocks].swapaxes(1, 2))
        mask = ao_values.significant_shells(table, coordinates)
        reached = mask.any(1)
        self._table, self._coordinates, self._mask = table, coordinates[reached], mask[reached]
        self.owner = int(quadrature.owners[blocks[0, 0]])
        self.points, self.weights = blocks[reached].ravel(), weights[reached].ravel()
        present = np.repeat(self._mask, table.widths, axis=1)
        self._starts = np.concatenate([[0], np.cumsum(present.sum(1))])
        self._functions = np.ascontiguousarray(np.nonzero(present)[1])
        self._size = present.shape[1]
        self.keep = False
        self._kept: Array | None = None
        self._kept_single: Array | None = None

    def value_count(self, components: int) -> int:
        return components * len(self._functions) * _BLOCK

    def evaluate(self, components: int) -> Array:
        values = np.empty(self.value_count(components))
        ao_values.evaluate(self._table, self._coordinates, self._mask, components, values)
        return values

    def values(self, components: int) -> Array:
        """As `evaluate`, but stored if `keep` is set. Every call must ask for the same components."""
        values = self.evaluate(components) if self._kept is None else self._kept
        if self.keep:
            self._kept = values
        return values

    def single_values(self, components: int) -> Array:
        """As `values`, in float32. `gather` and `scatter` then work in that precision."""
        values = single(self.values(components)) if self._kept_single is None else self._kept_single
        if self.keep:
            self._kept, self._kept_single = None, values  # the SCF, which needs float64, is over by now
        return values

    def gather(self, values: Array, densities: Array, variables: int) -> Array:
        """The density variables of symmetric matrices (m, N, N)."""
        out = np.zeros((len(densities), variables, len(self.points)), values.dtype)
        densities = densities if densities.dtype == values.dtype else single(densities)
        grid_kernels.gather(values, self._starts, self._functions, densities, self._blocked(out))
        return out

    def scatter(self, values: Array, fields: Array) -> Array:
        """H (m, N, N), where H + Hᵀ is the transpose of `gather` applied to the fields."""
        out = np.zeros((len(fields), self._size, self._size), values.dtype)
        fields = fields if fields.dtype == values.dtype else single(fields, 1e-14)
        grid_kernels.scatter(values, self._starts, self._functions, self._blocked(fields), out)
        return out

    def pull_functions(self, values: Array, densities: Array, fields: Array, which: Indices) -> Array:
        """The derivative of ⟨fields[m], gather(densities[which[m]])⟩ by each function's centre: (m, N, 3)."""
        out = np.zeros((len(fields), self._size, 3))
        grid_kernels.pull_functions(
            values, self._starts, self._functions, densities, self._blocked(fields), which, out
        )
        return out

    @staticmethod
    def _blocked(fields: Array) -> Array:
        return np.ascontiguousarray(fields).reshape(*fields.shape[:2], fields.shape[2] // _BLOCK, _BLOCK)


def cut_into_chunks(basis: Basis, quadrature: Quadrature, cutoff: float) -> list[Chunk]:
    """Points of zero weight are dropped, as are functions under `cutoff` on a whole block."""
    table = ao_values.shell_table(basis, cutoff)
    pieces = []
    for atom in range(basis.natom):
        points = np.flatnonzero((quadrature.owners == atom) & (quadrature.weights != 0))
        padding = (0, -len(points) % _BLOCK)  # the last point again, with no weight
        blocks = np.pad(points, padding, mode="edge").reshape(-1, _BLOCK)
        weights = np.pad(quadrature.weights[points], padding).reshape(-1, _BLOCK)
        pieces += [(blocks[part], weights[part]) for part in parallel.slices(len(blocks), _CHUNK)]
    chunks = parallel.each(lambda piece: Chunk(table, quadrature, *piece), pieces)
    return [chunk for chunk in chunks if len(chunk.points)]
