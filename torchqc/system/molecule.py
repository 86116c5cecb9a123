"""The molecule: its nuclei, its charge, its multiplicity and its basis set."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence, Sized
from os import PathLike
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchqc._util.arrays import Array, to_host
from torchqc._util.checks import check_integer
from torchqc._util.state_names import SPINS
from torchqc.errors import InputError, TorchQCWarning
from torchqc.system.geometry import Geometry, checked_masses, checked_multiplicity, preferred, units_per_bohr
from torchqc.system.pyscf_adapter.basis import Basis
from torchqc.system.pyscf_adapter.elements import covalent_radius, isotope_mass
from torchqc.system.pyscf_adapter.library import BasisName
from torchqc.system.pyscf_adapter.portable import stated_masses
from torchqc.system.readers import element_symbol, frame_of, isotope_of, read_frames
from torchqc.units import ANGSTROM_PER_BOHR

MOST_ATOMS = 2000
_ORDINARY_BONDS = 0.72, 1.25  # times the sum of the covalent radii
_NOBLE_GASES = ("He", "Ne", "Ar", "Kr", "Xe", "Rn")
_COINCIDENT = 0.1  # bohr
_FARTHEST = 1e6  # bohr; beyond this, differences of positions lose the digits that gradients need


class Molecule:
    """A molecule. `positions` is (natom, 3), float64, in bohr, whatever `unit` it was given in.

    `basis` is a name, a file, or a mapping from elements to those or to PySCF's lists of shells. `charge` is
    that of the molecule itself, never of an N±2 reference. `masses` are in daltons, by default those of the
    most common isotopes. The symbols D and T are hydrogen with their own masses. `multiplicity` is 2 S + 1.
    """

    _multiplicity = 1
    _masses: Array | None = None  # None where nobody has stated any
    # Whether the caller gave the charge, which then wins over what further frames of these atoms state.
    _charge_given = False
    _multiplicity_given = False  # likewise

    def __init__(
        self,
        symbols: Sequence[str | int],
        positions: Any,
        unit: str = "bohr",
        *,
        basis: BasisName,
        charge: int = 0,
        cartesian: bool = False,
        masses: Sequence[float] | Array | Tensor | None = None,
        multiplicity: int = 1,
    ) -> None:
        if isinstance(symbols, str) or not isinstance(symbols, Sized) or not len(symbols):
            raise InputError(f"symbols must be a list with one element for each atom, not {symbols!r}")
        if cartesian not in (True, False):
            raise InputError(f"cartesian must be True or False, not {cartesian!r}")
        elements = [element_symbol(symbol) for symbol in symbols]
        bohr = checked_positions(positions, len(elements), units_per_bohr(unit))
        self._adopt(Basis.build(elements, bohr, basis, bool(cartesian)), basis, charge, multiplicity)
        self._basis.check_cores(basis)
        from_argument = None if masses is None else checked_masses(masses, len(elements))
        from_symbols = _with_isotopes(elements, map(isotope_of, symbols))
        self._masses = preferred("masses", from_argument, from_symbols, "a symbol")
        if self.nelectron > 1:  # the bond of H2⁺ is far longer than an ordinary one
            _warn_of_wrong_unit(elements, bohr, in_angstrom=units_per_bohr(unit) != 1)

    def _adopt(self, basis: Basis, name: BasisName, charge: int, multiplicity: int = 1) -> None:
        """Set the basis, the charge, the spin and the positions, and check that they fit each other."""
        self._basis = basis
        self._basis_name = name
        self._charge = check_integer("charge", charge)
        self._charge_given = bool(charge)
        self.positions: Tensor = torch.tensor(basis.positions, dtype=torch.float64, device="cpu")
        if self.nelectron < 0:
            raise InputError(f"a charge of {charge} takes away more electrons than the molecule has")
        self._multiplicity = check_integer("multiplicity", multiplicity, 1, len(SPINS))
        self._multiplicity_given = self._multiplicity != 1
        unpaired = self._multiplicity - 1
        if unpaired and (unpaired > self.nelectron or (self.nelectron - unpaired) % 2):
            raise InputError(
                f"{self.nelectron} electrons, at charge {charge}, cannot make a {SPINS[unpaired]}: "
                "check the charge and the multiplicity"
            )
        if self.nelectron % 2 and not unpaired:
            raise InputError(
                f"the molecule has an odd number of electrons ({self.nelectron}) at charge {charge}, "
                "so it is no closed shell: check the charge, or for a radical give multiplicity=2 "
                "(--multiplicity 2)"
            )

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        basis: BasisName,
        *,
        charge: int | None = None,
        cartesian: bool = False,
        unit: str | None = None,
        masses: Sequence[float] | Array | Tensor | None = None,
        multiplicity: int | None = None,
        frame: int | None = None,
    ) -> Molecule:
        """Read a file with one geometry, in any format, with its charge, multiplicity, masses and unit.

        An argument that is given wins, with a warning if they disagree. With neither, the molecule is a
        neutral closed shell, in ångström. The file's multiplicity holds only for the file's charge. Of a file
        with several geometries, `frame` picks one, counted from 0, or from −1 for the last.
        """
        frames = read_frames(path)
        count = len(frames)
        if frame is None and count > 1:
            raise InputError(
                f"{path} holds {count} geometries, and a molecule takes one: give frame (--frame)"
            )
        index = 0 if frame is None else check_integer("frame", frame)
        if not -count <= index < count:
            raise InputError(f"{path} has no such frame: it holds {count}")
        geometry = Geometry.of(frames[index], path, unit, charge, masses, multiplicity)
        unit = unit or frames[index].unit
        return molecule_at(
            geometry, basis, cartesian, unit, charge is not None, multiplicity is not None, cls
        )

    from_xyz = from_file
    """Another name for `from_file`."""

    @classmethod
    def from_ase(
        cls,
        atoms: Any,
        basis: BasisName,
        *,
        charge: int | None = None,
        cartesian: bool = False,
        masses: Sequence[float] | Array | Tensor | None = None,
        multiplicity: int | None = None,
    ) -> Molecule:
        """Take the atoms of an `ase.Atoms`, and its charge, multiplicity and masses as `from_file` does."""
        if not hasattr(atoms, "get_chemical_symbols"):
            raise InputError(f"from_ase takes an ase.Atoms, not {type(atoms).__name__}")
        geometry = Geometry.of(frame_of(atoms), "the ase.Atoms", None, charge, masses, multiplicity)
        return molecule_at(
            geometry, basis, cartesian, "angstrom", charge is not None, multiplicity is not None, cls
        )

    @classmethod
    def from_pyscf(cls, mol: Any, *, multiplicity: int | None = None) -> Molecule:
        """Take the geometry, charge, spin, basis and core potentials of a `pyscf.gto.Mole`.

        A `multiplicity` wins over its `spin`, which is 2 S, with a warning if they disagree.
        """
        basis = Basis.from_pyscf(mol)
        self = cls.__new__(cls)
        checked_positions(basis.positions, basis.natom)
        given = checked_multiplicity(multiplicity)
        multiplicity = preferred("multiplicity", given, abs(mol.spin) + 1, "the PySCF molecule")
        self._adopt(basis, mol.basis, round(basis.charges.sum()) - mol.nelectron, multiplicity)
        self._multiplicity_given |= given is not None
        self._masses = _with_isotopes(basis.symbols, stated_masses(basis))
        return self

    @property
    def symbols(self) -> tuple[str, ...]:
        """Each atom's element."""
        return self._basis.symbols

    @property
    def basis(self) -> BasisName:
        """The basis set's name, or each element's."""
        return self._basis_name

    @property
    def charge(self) -> int:
        """The molecule's charge, in units of e."""
        return self._charge

    @property
    def multiplicity(self) -> int:
        """2 S + 1, which is 1 for a closed shell."""
        return self._multiplicity

    @property
    def masses(self) -> Tensor:
        """The atoms' masses (natom,), in daltons."""
        masses = [*map(isotope_mass, self.symbols)] if self._masses is None else self._masses
        return torch.tensor(masses, dtype=torch.float64, device="cpu")

    @property
    def cartesian(self) -> bool:
        """Whether the basis functions are Cartesian, and not spherical."""
        return self._basis.cartesian

    @property
    def natom(self) -> int:
        """The number of atoms."""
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
        basis = repr(str(self.basis)) if isinstance(self.basis, str | PathLike) else "custom"
        spin = "" if self.multiplicity == 1 else f", multiplicity={self.multiplicity}"
        return f"Molecule({formula}, basis={basis}, charge={self.charge}{spin})"


