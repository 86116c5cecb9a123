"""Harmonic frequencies and normal modes from a Hessian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchqc.arrays import Array
from torchqc.errors import InputError
from torchqc.pyscf_adapter.elements import isotope_mass
from torchqc.units import ELECTRON_MASSES_PER_DALTON

_LINEAR = 1e-3  # a rotation with less than this share of the largest one's norm is about the molecule's axis


class Frequencies(NamedTuple):
    """`wavenumbers` (M,) in 1/cm, rising, and negative where imaginary. `modes` (M, natom, 3) have norm 1."""

    wavenumbers: Tensor
    modes: Tensor


def nuclear_masses(symbols: Sequence[str], daltons: Any = None) -> Array:
    """In electron masses, and by default those of the most common isotopes."""
    try:
        masses = np.array(
            [isotope_mass(symbol) for symbol in symbols] if daltons is None else [*map(float, daltons)]
        )
    except (TypeError, ValueError):
        masses = np.empty(0)
    if masses.shape != (len(symbols),) or not ((masses > 0) & np.isfinite(masses)).all():
        raise InputError(f"masses must be {len(symbols)} positive numbers, in daltons")
    return masses * ELECTRON_MASSES_PER_DALTON


def internal_motions(positions: Array, masses: Array) -> Array:
    """Orthonormal columns (3 natom, M) in mass-weighted coordinates that neither translate nor rotate."""
    roots, arms = np.sqrt(masses)[:, None], positions - masses @ positions / masses.sum()
    turns = np.array([(roots * np.cross(axis, arms)).ravel() for axis in np.eye(3)])
    _, sizes, axes = np.linalg.svd(turns, full_matrices=False)
    rigid = np.vstack([[(roots * axis).ravel() for axis in np.eye(3)], axes[sizes > _LINEAR * sizes[0]]])
    return np.linalg.svd(rigid)[2][len(rigid) :].T


def normal_modes(hessian: Array, positions: Array, masses: Array) -> tuple[Array, Array]:
    """Frequencies (M,) in hartree, negative where imaginary, and displacements (M, natom, 3) of unit mass."""
    basis = internal_motions(positions, masses) / np.sqrt(masses.repeat(3))[:, None]
    squares, vectors = np.linalg.eigh(basis.T @ hessian.reshape(positions.size, -1) @ basis)
    return np.sign(squares) * np.sqrt(abs(squares)), (basis @ vectors).T.reshape(
        len(squares), *positions.shape
    )
