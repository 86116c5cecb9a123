"""The semilocal exchange and correlation, E_xc on a grid."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchqc.ops.autodiff.geometry import Differentiable, detached
from torchqc.ops.autodiff.node import on_values, tensor_like
from torchqc.ops.xc.grid import XCGrid
from torchqc.ops.xc.nodes import XC_ENERGY, XC_POTENTIAL, xc_energy, xc_potential, xc_response
from torchqc.terms.base import Purpose, Term

# Smaller values of the basis functions are left out of a response. That errs as float32 does, or as the
# coarse grid does.
_CLOSE_CUTOFF = 1e-4
_ROUGH_CUTOFF = 1e-3


class Semilocal(Term):
    """`coarse_grid` only speeds up iterations: every result is checked on `grid`."""

    sees_spin = True

    def __init__(
        self, grid: Differentiable[XCGrid], coarse_grid: Differentiable[XCGrid] | None = None
    ) -> None:
        super().__init__()
        self.grid = grid
        self.coarse_grid = coarse_grid

    def _by_spin(self, matrices: Tensor) -> Tensor:
        """An open shell's α and β parts, from the total and the spin density. It is its own transpose."""
        if not self.grid.source.polarised:
            return matrices
        total, spin = matrices.unbind(-3)
        return torch.stack([total + spin, total - spin], dim=-3) / 2

    def energy_and_potential(self, density: Tensor) -> tuple[Tensor, Tensor]:
        density = self._by_spin(density)
        return xc_energy(density, self.grid), self._by_spin(xc_potential(density, self.grid))

    def scf_energy_and_potential(
        self, density: Tensor, factors: Sequence[tuple[Tensor, Tensor]] | None
    ) -> tuple[Tensor, Tensor]:
        grid = self.grid.source
        energy, potential = grid.energy_and_potential(grid.backend.adopt(self._by_spin(density)))
        return tensor_like(energy, density), self._by_spin(tensor_like(potential, density))

    def potential_response(self, density: Tensor, changes: Tensor) -> Tensor:
        return self._by_spin(xc_response(self._by_spin(density), self._by_spin(changes), self.grid))

    def excitation_kernel(self, density: Tensor, changes: Tensor, spin: str) -> Tensor:
        return xc_response(density, changes, self.grid, spin)

    def differentiable_inputs(self, density: Tensor) -> Sequence[Tensor | None]:
        of_energy = self.grid.slots(XC_ENERGY, density, density.new_zeros(()))
        return *of_energy, *self.grid.slots(XC_POTENTIAL, density, density)

    def pull_back(self, density: Tensor, energy_bar: Tensor, potential_bar: Tensor) -> Sequence[Tensor]:
        density = self._by_spin(density)
        return density, energy_bar, density, self._by_spin(potential_bar)

    def cheaper_copy(self, purpose: Purpose, density: Tensor | None) -> Term:
        """The SCF takes the coarse grid, a close response the fine grid in float32, and a rough one both."""
        if purpose == "scf":
            return self if self.coarse_grid is None else Semilocal(self.coarse_grid)
        assert density is not None
        grid = (self.grid if purpose == "close response" else self.coarse_grid or self.grid).source
        cutoff = _CLOSE_CUTOFF if purpose == "close response" else _ROUGH_CUTOFF
        in_single = on_values(
            lambda plain: grid.within(grid.backend.adopt(plain), cutoff), self._by_spin(density)
        )
        return Semilocal(detached(in_single))