def basis_of(mol: Molecule, positions: Array | Tensor | None = None) -> Basis:
    """The molecule's basis at its own geometry, or moved to these `positions` (natom, 3) in bohr."""
    if positions is None:
        return mol._basis
    positions = to_host(positions)
    if positions.dtype != np.float64:
        raise InputError(f"positions must be float64, not {positions.dtype}")
    return mol._basis.moved(checked_positions(positions, mol.natom))


def given_charge(mol: Molecule) -> int | None:
    """The molecule's charge if its caller gave one, or None if it is the default or came from a file."""
    return mol.charge if mol._charge_given else None


def given_multiplicity(mol: Molecule) -> int | None:
    """The multiplicity if the caller gave one, or None if it is the default or came from a file."""
    return mol.multiplicity if mol._multiplicity_given else None


def molecule_on(
    basis: Basis, name: BasisName, charge: int, masses: Array | None, multiplicity: int = 1
) -> Molecule:
    """A molecule on a basis that is already built, whose `name` it reports as its `basis`."""
    mol = Molecule.__new__(Molecule)
    mol._adopt(basis, name, charge, multiplicity)
    mol._masses = masses
    return mol


def moved(mol: Molecule, positions: Array | Tensor) -> Molecule:
    """The same molecule at other `positions`, in bohr."""
    return molecule_on(basis_of(mol, positions), mol.basis, mol.charge, mol._masses, mol.multiplicity)


