"""PySCF's jobs. This process never imports torch, so PySCF has the cores to itself."""

from collections.abc import Callable
from typing import Any

from ase import Atoms
from pyscf import dft, gto

from bench import geometries
from bench.measure import Figures, timed


def _solve(atoms: Atoms, charge: int) -> Any:
    sites = list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True))
    mol = gto.M(atom=sites, basis="def2-svp", charge=charge, max_memory=16000, verbose=0)
    method = dft.RKS(mol, xc="wb97x").set(conv_tol=1e-10)
    method.grids.level = 4
    if not method.run().converged:
        raise RuntimeError("PySCF's SCF did not converge")
    return method


def dianion_gradient() -> Figures:
    def job(atoms: Atoms) -> None:
        _solve(atoms, -2).nuc_grad_method().set(grid_response=True).kernel()

    return timed(job, geometries.pyridine())


JOBS: dict[str, Callable[[], Figures]] = {"dianion gradient": dianion_gradient}
