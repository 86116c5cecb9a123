"""The user's choice of three-index factor for the two-electron integrals."""

import logging
from dataclasses import dataclass

from torch import Tensor

from torchqc.molecule import Molecule
from torchqc.ops.geometry import Link
from torchqc.ops.node import on_values, to_array
from torchqc.options import check_number
from torchqc.primitives import parallel
from torchqc.primitives.cholesky import decompose
from torchqc.primitives.pair_integrals import PairIntegrals
from torchqc.primitives.two_electron import TwoElectron

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cholesky:
    """Pivoted Cholesky decomposition, until no integral is off by more than `tol` hartree."""

    tol: float = 1e-6

    def __post_init__(self) -> None:
        check_number("the Cholesky tolerance", self.tol, 1e-12, 1e-2)

    def factorize(
        self, mol: Molecule, positions: Tensor | None = None, omega: float = 0.0
    ) -> Link[TwoElectron]:
        """The factor of 1/r, or of erf(ωr)/r if ω > 0, for `ops.coulomb` and `ops.exchange`.

        Derivatives by the positions are those of the fit onto the pivots that were chosen here.
        """
        omega = check_number("omega", omega, 0)
        positions = mol.positions if positions is None else positions

        def build(plain: Tensor) -> TwoElectron:
            logger.info("Cholesky factor of the %s integrals", "long-range" if omega else "Coulomb")
            with parallel.serial_libraries():
                return TwoElectron(decompose(PairIntegrals(mol._basis_at(to_array(plain)), omega, self.tol)))

        return Link(on_values(build, positions), positions)
