"""Nuclei, a charge and a basis set."""

from __future__ import annotations

import warnings
from collections.abc import Sequence, Sized
from os import PathLike
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchqc.arrays import Array, to_host
from torchqc.errors import InputError, TorchQCWarning
from torchqc.options import check_choice, check_integer
from torchqc.pyscf_adapter.basis import Basis
from torchqc.pyscf_adapter.elements import covalent_radius
from torchqc.pyscf_adapter.library import BasisName
from torchqc.units import ANGSTROM_PER_BOHR
from torchqc.xyz import element_symbol, read_frames

MOST_ATOMS = 2000
_ORDINARY_BONDS = 0.72, 1.25  # times the sum of the covalent radii
_NOBLE_GASES = ("He", "Ne", "Ar", "Kr", "Xe", "Rn")
_COINCIDENT = 0.1  # bohr
_FARTHEST = 1e6  # bohr; beyond this, differences of positions lose the digits that gradients need


class Molecule:
    """A closed-shell molecule. `positions` is (natom, 3), float64, in bohr, whatever `unit` it was given in.

    `basis` is a name that PySCF knows, or a mapping from elements to names or to PySCF's lists of shells.
    `charge` is that of the molecule itself, never of an N±2 reference.
    """

    def __init__(
        self,
        symbols: Sequence[str | int],
        positions: Any,
        unit: str = "bohr",
        *,
        basis: BasisName,
        charge: int = 0,
        cartesian: bool = False,
    ) -> None:
        if isinstance(symbols, str) or not isinstance(symbols, Sized) or not len(symbols):
            raise InputError(f"symbols must be a list with one element for each atom, not {symbols!r}")
        if cartesian not in (True, False):
            raise InputError(f"cartesian must be True or False, not {cartesian!r}")
        elements = [element_symbol(symbol) for symbol in symbols]
        bohr = checked_positions(positions, len(elements), units_per_bohr(unit))
        self._adopt(Basis.build(elements, bohr, basis, bool(cartesian)), basis, charge)
        self._basis.check_cores(basis)
        _doubt_unit(elements, bohr, units_per_bohr(unit) != 1)

    def _adopt(self, basis: Basis, name: BasisName, charge: int) -> None:
        self._basis, self._basis_name = basis, name
        self._charge = check_integer("charge", charge)
        self.positions: Tensor = torch.tensor(basis.positions, dtype=torch.float64, device="cpu")
        if self.nelectron < 0:
            raise InputError(f"a charge of {charge} takes away more electrons than the molecule has")
        if self.nelectron % 2:
            raise InputError(
                f"the molecule has an odd number of electrons ({self.nelectron}) at charge {charge}, "
                "but torchqc needs a closed shell"
            )

    @classmethod
    def from_xyz(
        cls,
        path: str | PathLike[str],
        basis: BasisName,
        *,
        charge: int = 0,
        cartesian: bool = False,
        unit: str = "angstrom",
    ) -> Molecule:
        """Read a file with one geometry. Formats other than xyz need ASE."""
        frames = read_frames(path, units_per_bohr(unit) == 1)
        if len(frames) > 1:
            raise InputError(f"{path} holds {len(frames)} geometries, and a molecule takes one")
        return cls(
            frames[0].symbols, frames[0].positions, unit, basis=basis, charge=charge, cartesian=cartesian
        )

    @classmethod
    def from_ase(cls, atoms: Any, basis: BasisName, *, charge: int = 0, cartesian: bool = False) -> Molecule:
        """Take the elements and positions of an `ase.Atoms`."""
        if not hasattr(atoms, "get_chemical_symbols"):
            raise InputError(f"from_ase takes an ase.Atoms, not {type(atoms).__name__}")
        if atoms.pbc.any():
            raise InputError("the atoms have a periodic cell, and torchqc handles only molecules")
        symbols = atoms.get_chemical_symbols()
        return cls(symbols, atoms.positions, "angstrom", basis=basis, charge=charge, cartesian=cartesian)

    @classmethod
    def from_pyscf(cls, mol: Any) -> Molecule:
        """Take the geometry, charge, basis and core potentials of a `pyscf.gto.Mole`."""
        basis, self = Basis.from_pyscf(mol), cls.__new__(cls)
        checked_positions(basis.positions, basis.natom)
        self._adopt(basis, mol.basis, round(basis.charges.sum()) - mol.nelectron)
        return self

    @property
    def symbols(self) -> tuple[str, ...]:
        return self._basis.symbols

    @property
    def basis(self) -> BasisName:
        return self._basis_name

    @property
    def charge(self) -> int:
        return self._charge

    @property
    def cartesian(self) -> bool:
        return self._basis.cartesian

    @property
    def natom(self) -> int:
        return self._basis.natom

    @property
    def nao(self) -> int:
        """The number of basis functions."""
        return self._basis.size

    @property
    def nelectron(self) -> int:
        """The number of electrons, without those inside core potentials."""
        return round(float(self._basis.charges.sum())) - self.charge

    def __repr__(self) -> str:
        counts = {symbol: self.symbols.count(symbol) for symbol in self.symbols}
        formula = "".join(symbol + (str(count) if count > 1 else "") for symbol, count in counts.items())
        basis = repr(self.basis) if isinstance(self.basis, str) else "custom"
        return f"Molecule({formula}, basis={basis}, charge={self.charge})"

    def _basis_at(self, positions: Array | Tensor) -> Basis:
        positions = to_host(positions)
        if positions.dtype != np.float64:
            raise InputError(f"positions must be float64, not {positions.dtype}")
        return self._basis.moved(checked_positions(positions, self.natom))


