"""Shells and core potentials from PySCF's library."""

import re
from collections.abc import Mapping
from typing import Any

from pyscf import gto

from torchqc.errors import InputError
from torchqc.pyscf_adapter.elements import atomic_number
from torchqc.pyscf_adapter.names import COMMON_BASES, in_ascii, squeezed, suggestion

BasisName = str | Mapping[str, Any]

# Families whose core potentials are filed under another name.
_CORE_POTENTIALS = (
    (r"(?:AUG)?CCP(?:WC)?V([DTQ5])ZPP", r"CCPV\1ZPP"),
    (r"(CCECP(?:HE|REG|28|36)?)(?:AUG)?CCPV.Z", r"\1"),
    (r"BFDV.Z", "BFDPP"),
    (r"DEF2MTZVPP?", "DEF2TZVP"),
    (r"QAVGVSZPS", "ECPQVSZP"),
)
# Those whose core potentials the library lacks, and the last element that needs none.
_WITHOUT_THEIR_OWN = ((r"GTH.*|.*GTH", 0), (r".*PPNR", 0), (r"POB.*|MINAO", 36))
_TIGHTEST = 0.7  # times Z²; even two Gaussians for a 1s orbital have a larger exponent


def entry_for(name: BasisName, symbol: str) -> Any:
    if isinstance(name, str):
        return name
    if not isinstance(name, Mapping):
        raise InputError(f"basis must be a name, or a mapping from elements to names or shells, not {name!r}")
    if symbol not in name and "default" not in name:
        raise InputError(f"the basis has no entry for {symbol}")
    return name.get(symbol, name.get("default"))


def load_shells(entry: Any, symbol: str) -> Any:
    spellings = [entry, _library_name(entry)] if isinstance(entry, str) else [entry]
    for spelling in spellings:
        try:
            return gto.format_basis({symbol: spelling})[symbol]
        except Exception:  # PySCF's parsers raise many kinds
            continue
    if not isinstance(entry, str):
        raise InputError(f"the basis entry for {symbol} is not a name or a list of PySCF's shells: {entry!r}")
    if squeezed(entry).lower() in gto.basis.ALIAS or (symbol != "C" and _has_carbon(entry)):
        raise InputError(f"basis {entry!r} has no functions for {symbol}")
    hint = suggestion(entry, COMMON_BASES, gto.basis.ALIAS)
    raise InputError(f"basis {entry!r} is unknown, or has no functions for {symbol}{hint}")


def _has_carbon(entry: str) -> bool:
    try:
        return bool(load_shells(entry, "C"))
    except InputError:
        return False


def _library_name(entry: str) -> str:
    return re.sub(r"\((.)\+d\)", r"\1pd", in_ascii(entry), flags=re.IGNORECASE)


def _names(entry: Any) -> list[str]:
    """A prefix or suffix that recontracts a basis leaves its core potential as it is."""
    parts = [part for part in ([entry] if isinstance(entry, str) else entry) if isinstance(part, str)]
    return [re.sub("^unc-?", "", part, flags=re.IGNORECASE).split("@")[0] for part in parts]


def load_core_potential(entry: Any, symbol: str) -> Any:
    for name in _names(entry):
        filed = (
            found.expand(to)
            for family, to in _CORE_POTENTIALS
            if (found := re.fullmatch(family, squeezed(name)))
        )
        for spelling in *filed, name, in_ascii(name):
            try:
                return gto.basis.load_ecp(spelling, symbol)
            except Exception:  # no file of core potentials goes by this name
                continue
    return None


def check_describes_core(entry: Any, symbol: str, tightest: float) -> None:
    """For an atom without a core potential, given its largest exponent. Shells that the user wrote pass."""
    number = atomic_number(symbol)
    for name in (squeezed(name) for name in _names(entry) if not re.search(r"[\n./]", name)):
        lacking = any(re.fullmatch(family, name) and number > last for family, last in _WITHOUT_THEIR_OWN)
        if lacking or (number > 2 and tightest < _TIGHTEST * number**2):
            raise InputError(
                f"basis {entry!r} was made for a core potential on {symbol}, which PySCF's library does not "
                "pair with it: choose another basis, or give both through Molecule.from_pyscf"
            )
