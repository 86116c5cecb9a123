"""The nodes for the semilocal energy and its derivatives.

The backward of E_xc is V_xc, that of V_xc is f_xc, and that of f_xc is g_xc. `channels` name a derivative as
in `grid`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchqc._util.arrays import Data
from torchqc._util.checks import check_choice
from torchqc.backends.choice import backend_for
from torchqc.ops.autodiff.geometry import Differentiable, Form
from torchqc.ops.autodiff.memo import Memo
from torchqc.ops.autodiff.node import Node, check_matrices, on_values, tensor_like
from torchqc.ops.xc.grid import XCGrid
from torchqc.ops.xc.trainable import PARAMETER_SCALE, TrainableGrid
from torchqc.system.molecule import Molecule, basis_of
from torchqc.system.pyscf_adapter.elements import check_grid_level
from torchqc.system.pyscf_adapter.libxc import Functional


def xc_grid(mol: Molecule, positions: Tensor, xc: str, grid_level: int = 4) -> Differentiable[XCGrid]:
    """A functional's semilocal part on the grid at these positions, for `xc_energy` and its derivatives."""
    return differentiable_grid(
        mol, positions, Functional.named(xc), check_grid_level(grid_level), cutoff=1e-12
    )


def differentiable_grid(
    mol: Molecule,
    positions: Tensor,
    functional: Functional,
    level: int,
    cutoff: float,
    parameters: Tensor | None = None,
    polarised: bool = False,
    in_single: bool = False,
) -> Differentiable[XCGrid]:
    """An `XCGrid` at these positions, tied to them for derivatives.

    `parameters` is the θ of a functional that is a module, if derivatives by it may be asked for.
    """
    grid_class = XCGrid
    coordinates = positions
    if parameters is not None and len(parameters):
        grid_class = TrainableGrid
        coordinates = torch.cat([positions.flatten(), PARAMETER_SCALE * parameters])

    def build(plain: Tensor) -> XCGrid:
        basis = basis_of(mol, plain)
        return grid_class(backend_for(plain.device), basis, functional, level, cutoff, polarised, in_single)

    return Differentiable(on_values(build, positions), coordinates)


def xc_energy(density: Tensor, grid: Differentiable[XCGrid]) -> Tensor:
    """E_xc = Σ_g w f(ρ, ∇ρ, τ) in hartree, for the total density matrix P (N, N) of a closed shell."""
    _check_density(density, grid)
    result: Tensor = _Energy.call(density, grid, *grid.slots(XC_ENERGY, density, density.new_zeros(())))
    return result


def xc_potential(density: Tensor, grid: Differentiable[XCGrid]) -> Tensor:
    """The exchange–correlation potential V_xc = ∂E_xc/∂P (N, N), in hartree."""
    return _derivative(density, grid, "c", ())


def xc_response(
    density: Tensor, change: Tensor, grid: Differentiable[XCGrid], spin: str = "singlet"
) -> Tensor:
    """f_xc · change for changes (…, N, N): in P_α + P_β for a singlet, and in P_α − P_β for a triplet."""
    check_matrices(change, grid.source.basis.size)
    singlet = check_choice("spin", spin, ("singlet", "triplet")) == "singlet"
    return _derivative(density, grid, "cc" if singlet else "ss", (change,))


def _form(channels: str) -> Form:
    """The term dᵏE_xc[P](D₁, …, D_k) in these channels, whose operands are P and the directions."""

    def scalar(grid: Differentiable[XCGrid], density: Tensor, *directions: Tensor) -> Tensor:
        return (directions[-1] * _derivative(density, grid, channels, directions[:-1])).sum()

    return Form(channels, scalar)


XC_ENERGY = Form("energy", lambda grid, density, weight: weight * xc_energy(density, grid))
XC_POTENTIAL = _form("c")


def _check_density(density: Tensor, grid: Differentiable[XCGrid]) -> None:
    check_matrices(density, grid.source.basis.size, batched=grid.source.polarised)


def _derivative(
    density: Tensor,
    grid: Differentiable[XCGrid],
    channels: str,
    directions: Sequence[Tensor],
    known: Memo | None = None,
) -> Tensor:
    """The matrix ∂/∂D_k of dᵏE_xc[P](D₁, …, D_k), given the other directions, all of one shape.

    `known` is the memo of an earlier call with one direction, and the same density and channels.
    """
    _check_density(density, grid)
    # The term's last operand will be the result's cotangent, so its placeholder has the result's shape.
    like_result = directions[0] if directions else density
    slots = grid.slots(_form(channels), density, *directions, like_result)
    memo = Memo(torch.is_grad_enabled(), known)
    result: Tensor = _Derivative.call(grid, channels, memo, density, *directions, *slots)
    return result


class _Energy(Node):
    """E_xc[P]. Its last two inputs are the placeholders for P and for the cotangent of the energy."""

    @staticmethod
    def forward(density: Tensor, grid: Differentiable[XCGrid], *slots: Tensor) -> Tensor:
        return tensor_like(grid.source.energy(grid.source.backend.adopt(density)), density)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.grid = inputs[1]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        (density,) = ctx.saved_tensors
        (energy_bar,) = cotangents
        density_bar = energy_bar * xc_potential(density, ctx.grid) if ctx.needs_input_grad[0] else None
        return density_bar, None, density, energy_bar


class _Derivative(Node):
    """The Function behind `_derivative`.

    After the density, its inputs are one direction for each channel but the last, and then the placeholders.
    """

    @staticmethod
    def forward(
        grid: Differentiable[XCGrid], channels: str, memo: Memo, density: Tensor, *rest: Tensor
    ) -> Tensor:
        directions = rest[: len(channels) - 1]
        backend = grid.source.backend
        stacks = [backend.adopt(direction).reshape(-1, *density.shape) for direction in directions]

        def build(*stacks: Data) -> Data:
            return grid.source.derivative(backend.adopt(density), stacks, channels)

        result = memo.apply(backend, build, *stacks) if len(stacks) == 1 else build(*stacks)
        shape = directions[0].shape if directions else density.shape
        return tensor_like(result.reshape(shape), density)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.grid, ctx.channels, ctx.memo = inputs[:3]
        ctx.save_for_backward(*inputs[3 : 3 + len(ctx.channels)])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        density, *saved_directions = ctx.saved_tensors
        channels = ctx.channels
        # With the cotangent as its last direction, the seed is dᵏE[P](D₁, …, D_k).
        directions = [*saved_directions, *cotangents]
        bars: list[Tensor | None] = [None] * len(channels)
        if ctx.needs_input_grad[3]:
            bars[0] = _derivative(density, ctx.grid, channels + "c", directions).sum_to_size(density.shape)
        for slot in range(len(saved_directions)):
            if ctx.needs_input_grad[4 + slot]:
                # dᵏE is symmetric, so this direction may be moved to the end, where it is left open.
                reordered = channels[:slot] + channels[slot + 1 :] + channels[slot]
                others = directions[:slot] + directions[slot + 1 :]
                known = ctx.memo if reordered == channels else None
                bars[1 + slot] = _derivative(density, ctx.grid, reordered, others, known)
        return None, None, None, *bars, density, *directions

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        grid, channels, memo, density, *rest = inputs
        if in_dims[3] is not None:
            return Node.vmap(info, in_dims)  # raises, since only the directions can be batched
        directions = [
            direction.expand(info.batch_size, *direction.shape) if dim is None else direction.movedim(dim, 0)
            for direction, dim in zip(rest[: len(channels) - 1], in_dims[4:], strict=False)
        ]
        return _derivative(density, grid, channels, directions, memo.source), 0
