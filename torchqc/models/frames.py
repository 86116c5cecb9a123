"""Many geometries for one model: reading them, and the model for a frame with other atoms."""

from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from torchqc.arrays import Array, to_host
from torchqc.errors import InputError
from torchqc.models.base import Model
from torchqc.molecule import Molecule, units_per_bohr
from torchqc.pyscf_adapter.basis import Basis
from torchqc.units import ANGSTROM_PER_BOHR
from torchqc.xyz import element_symbol, read_frames


class Geometry(NamedTuple):
    """Element symbols, and positions (natom, 3) in bohr."""

    symbols: tuple[str, ...]
    positions: Array


def geometries_of(model: Model, frames: Any, unit: str | None) -> list[Geometry]:
    if isinstance(frames, str | PathLike):
        scale = units_per_bohr(unit or "angstrom")
        return [
            Geometry(tuple(own.symbols), np.array(own.positions) / scale)
            for own in read_frames(frames, scale == 1)
        ]
    scale = units_per_bohr(unit or "bohr")
    if not isinstance(frames, Iterable) or not (frames := list(frames)):
        raise InputError("frames must be an xyz file, or a sequence with at least one geometry")
    return [_geometry(model, number, frame, scale) for number, frame in enumerate(frames)]


def _geometry(model: Model, number: int, frame: Any, scale: float) -> Geometry:
    if hasattr(frame, "get_chemical_symbols"):
        if frame.pbc.any():
            raise InputError(f"frame {number} has a periodic cell, and torchqc handles only molecules")
        return Geometry(tuple(map(element_symbol, frame.symbols)), frame.positions / ANGSTROM_PER_BOHR)
    try:
        positions = to_host(frame).astype(float) / scale
    except (TypeError, ValueError):
        positions = np.empty(0)
    if positions.shape != (model.mol.natom, 3):
        raise InputError(
            f"frame {number} must be an ase.Atoms, or numbers in the shape ({model.mol.natom}, 3)"
        )
    return Geometry(model.mol.symbols, positions)


def own_core_potentials(mol: Molecule) -> dict[str, Any] | None:
    """Those of a molecule from PySCF, unless they are what the name of its basis would bring."""
    own = mol._basis.core_potentials()
    with suppress(InputError):
        if own == Basis.build(mol.symbols, mol._basis.positions, mol.basis, mol.cartesian).core_potentials():
            return None
    return own


def model_for(model: Model, geometry: Geometry) -> Model:
    """The model itself, or for other atoms a copy with the same basis and charge."""
    mol = model.mol
    if geometry.symbols == mol.symbols:
        return model
    if own_core_potentials(mol) is not None:
        raise InputError("the molecule has its own choice of core potentials, so frames must have its atoms")
    other = copy(model)
    other.mol = Molecule(*geometry, basis=mol.basis, charge=mol.charge, cartesian=mol.cartesian)
    return other
