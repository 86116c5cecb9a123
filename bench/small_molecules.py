"""A step of dynamics for a small molecule, and the time that the first run spends on compiling."""

import tempfile
import warnings

import numpy as np
import torch
from ase.build import molecule

import torchqc
from bench.measure import Figures, seconds

_STEPS = 12


def step(name: str) -> Figures:
    """Of dynamics with hh-TDA-BHandHLYP/6-31G* on one core: 0.5 fs on S1 from 300 K, less the cold start."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchqc.TorchQCWarning)

    def run(name: str, steps: int) -> float:
        atoms = molecule(name)
        atoms.rattle(0.02, seed=0)
        model = torchqc.HHTDA(torchqc.Molecule.from_ase(atoms, "6-31g*"), "bhandhlyp")
        spread = np.sqrt(300 * 3.166812e-6 / (1822.888486 * atoms.get_masses()))[:, None]
        start = model.mol.positions, spread * np.random.default_rng(0).normal(size=(len(atoms), 3))
        with tempfile.TemporaryDirectory() as folder:
            return seconds(
                lambda: torchqc.dynamics(
                    model,
                    folder,
                    duration_fs=steps / 2,
                    step_fs=0.5,
                    initial=start,
                    workers=0,
                    progress=False,
                )
            )

    run("H2O", 1)
    return {"seconds": (run(name, _STEPS) - run(name, 0)) / _STEPS}


def compiling() -> Figures:
    """hh-TDA on water with all derivatives, less the same again. The kernels' cache must be empty."""
    model = torchqc.HHTDA(torchqc.Molecule.from_ase(molecule("H2O"), "def2-svp"))
    first, second = (seconds(lambda: model().derivatives()) for _ in range(2))
    return {"seconds": first - second}