def units_per_bohr(unit: str) -> float:
    name = check_choice("unit", str(unit).lower().replace("å", "a").replace("ö", "o"), ("bohr", "angstrom"))
    return 1.0 if name == "bohr" else ANGSTROM_PER_BOHR


def checked_positions(
    positions: Any, natom: int | None, per_bohr: float = 1, name: str = "positions"
) -> Array:
    """A float64 copy in bohr, of `natom` atoms or of any number."""
    shape = f"({natom or 'natom'}, 3)"
    try:
        values = to_host(positions) if isinstance(positions, Tensor) else positions
        bohr = np.array(values, dtype=float) / per_bohr
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in the shape {shape}") from error
    if bohr.shape != (natom or max(bohr.size // 3, 1), 3):
        raise InputError(f"{name} must have the shape {shape}, not {bohr.shape}")
    if len(lost := np.flatnonzero(~(abs(bohr) < _FARTHEST).all(1))):
        raise InputError(
            f"atom {lost[0] + 1} has a coordinate that is not finite, or is beyond {_FARTHEST:g} bohr"
        )
    if len(bohr) > MOST_ATOMS:
        raise InputError(f"there are {len(bohr)} atoms, and torchqc takes at most {MOST_ATOMS}")
    distances = cdist(bohr, bohr) + np.tri(len(bohr))
    if distances.min() < _COINCIDENT:
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        raise InputError(
            f"atoms {first + 1} and {second + 1} coincide: they are {distances.min():.2g} bohr apart"
        )
    return bohr


def _doubt_unit(symbols: Sequence[str], bohr: Array, in_angstrom: bool) -> None:
    """Warn if every atom's shortest bond would be an ordinary one in the other unit, and is not in this."""
    bonding = [place for place, symbol in enumerate(symbols) if symbol not in _NOBLE_GASES]
    if len(bonding) < 2:
        return
    radii = np.array([covalent_radius(symbols[place]) for place in bonding])
    ratios = cdist(bohr[bonding], bohr[bonding]) / (radii[:, None] + radii) + np.diag(
        np.full(len(radii), np.inf)
    )
    other = ratios.min(1) * (ANGSTROM_PER_BOHR if in_angstrom else 1 / ANGSTROM_PER_BOHR)
    if ((other > _ORDINARY_BONDS[0]) & (other < _ORDINARY_BONDS[1])).all():
        meant, taken = ("bohr", "ångström") if in_angstrom else ("ångström", "bohr")
        message = f"the coordinates look like {meant}, but were read as {taken}: check unit (--unit)"
        warnings.warn(message, TorchQCWarning, stacklevel=3)