def molecule_at(
    geometry: Geometry,
    basis: BasisName,
    cartesian: bool,
    unit: str | None,
    charge_given: bool = False,
    multiplicity_given: bool = False,
    kind: type[Molecule] = Molecule,
) -> Molecule:
    """A molecule of the class `kind` at a geometry. The two flags say what its caller has given.

    `unit` is the one that the positions were read in, by default ångström. They are converted back to it, so
    that the constructor can warn if they look like the other unit.
    """
    unit = unit or "angstrom"
    positions = geometry.positions * units_per_bohr(unit)
    charge = geometry.charge or 0
    keywords: dict[str, Any] = {} if geometry.masses is None else {"masses": geometry.masses}
    if geometry.multiplicity not in (None, 1):  # a user's subclass may not take the argument
        keywords["multiplicity"] = geometry.multiplicity
    mol = kind(geometry.symbols, positions, unit, basis=basis, charge=charge, cartesian=cartesian, **keywords)
    mol._charge_given = charge_given
    mol._multiplicity_given = multiplicity_given
    return mol


def _with_isotopes(symbols: Sequence[str], stated: Iterable[float | None]) -> Array | None:
    """Every atom's mass: the `stated` one, or else its most common isotope's. None if no mass is stated."""
    masses = list(stated)
    if not any(masses):
        return None
    return np.array([mass or isotope_mass(symbol) for symbol, mass in zip(symbols, masses, strict=True)])


def checked_positions(
    positions: Any, natom: int | None, per_bohr: float = 1, name: str = "positions"
) -> Array:
    """A float64 copy (natom, 3) in bohr of positions whose unit is 1/`per_bohr` bohr.

    They must be finite, and no two may coincide. With `natom=None`, any number up to `MOST_ATOMS` will do.
    An error calls them `name`.
    """
    shape = f"({natom or 'natom'}, 3)"
    try:
        values = to_host(positions) if isinstance(positions, Tensor) else positions
        bohr = np.array(values, dtype=float) / per_bohr
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in the shape {shape}") from error
    if bohr.shape != (natom or max(bohr.size // 3, 1), 3):
        raise InputError(f"{name} must have the shape {shape}, not {bohr.shape}")
    too_far = np.flatnonzero(~(abs(bohr) < _FARTHEST).all(1))  # NaN counts too
    if len(too_far):
        raise InputError(
            f"atom {too_far[0] + 1} has a coordinate that is not finite, or is beyond {_FARTHEST:g} bohr"
        )
    if len(bohr) > MOST_ATOMS:
        raise InputError(f"there are {len(bohr)} atoms, and torchqc takes at most {MOST_ATOMS}")
    distances = cdist(bohr, bohr) + np.tri(len(bohr))  # leaves only the pairs i < j to be tested
    if distances.min() < _COINCIDENT:
        first, second = np.unravel_index(distances.argmin(), distances.shape)
        raise InputError(
            f"atoms {first + 1} and {second + 1} coincide: they are {distances.min():.2g} bohr apart"
        )
    return bohr


def _warn_of_wrong_unit(symbols: Sequence[str], bohr: Array, in_angstrom: bool) -> None:
    """Warn if every atom's shortest bond would be an ordinary one in the other unit, and is not in this."""
    bonding = [index for index, symbol in enumerate(symbols) if symbol not in _NOBLE_GASES]
    if len(bonding) < 2:
        return
    radii = np.array([covalent_radius(symbols[index]) for index in bonding])
    ratios = cdist(bohr[bonding], bohr[bonding]) / (radii[:, None] + radii)
    np.fill_diagonal(ratios, np.inf)
    in_other_unit = ratios.min(1) * (ANGSTROM_PER_BOHR if in_angstrom else 1 / ANGSTROM_PER_BOHR)
    if ((in_other_unit > _ORDINARY_BONDS[0]) & (in_other_unit < _ORDINARY_BONDS[1])).all():
        meant = "bohr" if in_angstrom else "ångström"
        taken = "ångström" if in_angstrom else "bohr"
        message = f"the coordinates look like {meant}, but were read as {taken}: check unit (--unit)"
        warnings.warn(message, TorchQCWarning, stacklevel=3)
