"""Orbitals in the Molden format."""

import io

from pyscf.tools import molden

from torchqc.arrays import Array
from torchqc.errors import UnsupportedError
from torchqc.pyscf_adapter.basis import Basis


def molden_text(basis: Basis, orbitals: Array, energies: Array, occupations: Array) -> str:
    if max(shell.momentum for shell in basis.shells()) > 4:
        raise UnsupportedError("the Molden format has no shells beyond g")
    text = io.StringIO()
    molden.header(basis.mole, text, ignore_h=False)
    molden.orbital_coeff(basis.mole, text, orbitals, ene=energies, occ=occupations, ignore_h=False)
    return text.getvalue()
