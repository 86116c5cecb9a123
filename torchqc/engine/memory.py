"""How much memory a job needs, worked out from its sizes before any integral is computed."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchqc.engine.configurations import Configurations
from torchqc.eri import FactorSize
from torchqc.errors import InputError
from torchqc.primitives import parallel
from torchqc.primitives.ao_values import BLOCK
from torchqc.primitives.cholesky import CANDIDATES
from torchqc.primitives.factor import BUILDS, ROWS, SLAB
from torchqc.primitives.grid import CHUNK
from torchqc.primitives.repulsion import COLUMNS
from torchqc.primitives.simd import LANES
from torchqc.primitives.two_electron import TILE
from torchqc.primitives.xc import DENSITIES
from torchqc.solvers import davidson

MEGABYTE = 1e6
_SEED = 60  # matrices over the basis that a gradient or coupling takes in the backward pass
# Every plan allows for six seeds, and for the doubles' cotangents of two gradients and a coupling.
_PLANNED_SEEDS, _PLANNED_CORES = 6, 7
_DEFAULT_SHARE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_megabytes() -> float:
    """Most of the machine's memory, or of its container's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):  # no such file, or no limit in it
            continue
    return _DEFAULT_SHARE * min(limits) / MEGABYTE


@dataclass(frozen=True)
class Room:
    """The bytes that a job leaves `spare`, and those that a seed, and a cotangent of the doubles, take."""

    spare: float
    seed: int
    core: int

    def check(self, seeds: int, cores: int) -> None:
        """Raise if so many derivatives cannot share one backward pass."""
        extra = max(seeds - _PLANNED_SEEDS, 0) * self.seed + max(cores - _PLANNED_CORES, 0) * self.core
        if extra > self.spare:
            raise InputError(
                f"{seeds} derivatives at once need about {math.ceil((extra - self.spare) / MEGABYTE)} MB "
                "more than max_memory allows: raise it, or ask for fewer states and pairs at a time"
            )


@dataclass(frozen=True)
class Plan:
    """A job's sizes. Every estimate below counts numbers of 8 bytes.

    `points` are those of all grids, `variables` the functional's at each, and `roots` the states to solve
    for. `doubles` says whether second-order terms follow.
    """

    functions: int
    space: Configurations
    roots: int
    factors: Sequence[FactorSize]
    points: int
    variables: int
    doubles: bool

    def bytes(self) -> float:
        """What stays for as long as the states do, plus the largest step."""
        steps = self._grid_pass(), self._eigensolve(), self._second_order(), self._derivative_pass()
        building = max(self._factorisation(factor) for factor in self.factors)
        return 8 * (self._kept_factors() + max(building, self._kept_rest() + max(steps)))

    def room(self, megabytes: float | None) -> Room:
        """What a limit leaves for further seeds. It raises if the job does not fit."""
        limit, needed = default_megabytes() if megabytes is None else megabytes, self.bytes() / MEGABYTE
        if needed > limit:
            allowed = (
                "max_memory is"
                if megabytes is not None
                else "max_memory is by default 80 % of this machine's,"
            )
            raise InputError(
                f"the job needs about {math.ceil(needed)} MB, but {allowed} {limit:.0f} MB: raise it, or "
                "use a smaller basis, DensityFit() or Cholesky(dtype=torch.float32)"
            )
        core = 8 * self.factors[0].rank * self._occupied * self.functions * self.doubles
        return Room((limit - needed) * MEGABYTE, 8 * _SEED * self.functions**2, core)

    @property
    def _occupied(self) -> int:
        return self.space.occupied

    def _kept_factors(self) -> float:
        return sum(
            f.rank * (f.pairs * f.itemsize / 8 + f.rank) + f.coefficients + 8 * f.pairs for f in self.factors
        )

    def _kept_rest(self) -> float:
        """Half-transforms in both precisions, the functional's derivatives on the grid, and the graph."""
        halves = 1.5 * sum(factor.rank for factor in self.factors) * self._occupied * self.functions
        kernels = (1 + (self.space.spin == "triplet")) * self.variables**2
        grid = self.points * (12 + 2 * self.variables + kernels)
        return halves + grid + (120 + 20 * self.roots + _PLANNED_SEEDS * _SEED) * self.functions**2

    def _factorisation(self, factor: FactorSize) -> float:
        """The search for pivots is over before the factor is made, so only its excess counts."""
        search = (
            0.6 * factor.rank + CANDIDATES
        ) * factor.pairs - factor.rank * factor.pairs * factor.itemsize / 8
        return (
            2 * factor.rank**2
            + 4 * CANDIDATES**2
            + max(search, 2 * parallel.threads() * COLUMNS * factor.rank)
        )

    def _grid_pass(self) -> float:
        third = self.variables**2 * (20 if self.space.spin == "triplet" else 3)  # libxc's third derivatives
        fields = CHUNK * BLOCK * self.variables * (3 * DENSITIES + third)
        blocks = 24 * BLOCK * self.functions + 2 * DENSITIES * self.functions**2
        return parallel.threads() * (fields + blocks) if self.points else 0

    def _eigensolve(self) -> float:
        size, square, rank = self.space.size * self.space.blocks, self.functions**2, self.factors[0].rank
        trials = (
            self.space.size if self.space.size <= max(davidson.DENSE_SIZE, 8 * self.roots) else self.roots + 4
        )
        subspace = 4 * size * min(self.space.size, 40 + 25 * self.roots)
        builds = parallel.threads() * (
            3 * BUILDS * square + 2 * SLAB * LANES * (ROWS + self._rank) * self.functions
        )
        holes = 3 * rank * self._occupied**2 if self.space.block == "oo" else 0
        return (
            subspace
            + holes
            + 10 * trials * square
            + max(builds, self._grid_pass(), 100 * self.factors[0].pairs)
        )

    @property
    def _rank(self) -> int:
        """That of a state's density in the basis."""
        return min(self.functions, min(self.space.shape) * self.space.blocks)

    def _second_order(self) -> float:
        virtual = self.functions - self._occupied
        tiles = 10 * parallel.threads() * self._occupied * virtual**2
        return (
            (_PLANNED_CORES + 7) * self.factors[0].rank * self._occupied * self.functions + tiles
        ) * self.doubles

    def _derivative_pass(self) -> float:
        factor, occupied = self.factors[0], self._occupied
        relaxed = occupied if self.space.block == "oo" else min(self.functions, 3 * self._rank + occupied)
        cores = factor.rank * (3 * occupied * relaxed + 4 * self._rank**2)
        tiles = parallel.threads() * TILE * (factor.pairs + 4 * max(occupied, self._rank) * self.functions)
        doubles = (_PLANNED_CORES + 5) * factor.rank * occupied * self.functions * self.doubles
        return factor.rank**2 + cores + tiles + doubles + 12 * factor.coefficients
