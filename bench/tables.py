"""The rows of the tables in the docs. A row's first cell is its name there."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np

from bench.gpu.estimate import CARDS, estimated_seconds
from bench.measure import Figures, ours, peer, released
from torchqc.units import EV_PER_HARTREE

Rows = Iterator[tuple[str, ...]]

_POLYENES = (2, 6, 12, 24)
_SHAKEN = [
    "C4H4O",
    "C4H4NH",
    "C5H5N",
    "butadiene",
    "CH3COCH3",
    "CH3CHO",
    "CH3CONH2",
    "acrolein",
    "fulvene",
    "C4H4S",
]
_PEER_COMMIT = "73258fd"
NOT_IN_MANUAL = f"beside {_PEER_COMMIT}: "  # how the name of a row begins that only `results.json` has
_CHROMOPHORES = {"hbdi": "p-HBDI", "coumarin": "a coumarin"}


def _race(ours: Figures, other: Figures) -> list[str]:
    """The cells of both times and of their ratio."""
    times = (f"{figures['seconds']:.3g} s" for figures in (ours, other))
    return [*times, f"{other['seconds'] / ours['seconds']:.1f}×"]


def main_job(fitted: bool) -> Rows:
    for name in "pyridine", "butadiene":
        cells = _race(ours("jobs.hh_tda", fitted, name), peer("ground_gradient", fitted, name))
        yield f"hh-TDA on {name}, {'fitted' if fitted else 'exact'} integrals", *cells


def tda() -> Rows:
    yield (
        "TDA on pyridine, exact integrals",
        *_race(ours("jobs.tda_gradient", "wb97x", 4), peer("tda_gradient")),
    )


def coulomb_exchange() -> Rows:
    for name, fitted in ("J+K, Cholesky", False), ("J+K, `DensityFit`", True):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "orbitals.npz"))
            found = ours("jobs.coulomb_exchange", fitted, path)
            other = peer("coulomb_exchange", fitted, path)
        if other["difference"] > 1e-4:
            raise RuntimeError(f"{name} differs from PySCF's by {other['difference']:.1e}")
        yield name, *_race(found, other)


def step() -> Rows:
    for name, formula in ("ethylene", "C2H4"), ("pyridine", "C5H5N"), ("acetaldehyde", "CH3CHO"):
        yield f"a step of {name}", f"{ours('small_molecules.step', formula)['seconds']:.2g} s"


def first_run() -> Rows:
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        yield "compiling on the first run", f"{ours('small_molecules.compiling')['seconds']:.0f} s"


def chromophores() -> Rows:
    job = "chromophores.step"
    for name, title in _CHROMOPHORES.items():
        earlier = {method: released(_PEER_COMMIT, job, name, method, "double") for method in ("TDA", "MRSF")}
        for method, precision in ("TDA", "double"), ("TDA", "mixed"), ("CASCI", "mixed"):
            found = ours(job, name, method, precision)
            other = earlier["TDA" if method == "TDA" else "MRSF"]
            difference = abs(np.subtract(found["energies"], other["energies"])).max()
            if method == "TDA" and difference > (1e-6 if precision == "double" else 5e-5):
                raise RuntimeError(f"{title}'s energies are {difference:.0e} from those of {_PEER_COMMIT}")
            row = f"{title}, {method}, {precision}"
            yield row, found["window"], f"{found['seconds']:.1f} s"
            yield NOT_IN_MANUAL + row, *_race(found, other)


def large_trajectory() -> Rows:
    found = ours("chromophores.trajectory", "nile-red", 20)
    if found["doubts"]:
        raise RuntimeError(f"the trajectory is doubtful: {found['doubts']}")
    figures = (
        f"{found['seconds']:.0f} s",
        f"{found['gigabytes']:.1f} GB",
        f"{EV_PER_HARTREE * found['drift']:.3f} eV",
    )
    yield "Nile red, 20 fs", str(found["atoms"]), str(found["functions"]), *figures


def mrsf_strengths() -> Rows:
    for name in "ethylene", "butadiene", "acrolein":
        both = ours("mrsf.own", name, True), ours("mrsf.openqp", name)
        yield f"the strength of {name}", *(f"{max(found['strengths']):.4f}" for found in both)


def _beside_openqp(name: str) -> tuple[Figures, Figures]:
    found = ours("mrsf.own", name)
    other = ours("mrsf.openqp", name)
    excess = np.subtract(found["energies"], other["energies"])
    print(f"{name}: the triplet, S0 and S1 less OpenQP's, in hartree: {excess}", file=sys.stderr)
    print(f"{name}: {_race(found, other)}", file=sys.stderr)
    # OpenQP does not search for the lowest triplet, and another triplet has other states.
    is_other_triplet = excess[0] < -1e-3 or (found["has_rival"] and excess[0] < 1e-3)
    if not is_other_triplet and abs(excess).max() > 1e-3:
        raise RuntimeError(f"the triplet, S0 and S1 of {name} are {excess} hartree above OpenQP's")
    return found, other


def mrsf() -> Rows:
    for name in "pyridine", "butadiene":
        yield f"MRSF on {name}", *_race(*_beside_openqp(name))
    races = [_beside_openqp(f"shaken {name}") for name in _SHAKEN]
    races.sort(key=lambda race: race[1]["seconds"] / race[0]["seconds"])
    yield "the worst of ten shaken molecules", *_race(*races[0])
    yield "the best of ten shaken molecules", *_race(*races[-1])


def warm() -> Rows:
    for molecule in "pyridine", "butadiene":
        found = ours("jobs.dynamics", 7, molecule)
        for name, part in ("first warm step", slice(1)), ("later warm steps", slice(1, None)):
            own, cold = np.mean(found["warm"][part]), np.mean(found["cold"][part])
            figure = f"{100 * own / cold:.0f} % of a cold one ({own:.1f} s against {cold:.1f} s)"
            yield f"{name}, {molecule}", figure


def double_hybrid() -> Rows:
    own = ours("jobs.double_hybrid_gradient")["seconds"]
    other = ours("jobs.tda_gradient", "0.53*HF + 0.47*B88, 0.73*LYP", 2)["seconds"]
    figure = f"{own / other:.2f}× the time ({own:.1f} s against {other:.1f} s)"
    yield "B2PLYP, one excited state", figure
    for name, options in (
        ("one excited state, with a set for the doubles", {"doubles_auxbasis": "auto"}),
        ("three excited states", {"nstates": 4}),
        ("three excited states, multi-state", {"nstates": 4, "multistate": True}),
    ):
        time = ours("jobs.double_hybrid_gradient", options)["seconds"]
        yield f"B2PLYP, {name}", f"{time / other:.2f}× the time ({time:.1f} s)"


def solvent() -> Rows:
    for name in "pyridine", "acetaldehyde":
        jobs = [("jobs.tda_gradient", "wb97x", 4, name, x) for x in (None, "water")]
        gas, own = np.median([[ours(*job)["seconds"] for job in jobs] for _ in range(5)], axis=0)
        figure = f"{100 * (own / gas - 1):.0f} % more time ({own:.1f} s against {gas:.1f} s)"
        yield f"TDA on {name} in water", figure


def flops() -> Rows:
    found = ours("flops.doubles_flops")
    for name, laplace, exact in zip(("forward", "backward"), found["laplace"], found["exact"], strict=True):
        sizes = f"N = {found['sizes'][0]} to {found['sizes'][-1]}"
        figure = f"N^{laplace:.2f} for {sizes} (exact denominators: N^{exact:.2f})"
        yield f"operations of the Laplace doubles, {name}", figure


def laplace() -> Rows:
    for states, ratios in ours("doubles.crossover").items():
        cells = (f"{gain:.2f}" for gain in ratios.values())
        even = np.interp(1, list(ratios.values()), list(map(float, ratios)), right=np.nan)
        yield f"{states} in one pass", *cells, f"{even:.0f}"


def _size(found: Figures) -> tuple[str, ...]:
    memory = f"{found['gigabytes']:.2f} GB", f"{found['before']:.2f} + {found['planned']:.2f} GB"
    time = float(f"{found['seconds']:.3g}")
    return str(found["functions"]), f"{time:g} s", *memory


def memory() -> Rows:
    found = ours("jobs.two_states", "HHTDA", 0, "adenine_thymine")
    yield "adenine–thymine, hh-TDA", *_size(found)
    found = ours("jobs.ferrocene")
    times = f"{found['factor']:.3g} s for the factor, {found['seconds']:.2g} s for J+K"
    figure = f"{found['functions']} functions: {times}, and a peak of {found['gigabytes']:.2f} GB"
    yield "ferrocene, J+K", figure


def doubles_memory(name: str, geometry: str, multistate: bool) -> Rows:
    found = ours("jobs.doubles_within_plan", geometry, multistate)
    if found["gigabytes"] > found["before"] + found["planned"]:
        raise RuntimeError(f"{name} took more memory than was planned: {found}")
    yield name, *_size(found)


def growth() -> Rows:
    before, after = (1e3 * peak for peak in ours("jobs.many_calls")["peaks"])
    figure = f"the peak goes from {before:.1f} to {after:.1f} MB"
    yield "a thousand calls", figure


def scaling() -> Rows:
    series = []
    for carbons in _POLYENES:
        series.append(found := ours("jobs.two_states", "HHTDA", 0, "polyene", carbons))
        yield f"C{carbons}H{carbons + 2}, hh-TDA", *_size(found)
    sizes, times = np.log([[found["functions"], found["seconds"]] for found in series]).T
    last = (times[-1] - times[-2]) / (sizes[-1] - sizes[-2])
    figure = f"N^{np.polyfit(sizes, times, 1)[0]:.2f}; N^{last:.2f} between the last two"
    yield "growth of the time", "", figure, "", ""


def hot_loops() -> Rows:
    for name, (own, product) in ours("hot_loops.rates").items():
        yield name, f"{own:.1f}", f"{product:.1f}", f"{100 * own / product:.0f} %"


def errors() -> Rows:
    for method in "HHTDA", "PPTDA", "TDA", "CASCI", "DoubleHybrid":
        for source, found in ours("jobs.integral_errors", method).items():
            yield f"`{method}`, {source}", *(f"{error:.0e}".replace("e-0", "e-") for error in found)


def precision() -> Rows:
    for method in "HHTDA", "PPTDA", "TDA", "CASCI", "MRSF", "DoubleHybrid":
        errors = ours("precision.errors", method)["errors"]
        yield f"`{method}` in mixed precision", *(f"{error:.0e}".replace("e-0", "e-") for error in errors)
    for name in "double", "mixed":
        found = ours("precision.drift", name)
        yield f"100 fs in {name} precision", *(f"{found[kind]:.4f} eV" for kind in ("final", "largest"))


def solvent_shifts() -> Rows:
    for name in "formaldehyde", "acetone":
        for method, (gas, water) in ours("accuracy.comparisons.solvent_shifts", name).items():
            yield f"nπ* of {name}, {method}", f"{gas:.2f}", f"{water - gas:+.2f}"


def spin_orbit() -> Rows:
    found = [ours("accuracy.comparisons.spin_orbit", name) for name in ("formaldehyde", "thioformaldehyde")]
    for method in found[0]:
        yield f"from {method}", *(f"{norm:.0f}" for own in found for norm in own[method])


def pair_kernels() -> Rows:
    for kernel in "functional", "coulomb":
        gaps = ours("accuracy.comparisons.pair_kernel", kernel)["gaps"]
        yield f'with `kernel="{kernel}"`', *(f"{gap:.2f}" for gap in gaps)


def intersection() -> Rows:
    for method in "CASCI", "MRSF", "hh-TDA, fractional":
        height = ours("accuracy.comparisons.ethylene_intersection", method)["height"]
        yield f"ethylene, {method}", f"{height:.2f} eV"


def frequencies() -> Rows:
    for name in "ethylene", "formaldehyde", "acetone", "formamide":
        found = ours("accuracy.comparisons.frequencies", name)
        difference, plain = max(
            zip(found["differences"], found["plain"], strict=True), key=lambda x: abs(x[0])
        )
        yield f"S0 of {name}", found["window"], f"{difference:+.0f}", f"{plain:.0f}"


def hydroxyls() -> Rows:
    for method in "CASCI", "MRSF":
        energies = ours("accuracy.comparisons.hydroxyls", method)["energies"]
        yield f"OH + OH, {method}", *(f"{energy:.2f}" for energy in energies)


def emission() -> Rows:
    for method in "TDA", "TDDFT", "CASCI", "MRSF":
        cells = []
        for geometry in "formaldehyde", "thioformaldehyde":
            found = ours("accuracy.comparisons.emission", method, geometry)
            cells += [f"{found['gap']:.2f} eV", f"{found['bond']:.3f} Å"]
        yield f"emission with {method}", *cells


def dioxide_cone() -> Rows:
    found = ours("accuracy.comparisons.dioxide_cone")
    shape = f"{found['length']:.3f} Å, {found['angle']:.1f}°"
    overlaps = ", ".join(f"{overlap:+.3f}" for overlap in found["overlaps"])
    yield "D0 and D1 of NO2", found["window"], shape, f"{found['height']:.2f} eV", overlaps


def casci_step() -> Rows:
    for name in "ethylene", "acrolein", "fulvene":
        found = ours("jobs.steps_beside_mrsf", name)
        times = f"{found['CASCI']:.2f} s", f"{found['MRSF']:.2f} s"
        yield f"{name} on S1", found["window"], *times, f"{found['MRSF'] / found['CASCI']:.1f}×"


def gpu() -> Rows:
    """Registers, spills and shared memory are the largest among a kernel's variants."""
    for name, job in (
        ("pyridine, hh-TDA, dry run", ("HHTDA", 0, "pyridine")),
        ("pyridine, B2PLYP, dry run", ("DoubleHybrid", 1, "pyridine")),
        ("adenine–thymine, hh-TDA, dry run", ("HHTDA", 0, "adenine_thymine")),
    ):
        found = ours("gpu.tables.two_states", *job)
        yield name, str(found["functions"]), f"{found['planned']:.2f} GB", f"{found['peak']:.2f} GB"
    for kernel, resources in ours("gpu.compiled.resources").items():
        yield f"`{kernel}`", *map(str, resources), str(found["launches"][kernel])
    for name, plans in ours("gpu.tables.ferrocene_plans").items():
        yield f"ferrocene, `{name}`", *(f"{plan:.2f} GB" for plan in plans)
    for carbons in _POLYENES[1:3]:
        found = ours("gpu.tables.fock_derivative", carbons)
        counts = found["atoms"], found["launches"], round(found["launches"] / found["atoms"])
        yield f"H of C{carbons}H{carbons + 2}", *map(str, counts)


def gpu_counts() -> Rows:
    for job, function in ("pyridine's job", "main_job"), ("pyridine's step", "warm_step"):
        for precision in "double", "mixed":
            totals = ours("gpu.tables.pyridine_counts", function, precision)
            counts = (f"{totals[name]:,}" for name in ("operations", "launches", "waits"))
            gigaflops = (f"{totals[name] / 1e9:.0f}" for name in ("float64", "float32"))
            estimates = (f"{estimated_seconds(totals, card):.1f} s" for card in CARDS.values())
            yield f"{job}, {precision}", *counts, *gigaflops, *estimates


def whole(module: str) -> Rows:
    """Those of a benchmark that makes its own rows."""
    yield from map(tuple, ours(f"{module}.rows")["rows"])
