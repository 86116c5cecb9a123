"""The states along a sequence of geometries: what a scan and a reaction path give."""

import warnings
from dataclasses import dataclass
from os import PathLike

import numpy as np
import torch
from torch import Tensor

from torchqc._util.files import write_text
from torchqc._util.table import Table, Tabular
from torchqc.errors import TorchQCWarning, UnsupportedError
from torchqc.results.vibrations import nuclear_masses
from torchqc.system.molecule import Molecule
from torchqc.units import EV_PER_HARTREE
from torchqc.workflows.folder import as_extxyz, charge_and_spin

_NEAR_EV = 0.5  # a gap under this is worth a search for an intersection


@dataclass(frozen=True, repr=False)
class Scan(Tabular):
    """The states at the K points of a scan.

    `positions` (K, natom, 3), `energies` (K, S) and `couplings` (K, S, S, natom, 3) are in atomic units.
    `values` (K,) are in the unit that `coordinate` names. A point in `failures` has NaN for what it lacks.
    In a relaxed scan, `followed` (K,) is the index of the optimised state at each point, or −1 if it failed.
    """

    coordinate: str
    values: Tensor
    labels: list[str]
    positions: Tensor
    energies: Tensor
    couplings: Tensor | None
    failures: dict[int, str]
    # The rest have defaults, since a pickle of an earlier release lacks them.
    followed: Tensor | None = None
    _molecule: Molecule | None = None

    @property
    def highest(self) -> int:
        """The point at which the followed state is highest, from which to search for a transition state."""
        if self.followed is None:
            raise UnsupportedError("a rigid scan follows no state, so take the highest of its energies")
        energies = self.energies[torch.arange(len(self.followed)), self.followed].numpy()
        top = int(np.nanargmax(energies))
        if np.isnan(energies[max(top - 1, 0) : top + 2]).any():
            message = "a point beside the highest has failed, so this need not be the top of a barrier"
            warnings.warn(message, TorchQCWarning, stacklevel=2)
        return top

    def write(self, path: str | PathLike[str]) -> None:
        """Write the points that have energies as extxyz, which the commands and most viewers read."""
        mol = self._molecule
        if mol is None:
            raise UnsupportedError("this scan was stored without its atoms, so it cannot be written")
        frames = []
        for point, (positions, energies) in enumerate(zip(self.positions, self.energies, strict=True)):
            info = {
                "point": point,
                "value": float(self.values[point]),
                "state_energies": EV_PER_HARTREE * energies.numpy(),
                **charge_and_spin(mol.charge, mol.multiplicity),
            }
            if self.followed is not None:
                info["state"] = int(self.followed[point])
            if energies.isfinite().all():
                frames.append((positions.numpy(), None, info))
        write_text(path, as_extxyz(mol.symbols, nuclear_masses(mol), frames))

    def _table(self) -> Table:
        lowest = float(np.nanmin(self.energies.numpy()))
        headings = [self.coordinate, *self.labels]
        columns = [self.values, *(EV_PER_HARTREE * (self.energies - lowest)).T]
        if self.couplings is not None:
            for i, j in zip(*np.triu_indices(len(self.labels), 1), strict=True):
                headings.append(f"|d| {self.labels[i]}-{self.labels[j]} (1/bohr)")
                columns.append(self.couplings[:, i, j].norm(dim=(1, 2)))
        rows = [[f"{x:z.4f}" for x in row] for row in torch.stack(columns, dim=1)]
        if self.followed is not None:
            headings.append("followed")
            for row, state in zip(rows, self.followed.tolist(), strict=True):
                row.append(self.labels[state] if state >= 0 else "")
        return Table(f"energies in eV above {lowest:.8f} hartree", headings, rows)


@dataclass(frozen=True, repr=False)
class ReactionPath(Scan):
    """A scan along a reaction path, whose `values` are its mass-weighted length in √dalton·bohr.

    `ends` says what its first and its last point are: "minimum", "intersection", "fragments" or "given".
    """

    ends: tuple[str, str] = ("given", "given")
    _is_band: bool = False

    def _table(self) -> Table:
        table = super()._table()
        names = {"minimum": "a minimum", "intersection": "an intersection", "given": "a given geometry"}
        first, last = (names.get(end, end) for end in self.ends)
        return table._replace(title=f"the path from {first} to {last}{self._near_miss()}\n{table.title}")

    def _near_miss(self) -> str:
        """Words on where the path comes closest to the state below, if it passes by an intersection."""
        if self.followed is None or {"intersection", "fragments"} & set(self.ends):
            return ""
        points = torch.arange(len(self.followed))
        gaps = self.energies[points, self.followed] - self.energies[points, self.followed - 1]
        gaps = torch.where(self.followed > 0, EV_PER_HARTREE * gaps, torch.inf)
        closest = int(gaps.argmin())
        if gaps[closest] > _NEAR_EV:
            return ""
        below = self.labels[int(self.followed[closest]) - 1]
        place = f"{self.values[closest]:.4f} (point {closest + 1}, counted from 1)"
        return f", passing {gaps[closest]:.2f} eV above {below} at {place}"
