"""Surface hopping between singlets and triplets, on a model with a known answer and on SO2.

"landau-zener" sends trajectories through one crossing. "ensemble" runs SO2 from its first absorption band,
and can be killed and resumed. "sharc" runs one start of SO2 here and in SHARC, whose sharc.x must be on the
PATH. SO2 has CASCI/def2-SVP with four singlets and three triplets.
"""

import argparse
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchqc
from bench import geometries
from bench.results import add_record_flag, show_table
from torchqc._util.arrays import Array
from torchqc.units import EV_PER_HARTREE, FEMTOSECONDS_PER_ATOMIC_UNIT

_SINGLETS = 4
_TRIPLETS = 3
_WINDOW = 6, 4  # the default one, which SHARC's calls must be told
_QUICK: dict[str, Any] = {"grid_level": 1, "conv_tol": 1e-5, "eri": torchqc.DensityFit()}
_SPREADS = {"on M = 0": [0, 1, 0], "on M = ±1": [1j, 0, -1j], "unevenly on all three": [1, 2j, -0.5 + 1j]}
_SHARC_INPUT = f"""geomfile "geom"
veloc external
nstates {_SINGLETS} 0 {_TRIPLETS}
charge 0 0 0
state 2 mch
coeff auto
rngseed 1
ezero -548.0
tmax {{duration_fs}}
stepsize 0.5
surf diagonal
coupling overlap
spinorbit
gradcorrect
ekincorrect parallel_nac
decoherence_scheme none
"""


