"""Run the benchmarks one after another, and write each figure into its row of docs/performance.md."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from bench.tables import BENCHMARKS

_PAGE = Path(__file__).resolve().parent.parent / "docs" / "performance.md"


def _machine() -> list[tuple[str, str]]:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine()
    )
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = ", ".join(f"{package} {version(package)}" for package in ("torch", "pyscf", "numpy", "numba"))
    return [
        ("hardware", f"{os.cpu_count()} cores of {name}, {memory:.0f} GiB"),
        ("versions", f"Python {platform.python_version()}, {packages}"),
    ]


def _record(cells: tuple[str, ...], page: Path | None) -> None:
    row = f"| {' | '.join(cells)} |"
    print(row, flush=True)
    if page is not None:
        lines = page.read_text(encoding="utf-8").splitlines()
        own = [line.startswith(f"| {cells[0]} |") for line in lines]
        if sum(own) != 1:
            raise SystemExit(f"{page} must have exactly one row called {cells[0]!r}")
        lines[own.index(True)] = row
        page.write_text("\n".join(lines) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)"
    )
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    page = None if options.print_only else _PAGE
    for row in _machine():
        _record(row, page)
    for name in options.names or BENCHMARKS:
        for cells in BENCHMARKS[name]():
            _record(cells, page)


main()
