"""`results.json` holds the latest result of each measurement, and the tables of the manual are made from it.

A result is one row, named by its first cell, or a whole table, named by its headings. The name must occur
once in the manual. A timed row names its machine.
"""

import argparse
import json
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

FILE = Path(__file__).with_name("results.json")
PAGES = sorted((Path(__file__).resolve().parent.parent / "docs").rglob("*.md"))

Results = dict[str, dict[str, Any]]
Cells = Sequence[str]


def read() -> Results:
    results: Results = json.loads(FILE.read_text(encoding="utf-8"))
    return results


def as_row(cells: Cells) -> str:
    return f"| {' | '.join(cells)} |"


def record(cells: Cells, machine: str | None, in_manual: bool) -> None:
    """Store a row in the place of any that has its name."""
    _store(cells[0], {"cells": list(cells[1:]), "machine": machine, "in_manual": in_manual})


def add_record_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--record", action="store_true", help="store the tables, and put them in the manual")


def show_table(headings: Cells, rows: Sequence[Cells], in_manual: bool) -> None:
    """Print a table. If it is `in_manual`, it is stored too, and replaces the one with these headings."""
    print(as_row(headings), "|---" * len(headings) + "|", *map(as_row, rows), "", sep="\n", flush=True)
    if in_manual:
        _store(" | ".join(headings), {"rows": [*map(list, rows)], "machine": None, "in_manual": True})
        write_pages()


def _store(name: str, result: dict[str, Any]) -> None:
    results = read() | {name: result}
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
            if "rows" in result:
                first = number + 2  # after the headings and the rule
                old = [*takewhile(lambda line: line.startswith("|"), lines[first:])]
                lines[first : first + len(old)] = map(as_row, result["rows"])
            else:
                lines[number] = as_row([name, *result["cells"]])
    return {page: "\n".join(lines) + "\n" for page, lines in pages.items()}


def write_pages() -> None:
    for page, text in filled_pages(read()).items():
        if text != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
