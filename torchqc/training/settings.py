"""Everything that decides a set's labels, as plain values that can be stored and compared."""

import hashlib
import json
from numbers import Integral, Real
from typing import Any

import numpy as np

from torchqc.eri import Cholesky, DensityFit
from torchqc.models.base import Model
from torchqc.semilocal.module import ModuleFunctional

_WITHOUT_EFFECT = ("training", "max_memory")


def describe(model: Model, etf: str) -> dict[str, Any]:
    mol, eri, functional = model.mol, model.eri, model._functional()
    given: dict[str, Any] = {
        "method": type(model).__name__,
        "basis": mol.basis,
        "charge": mol.charge,
        "cartesian": mol.cartesian,
    }
    given |= {
        name: value
        for name, value in vars(model).items()
        if isinstance(value, str | Real | None) and not name.startswith("_") and name not in _WITHOUT_EFFECT
    }
    given |= {"eri": type(eri).__name__, "etf": etf}
    if isinstance(eri, Cholesky):
        given |= {"cholesky_tol": eri.tol, "cholesky_dtype": str(eri.dtype).removeprefix("torch.")}
        given |= {"pivots_at": eri.pivots_at}
    if isinstance(eri, DensityFit):
        given |= {"auxbasis": eri.auxbasis}
    settings = {name: _plain(value) for name, value in given.items()}
    if isinstance(functional, ModuleFunctional):
        settings["xc"] = f"{functional.code} {_plain(functional.fingerprint())}"
    return settings


def _plain(value: Any) -> Any:
    """Names are compared in lower case, and anything long by a digest."""
    if isinstance(value, str) and "\n" not in value:
        return value.strip().lower().replace("ω", "w")
    if isinstance(value, bool | None):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    text = json.dumps(value, sort_keys=True, default=lambda array: np.asarray(array).tolist())
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()[:16]
