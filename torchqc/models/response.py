"""Linear response of the Kohn–Sham determinant, with and without the Tamm–Dancoff approximation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchqc.errors import UnsupportedError
from torchqc.models.base import Model
from torchqc.scf.reference import Manifold, Reference


def _gaps(reference: Reference, singles: Tensor) -> Tensor:
    """(ε_a − ε_i) X[i, a], with the Fock blocks as matrices."""
    return singles @ reference.fock("v") - reference.fock("o") @ singles


class TDA(Model):
    """TDDFT in the Tamm–Dancoff approximation. With xc="hf" it is CIS.

        A X = Ω X, with A[ia, jb] = (ε_a − ε_i) δ + 2 (ia|jb) − g(ij|ab) + 2 f_xc

    Triplets lack the Coulomb term and take the spin kernel. Among singlets, state 0 is the determinant.
    For an open shell that determinant is unrestricted, and the excitations keep each electron's spin.
    """

    configurations = "singles"
    _takes_open_shells = True

    def solve(self, reference: Reference) -> Manifold:
        spin = self.spin

        def operator(reference: Reference, singles: Tensor) -> Tensor:
            potential = reference.response(reference.to_ao(singles, "ov"), spin)
            return _gaps(reference, singles) + 2 * reference.to_mo(potential, "ov")

        return replace(reference, _attraction_only=True).lowest_states(operator, self.nstates)


class TDDFT(Model):
    """Linear-response time-dependent DFT. With xc="hf" it is time-dependent Hartree–Fock.

    The excitation energies Ω solve A X + B Y = Ω X and B X + A Y = −Ω Y.
    """

    configurations = "response"
    _takes_open_shells = True

    def solve(self, reference: Reference) -> Manifold:
        spin = self.spin
        if reference._degenerate and self.mol.multiplicity != 1 and self.nstates > 1:
            # One root is then zero, and rounding alone would decide whether it comes out real.
            raise UnsupportedError(
                "TDDFT cannot describe an open shell's degenerate ground state: use CASCI or TDA"
            )

        def operator(reference: Reference, amplitudes: Tensor) -> Tensor:
            # (A X + B Y, B X + A Y). The transition density of Y is the transpose of one of X.
            x, y = reference.to_ao(amplitudes, "ov").unbind(1)
            potential = reference.response(x + y.mT, spin)
            both = torch.stack([potential, potential.mT], dim=1)
            return _gaps(reference, amplitudes) + 2 * reference.to_mo(both, "ov")

        return reference.lowest_states(operator, self.nstates)
