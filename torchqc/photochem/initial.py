"""Initial conditions for trajectories: from the harmonic ground state's Wigner distribution, or as given."""

import warnings
from io import StringIO
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchqc.arrays import Array, to_host
from torchqc.engine.vibrations import normal_modes
from torchqc.errors import InputError, TorchQCWarning
from torchqc.extras import require
from torchqc.models.base import Model
from torchqc.models.frames import geometries_of
from torchqc.photochem.walk import visit
from torchqc.units import (
    ANGSTROM_PER_BOHR,
    FEMTOSECONDS_PER_ATOMIC_UNIT,
    HARTREE_PER_KELVIN,
    WAVENUMBERS_PER_HARTREE,
)
from torchqc.xyz import read_text

_NOT_A_MINIMUM = 0.01  # hartree/bohr on an atom


class Wigner:
    """Each mode of unit mass has ⟨q²⟩ = n/2ω and ⟨p²⟩ = n ω/2, with n = coth(ω/2kT)."""

    def __init__(self, model: Model, masses: Array, temperature: float) -> None:
        if model.spin != "singlet":
            raise InputError(
                "Wigner sampling needs S0, which a triplet model lacks: give the initial conditions"
            )
        self._centre = to_host(model.mol.positions)
        states = visit(model, self._centre, None)[0]
        self._frequencies, self._modes = normal_modes(to_host(states.hessian(0)), self._centre, masses)
        if (lowest := self._frequencies.min(initial=1)) <= 0:
            raise InputError(
                f"Wigner sampling needs a minimum of S0, but a frequency here is "
                f"{-lowest * WAVENUMBERS_PER_HARTREE:.0f}i 1/cm: optimise the geometry first"
            )
        if (force := float(states.gradients([0])[0].norm(dim=1).max())) > _NOT_A_MINIMUM:
            message = f"Wigner sampling needs a minimum of S0, but a force here is {force:.3f} hartree/bohr"
            warnings.warn(message, TorchQCWarning, stacklevel=4)
        self._spread = np.sqrt(
            0.5 / np.tanh(self._frequencies / max(2 * HARTREE_PER_KELVIN * temperature, 1e-30))
        )

    def sample(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Positions and velocities (natom, 3), in atomic units."""
        roots, (q, p) = (
            np.sqrt(self._frequencies),
            self._spread * generator.normal(size=(2, len(self._modes))),
        )
        return self._centre + np.tensordot(q / roots, self._modes, 1), np.tensordot(p * roots, self._modes, 1)


def given_conditions(model: Model, initial: Any, unit: str | None) -> tuple[Array, Array]:
    """Positions and velocities (B, natom, 3) in atomic units, from a pair of them or from a file."""
    if isinstance(initial, str | PathLike):
        frames = geometries_of(model, initial, unit)
        if any(frame.symbols != model.mol.symbols for frame in frames):
            raise InputError(f"each frame of {initial} must have the atoms of {model.mol!r}, in their order")
        positions = np.array([frame.positions for frame in frames])
        return positions, _velocities(Path(initial), positions.shape)
    try:
        positions, velocities = (to_host(part).astype(float) for part in initial)
    except (TypeError, ValueError):
        positions = velocities = np.empty(0)
    shape = (model.mol.natom, 3)
    if (
        positions.shape != velocities.shape
        or positions.shape[-2:] != shape
        or not positions.size
        or not np.isfinite(velocities).all()
    ):
        raise InputError(
            f"initial must be a file, or finite positions and velocities, both (B, {shape[0]}, 3)"
        )
    return positions.reshape(-1, *shape), velocities.reshape(-1, *shape)


def _velocities(path: Path, shape: tuple[int, ...]) -> Array:
    """Those that ASE writes as momenta. A file without extra columns starts at rest."""
    text = read_text(path)
    if ":momenta:R:3" not in text:
        if any(
            len(cells := line.split()) == 7 and len(cells[0]) < 3
            for line in text.splitlines()[2 : 2 + shape[1]]
        ):
            raise InputError(
                f"{path} has three more columns, but only ASE's extxyz momenta are read as velocities"
            )
        return np.zeros(shape)
    frames = require("ase.io", "dynamics").read(StringIO(text.strip() + "\n", None), ":", format="extxyz")
    return np.array([atoms.get_velocities() for atoms in frames]) / ase_velocity()


def ase_velocity() -> float:
    """ASE's units in the atomic unit of velocity."""
    return ANGSTROM_PER_BOHR / (FEMTOSECONDS_PER_ATOMIC_UNIT * require("ase.units", "dynamics").fs)
