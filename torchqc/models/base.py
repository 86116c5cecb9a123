"""`Model`, the base of all methods: it checks the options, converges the SCF, and calls the method on it."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, Unpack

import torch
from torch import Tensor, nn

from torchqc._util.arrays import Array
from torchqc._util.checks import check_choice
from torchqc._util.state_names import SPINS
from torchqc.backends.choice import suggest_mixed_precision
from torchqc.errors import InputError, TorchQCError, TorchQCWarning
from torchqc.memory.plan import Plan
from torchqc.models.arguments import as_tensor, field_and_charges
from torchqc.models.named_double_hybrids import double_hybrid
from torchqc.models.option_keywords import ModelOptions
from torchqc.models.options import COMMON, NSTATES, SPIN, XC, Option, public_values
from torchqc.models.signatures import showing_options
from torchqc.models.surfaces import Surfaces, Traits, positions_for
from torchqc.models.trainable import functional_of, trainable_inputs
from torchqc.ops.autodiff.held import held_tensors, other_leaves, with_tensors
from torchqc.ops.autodiff.trace import Result, record
from torchqc.results.advice import SoftReferenceWarning, calculation_warnings
from torchqc.results.base import Results, warm_start_from
from torchqc.results.batch import BatchedStates
from torchqc.results.calculation import Calculation
from torchqc.results.spin_orbit import spin_orbit_matrix
from torchqc.results.states import States
from torchqc.results.warm_start import WarmStart
from torchqc.scf.converge import Converged, converge_reference
from torchqc.scf.occupations.added_pair import AddedPair
from torchqc.scf.occupations.base import Occupation
from torchqc.scf.occupations.closed_shell import ClosedShell
from torchqc.scf.occupations.open_triplet import OpenTriplet
from torchqc.scf.occupations.unrestricted import Unrestricted
from torchqc.scf.reference import Manifold, Reference
from torchqc.scf.settings import Inputs, Settings
from torchqc.scf.warm_start import Prediction, ScfWarmStart
from torchqc.spaces import SPACES, StateSpace
from torchqc.spaces.determinants import Determinants
from torchqc.system.molecule import Molecule, basis_of
from torchqc.system.pyscf_adapter.libxc import Functional
from torchqc.system.pyscf_adapter.spin_orbit import check_core_potentials
from torchqc.terms.base import Term
from torchqc.terms.dispersion.names import corrected
from torchqc.terms.dispersion.term import Dispersion

_TIGHTEST_IN_MIXED = 1e-8  # the smallest conv_tol that mixed precision can reach
# The default occupation for each kind of state that is not built on the molecule's closed shell.
# Each takes the numbers of electrons and of basis functions.
_DEFAULT_OCCUPATIONS: dict[str, Callable[[int, int], Occupation]] = {
    "hole pairs": AddedPair,
    "particle pairs": partial(ClosedShell, extra_electrons=-2),
    "spin flips": OpenTriplet,
}


@showing_options
class Model(Surfaces):
    """The base of all methods. A subclass names its `configurations` and writes `solve`.

    `xc` is the name of a functional, which may end in a dispersion correction, "hf", or a module from
    `Features` to an energy per volume. The `options` are `nstates`, `spin`, `grid_level`, `conv_tol`, `eri`,
    `precision`, `max_memory`, `solvent`, `terms`, and each method's own. They are attributes, and are read at
    each call. The model runs, and returns its results, on the GPU that it was moved to, or else where the
    positions are.
    """

    configurations: ClassVar[str] = "singles"
    _takes_open_shells: ClassVar[bool] = False
    _declared: ClassVar[tuple[Option, ...]] = (XC, NSTATES, SPIN, *COMMON)

    def __init__(self, mol: Molecule, xc: str | nn.Module = "wb97x", **options: Unpack[ModelOptions]) -> None:
        super().__init__()
        if unknown := options.keys() - {option.name for option in self._declared}:
            raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {min(unknown)!r}")
        self.mol = mol
        self.xc = xc
        self._set_options(dict(options))
        if note := self._first_settings().functional.note:
            warnings.warn(note, TorchQCWarning, stacklevel=2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        self._set_options({})

    def _set_options(self, options: dict[str, Any]) -> None:
        """Check `options` and store them as attributes.

        A declared option that is neither passed nor already set, as in an older pickle, takes its default.
        """
        for option in self._declared:
            if option.name in options or not hasattr(self, option.name):
                value = options.get(option.name, option.default)
                setattr(self, option.name, option.check(option.name, value))
        if "_anchor" not in self._buffers:
            self.register_buffer("_anchor", torch.empty(0, device="cpu"), persistent=False)

    def solve(self, reference: Reference) -> Manifold:
        """Compute the method's states from the converged reference."""
        raise NotImplementedError(f"{type(self).__name__} must define solve()")

    def forward(
        self,
        positions: Tensor | None = None,
        *,
        previous: Results | BatchedStates | None = None,
        field: Tensor | None = None,
        point_charges: tuple[Tensor, Tensor] | None = None,
    ) -> States | BatchedStates:
        """The states at `positions` (natom, 3) or (B, natom, 3) in bohr, by default the molecule's own.

        `previous` gives a warm start, and each state a sign that continues it. `field` (3,) is uniform, and
        `point_charges` is (charges (M,), positions (M, 3)), all in atomic units and all differentiable.
        A batch shares each of them, unless it too has the leading axis B.
        """
        settings = self._settings()
        positions = positions_for(self, positions)
        if settings.precision == "double":
            suggest_mixed_precision(positions.device)
        per_geometry = [positions, *field_and_charges(field, point_charges, positions)]
        trainable = self._trainable(positions)
        if positions.ndim == 2:
            return self._states(Inputs._make([*per_geometry, *trainable]), previous, settings)
        starts = list(previous) if isinstance(previous, BatchedStates) else [previous] * len(positions)
        if len(starts) != len(positions):
            raise InputError(f"previous has {len(starts)} geometries, and the positions {len(positions)}")
        members = []
        for index, start in enumerate(starts):
            try:
                inputs = Inputs._make([*(tensor[index] for tensor in per_geometry), *trainable])
                members.append(self._states(inputs, start, settings))
            except TorchQCError as error:
                error.add_note(f"in geometry {index} of the batch")
                raise
        return BatchedStates(members)

    def _states(self, inputs: Inputs, previous: Any, settings: Settings) -> States:
        """Converge the reference at one geometry, and compute the states on it.

        Within torchqc, `previous` may be a bare warm start, which keeps no integrals alive.
        """
        if not isinstance(previous, Results | ScfWarmStart | None):
            kind = type(previous).__name__
            raise InputError(f"previous must be the result of a model at one geometry, not {kind}")

        def calculate(*values: Tensor) -> Calculation:
            leaves = Inputs(*(value.clone().requires_grad_() for value in values))
            external = (
                ("the field", leaves.field),
                ("point charges", leaves.charges),
                ("point charges", leaves.sites),
            )
            for name, leaf in external:
                if not leaf.isfinite().all():
                    raise InputError(f"{name} must be finite")
            start = warm_start_from(previous, self.mol, settings.space, leaves.positions.device)
            # A term's trainable tensors must be those of the recorded graph.
            graph_settings = replace(settings, terms=self._on_leaves(leaves)._terms())
            plan = graph_settings.plan(leaves.positions)
            converged, prediction = converge_reference(graph_settings, leaves, start, plan.spare())
            converged.response.report_stiffness = SoftReferenceWarning(settings.occupation.suggested_method)
            return self._solve_on(converged, prediction, settings, plan)

        return _with_warnings(States(record(calculate, *inputs), inputs, previous), previous)

    def _states_beside(self, states: States, previous: WarmStart | None = None) -> States:
        """This model's states on the reference of other `states`, with the same integrals and the same grid.

        Those must come from a model that differs from this one only in `spin` and `nstates`.
        """
        assert isinstance(previous, ScfWarmStart | None)
        settings = self._settings()
        converged = states._calculation.converged
        assert settings.occupation.ranges == converged.response.occupation.ranges

        def calculate() -> Calculation:
            plan = settings.plan(converged.inputs.positions)
            converged.response.terms.limit_spare_memory(plan.spare())
            return self._solve_on(converged, converged.predict(previous), settings, plan)

        inputs = states._inputs[: len(converged.inputs)]
        return _with_warnings(States(record(calculate), inputs, previous), previous)

    def _cold_reference_energy(self, positions: Array | Tensor) -> float:
        def converge(settings: Settings, inputs: Inputs) -> float:
            converged, _ = converge_reference(settings, inputs, None, settings.plan(inputs.positions).spare())
            return float(converged.solution.energy)

        return self._without_derivatives(converge, positions)

    def _without_derivatives(
        self, compute: Callable[[Settings, Inputs], Result], positions: Any = None
    ) -> Result:
        """Call `compute` on the plain inputs at `positions`, with no field and no point charges."""
        settings = self._settings()
        geometry = positions_for(self, positions)
        inputs = geometry, *field_and_charges(None, None, geometry), *self._trainable(geometry)
        return record(torch.no_grad()(lambda *values: compute(settings, Inputs(*values))), *inputs)

    def _of_other_spin(self, least: int, most: int) -> Self:
        other = copy(self)
        other.spin = "triplet" if self._spin() == "singlet" else "singlet"
        other.nstates = 1
        space = other._settings().space
        other.nstates = max(least, min(most, space.size + space.has_reference))
        other._settings()  # raises if there are not so many
        return other

    def _check_spin_orbit(self) -> None:
        check_core_potentials(basis_of(self.mol))

    def _spin_orbit(self, singlets: States, triplets: States) -> Tensor:
        return spin_orbit_matrix(singlets, triplets)

    def _solve_on(
        self, converged: Converged, prediction: Prediction | None, settings: Settings, plan: Plan
    ) -> Calculation:
        """Call `solve` on the converged reference, and collect all that `States` need."""
        manifold = self._on_leaves(converged.inputs).solve(converged.reference(settings, prediction))
        return Calculation(
            settings=settings,
            plan=plan,
            converged=converged,
            manifold=manifold,
            other_leaves=other_leaves(manifold.energies, converged.inputs),
            description=describe(self),
            history=() if prediction is None else prediction.history,
        )

    def _on_leaves(self, leaves: Inputs) -> Self:
        """A copy of the model whose tensors are slices of `leaves.model_tensors`; itself if it has none."""
        held = held_tensors(self)
        if not held:
            return self
        pieces = leaves.model_tensors.split([tensor.numel() for tensor in held])
        values = [piece.view(tensor.shape).to(tensor) for piece, tensor in zip(pieces, held, strict=True)]
        return with_tensors(self, values)

    def extra_repr(self) -> str:
        xc = "" if isinstance(self.xc, nn.Module) else f"xc={self.xc!r}, "  # a module is listed by itself
        solvent = "" if self.solvent is None else f", solvent={self.solvent!r}"
        spin = f", spin={self.spin!r}" if self.mol.multiplicity == 1 else ""
        return f"{self.mol!r}, {xc}nstates={self.nstates}{spin}{solvent}"

    def _traits(self) -> Traits:
        settings = self._settings()
        occupation = settings.occupation
        labels = settings.space.labels(settings.roots)
        with_cones = "CASCI, or MRSF, HHTDA or PPTDA" if self.mol.multiplicity == 1 else "CASCI"
        reason = f"TDA, TDDFT and double hybrids have no true cone with {labels[0]}: use {with_cones}"
        return Traits(
            ground_state=settings.space.ground_state,
            labels=labels,
            suggested_method=occupation.suggested_method,
            seeks_lowest=occupation.seeks_lowest,
            vibration_warnings=occupation.vibration_warnings,
            transferable=True,
            without_cone={0: reason} if settings.space.has_reference else {},
        )

    def _restore_warm_start(self, arrays: Mapping[str, Tensor]) -> WarmStart:
        return ScfWarmStart.from_arrays(arrays)

    def _bytes(self) -> float:
        return plan_of(self).bytes(self.nstates, self.nstates * (self.nstates - 1) // 2)

    def _trainable(self, positions: Tensor) -> tuple[Tensor, ...]:
        """The last three `Inputs`: the exchange fractions and parameters of `xc`, and the model's tensors.

        Each is one flat tensor. The first two are empty unless `xc` is a module.
        """
        empty = positions.new_zeros(0)
        device = positions.device
        xc_inputs = trainable_inputs(self.xc, device) if isinstance(self.xc, nn.Module) else (empty, empty)
        held = (as_tensor("a model's tensor", tensor, device).flatten() for tensor in held_tensors(self))
        return *xc_inputs, torch.cat([empty, *held])

    def _options(self) -> dict[str, Any]:
        """The checked value of each option. Users may have assigned to the attributes since the last call."""
        return {
            option.name: option.check(option.name, getattr(self, option.name)) for option in self._declared
        }

    def _terms(self) -> list[Term]:
        """The terms that the options add to the energy, and any dispersion correction that `xc` names."""
        options = self._options()
        terms = [term for option in self._declared for term in option.terms(options[option.name])]
        if isinstance(self.xc, str) and (correction := corrected(self.xc).correction):
            correction.check(self.mol.symbols)
            terms.append(Dispersion(correction))
        return terms

    def _functional(self) -> Functional:
        """The functional of the SCF. A subclass may refuse one that does not suit its method."""
        if isinstance(self.xc, nn.Module):
            return functional_of(self.xc, self._anchor.device)
        if double_hybrid(self.xc) is not None:
            raise InputError(
                f"{self.xc!r} is a double hybrid, whose second-order part only DoubleHybrid computes"
            )
        return corrected(self.xc).functional()

    def _occupation(self) -> Occupation:
        """The occupation of the reference, by default the usual one for the model's `configurations`."""
        mol = self.mol
        if self._space_class() is Determinants:
            raise InputError("a method on determinants needs a window of orbitals: derive it from CASCI")
        if mol.multiplicity != 1:
            return Unrestricted(mol.nelectron, mol.nao, mol.multiplicity - 1)
        return _DEFAULT_OCCUPATIONS.get(self._space_class().name, ClosedShell)(mol.nelectron, mol.nao)

    def _space_class(self) -> type[StateSpace]:
        """That of the `configurations`, or its unrestricted form for an open shell, if it has one."""
        name = check_choice("configurations", self.configurations, list(SPACES))
        return (
            SPACES[name] if self.mol.multiplicity == 1 else SPACES.get(f"unrestricted {name}", SPACES[name])
        )

    def _spin(self) -> str:
        """That of the states, which for an open shell is the molecule's own."""
        spin: str = SPIN.check("spin", self.spin)
        if self.mol.multiplicity == 1:
            return check_choice("spin", spin, ("singlet", "triplet"))
        of_molecule = SPINS[self.mol.multiplicity - 1]
        # A subclass with a `solve` of its own, such as a double hybrid, does not inherit this ability.
        solving_class = next(kind for kind in type(self).__mro__ if "solve" in vars(kind))
        if not vars(solving_class).get("_takes_open_shells"):
            raise InputError(
                f"{type(self).__name__} needs a closed shell, and the molecule's multiplicity is "
                f"{self.mol.multiplicity}: use CASCI, or unrestricted KS, TDA or TDDFT"
            )
        if spin not in ("singlet", of_molecule):  # the first is the option's default
            raise InputError(
                f"the molecule is a {of_molecule}, and so are its states: leave out spin={spin!r}"
            )
        return of_molecule

    def _first_settings(self) -> Settings:
        """`_settings` for the constructor's checks, which must not take a calculation."""
        return self._settings()

    def _settings(self) -> Settings:
        """Check the options, also against each other, and collect them for one calculation."""
        mol = checked_molecule(self.mol)
        options = self._options()
        spin = self._spin()
        functional = self._functional()
        if options["precision"] == "mixed" and options["conv_tol"] < _TIGHTEST_IN_MIXED:
            raise InputError(
                f"mixed precision cannot reach a conv_tol of {options['conv_tol']:g}: use "
                f"{_TIGHTEST_IN_MIXED:g} or more, or double precision"
            )
        occupation = self._occupation()
        space = self._space_class()(occupation.ranges, spin)
        terms = self._terms()
        singlet_excitations = options["nstates"] - 1 if space.has_reference else 0
        for term in terms:
            term.check_supported(occupation.extra_electrons, singlet_excitations)
        available = space.size + space.has_reference
        if self.nstates > available:
            raise InputError(
                f"nstates is {self.nstates}, but only {available} {spin} states exist "
                + (f"for {space.summary()}: widen active (--active)" if space.summary() else "in this basis")
            )
        return Settings(
            mol=mol,
            functional=functional,
            occupation=occupation,
            space=space,
            terms=terms,
            roots=options["nstates"],
            doubles=None,
            grid_level=options["grid_level"],
            conv_tol=options["conv_tol"],
            eri=options["eri"],
            max_memory=options["max_memory"],
            precision=options["precision"],
        )


def _with_warnings(states: States, previous: object) -> States:
    """Return `states`, after issuing their warnings at the user's line that called the model."""
    origins = states.origins[: len(previous)] if isinstance(previous, Results) else ()
    for message in calculation_warnings(states._calculation, states._levels, origins):
        warnings.warn(message, TorchQCWarning, stacklevel=6)
    return states


def checked_molecule(mol: object) -> Molecule:
    """Return `mol`, or raise an `InputError` if it is not a `Molecule`."""
    if not isinstance(mol, Molecule):
        raise InputError(f"a model takes a torchqc.Molecule, not {type(mol).__name__}")
    return mol


def checked_model(model: object) -> Model:
    """Return `model`, or raise an `InputError` if it is not a `Model`."""
    if not isinstance(model, Model):
        raise InputError(f"expected a torchqc model, not {type(model).__name__}")
    return model


def describe(model: Model) -> dict[str, Any]:
    """The method, the molecule's settings and the options in force, with a user's own plain attributes."""
    mol = model.mol
    options = model._options()
    description = {
        "method": type(model).__name__,
        "basis": mol.basis,
        "charge": mol.charge,
        "cartesian": mol.cartesian,
    }
    description |= public_values(model)
    for option in model._declared:
        description |= option.settings(options[option.name])
    if mol.multiplicity != 1:
        description |= {"multiplicity": mol.multiplicity, "spin": model._spin()}
    return description


def plan_of(model: Model) -> Plan:
    """The memory plan of a call at the molecule's own positions."""
    return model._settings().plan(positions_for(model))
