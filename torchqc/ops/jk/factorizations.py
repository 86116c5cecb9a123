"""The user's choice of three-index factor for the two-electron integrals."""

import logging
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchqc._util import parallel
from torchqc._util.arrays import Indices
from torchqc._util.checks import check_number
from torchqc.backends.base import Backend
from torchqc.backends.choice import backend_for
from torchqc.errors import InputError, TorchQCWarning
from torchqc.ops.autodiff.geometry import Differentiable
from torchqc.ops.autodiff.node import on_values
from torchqc.ops.jk.fit import FITTING_TOLERANCE, Fit, screened_products
from torchqc.ops.jk.two_electron import TwoElectron
from torchqc.system.molecule import Molecule, basis_of, checked_positions
from torchqc.system.pyscf_adapter.auxiliary import default_auxiliary
from torchqc.system.pyscf_adapter.basis import Basis
from torchqc.system.pyscf_adapter.library import BasisName

logger = logging.getLogger(__name__)

_SINGLE_TOLERANCE = 1e-7  # rounding to float32 changes an integral of 1 hartree by about this much
_STALE = 1000  # times the tolerance; pivots that leave a larger error no longer suit the geometry
# For each orbital basis and class of fit, the latest fit with its auxiliary basis. It is cached because
# reading a basis set costs more than a small molecule's whole fit.
_AUXILIARY: WeakKeyDictionary[Basis, dict[type, tuple[Any, Basis]]] = WeakKeyDictionary()


class FactorSize(NamedTuple):
    """The size of a factor, for the memory plan.

    It has `rank` vectors over so many `pairs` of basis functions, with `itemsize` bytes in each element. The
    pairs' expansion in Hermite Gaussians has so many `coefficients`.
    """

    rank: int
    pairs: int
    coefficients: int
    itemsize: int


class Factorization(ABC):
    """A way to write (μν|λσ) as Σ_k L[k, μν] L[k, λσ]."""

    def factorize(
        self, mol: Molecule, positions: Tensor | None = None, omega: float = 0.0
    ) -> Differentiable[TwoElectron]:
        """The factor of 1/r, or of erf(ωr)/r if ω > 0, for `ops.coulomb` and `ops.exchange`.

        Derivatives by the positions are those of the fit onto the pivots or functions that were chosen here.
        """
        positions = mol.positions if positions is None else positions
        return factorized(self, mol, positions, check_number("omega", omega, 0), rounded=False)

    @abstractmethod
    def _build(
        self, backend: Backend, mol: Molecule, basis: Basis, omega: float, rounded: bool
    ) -> TwoElectron:
        """Compute the factor at the geometry of `basis`."""

    @abstractmethod
    def _size(self, mol: Molecule, basis: Basis, omega: float) -> FactorSize:
        """How large the factor will be, before any integral is computed."""


def factorized(
    eri: Factorization, mol: Molecule, positions: Tensor, omega: float, rounded: bool
) -> Differentiable[TwoElectron]:
    """As `eri.factorize`. A factor that is `rounded` is stored in float32, and is no more exact than that."""

    def build(plain: Tensor) -> TwoElectron:
        kind = "Cholesky" if isinstance(eri, Cholesky) else "fitted"
        logger.info("%s factor of the %s integrals", kind, "long-range" if omega else "Coulomb")
        with parallel.serial_libraries():
            return eri._build(backend_for(plain.device), mol, basis_of(mol, plain), omega, rounded)

    return Differentiable(on_values(build, positions), positions)


def factor_size(eri: Factorization, mol: Molecule, basis: Basis, omega: float) -> FactorSize:
    """How large the factor of `eri` will be, before any integral is computed."""
    return eri._size(mol, basis, omega)


