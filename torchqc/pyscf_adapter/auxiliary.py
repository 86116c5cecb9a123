"""Auxiliary basis sets for density fitting."""

import warnings
from typing import Any

from pyscf import df, gto

from torchqc.pyscf_adapter.basis import Basis, BasisName, entry_for


def default_auxiliary(basis: Basis, name: BasisName) -> dict[str, Any]:
    """For each element, the JK-fitting set that PySCF pairs with its basis, or one made by AutoAux."""
    chosen = {}
    for atom, symbol in enumerate(basis.symbols):
        if symbol not in chosen:
            shells = basis.mole._basis.get(basis.mole.atom_symbol(atom)) or basis.mole._basis[symbol]
            chosen[symbol] = _partner(symbol, name) or df.autoaux(_alone(symbol, shells))[symbol]
    return chosen


def _alone(symbol: str, entry: Any) -> Any:
    return gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: entry}, spin=None, verbose=0, parse_arg=False)


def _partner(symbol: str, name: BasisName) -> str | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF warns before it raises for a missing entry
            partner = df.make_auxbasis(_alone(symbol, entry_for(name, symbol)))[symbol]
    except Exception:  # a basis from PySCF may be keyed by labels, or in a form that has no name
        return None
    return partner if isinstance(partner, str) else None
