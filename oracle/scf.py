"""PySCF's restricted mean field, converged far enough to take finite differences of its orbitals."""

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import dft, gto, scf

from oracle.arrays import Array
from oracle.job import Job

B2PLYP_REFERENCE = "0.53*HF + 0.47*B88, 0.73*LYP"
# Excited-state energies are first order in the orbitals' error, which a difference then divides by the step.
ORBITAL_GRADIENT_TOLERANCE = 1e-11
MAX_ITERATIONS = 200
DIIS_SPACE = 12


def build_molecule(job: Job) -> Any:
    """The PySCF molecule of the job's SCF reference."""
    core_potentials = {}
    for symbol in set(job.symbols):
        name = job.basis.get(symbol) if isinstance(job.basis, dict) else job.basis
        if isinstance(name, str) and gto.mole.bse_predefined_ecp(name, symbol)[1]:
            core_potentials[symbol] = name
    return gto.M(
        atom=list(zip(job.symbols, np.asarray(job.bohr, dtype=float).tolist(), strict=True)),
        unit="bohr",
        basis=job.basis,
        ecp=core_potentials,
        charge=job.reference_charge,
        cart=job.cartesian,
        verbose=0,
    )


def build_mean_field(job: Job) -> Any:
    """An unconverged RHF, or RKS on Stratmann-Scuseria-Frisch weights without atomic size adjustment."""
    mol, xc = build_molecule(job), job.xc.lower()
    if xc == "hf":
        mean_field = scf.RHF(mol)
    else:
        mean_field = dft.RKS(mol, xc=B2PLYP_REFERENCE if xc == "b2plyp" else xc)
        if mean_field.do_nlc():
            raise ValueError(f"{job.xc!r} has non-local correlation, which the oracle lacks")
        mean_field.grids.level = job.grid_level
        mean_field.grids.becke_scheme = dft.gen_grid.stratmann
        mean_field.grids.radii_adjust = None
        mean_field.small_rho_cutoff = 0
    mean_field.direct_scf_tol = 1e-16
    mean_field.chkfile = None
    return mean_field


def converge(mean_field: Any, density: Array | None = None) -> tuple[float, Array, Array]:
    """Return the energy, the orbital energies (N,) and the canonical orbitals (N, N).

    PySCF's own solver finds the solution unless `density` (N, N) is already close to it. That solver stalls
    near an orbital gradient of 1e-9, so a scale-free DIIS on PySCF's Fock matrices does the rest.
    """
    mol = mean_field.mol
    nocc = mol.nelectron // 2
    if density is None:
        mean_field.run(conv_tol=1e-7, max_cycle=MAX_ITERATIONS, conv_check=False)
        density = np.asarray(mean_field.make_rdm1())
    core, overlap = mean_field.get_hcore(), mean_field.get_ovlp()
    values, vectors = np.linalg.eigh(overlap)
    orthonormal = vectors / np.sqrt(values)
    fock = core + mean_field.get_veff(mol, density)
    focks: list[Array] = []
    errors: list[Array] = []
    for _ in range(MAX_ITERATIONS):
        occupied = scipy.linalg.eigh(fock, overlap)[1][:, :nocc]
        density = 2 * occupied @ occupied.T
        potential = mean_field.get_veff(mol, density)
        fock = core + potential
        half = orthonormal.T @ fock @ density @ overlap @ orthonormal
        error = (half - half.T) / 2
        if abs(error).max() < ORBITAL_GRADIENT_TOLERANCE:
            levels, orbitals = scipy.linalg.eigh(fock, overlap)
            return float(mean_field.energy_tot(density, core, potential)), levels, orbitals
        focks, errors = [*focks, fock][-DIIS_SPACE:], [*errors, error.ravel()][-DIIS_SPACE:]
        fock = _extrapolate(np.array(focks), np.array(errors))
    raise RuntimeError(f"the SCF stopped at an orbital gradient of {abs(errors[-1]).max():.1e}")


def _extrapolate(focks: Array, errors: Array) -> Array:
    """Pulay's mixture, by least squares on the errors: their Gram matrix would square the conditioning."""
    weights = np.linalg.lstsq((errors[:-1] - errors[-1]).T, -errors[-1], rcond=1e-12)[0]
    return np.asarray(focks[-1] + np.tensordot(weights, focks[:-1] - focks[-1], 1))
