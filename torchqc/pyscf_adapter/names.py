"""Names of functionals and basis sets as chemists write them, and suggestions for those that are unknown."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import cache

from pyscf.dft import libxc

_SYNONYMS = {
    "HARTREEFOCK": "HF", "BHLYP": "BHANDHLYP", "M11": "HYB_MGGA_X_M11,MGGA_C_M11", "PBEPBE": "PBE",
    "TPSSTPSS": "TPSS", "PW91PW91": "PW91",
}  # fmt: skip
# Suggested before the hundreds of others, and in these spellings.
COMMON_FUNCTIONALS = (
    "hf",
    "pbe",
    "pbe0",
    "b3lyp",
    "cam-b3lyp",
    "bhandhlyp",
    "wb97x",
    "m06-2x",
    "tpssh",
    "b2plyp",
)
COMMON_BASES = (
    "sto-3g", "6-31g", "6-31g(d)", "6-31g(d,p)", "6-311g(d,p)", "def2-svp", "def2-tzvp", "cc-pvdz", "cc-pvtz",
    "aug-cc-pvdz", "aug-cc-pvtz",
)  # fmt: skip


def in_ascii(name: str) -> str:
    """With plain letters, digits and hyphens for those of a typeset page."""
    plain = unicodedata.normalize("NFKC", name).strip()
    return re.sub("[‐-―−]", "-", plain).translate(str.maketrans("ωΩ∗", "ww*"))


def squeezed(name: str) -> str:
    return re.sub(r"[-_\s]", "", in_ascii(name)).upper().replace("&", "AND")


def suggestion(name: str, *groups: Iterable[str]) -> str:
    """The nearest name of the first group that has a near one, as the end of a message."""
    for group in groups:
        spellings = {squeezed(known): known for known in group}
        if close := difflib.get_close_matches(squeezed(name), spellings, n=1, cutoff=0.7):
            return f" (did you mean {spellings[close[0]].lower()!r}?)"
    return ""


@cache
def whole_functionals() -> dict[str, str]:
    """PySCF's code for each name that needs no family before it, by its squeezed spelling."""
    named = {squeezed(key.partition("_XC_")[2]): key for key in libxc.XC_CODES if "_XC_" in key}
    own = [key for key, code in libxc.XC_CODES.items() if isinstance(code, str) or "_" not in key]
    return named | {squeezed(key): key for key in (*own, *libxc.XC_ALIAS)} | _SYNONYMS


def functional_code(name: str) -> str:
    """An expression as it is, and a lone name as PySCF knows it.

    PySCF would read the hyphen of a name that it lacks as a minus sign: PBE0-2 as PBE0 less functional 2.
    """
    code = in_ascii(name).upper()
    if re.search(r"[*+,(]|\s-|-\s|^-", code):
        return code
    if not re.search(r"[-&\s]", code):
        return _SYNONYMS.get(code, code)
    return whole_functionals().get(squeezed(code), code.replace("-", "_"))
