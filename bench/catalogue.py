"""The benchmarks by their names on the command line, in the order in which they run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bench import tables


class Benchmark(NamedTuple):
    """The rows of a `timed` one are stored with their processor. A `host_only` one cannot run on a GPU."""

    rows: Callable[[], tables.Rows]
    timed: bool = True
    host_only: bool = False


def _untimed_on_host(rows: Callable[[], tables.Rows]) -> Benchmark:
    return Benchmark(rows, timed=False, host_only=True)


BENCHMARKS = {
    "main-job": Benchmark(partial(tables.main_job, False)),
    "fitted-job": Benchmark(partial(tables.main_job, True)),
    "tda": Benchmark(tables.tda),
    "jk": Benchmark(tables.coulomb_exchange),
    "step": Benchmark(tables.step, host_only=True),
    "casci-step": Benchmark(tables.casci_step, host_only=True),
    "chromophores": Benchmark(tables.chromophores, host_only=True),
    "large-trajectory": Benchmark(tables.large_trajectory, host_only=True),
    "first-run": Benchmark(tables.first_run, host_only=True),
    "warm": Benchmark(tables.warm),
    "double-hybrid": Benchmark(tables.double_hybrid),
    "solvent": Benchmark(tables.solvent),
    "flops": _untimed_on_host(tables.flops),
    "laplace": Benchmark(tables.laplace, host_only=True),
    "growth": Benchmark(tables.growth),
    "memory": Benchmark(tables.memory),
    "doubles-memory": Benchmark(
        partial(tables.doubles_memory, "naphthalene, B2PLYP, multi-state", "naphthalene", True)
    ),
    "large-doubles": Benchmark(
        partial(tables.doubles_memory, "adenine–thymine, B2PLYP", "adenine_thymine", False)
    ),
    "scaling": Benchmark(tables.scaling),
    "hot-loops": Benchmark(tables.hot_loops, host_only=True),
    "errors": Benchmark(tables.errors, timed=False),
    "precision": Benchmark(tables.precision, timed=False),
    "solvent-shifts": _untimed_on_host(tables.solvent_shifts),
    "spin-orbit": _untimed_on_host(tables.spin_orbit),
    "pair-kernels": _untimed_on_host(tables.pair_kernels),
    "intersection": _untimed_on_host(tables.intersection),
    "frequencies": _untimed_on_host(tables.frequencies),
    "hydroxyls": _untimed_on_host(tables.hydroxyls),
    "emission": _untimed_on_host(tables.emission),
    "mrsf-strengths": _untimed_on_host(tables.mrsf_strengths),
    "dioxide-cone": _untimed_on_host(tables.dioxide_cone),
    "study": _untimed_on_host(partial(tables.whole, "study")),
    "trajectories": _untimed_on_host(partial(tables.whole, "accuracy.trajectories")),
    "known-answers": _untimed_on_host(partial(tables.whole, "accuracy.known_answers")),
    "learning": Benchmark(partial(tables.whole, "learning"), host_only=True),
    "gpu": _untimed_on_host(tables.gpu),
    "gpu-counts": _untimed_on_host(tables.gpu_counts),
    # This is last, since it ends the run where OpenQP is not installed.
    "mrsf": Benchmark(tables.mrsf, host_only=True),
}
