"""An absorption spectrum of Wigner samples, and its cross-section."""

from dataclasses import dataclass
from math import pi

import torch
from torch import Tensor

from torchqc._util.state_names import state_labels
from torchqc._util.table import Table, Tabular
from torchqc.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE, SPEED_OF_LIGHT
from torchqc.workflows.spectra.samples import WIDTH_EV, Samples, broadened, rows_around_peak


@dataclass(frozen=True, repr=False)
class CrossSection(Tabular):
    """An absorption cross-section: its `values` in Å² at the photon `energies_ev`.

    `errors` are the standard errors from the finite number of samples. Above `complete_below_ev`, states that
    were not computed may absorb too. `by_state` has each excited state's part of the values, by its name.
    """

    energies_ev: Tensor
    values: Tensor
    errors: Tensor
    complete_below_ev: float
    by_state: dict[str, Tensor] | None = None  # a pickle of an earlier release lacks it

    def _table(self) -> Table:
        peak = int(self.values.argmax())
        rows = rows_around_peak(self, ".5f")
        title = (
            f"cross-section, largest at {self.energies_ev[peak]:.2f} eV; "
            f"above {self.complete_below_ev:.2f} eV, further states may absorb"
        )
        if self.energies_ev[peak] > self.complete_below_ev and (lower := self._peak_where_complete()):
            title += f"; below that, the largest peak is at {lower:.2f} eV"
        return Table(title, ["energy (eV)", "angstrom^2", "error"], rows)

    def _peak_where_complete(self) -> float | None:
        """The energy of the largest local maximum under `complete_below_ev`, if there is one."""
        values = self.values[1:-1]
        energies = self.energies_ev[1:-1]
        is_peak = (
            (values > self.values[:-2]) & (values >= self.values[2:]) & (energies < self.complete_below_ev)
        )
        return float(energies[is_peak][values[is_peak].argmax()]) if is_peak.any() else None


@dataclass(frozen=True, repr=False)
class Spectrum(Samples):
    """N samples: `positions` and `velocities` (N, natom, 3), `energies` and `oscillator_strengths` (N, S).

    All are in atomic units. A sample that has not been computed has NaN, and one that failed is in
    `failures`.
    """

    @property
    def labels(self) -> list[str]:
        """The states' names: S0, S1, …, D0, D1, … or T1, T2, …"""
        return state_labels(self.settings["spin"], self.energies.shape[1])

    @property
    def complete_below_ev(self) -> float:
        """The photon energy in eV below which no state is missing in 95 % of the samples.

        It is the 5th percentile of the excitation energy of the highest computed state.
        """
        return float(self._transitions()[0][:, -1].quantile(0.05))

    def cross_section(self, width_ev: float = WIDTH_EV) -> CrossSection:
        """The absorption cross-section σ(E) = 2π²/(c E) ⟨Σ ΔE f g(E − ΔE)⟩, averaged over the samples.

        The sum is over the excited states, with excitation energies ΔE and oscillator strengths f. The line
        shape g is a normalised Gaussian, whose full width at half height is `width_ev`.
        """
        gaps, strengths = self._transitions()
        grid, values, errors = broadened(gaps, gaps * strengths, width_ev)
        # 2π²/c, and the changes from bohr² to Å² and from 1/eV to 1/hartree.
        factor = 2 * pi**2 / SPEED_OF_LIGHT * ANGSTROM_PER_BOHR**2 * EV_PER_HARTREE / grid
        masks = torch.eye(gaps.shape[1]).to(gaps)
        by_state = {
            label: factor * broadened(gaps, gaps * strengths * mask, width_ev).values
            for label, mask in zip(self.labels[1:], masks, strict=True)
        }
        return CrossSection(grid, factor * values, factor * errors, self.complete_below_ev, by_state)

    def _columns(self, width_ev: float) -> dict[str, Tensor]:
        section = self.cross_section(width_ev)
        return {
            "energy_ev": section.energies_ev,
            "cross_section_angstrom2": section.values,
            "error_angstrom2": section.errors,
        }

    def _table(self) -> Table:
        gaps, strengths = self._transitions()
        rows = [
            [label, f"{gap.mean():.3f}", f"{gap.std(correction=0):.3f}", f"{strength.mean():.4f}"]
            for label, gap, strength in zip(self.labels[1:], gaps.T, strengths.T, strict=True)
        ]
        headings = ["state", "mean energy (eV)", "spread (eV)", "mean strength"]
        return Table(f"absorption of {len(gaps)} Wigner samples", headings, rows)
