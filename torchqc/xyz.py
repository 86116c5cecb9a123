"""Reading xyz files as people and other programs save them, and other formats through ASE."""

import codecs
import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from torchqc.errors import InputError
from torchqc.extras import require
from torchqc.pyscf_adapter.elements import SYMBOLS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?", re.IGNORECASE)
_XYZ_SUFFIXES = ("", ".xyz", ".extxyz", ".txt")
_COUNT = re.compile(r"[0-9]{1,9}")


@dataclass(frozen=True)
class Frame:
    """Element symbols, and positions in the file's own unit.

    `others` holds each atom's further cells by their extxyz name, or under "" if they have none.
    """

    symbols: list[str]
    positions: list[list[float]]
    others: dict[str, list[list[str]]]


def element_symbol(label: object) -> str:
    """The element meant by `Cl`, `CL`, `cl`, a label such as `Cl2`, or an atomic number."""
    text = str(label).strip()
    if _COUNT.fullmatch(text) and 1 <= int(text) <= len(SYMBOLS):
        return SYMBOLS[int(text) - 1]
    match = re.fullmatch(r"([A-Za-z]{1,2})([-_]?[0-9]+)?", text)
    if match and match[1].capitalize() in SYMBOLS:
        return match[1].capitalize()
    raise InputError(f"unknown element {text[:20]!r}")


def _read_text(path: str | PathLike[str]) -> str:
    try:
        return _decode(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_frames(path: str | PathLike[str], in_bohr: bool = False) -> list[Frame]:
    """A file of any name is read as xyz if it can be. `in_bohr` says how the caller will take it."""
    text = _read_text(path)
    try:
        return parse_frames(text)
    except InputError as error:
        if Path(path).suffix.lower() in _XYZ_SUFFIXES:
            raise InputError(f"{path}: {error}") from None
        as_xyz = str(error)
    frames = _through_ase(Path(path), as_xyz)
    if in_bohr:
        raise InputError(f"the format of {path} has its own unit, so unit='bohr' does not apply")
    return frames


def _through_ase(path: Path, as_xyz: str) -> list[Frame]:
    try:
        images = require("ase.io", "ase").read(path, ":", do_not_split_by_at_sign=True)
        if not images or not all(map(len, images)):
            raise ValueError("it finds no atoms")
    except Exception as error:  # its readers raise many kinds
        raise InputError(f"{path} is not xyz ({as_xyz}), and ASE cannot read it ({error!s:.100})") from error
    # A cell of 1 Å is how a PDB file says that it has none.
    if any(atoms.pbc.any() and atoms.cell.lengths().max() > 1 for atoms in images):
        raise InputError(f"{path} has a periodic cell, and torchqc handles only molecules")
    return [
        Frame(
            [*map(element_symbol, atoms.symbols)],
            atoms.positions.tolist(),
            {
                name: values.reshape(len(atoms), -1).astype(str).tolist()
                for name, values in atoms.arrays.items()
            },
        )
        for atoms in images
    ]


def _decode(data: bytes) -> str:
    """Only the comment can hold text outside ASCII, so a byte that does not decode may be replaced."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace")


def parse_frames(text: str) -> list[Frame]:
    """Frames that each open with a count and a comment line, or one frame with neither."""
    lines = list(enumerate(re.split(r"\r*\n|\r", text.rstrip().rstrip("\x1a")), start=1))
    filled = [entry for entry in lines if entry[1].strip()]
    if not filled:
        raise InputError("the file is empty")
    if not _COUNT.fullmatch(filled[0][1].strip()):
        return [_frame(filled, "")]
    frames, place = [], 0
    while place < len(lines):
        number, line = lines[place]
        place += 1
        if not line.strip():
            continue
        if not _COUNT.fullmatch(line.strip()):
            raise InputError(
                f"line {number}: expected the end, or an atom count; is the count above too small?"
            )
        count = int(line)
        atoms = [entry for entry in lines[place + 1 : place + 1 + count] if entry[1].strip()]
        if not count or len(atoms) < count:
            raise InputError(f"line {number} gives {count} atoms, but {len(atoms)} follow the comment line")
        frames.append(_frame(atoms, lines[place][1]))
        place += 1 + count
    return frames


def _frame(lines: list[tuple[int, str]], comment: str) -> Frame:
    columns = _columns(comment)
    species, first = (
        columns.get("species", columns.get("Z", slice(0, 1))).start,
        columns.get("pos", slice(1, 4)).start,
    )
    symbols, positions, rows = [], [], []
    for number, line in lines:
        rows.append(cells := line.replace("−", "-").split())
        if len(cells) < max(species + 1, first + 3):
            raise InputError(
                f"line {number}: expected an element and three coordinates, found {line.strip()[:60]!r}"
            )
        try:
            symbols.append(element_symbol(cells[species]))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        for cell in cells[first : first + 3]:
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"line {number}: coordinate {cell[:30]!r} is not a finite number")
        positions.append([float(cell.lower().replace("d", "e")) for cell in cells[first : first + 3]])
    others = {name: [row[own] for row in rows] for name, own in (columns or {"": slice(4, None)}).items()}
    return Frame(symbols, positions, others)


def _columns(comment: str) -> dict[str, slice]:
    """Those that an extended-xyz comment names."""
    periodic = re.search(r"\bpbc\s*=\s*[\"'\[]?([TFtf][A-Za-z]*(?:[ ,]+[TFtf][A-Za-z]*){0,2})", comment)
    if "T" in periodic[1].upper() if periodic else re.search(r"\bLattice\s*=", comment):
        raise InputError("the comment line describes a periodic cell, and torchqc handles only molecules")
    named, column = {}, 0
    if properties := re.search(r"\bProperties\s*=\s*\"?(\S+)", comment):
        for name, width in re.findall(r"(\w+):[SRIL]:([0-9]{1,4})", properties[1]):
            named[name], column = slice(column, column + int(width)), column + int(width)
    return named
