"""MRSF-BHandHLYP in Cartesian 6-31G*: three states and the gradient of S1, from a cold start."""

import os
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

from ase import Atoms
from ase.build import molecule

import torchqc
from bench import geometries
from bench.measure import Figures, seconds, timed
from torchqc.scf.settings import nuclear_repulsion

_SETTINGS: dict[str, dict[str, object]] = {
    "input": {"runtype": "grad", "basis": "6-31g*", "functional": "bhhlyp", "method": "tdhf"},
    "guess": {"type": "huckel"},
    "scf": {"type": "rohf", "multiplicity": 3, "maxit": 100},
    "tdhf": {"type": "mrsf", "nstate": 3},
    "properties": {"grad": 2},
}


def _atoms(name: str) -> Atoms:
    """One of `geometries` or of ASE's molecules. After the word "shaken", its atoms are moved by 0.04 Å."""
    plain = name.removeprefix("shaken ")
    atoms: Atoms = getattr(geometries, plain)() if hasattr(geometries, plain) else molecule(plain)
    if plain != name:
        atoms.rattle(0.04, seed=1)
    return atoms


def own(geometry: str, strengths: bool = False) -> Figures:
    found: Figures = {}

    def job(atoms: Atoms) -> None:
        mol = torchqc.Molecule.from_ase(atoms, "6-31g*", cartesian=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torchqc.TorchQCWarning)
            states = torchqc.MRSF(mol, grid_level=3)()
        found["has_rival"] = any("second triplet" in str(warning.message) for warning in caught)
        states.gradients([1])
        repulsion = float(nuclear_repulsion(mol, mol.positions))
        # The energies are those of the triplet, of S0 and of S1.
        found["energies"] = [states._reference_energy() + repulsion, *states.energies[:2].tolist()]
        if strengths:
            found["strengths"] = states.oscillator_strengths()[1:].tolist()

    return timed(job, _atoms(geometry)) | found


def openqp(geometry: str) -> Figures:
    """OpenQP 1.2.1 on its own SG-2 grid, less the time of H2, which is its start-up."""
    if (program := shutil.which("openqp")) is None:
        raise SystemExit(
            "this needs the command openqp: pip install openqp==1.2.1, in an environment of its own"
        )

    def run(atoms: Atoms) -> Figures:
        system = "".join(f"\n {atom.number} {atom.x} {atom.y} {atom.z}" for atom in atoms)
        sections = _SETTINGS | {"input": {"system": system, **_SETTINGS["input"]}}
        lines = [
            line
            for section, keys in sections.items()
            for line in (f"[{section}]", *(f"{key}={value}" for key, value in keys.items()))
        ]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.inp").write_text("\n".join(lines) + "\n")
            command, cores = [program, "job.inp", "--nompi"], {"OMP_NUM_THREADS": str(os.cpu_count())}
            time = seconds(
                lambda: subprocess.run(
                    command, cwd=folder, env=os.environ | cores, capture_output=True, check=True
                )
            )
            log = Path(folder, "job.log").read_text()
        energies = re.findall(r"PyOQP (?:triplet ROHF reference \(internal\)|S[01])\s+(-\d+\.\d+)", log)[:3]
        strengths = re.findall(r"^ +S0 -> S\d .* (\S+)$", log, re.MULTILINE)[:2]
        return {"seconds": time, "energies": [*map(float, energies)], "strengths": [*map(float, strengths)]}

    start_up, found = run(molecule("H2"))["seconds"], run(_atoms(geometry))
    return found | {"seconds": found["seconds"] - start_up}
