"""torchqc's jobs, each from the geometry to the last derivative."""

from collections.abc import Callable

from ase import Atoms

import torchqc
from bench import geometries
from bench.flops import doubles_flops
from bench.measure import Figures, timed


def _molecule(atoms: Atoms) -> torchqc.Molecule:
    return torchqc.Molecule.from_ase(atoms, "def2-svp")


def _hh_tda(atoms: Atoms) -> None:
    torchqc.HHTDA(_molecule(atoms), "wb97x", nstates=3)().derivatives()


def _hybrid_part(atoms: Atoms) -> None:
    torchqc.TDA(_molecule(atoms), "0.53*HF + 0.47*B88, 0.73*LYP", nstates=2)().gradients([1])


def _double_hybrid(atoms: Atoms) -> None:
    torchqc.DoubleHybrid(_molecule(atoms), "b2plyp", nstates=2)().gradients([1])


def _double_hybrid_coupling(atoms: Atoms) -> None:
    torchqc.DoubleHybrid(_molecule(atoms), "b2plyp", nstates=3)().derivatives(states=[1, 2], pairs=[(1, 2)])


JOBS: dict[str, Callable[[], Figures]] = {
    "hh-TDA": lambda: timed(_hh_tda, geometries.pyridine()),
    "hybrid part": lambda: timed(_hybrid_part, geometries.pyridine()),
    "double hybrid": lambda: timed(_double_hybrid, geometries.pyridine()),
    "naphthalene": lambda: timed(_double_hybrid_coupling, geometries.naphthalene()),
    "flops": doubles_flops,
}