def _fading(elements: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
    """The formula is for a start at infinity, so the coupling fades out before the ends of the path."""
    return (-((positions[0, 0] / 12) ** 4)).exp() * elements


def landau_zener(trajectories: int, record: bool) -> None:
    """Show the share that crosses to the triplet, which should be 1 − exp(−2π V²/(F v))."""
    slope = 0.01  # F, the difference of the two slopes, in hartree/bohr
    speed = 0.02
    coupling = 0.004  # V
    duration_fs = 50
    # So heavy an atom keeps its speed, as the formula assumes.
    mol = torchqc.Molecule(["He"], [[0, 0, 0]], basis="sto-3g", masses=[2000.0])
    start = [[-speed * duration_fs / FEMTOSECONDS_PER_ATOMIC_UNIT / 2, 0, 0]], [[speed, 0, 0]]
    expected = 1 - np.exp(-2 * np.pi * coupling**2 / (slope * speed))
    rows = []
    for name, spread in _SPREADS.items():
        elements = torch.tensor([[spread]], dtype=torch.complex128)
        elements *= coupling / elements.norm()
        potential = torchqc.Potential(
            lambda positions: slope / 2 * positions[:1, :1],
            mol,
            triplets=lambda positions: -slope / 2 * positions[:1, :1],
            spin_orbit=partial(_fading, elements),
        )
        options: dict[str, Any] = {"duration_fs": duration_fs, "step_fs": 1, "trajectories": trajectories}
        with tempfile.TemporaryDirectory() as folder:
            ensemble = torchqc.dynamics(potential, folder, state="S0", triplets=1, initial=start, **options)
        counted = ensemble.yields().shares["T1"]
        error = np.sqrt(counted * (1 - counted) / trajectories)
        coherent = ensemble.coherent_populations[:, -1, 1].mean()
        rows.append([name, f"{expected:.3f}", f"{coherent:.3f}", f"{counted:.3f} ± {error:.3f}"])
    show_table(["coupling", "formula", "amplitudes", "trajectories"], rows, record)


def _dioxide(folder: Path) -> torchqc.CASCI:
    """The model at its minimum, whose search the `folder` keeps."""
    rough = torchqc.Molecule.from_ase(geometries.sulfur_dioxide(), "def2-svp")
    options = {"nstates": _SINGLETS, "active": _WINDOW, **_QUICK}
    minimum = torchqc.optimize(
        torchqc.CASCI(rough, **options), keep_symmetry=True, checkpoint=folder / "minimum"
    )
    return torchqc.CASCI(torchqc.Molecule(rough.symbols, minimum.positions, basis="def2-svp"), **options)


def ensemble(folder: Path, workers: int | None, plot: Path | None) -> None:
    model = _dioxide(folder)
    samples = torchqc.spectrum(model, folder / "samples", samples=60, workers=workers)
    options: dict[str, Any] = {
        "duration_fs": 200,
        "step_fs": 1,
        "decoherence": "energy",
        "workers": workers,
    }
    start: dict[str, Any] = {"initial": samples, "window_ev": (3.5, 5.5), "trajectories": 20}
    result = torchqc.dynamics(model, folder / "ensemble", triplets=_TRIPLETS, **start, **options)
    print(result, result.yields(), result.health, sep="\n\n")
    print(f"largest drift {EV_PER_HARTREE * result.health.drift.max():.3f} eV")
    if plot is not None:
        torchqc.plot.populations(result).savefig(plot, dpi=110)


def beside_sharc(folder: Path, duration_fs: float) -> None:
    """Print the largest difference of the spin-free populations from S1, until either program has hopped."""
    model = _dioxide(folder)
    mol = model.mol
    positions = mol.positions.numpy() + np.array([[0, 0.02, -0.01], [0, 0.03, 0.02], [0, 0.02, 0]])
    velocities = 1e-4 * np.array([[0, 1, -1], [0, 0, 1.5], [0, -2, 0.5]])
    run = folder / "sharc"
    if not (run / "output.dat").exists():
        _run_sharc(run, mol, positions, velocities, duration_fs)
    theirs, their_states = _read_sharc(run / "output.dat")
    start: dict[str, Any] = {"initial": (positions, velocities), "state": "S1", "triplets": _TRIPLETS}
    ours = torchqc.dynamics(model, folder / "ours", duration_fs=duration_fs, step_fs=0.5, workers=0, **start)
    assert ours._events is not None
    hops = [np.diff(their_states, prepend=their_states[0]) != 0, np.isfinite(ours._events[0, :, 0])]
    count = min(int(hopped.argmax()) if hopped.any() else len(hopped) for hopped in hops)
    populations = ours.coherent_populations[0].numpy()
    differences = abs(populations - theirs).max(1)
    print(f"the first hop of either is after {ours.times_fs[count - 1]:g} fs")
    print(f"until then the populations differ by at most {differences[:count].max():.5f}")
    np.set_printoptions(suppress=True)
    for frame in range(0, len(differences), 10):
        print(f"{ours.times_fs[frame]:5g} fs", populations[frame].round(4), theirs[frame].round(4))


def _run_sharc(
    run: Path, mol: torchqc.Molecule, positions: Array, velocities: Array, duration_fs: float
) -> None:
    (run / "QM").mkdir(parents=True, exist_ok=True)
    numbers = geometries.sulfur_dioxide().numbers
    atoms = zip(mol.symbols, numbers, positions, mol.masses.tolist(), strict=True)
    lines = (
        f"{symbol} {number}.0 {' '.join(map(str, place))} {mass}\n" for symbol, number, place, mass in atoms
    )
    (run / "geom").write_text("".join(lines))
    np.savetxt(run / "veloc", velocities)
    (run / "input").write_text(_SHARC_INPUT.format(duration_fs=duration_fs))
    flags = "--method casci --active {} {} --grid-level 1 --conv-tol 1e-5 --eri densityfit".format(*_WINDOW)
    command = f"{shlex.quote(sys.executable)} -m torchqc sharc QM.in {flags} --etf overlap 2>> QM.err"
    (run / "QM/runQM.sh").write_text(f"cd QM\n{command}\n")
    subprocess.run(["sharc.x", "input"], cwd=run, check=True)


def _read_sharc(path: Path) -> tuple[Array, Array]:
    """The spin-free populations (T, S + T), and the active eigenstates (T,), from SHARC's output.dat."""
    lines = path.read_text().splitlines()
    size = _SINGLETS + 3 * _TRIPLETS

    def blocks(title: str, length: int) -> Array:
        starts = [number + 1 for number, line in enumerate(lines) if line.startswith(title)]
        return np.array([[line.split() for line in lines[start : start + length]] for start in starts], float)

    vectors = blocks("! 2 U", size).view(complex)
    amplitudes = blocks("! 5 Coefficients", size).view(complex)
    weights = abs(vectors @ amplitudes)[..., 0] ** 2
    triplets = weights[:, _SINGLETS:].reshape(-1, 3, _TRIPLETS).sum(1)
    return np.hstack([weights[:, :_SINGLETS], triplets]), blocks("! 8 states", 1)[:, 0, 0]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.intersystem", description=__doc__)
    parser.add_argument("case", choices=("landau-zener", "ensemble", "sharc"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path("so2"), help="it keeps what is finished")
    parser.add_argument("--trajectories", type=int, default=2500, help="for each Landau-Zener row")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--plot", type=Path)
    add_record_flag(parser)
    options = parser.parse_args()
    if options.case == "landau-zener":
        landau_zener(options.trajectories, options.record)
        return
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.case == "ensemble":
        ensemble(options.folder, options.workers, options.plot)
    else:
        beside_sharc(options.folder, 40)


if __name__ == "__main__":
    main()