@dataclass(frozen=True)
class Cholesky(Factorization):
    """Pivoted Cholesky decomposition, until no integral is off by more than `tol` hartree.

    With `dtype=torch.float32` the factor takes half the memory, and sums over it still run in float64.
    Rounding then adds about 1e-7 of each integral's size to its error.
    `pivots_at` (natom, 3) is a geometry in bohr whose pivots serve at every other, so that energies are a
    smooth function of the positions. The tolerance then holds only there.
    """

    tol: float = 1e-6
    _: KW_ONLY
    dtype: torch.dtype = torch.float64
    pivots_at: Any = field(default=None, repr=False)
    _pivots: list[tuple[Basis, float, Indices]] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        check_number("the Cholesky tolerance", self.tol, 1e-12, 1e-2)
        if self.dtype not in (torch.float64, torch.float32):
            raise InputError(f"the factor's dtype must be torch.float64 or torch.float32, not {self.dtype!r}")
        if self.dtype == torch.float32 and self.tol < _SINGLE_TOLERANCE:
            message = (
                f"a float32 factor cannot reach a tolerance of {self.tol:g}, so it uses "
                f"{_SINGLE_TOLERANCE:g}: use float64 for more"
            )
            warnings.warn(message, TorchQCWarning, stacklevel=3)
            object.__setattr__(self, "tol", _SINGLE_TOLERANCE)
        if self.pivots_at is not None:  # a copy that cannot change, and that compares by value
            rows = checked_positions(self.pivots_at, None, name="pivots_at").tolist()
            object.__setattr__(self, "pivots_at", tuple(map(tuple, rows)))

    def _build(
        self, backend: Backend, mol: Molecule, basis: Basis, omega: float, rounded: bool
    ) -> TwoElectron:
        single = self.dtype == torch.float32 or (rounded and self.tol >= _SINGLE_TOLERANCE)
        if self.pivots_at is None:
            return TwoElectron.build(Fit.by_cholesky(backend, basis, omega, self.tol), single)
        pivots = self._fixed_pivots(backend, basis, omega)
        source = TwoElectron.build(Fit.onto_pivots(backend, basis, omega, self.tol, pivots), single)
        error = (source.fit.diagonal - source.factor.diagonal()).max()
        if error > _STALE * max(self.tol, 1e-7):
            message = (
                f"the pivots of pivots_at leave an error of {error:.0e} hartree in the integrals at this "
                "geometry: choose them at a nearer one, or lower the tolerance"
            )
            warnings.warn(message, TorchQCWarning, stacklevel=2)
        return source

    def _fixed_pivots(self, backend: Backend, basis: Basis, omega: float) -> Indices:
        """The pivots (2, rank) at the geometry `pivots_at`, which are found once for each basis and ω."""
        for cached_basis, cached_omega, pivots in self._pivots:
            if cached_omega == omega and cached_basis.same_functions(basis):
                return pivots
        moved_basis = basis.moved(checked_positions(self.pivots_at, basis.natom, name="pivots_at"))
        pivots = Fit.by_cholesky(backend, moved_basis, omega, self.tol).pivots()
        self._pivots.append((moved_basis, omega, pivots))
        return pivots

    def _size(self, mol: Molecule, basis: Basis, omega: float) -> FactorSize:
        products, pairs = screened_products(basis, self.tol)
        digits = -math.log10(self.tol)
        # Both formulas are upper envelopes of measured ranks, from minimal to augmented triple-zeta bases.
        # The further functions of Cartesian shells add little, since their products repeat others.
        rank = (0.7 * basis.spherical_size + 0.3 * basis.size) * (0.8 + 0.9 * digits + 0.115 * digits**2)
        if omega:
            rank = min(rank, 3.5 * basis.natom * omega * digits**2)
        return FactorSize(
            rank=min(math.ceil(rank), len(pairs)),
            pairs=len(pairs),
            coefficients=products.coefficient_count,
            itemsize=self.dtype.itemsize,
        )


@dataclass(frozen=True)
class DensityFit(Factorization):
    """A fit onto an auxiliary basis, in the metric of the operator itself.

    `auxbasis` is given as a molecule's basis is. By default each element takes the JK-fitting set that was
    made for its basis, or one generated from the basis if there is none.
    """

    auxbasis: BasisName | None = None
    _option: ClassVar[str] = "auxbasis"

    def __post_init__(self) -> None:
        if not isinstance(self.auxbasis, str | os.PathLike | Mapping | None):
            raise InputError(
                f"{self._option} must be a name, a file, or a mapping from elements to bases, "
                f"not {self.auxbasis!r}"
            )
        if isinstance(self.auxbasis, Mapping):  # a copy, since the basis that is read from it is kept
            object.__setattr__(self, "auxbasis", deepcopy(dict(self.auxbasis)))

    def _auxiliary(self, mol: Molecule, basis: Basis) -> Basis:
        """The auxiliary basis at the geometry of `basis`."""
        cache = _AUXILIARY.setdefault(basis_of(mol), {})
        if type(self) in cache:
            cached_fit, auxiliary = cache[type(self)]
            # An equal fit shares the basis only if that is a library's, since a file may change.
            by_name = isinstance(self.auxbasis, str) and not os.path.exists(self.auxbasis)
            if cached_fit is self or (by_name and cached_fit == self):
                return auxiliary.moved(basis.positions)
        name = self._name(mol, basis)
        try:
            auxiliary = Basis.build(basis.symbols, basis.positions, name, basis.cartesian)
        except InputError as error:
            raise InputError(f"{self._option}: {error}") from error
        cache[type(self)] = self, auxiliary
        return auxiliary.moved(basis.positions)

    def _name(self, mol: Molecule, basis: Basis) -> BasisName:
        """The name, file or mapping from which the auxiliary basis is read."""
        return default_auxiliary(basis, mol.basis) if self.auxbasis is None else self.auxbasis

    def _build(
        self, backend: Backend, mol: Molecule, basis: Basis, omega: float, rounded: bool
    ) -> TwoElectron:
        fit = Fit.onto_auxiliary(backend, basis, omega, self._auxiliary(mol, basis), rounded)
        return TwoElectron.build(fit, single=rounded)

    def _size(self, mol: Molecule, basis: Basis, omega: float) -> FactorSize:
        products, pairs = screened_products(basis, FITTING_TOLERANCE)
        return FactorSize(
            rank=self._auxiliary(mol, basis).size,
            pairs=len(pairs),
            coefficients=products.coefficient_count,
            itemsize=8,
        )


class CorrelationFit(DensityFit):
    """A separate density fit for the doubles. "auto" takes the sets made for MP2, or generates them."""

    _option = "doubles_auxbasis"

    def _name(self, mol: Molecule, basis: Basis) -> BasisName:
        name = self.auxbasis.lower() if isinstance(self.auxbasis, str) else ""
        if name == "auto":
            return default_auxiliary(basis, mol.basis, correlation=True)
        if name.endswith("/c") and not os.path.exists(str(self.auxbasis)):  # ORCA's spelling
            return name.removesuffix("/c") + "-ri"
        return super()._name(mol, basis)


def auxiliary_of(fit: DensityFit, mol: Molecule) -> Basis:
    """The auxiliary basis of a density fit, at the molecule's geometry."""
    return fit._auxiliary(mol, basis_of(mol))
