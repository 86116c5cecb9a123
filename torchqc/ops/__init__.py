"""The nodes: autograd Functions with hand-written backwards, from which every method is composed."""

from torchqc.ops.coulomb import coulomb
from torchqc.ops.eigensolve import eigensolve
from torchqc.ops.exchange import exchange
from torchqc.ops.fock_derivative import fock_derivative
from torchqc.ops.mean_field import MeanField
from torchqc.ops.one_electron import charge_potential, core_hamiltonian, overlap, position_integrals
from torchqc.ops.scf import self_consistent_field
from torchqc.ops.weights import ssf_weights
from torchqc.ops.xc import xc_energy, xc_grid, xc_potential, xc_response

__all__ = [
    "MeanField",
    "charge_potential",
    "core_hamiltonian",
    "coulomb",
    "eigensolve",
    "exchange",
    "fock_derivative",
    "overlap",
    "position_integrals",
    "self_consistent_field",
    "ssf_weights",
    "xc_energy",
    "xc_grid",
    "xc_potential",
    "xc_response",
]
