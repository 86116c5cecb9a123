"""Dynamics on S1 for chromophores of real size, in 6-31G* on grid level 3 with fitted integrals.

`step` uses only what commit 73258fd has too, so that it can be its peer.
"""

import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.io import read

import torchqc
from bench import geometries
from bench.measure import Figures, peak_gigabytes, seconds

_STEP = 0.5 * 41.341374  # 0.5 fs in atomic units
_STEPS = 6
_SETTLED = 3  # the last steps, whose warm starts draw on several geometries
_FOLDER = Path(__file__).resolve().parent.parent / "build" / "chromophore"


def _atoms(name: str) -> Atoms:
    atoms = read(Path(__file__).with_name("molecules") / f"{name}.xyz", format="xyz")
    assert isinstance(atoms, Atoms)
    return atoms


def _model(method: str, atoms: Atoms, precision: str) -> Any:
    options: dict[str, Any] = {"grid_level": 3, "conv_tol": 1e-5, "eri": torchqc.DensityFit()}
    if precision != "double":
        options["precision"] = precision
    xc = "cam-b3lyp" if method == "TDA" else "bhandhlyp"
    return getattr(torchqc, method)(torchqc.Molecule.from_ase(atoms, "6-31g*"), xc, **options)


def _masses_and_velocities(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """In atomic units, at 300 K."""
    masses = 1822.888486 * atoms.get_masses()[:, None]
    noise = np.random.default_rng(0).normal(size=(len(atoms), 3))
    return masses, noise * np.sqrt(300 * 3.166812e-6 / masses)


def step(name: str, method: str, precision: str) -> Figures:
    """The mean seconds of a warm step with three states and one gradient, and the last step's energies."""
    warnings.simplefilter("ignore", torchqc.TorchQCWarning)
    atoms = _atoms(name)
    model = _model(method, atoms, precision)
    masses, velocities = map(torch.from_numpy, _masses_and_velocities(atoms))
    positions = model.mol.positions
    states = None
    times = []
    for _ in range(1 + _STEPS):
        start = time.perf_counter()
        states = model(positions, previous=states)
        gradient = states.gradients([1])[0]
        times.append(time.perf_counter() - start)
        velocities = velocities - gradient / masses * _STEP
        positions = positions + _STEP * velocities
    assert states is not None
    return {
        "seconds": float(np.mean(times[-_SETTLED:])),
        "energies": states.energies.tolist(),
        "window": str(getattr(model, "active", "")),
        "package": torchqc.__file__,
    }


def trajectory(name: str, duration_fs: float) -> Figures:
    """Surface hopping with TDA in mixed precision, as a user runs it. The time includes the cold start."""
    _model("TDA", geometries.formaldehyde(), "mixed")().derivatives()  # loads the compiled code
    atoms = _atoms(name)
    model = _model("TDA", atoms, "mixed")
    initial = model.mol.positions, _masses_and_velocities(atoms)[1]
    shutil.rmtree(_FOLDER, ignore_errors=True)
    runs: list[torchqc.Ensemble] = []
    options: dict[str, Any] = {"duration_fs": duration_fs, "step_fs": 0.5, "workers": 0, "progress": False}
    total = seconds(lambda: runs.append(torchqc.dynamics(model, _FOLDER, initial=initial, **options)))
    print(runs[0].health)
    return {
        "atoms": len(atoms),
        "functions": model.mol.nao,
        "seconds": total / (2 * duration_fs + 1),
        "gigabytes": peak_gigabytes(),
        "drift": float(runs[0].health.drift.max()),
        "doubts": runs[0].health.doubts,
    }
