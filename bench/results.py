"""`results.json` holds the latest row of each measurement, and the tables of the manual are made from it.

A row's first cell is its name, both in that file and in the manual. A timed row names its machine.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

FILE = Path(__file__).with_name("results.json")
PAGES = sorted((Path(__file__).resolve().parent.parent / "docs").rglob("*.md"))

Results = dict[str, dict[str, Any]]


def read() -> Results:
    results: Results = json.loads(FILE.read_text(encoding="utf-8"))
    return results


def as_row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def record(cells: Sequence[str], machine: str | None, in_manual: bool) -> None:
    """Store a row in the place of any that has its name."""
    results = read()
    results[cells[0]] = {"cells": list(cells[1:]), "machine": machine, "in_manual": in_manual}
    lines = (
        f" {json.dumps(name, ensure_ascii=False)}: {json.dumps(row, ensure_ascii=False)}"
        for name, row in results.items()
    )
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def filled_pages(results: Results) -> dict[Path, str]:
    """The text of each page, with every row as the results have it."""
    pages = {page: page.read_text(encoding="utf-8").splitlines() for page in PAGES}
    for name, result in results.items():
        places = [
            (lines, number)
            for lines in pages.values()
            for number, line in enumerate(lines)
            if line.startswith(f"| {name} |")
        ]
        if len(places) != result["in_manual"]:
            raise SystemExit(
                f"the manual must have {int(result['in_manual'])} row called {name!r}, not {len(places)}"
            )
        for lines, number in places:
            lines[number] = as_row([name, *result["cells"]])
    return {page: "\n".join(lines) + "\n" for page, lines in pages.items()}


def write_pages() -> None:
    for page, text in filled_pages(read()).items():
        if text != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
