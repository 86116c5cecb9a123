"""Ensembles beside published ones and beside an experiment. The manual's page names the sources."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from pyscf import gto, mcscf, scf

import torchqc
from bench import study
from bench.accuracy import trajectories
from bench.measure import Figures
from torchqc.units import EV_PER_HARTREE
from torchqc.workflows.dynamics.yields import Yields, wilson_interval

_TIMES_FS = 10, 20, 40, 60
_FIRST_SWING_FS = 0, 3, 6, 9, 12, 15
_FAMILIES = "three carbons", "two carbons", "an open ring", "unchanged"


class Published(NamedTuple):
    """The `shares` of so many `trajectories` that are on a `state` at each of the four times."""

    state: int
    shares: tuple[float, float, float, float]
    trajectories: int

    def limits(self) -> tuple[torch.Tensor, torch.Tensor]:
        return wilson_interval(torch.tensor(self.shares), self.trajectories, 0.95)


_POPULATIONS = {
    "fulvene": [Published(1, (0.29, 0.27, 0.10, 0.035), 200)],
    "CH2NH2⁺": [Published(2, (0.32, 0.19, 0.05, 0.02), 63), Published(0, (0.00, 0.33, 0.57, 0.67), 63)],
}
_LIFETIMES_FS = {"ethylene": 62, "cyclobutanone": 230}


def _with_limits(share: float, lower: float, upper: float) -> str:
    return f"{share:.2f} ({lower:.2f} to {upper:.2f})"


def _summary(name: str, ensemble: torchqc.Ensemble) -> list[str]:
    doubtful = len(ensemble.health.doubts)
    lifetimes = (study.in_fs(counted.lifetime()) for counted in (ensemble, ensemble.until_faults()))
    share = f"{doubtful} ({100 * doubtful / len(ensemble.active):.0f} %)"
    return [f"{name}'s ensemble", trajectories.extent(ensemble), share, *lifetimes]


def _populations(name: str, ensemble: torchqc.Ensemble) -> Iterator[list[str]]:
    found = [ensemble.yields(time_fs=time) for time in _TIMES_FS]
    for published in _POPULATIONS[name]:
        label = ensemble.labels[published.state]
        cells = (_with_limits(then.shares[label], *then.limits[label]) for then in found)
        yield [f"{name} on {label}, torchqc", *cells]
        limits = (limit.tolist() for limit in published.limits())
        yield [f"{name} on {label}, published", *map(_with_limits, published.shares, *limits)]


def _casscf_gap(symbols: list[str], positions: torch.Tensor) -> float:
    """S1 − S0 in hartree by PySCF's CASSCF, for six π orbitals that stand on the xy plane."""
    mol = gto.M(
        atom=list(zip(symbols, positions.tolist(), strict=True)), unit="bohr", basis="6-31g*", verbose=0
    )
    field = scf.RHF(mol).density_fit().run()
    populations = field.mo_coeff * (mol.intor("int1e_ovlp") @ field.mo_coeff)
    is_pi = populations[mol.search_ao_label("pz")].sum(0) > 0.6
    casscf = mcscf.CASSCF(field, 6, 6).fix_spin_(ss=0).state_average_([0.5, 0.5])
    casscf.run(casscf.sort_mo(np.flatnonzero(is_pi)[:6], base=0), conv_tol=1e-6)
    if not casscf.converged:
        raise RuntimeError("PySCF's CASSCF did not converge")
    return float(np.diff(casscf.e_states)[0])


def _fulvene_gaps(model: torchqc.Model, ensemble: torchqc.Ensemble) -> Iterator[list[str]]:
    """The gap by both methods along the mean of our trajectories, which tells the surfaces from the hops."""
    frames = ensemble.positions.mean(0)[torch.isin(ensemble.times_fs, torch.tensor(_FIRST_SWING_FS))]
    gaps = {
        "CASCI": torchqc.scan(model, frames=frames).energies.diff()[:, 0].tolist(),
        "CASSCF": [_casscf_gap(ensemble.symbols, positions) for positions in frames],
    }
    for method, values in gaps.items():
        yield [f"fulvene's gap with {method}", *(f"{EV_PER_HARTREE * gap:.2f}" for gap in values)]


def _family(channel_name: str) -> str:
    """The class of cyclobutanone's products that the experiment would put a channel in."""
    formulas = channel_name.partition(" as ")[0].split(" + ")
    carbons = max(int(count or 1) for formula in formulas for count in re.findall(r"C(\d*)", formula))
    if carbons == 4 and len(formulas) > 1:
        raise RuntimeError(f"the experiment has no class for {channel_name}, so the table needs a column")
    if carbons == 4:
        return "unchanged" if channel_name == "C4H6O" else "an open ring"
    return "three carbons" if carbons == 3 else "two carbons"


def _products(ensemble: torchqc.Ensemble) -> list[str]:
    products = ensemble.products()
    counts = dict.fromkeys(_FAMILIES, 0)
    for name, channel in products.channels.items():
        counts[_family(name)] += len(channel.trajectories)
    found = Yields.counted(counts, products.trajectories, products.time_fs, 0.95, products.not_counted)
    cells = (_with_limits(found.shares[name], *found.limits[name]) for name in _FAMILIES)
    return ["cyclobutanone, torchqc", study.in_fs(ensemble.lifetime(2)), *cells]


def _draw(name: str, ensemble: torchqc.Ensemble, axes: Any) -> None:
    torchqc.plot.populations(ensemble, axes)
    for published in _POPULATIONS.get(name, []):
        reach = (torch.stack(published.limits()) - torch.tensor(published.shares)).abs()
        style = {"fmt": "o", "capsize": 3, "color": f"C{published.state}", "markeredgecolor": "black"}
        axes.errorbar(_TIMES_FS, published.shares, reach, label=f"S{published.state}, published", **style)
    if lifetime := _LIFETIMES_FS.get(name):
        axes.axvline(lifetime, 0, 0.8, color="black", linestyle=":", label=f"published: {lifetime} fs")
    axes.set_title(f"{name}, {len(ensemble.active)} trajectories")
    axes.legend(fontsize="x-small", ncols=3, loc="upper center")


def rows() -> Figures:
    """It also draws the page's picture."""
    ensembles = {"CH2NH2⁺": study.run_page()["ensemble"]}
    runs = {name: trajectories.run(name) for name in ("ethylene", "fulvene", "cyclobutanone")}
    ensembles |= {name: ensemble for name, (_, ensemble) in runs.items()}
    figure = torchqc.plot.new_figure(10, 7.4)
    table = []
    for axes, (name, ensemble) in zip(figure.subplots(2, 2).flat, ensembles.items(), strict=True):
        _draw(name, ensemble, axes)
        table.append(_summary(name, ensemble))
        if name in _POPULATIONS:
            table += _populations(name, ensemble)
    figure.savefig(study.FIGURES / "known-answers.png", dpi=100)
    table += _fulvene_gaps(*runs["fulvene"])
    return {"rows": [*table, _products(ensembles["cyclobutanone"])]}
