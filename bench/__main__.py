"""Run the benchmarks one after another, and write each figure into `results.json` and into the docs."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import torch

from bench import results
from bench.catalogue import BENCHMARKS
from bench.measure import DEVICE_VARIABLE
from bench.tables import NOT_IN_MANUAL
from torchqc import InputError
from torchqc.backends.choice import check_device
from torchqc.backends.cpu.simd import AVX512, FEATURES


def _machine(device: torch.device) -> str:
    """The hardware, with the widest vector instructions that torchqc's loops use on it."""
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    vectors = " with AVX-512" if AVX512 else " with AVX2" if "+avx2" in FEATURES.split(",") else ""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    held = f", BLAS held to {core}" if (core := os.environ.get("OPENBLAS_CORETYPE")) else ""
    gpu = f", and {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return f"{os.cpu_count()} cores of {name}{vectors}, {memory:.0f} GiB{held}{gpu}"


def _versions() -> str:
    packages = ", ".join(f"{package} {version(package)}" for package in ("torch", "pyscf", "numpy", "numba"))
    return f"Python {platform.python_version()}, {packages}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)"
    )
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    parser.add_argument("--pages", action="store_true", help="only fill the docs' tables from results.json")
    parser.add_argument(
        "--device", default="cpu", help="cpu, cuda or cuda:N; a GPU's figures are only printed"
    )
    options = parser.parse_args()
    if options.pages:
        results.write_pages()
        return
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    try:
        device = check_device(options.device)
    except InputError as error:
        parser.error(str(error))
    os.environ[DEVICE_VARIABLE] = str(device)
    on_host = device.type == "cpu"
    possible = [name for name, benchmark in BENCHMARKS.items() if on_host or not benchmark.host_only]
    names = options.names or possible
    if refused := set(names) - set(possible):
        parser.error(f"{refused.pop()} runs only on the CPU")
    write = on_host and not options.print_only
    machine = _machine(device)

    def report(cells: tuple[str, ...], timed: bool) -> None:
        print(results.as_row(cells), flush=True)
        if write:
            results.record(cells, machine if timed else None, not cells[0].startswith(NOT_IN_MANUAL))
            results.write_pages()

    benchmarks = [BENCHMARKS[name] for name in names]
    if any(benchmark.timed for benchmark in benchmarks):
        report(("hardware", machine), timed=False)
        report(("versions", _versions()), timed=False)
    for benchmark in benchmarks:
        for cells in benchmark.rows():
            report(cells, benchmark.timed)


main()
