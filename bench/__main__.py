"""Run the benchmarks one after another, and print the figures for docs/performance.md as Markdown."""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

from bench.measure import ours, peer

Row = tuple[str, str, str, bool]  # what, the figure, the target, and whether it is met


def main_job() -> Iterator[Row]:
    own, other = ours("hh-TDA")["seconds"], peer("dianion gradient")["seconds"]
    figure = f"{other / own:.1f}× faster ({own:.1f} s against {other:.1f} s)"
    yield "hh-TDA with all derivatives, beside PySCF's one gradient", figure, "1×", own <= other


def double_hybrid() -> Iterator[Row]:
    own, other = ours("double hybrid")["seconds"], ours("hybrid part")["seconds"]
    figure = f"{own / other:.2f}× the time ({own:.1f} s against {other:.1f} s)"
    yield "B2PLYP S1 gradient, beside our TDA", figure, "at most 3×", own <= 3 * other


def memory() -> Iterator[Row]:
    found = ours("naphthalene")
    figure = f"{found['gigabytes']:.2f} GB, in {found['seconds']:.0f} s"
    yield "peak memory of B2PLYP on naphthalene", figure, "under 4 GB", found["gigabytes"] < 4


def flops() -> Iterator[Row]:
    found = ours("flops")
    for name, laplace, exact in zip(("forward", "backward"), found["laplace"], found["exact"], strict=True):
        what = f"operations of the Laplace doubles, {name}, N = {found['sizes'][0]} to {found['sizes'][-1]}"
        yield what, f"N^{laplace:.2f} (exact denominators: N^{exact:.2f})", "at most N^4.3", laplace <= 4.3


BENCHMARKS: dict[str, Callable[[], Iterator[Row]]] = {
    "main-job": main_job,
    "double-hybrid": double_hybrid,
    "memory": memory,
    "flops": flops,
}


def _machine() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    packages = ", ".join(f"{package} {version(package)}" for package in ("torch", "pyscf", "numpy", "numba"))
    return f"{os.cpu_count()} cores of {name}; Python {platform.python_version()}, {packages}."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)"
    )
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    print(_machine(), "", "| measurement | figure | target |", "|---|---|---|", sep="\n")
    for name in names:
        for what, figure, target, met in BENCHMARKS[name]():
            print(f"| {what} | {figure} | {target}{'' if met else ', **missed**'} |", flush=True)


main()
