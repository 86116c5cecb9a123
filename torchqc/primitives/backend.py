"""The seam for hardware. Drivers are written once, on `Data`, and take their inner loops from a backend."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from torch import Tensor

from torchqc.arrays import Array, Data, Indices

if TYPE_CHECKING:
    from torchqc.primitives.distributions import Distributions
    from torchqc.primitives.factor import Factor
    from torchqc.primitives.fit import Fit
    from torchqc.primitives.ssf import Quadrature
    from torchqc.pyscf_adapter.basis import Basis
    from torchqc.pyscf_adapter.libxc import Functional

Task = TypeVar("Task")


class Integrals(Protocol):
    """The matrix (bra|ket), with a row for each ket. `repulsion.Repulsion` describes the methods."""

    kets: Distributions

    def diagonal(self) -> Array: ...

    def rows(self, wanted: Indices, columns: Indices) -> Data: ...

    def visit_columns(self, wanted: Indices, visit: Callable[[Indices, Data], None]) -> None: ...

    def contract_derivatives(
        self, wanted: Indices, cotangent: Callable[[Indices], Data], seeds: int, tile: int
    ) -> Data: ...


class OneElectronIntegrals(Protocol):
    def moments(self, operator: str, bra: Basis, ket: Basis, slopes: bool = False) -> Data:
        """⟨μ|O|ν⟩ for the "overlap", "kinetic" or "position" (3, N, M), or with a leading axis, ⟨∇μ|O|ν⟩."""

    def attraction(self, basis: Basis, sites: Array, charges: Array) -> Data:
        """−Σ q ⟨μ|1/|r − c||ν⟩."""

    def attraction_gradient(self, basis: Basis, sites: Array, charges: Array, weights: Data) -> Data:
        """Its derivative against weights (seeds, N, N), as rows (x, y, z, q): atoms, then sites."""

    def note_libcint(self, what: str) -> None:
        """Say that these integrals come from libcint, if that is not the rule."""


class GridChunk(Protocol):
    """Points with their basis functions. `grid.Chunk` describes the methods."""

    points: Data
    weights: Data

    def within(self, reach: Array) -> Self: ...

    def gather(self, densities: Data, variables: int) -> Data: ...

    def scatter(self, fields: Data) -> Data: ...

    def gather_and_pull(self, densities: Data, field: Data) -> tuple[Data, Data]: ...

    def pull(self, densities: Data, fields: Data, counts: Indices) -> Data: ...


class Pointwise(Protocol):
    """A functional on density variables. `libxc.Functional` describes the methods."""

    def energy_and_potential(self, density: Data) -> tuple[Data, Data]: ...

    def derivative(self, density: Data, spin: tuple[bool, ...]) -> Data: ...


class Backend(ABC):
    """`xp` is the module of its arrays. Its tasks are `coarseness` times as large as suits a CPU's cache."""

    xp: Any
    device: Any
    coarseness: int
    one_electron: OneElectronIntegrals

    def zeros(self, *shape: int) -> Data:
        return self.xp.zeros(shape, dtype=self.xp.float64, device=self.device)

    def empty(self, *shape: int) -> Data:
        return self.xp.empty(shape, dtype=self.xp.float64, device=self.device)

    def slices(self, length: int, step: int) -> list[slice]:
        step *= self.coarseness
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    @abstractmethod
    def adopt(self, values: Tensor | Array) -> Data:
        """The values as this backend's array, outside any graph. It may share their memory."""

    @abstractmethod
    def threads(self) -> int:
        """How many tasks run at once."""

    @abstractmethod
    def each(self, function: Callable[[Task], Any], tasks: Iterable[Task]) -> list[Any]: ...

    @abstractmethod
    def total(self, function: Callable[[Task], Data], tasks: Iterable[Task], shape: Sequence[int]) -> Data:
        """Σ function(task) in float64, in the order of the tasks."""

    @abstractmethod
    def matmul(self, left: Data, right: Data) -> Data: ...

    @abstractmethod
    def invert(self, root: Data) -> Data:
        """The inverse of a lower-triangular matrix."""

    @abstractmethod
    def add_columns(self, matrix: Data, rows: Indices, columns: Indices, out: Data) -> None:
        """out[:, columns] += matrix[rows], for distinct columns."""

    @abstractmethod
    def repulsion(self, bras: Distributions, kets: Distributions, omega: float) -> Integrals: ...

    @abstractmethod
    def factor(self, fit: Fit, single: bool) -> Factor:
        """L = T⁻¹ (P|μν), computed in float64, and stored in float32 if `single`."""

    @abstractmethod
    def quadrature(self, symbols: Sequence[str], positions: Array, level: int) -> Quadrature: ...

    @abstractmethod
    def chunks(self, basis: Basis, quadrature: Quadrature, reach: Array) -> Sequence[GridChunk]:
        """The points of non-zero weight, for shells that end at these squared distances."""

    @abstractmethod
    def pointwise(self, functional: Functional) -> Pointwise: ...

    @abstractmethod
    def decayed_metric(self, left: Data, right: Data, decay: Data) -> Data:
        """Σ_ia left[P, i, a] decay[i, a] right[Q, i, a]."""

    @abstractmethod
    def add_decayed_product(self, metric: Data, left: Data, decay: Data, out: Data) -> None:
        """out[Q, i, a] += decay[i, a] Σ_P metric[P, Q] left[P, i, a]."""
