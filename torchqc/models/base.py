"""What every model does around its own forward program."""

import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchqc.engine.calculation import Calculation
from torchqc.engine.configurations import KINDS, Configurations
from torchqc.engine.hamiltonian import Inputs, Settings, converge_reference, plan_memory
from torchqc.engine.memory import Plan
from torchqc.engine.reference import Manifold, Reference
from torchqc.engine.states import NARROW_GAP, States
from torchqc.engine.trace import record
from torchqc.eri import Cholesky, Factorization
from torchqc.errors import InputError, TorchQCWarning, UnsupportedError
from torchqc.models.functionals import double_hybrid
from torchqc.molecule import Molecule
from torchqc.options import check_choice, check_grid_level, check_integer, check_number, check_spin
from torchqc.pyscf_adapter.libxc import Functional


class Model(nn.Module):
    """The base of all methods. A subclass names its `configurations` and writes `solve`.

    `xc` is a libxc name or expression as PySCF spells it, or "hf". `nstates` counts the lowest states of
    the `spin`, so among singlets state 0 is S0. `conv_tol` bounds the residual norm of the SCF, the
    eigensolver and every response solve. `eri` is the source of the two-electron integrals. `max_memory`
    is in MB, and by default 80 % of the machine's, or nearly all that is free on the card.

    It runs, and returns its results, on the card that it was moved to, or else where the positions are.
    """

    configurations: ClassVar[str] = "singles"
    max_memory: float | None = None  # for models that were pickled without one
    _anchor: Tensor  # empty, and moved by `to`

    def __init__(
        self,
        mol: Molecule,
        xc: str = "wb97x",
        *,
        nstates: int = 3,
        spin: str = "singlet",
        grid_level: int = 4,
        conv_tol: float = 1e-6,
        eri: Factorization | None = None,
        max_memory: float | None = None,
    ) -> None:
        super().__init__()
        self.mol, self.xc, self.nstates, self.spin = mol, xc, nstates, check_spin(spin)
        self.grid_level, self.conv_tol, self.eri = grid_level, conv_tol, Cholesky() if eri is None else eri
        self.max_memory = max_memory
        self._add_anchor()
        self._settings()
        self._space()

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        if "_anchor" not in self._buffers:  # pickled before models had a device
            self._add_anchor()

    def solve(self, reference: Reference) -> Manifold:
        """The forward program: the states, from the converged reference."""
        raise NotImplementedError(f"{type(self).__name__} must define solve()")

    def forward(
        self,
        positions: Tensor | None = None,
        *,
        previous: States | None = None,
        field: Tensor | None = None,
        point_charges: tuple[Tensor, Tensor] | None = None,
    ) -> States:
        """The states at `positions` (natom, 3) in bohr, by default the molecule's own.

        `previous` gives a warm start, and each state a sign that continues it. `field` (3,) is uniform, and
        `point_charges` is (charges (M,), positions (M, 3)), all in atomic units and all differentiable.
        """
        settings, space = self._settings(), self._space()
        if any(parameter.requires_grad for parameter in self.parameters()):
            raise UnsupportedError("derivatives by a model's own parameters are not implemented: freeze them")
        inputs = _inputs(self._positions(positions), field, point_charges)
        if previous is not None:
            if not isinstance(previous, States):
                raise InputError(f"previous must be the result of a model, not {type(previous).__name__}")
            previous._calculation.check_comparable(self.mol, space, inputs.positions.device)

        def calculate(*values: Tensor) -> Calculation:
            leaves = Inputs(*(value.clone().requires_grad_() for value in values))
            for name, leaf in zip(("the field", "point charges", "point charges"), leaves[1:], strict=True):
                if not leaf.isfinite().all():
                    raise InputError(f"{name} must be finite")
            start = None if previous is None else previous._calculation.as_start()
            converged = converge_reference(self.mol, leaves, settings, space, start)
            return Calculation(self.mol, leaves, converged, self.solve(converged.reference))

        states = States(record(calculate, *inputs), inputs, previous)
        for message in record(lambda: _remarks(states, previous)):
            warnings.warn(message, TorchQCWarning, stacklevel=4)
        return states

    def extra_repr(self) -> str:
        return f"{self.mol!r}, xc={self.xc!r}, nstates={self.nstates}, spin={self.spin!r}"

    def _add_anchor(self) -> None:
        self.register_buffer("_anchor", torch.empty(0, device="cpu"), persistent=False)

    def _positions(self, given: Any = None) -> Tensor:
        """A float64 copy on the device that the model runs on."""
        beside = None if self._anchor.is_cpu else self._anchor
        return _tensor(
            "positions", self.mol.positions if given is None else given, (self.mol.natom, 3), beside
        )

    def _plan(self) -> Plan:
        """The memory that a call at the molecule's own positions would take."""
        return plan_memory(self.mol, self._positions(), self._settings(), self._space())

    def _functional(self) -> Functional:
        if double_hybrid(self.xc) is not None:
            raise InputError(
                f"{self.xc!r} is a double hybrid, whose second-order part only DoubleHybrid computes"
            )
        return Functional.named(self.xc)

    def _settings(self) -> Settings:
        """Options are read at each call, so an attribute that was changed since takes effect."""
        if not isinstance(self.mol, Molecule):
            raise InputError(f"a model takes a torchqc.Molecule, not {type(self.mol).__name__}")
        if not isinstance(self.eri, Factorization):
            raise InputError(f"eri must be a torchqc.Cholesky or a torchqc.DensityFit, not {self.eri!r}")
        conv_tol = check_number("conv_tol", self.conv_tol, 1e-13, 1e-2)
        limit = None if self.max_memory is None else check_number("max_memory", self.max_memory, 1)
        roots = check_integer("nstates", self.nstates, 1)
        return Settings(
            self._functional(), check_grid_level(self.grid_level), conv_tol, self.eri, limit, roots
        )

    def _space(self) -> Configurations:
        kind = KINDS[check_choice("configurations", self.configurations, list(KINDS))]
        electrons, nao = self.mol.nelectron + kind.extra_electrons, self.mol.nao
        if electrons < 0:
            raise InputError(
                f"the molecule has {self.mol.nelectron} electrons, so the reference cannot have two fewer"
            )
        if electrons > 2 * nao:
            raise InputError(
                f"the basis has no room for the reference's {electrons} electrons in {nao} functions"
            )
        space = kind(electrons // 2, nao, check_spin(self.spin))
        if self.nstates > (exist := space.size + space.has_reference):
            raise InputError(
                f"nstates is {self.nstates}, but only {exist} {self.spin} states exist in this basis"
            )
        return space


def _inputs(positions: Tensor, field: Any, point_charges: Any) -> Inputs:
    """Float64 copies, so that changing the user's tensors in place leaves earlier states as they were."""
    field = positions.new_zeros(3) if field is None else _tensor("field", field, (3,), positions)
    if point_charges is None:
        return Inputs(positions, field, positions.new_zeros(0), positions.new_zeros(0, 3))
    if not isinstance(point_charges, tuple | list) or len(point_charges) != 2:
        raise InputError("point_charges must be a pair (charges, positions)")
    charges = _tensor("the point charges", point_charges[0], (-1,), positions)
    return Inputs(
        positions,
        field,
        charges,
        _tensor("the charges' positions", point_charges[1], (len(charges), 3), positions),
    )


def _tensor(name: str, value: Any, shape: tuple[int, ...], beside: Tensor | None) -> Tensor:
    try:
        tensor = (
            value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of numbers") from error
    if tensor.ndim != len(shape) or any(
        want not in (-1, got) for want, got in zip(shape, tensor.shape, strict=True)
    ):
        raise InputError(
            f"{name} must have the shape {str(shape).replace('-1', 'M')}, not {tuple(tensor.shape)}"
        )
    if tensor.is_complex():
        raise InputError(f"{name} must be real")
    return tensor.to(tensor.device if beside is None else beside.device, torch.float64, copy=True)


def _remarks(states: States, previous: States | None) -> list[str]:
    """What the user should know about a result that is correct."""
    manifold = states._calculation.manifold
    remarks = list(manifold._remarks)
    if manifold._next_gap is not None and manifold._next_gap < NARROW_GAP:
        remarks.append(
            f"nstates={len(states)} cuts through a degenerate set: the next state is only "
            f"{manifold._next_gap:.1e} hartree above the last"
        )
    if states._calculation.configurations.block == "ov" and manifold.hamiltonian.diagonal().min() < 0:
        remarks.append("an excitation energy is negative: the closed-shell reference is not the lowest state")
    if previous is not None:
        moved = [
            f"state {new} " + ("is new" if old is None else f"was state {old}")
            for new, old in enumerate(states.origins[: len(previous)])
            if old != new
        ]
        remarks += [f"the states have changed order: {', '.join(moved)}"] if moved else []
    return remarks
