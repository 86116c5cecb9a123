"""Jobs that are slow for their size: every method on a folder of xyz files, each shaken by 0.04 Å.

A job is three states and the gradient of S1 in 6-31G*, on grid level 1 with fitted integrals. Its time is
compared with the power of the number of functions that fits the method's times.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.io import read

import torchqc
from bench import geometries

_METHODS = ("TDA", "TDDFT", "HHTDA", "PPTDA", "MRSF", "CASCI", "DoubleHybrid")


class Job(NamedTuple):
    molecule: str
    functions: int
    seconds: float
    iterations: int
    error: str


class _ScfCounter(logging.Handler):
    iterations = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.iterations += record.getMessage().startswith("SCF: iteration")


def _run(method: str, name: str, atoms: Atoms) -> Job:
    mol = torchqc.Molecule.from_ase(atoms, "6-31g*")
    counter = _ScfCounter()
    logger = logging.getLogger("torchqc.scf")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(counter)
    error = ""
    start = time.process_time()
    try:
        getattr(torchqc, method)(mol, grid_level=1, conv_tol=1e-5, eri=torchqc.DensityFit())().gradients([1])
    except torchqc.TorchQCError as raised:
        error = str(raised)
    logger.removeHandler(counter)
    return Job(name, mol.nao, time.process_time() - start, counter.iterations, error)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.cliffs", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=_METHODS, default=_METHODS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchqc.TorchQCWarning)
    print("| method | molecule | functions | processor time | beside the trend | SCF iterations | error |")
    print("|---" * 7 + "|")
    for method in options.methods:
        _run(method, "water", geometries.water())  # loads the compiled code
        jobs = []
        for path in sorted(options.folder.glob("*.xyz")):
            atoms = read(path, format="xyz")
            assert isinstance(atoms, Atoms)
            atoms.rattle(0.04, seed=0)
            jobs.append(_run(method, path.stem, atoms))
        sizes, times = np.log([[job.functions, job.seconds] for job in jobs]).T
        excess = np.exp(times - np.polyval(np.polyfit(sizes, times, 1), sizes))
        for rank, index in enumerate(np.argsort(-excess)):
            job = jobs[index]
            if rank < 3 or job.error:
                figures = f"{job.functions} | {job.seconds:.1f} s | {excess[index]:.1f}× | {job.iterations}"
                print(f"| {method} | {job.molecule} | {figures} | {job.error} |", flush=True)


if __name__ == "__main__":
    main()
