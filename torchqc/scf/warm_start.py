"""What a method carries along a path, and the guesses that this gives at the next geometry."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchqc.scf.occupations.base import Occupation
from torchqc.scf.solution import Guess, split_by_spin
from torchqc.scf.solver import SELF_CONSISTENT, transformed
from torchqc.solvers.curvature import Curvature
from torchqc.solvers.z_vector_history import GEOMETRIES, Solved, ZVectorHistory
from torchqc.spaces.base import StateSpace

_DAMPING = 1e-4  # relative to the step; keeps nearly repeated geometries from getting large weights
_LARGEST_WEIGHTS = 70  # in sum; they multiply the earlier solutions' own errors
_SMOOTH = 0.05  # predicted amplitudes whose length changes by more are dropped


class Snapshot(NamedTuple):
    """The solution at one geometry. The `orbitals` stand side by side, in the Löwdin basis of that geometry.

    `correction` and `orbital_energies` are as in `Solution` and `Filling`, and `responses` are the Z-vectors.
    """

    core: Tensor
    orbitals: Tensor
    amplitudes: Tensor
    correction: Tensor
    responses: Sequence[Solved] = ()
    orbital_energies: Tensor | None = None

    def arrays(self) -> dict[str, Tensor]:
        """All of it by name, for a file."""
        arrays = {
            "core": self.core,
            "orbitals": self.orbitals,
            "amplitudes": self.amplitudes,
            "correction": self.correction,
        }
        if self.responses:
            arrays["sides"], arrays["z_vectors"] = map(torch.cat, zip(*self.responses, strict=True))
        if self.orbital_energies is not None:
            arrays["orbital_energies"] = self.orbital_energies
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor], suffix: str) -> Self:
        """From the arrays whose names are those of `arrays()` with this suffix."""
        core = arrays[f"core{suffix}"]
        sides = arrays.get(f"sides{suffix}")
        orbitals = arrays[f"orbitals{suffix}"]
        responses = arrays.get(f"z_vectors{suffix}")
        # In the files of earlier releases, each Z-vector is followed by another matrix.
        if f"responses{suffix}" in arrays:
            responses = arrays[f"responses{suffix}"][:, : orbitals.numel()]
        return cls(
            core,
            orbitals,
            arrays[f"amplitudes{suffix}"],
            arrays[f"correction{suffix}"].reshape(-1, *core.shape),  # the first release had no channels
            [] if sides is None or responses is None else [(sides, responses)],
            arrays.get(f"orbital_energies{suffix}"),
        )


class ScfWarmStart(NamedTuple):
    """All that one geometry hands to the next. It holds no integrals. The `history` has the latest first.

    `signs` are those of the latest states. If it is `cold`, it only fixes the next states' signs.
    """

    history: tuple[Snapshot, ...]
    signs: Tensor
    curvature: Curvature | None = None
    cold: bool = False

    def signs_only(self) -> Self:
        return self._replace(cold=True)

    def arrays(self) -> dict[str, Tensor]:
        """All of it by name, for a file. The names of the n-th earlier geometry's arrays end in .n."""
        arrays = {"signs": self.signs}
        for age, snapshot in enumerate(self.history[:GEOMETRIES]):
            arrays |= {name + _suffix(age): tensor for name, tensor in snapshot.arrays().items()}
        if self.curvature is not None:
            arrays |= {f"curvature.{name}": tensor for name, tensor in vars(self.curvature).items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor]) -> Self:
        """The inverse of `arrays`. The latest solution and the signs are enough."""
        history: list[Snapshot] = []
        while f"core{_suffix(len(history))}" in arrays:
            history.append(Snapshot.from_arrays(arrays, _suffix(len(history))))
        names = [f"curvature.{field.name}" for field in fields(Curvature)]
        curvature = Curvature(*(arrays[name] for name in names)) if names[0] in arrays else None
        return cls(tuple(history), arrays["signs"], curvature)


def _suffix(age: int) -> str:
    return f".{age}" if age else ""


class Prediction:
    """Earlier solutions, mixed with the weights that best give the new core Hamiltonian.

    That matrix changes with the positions, the field and the charges, so no step need be like the last. The
    oldest solutions are dropped from the `history` until the mixture of the densities is nearly a filling.
    """

    def __init__(self, start: ScfWarmStart, core: Tensor, occupation: Occupation) -> None:
        self._curvature = start.curvature
        self.history = start.history[:GEOMETRIES]
        self._fillings = [
            occupation.filling(split_by_spin(past.orbitals), past.orbital_energies) for past in self.history
        ]
        densities = [filling.densities[: occupation.spins] for filling in self._fillings]
        while True:
            self._weights = _mixing_weights(torch.stack([past.core for past in self.history]), core)
            self._densities = self._mixed(densities[: len(self.history)])
            if len(self.history) == 1 or (
                occupation.distance(self._densities) < SELF_CONSISTENT
                and self._weights.abs().sum() < _LARGEST_WEIGHTS
            ):
                break
            self.history = self.history[:-1]

    def guess(self, inverse_sqrt_overlap: Tensor) -> Guess:
        """The SCF's start."""
        correction = self._mixed([past.correction for past in self.history])
        fillings = self._fillings[: len(self.history)]
        focks = [fock for filling in fillings if (fock := filling.filled_fock()) is not None]
        densities = transformed(self._densities, inverse_sqrt_overlap)
        return Guess(densities, correction, self._curvature, self._mixed(focks) if focks else None)

    def z_vector_history(self) -> ZVectorHistory:
        return ZVectorHistory([solved for past in self.history for solved in past.responses], self._curvature)

    def amplitudes(self, orbitals: Tensor, space: StateSpace) -> Tensor:
        """The eigensolver's start over the new `orbitals`, which are given as a snapshot's are."""
        carried = [space.transported(past.amplitudes, orbitals.T @ past.orbitals) for past in self.history]
        latest = carried[0].flatten(1)
        aligned = []
        for amplitudes in carried:
            # Only the states' span matters, so each is aligned with the latest, through any change of order.
            left, _, right = torch.linalg.svd(latest @ amplitudes.flatten(1).T, full_matrices=False)
            aligned.append(left @ right @ amplitudes.flatten(1))
        mixed = self._mixed(aligned)
        smooth = (mixed.norm(dim=1) - latest.norm(dim=1)).abs() < _SMOOTH
        return torch.where(smooth[:, None], mixed, latest).reshape(carried[0].shape)

    def _mixed(self, values: list[Tensor]) -> Tensor:
        return torch.tensordot(self._weights, torch.stack(values), 1)


def _mixing_weights(past: Tensor, present: Tensor) -> Tensor:
    """Weights with the sum 1 that bring the mixture of `past` near `present`, by damped least squares."""
    step = (present - past[0]).flatten()
    left, singular, right = torch.linalg.svd((past[1:] - past[0]).flatten(1), full_matrices=False)
    damping = (_DAMPING * step.norm()).square().clamp_min(1e-300)
    older = left @ (singular / (singular.square() + damping) * (right @ step))
    return torch.cat([1 - older.sum(0, keepdim=True), older])
