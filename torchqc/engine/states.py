"""The result of a model at one geometry."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchqc.arrays import to_host
from torchqc.engine import analysis
from torchqc.engine.calculation import Calculation
from torchqc.engine.following import follow
from torchqc.engine.hamiltonian import Inputs
from torchqc.engine.trace import Traced, record
from torchqc.engine.vibrations import Frequencies, normal_modes, nuclear_masses
from torchqc.errors import InputError, TorchQCWarning, UnsupportedError
from torchqc.files import write_text
from torchqc.ops.node import like, seedwise
from torchqc.options import check_choice, check_integer
from torchqc.pyscf_adapter.molden import molden_text
from torchqc.table import Table, state_labels
from torchqc.units import EV_PER_HARTREE, WAVENUMBERS_PER_HARTREE

ETFS = ("none", "overlap", "population")
# The factor and the grid split degenerate states by about this much, in hartree.
DEGENERATE_GAP = 1e-6
NARROW_GAP = 1e-4

Pairs = Iterable[Sequence[int]]


class Derivatives(NamedTuple):
    gradients: Tensor
    couplings: Tensor


class DoublesCouplings(NamedTuple):
    sd: Tensor
    ds: Tensor
    dd_amplitude: Tensor
    dd_orbital: Tensor


class Iterations(NamedTuple):
    """Fock builds in the SCF, and products of the method's operator with a vector in the eigensolver."""

    scf: int
    eigensolver: int


class States:
    """S electronic states at one geometry, in atomic units. Each state's sign is arbitrary but consistent.

    `energies` (S,) are total energies. `origins[J]` is the state of `previous=` that J resembles most, or
    None if it resembles none; without `previous=` it is J.
    """

    def __init__(self, calculation: Calculation, inputs: Inputs, previous: States | None) -> None:
        self._calculation, self._inputs = calculation, inputs
        self._energies = Traced(calculation.manifold.energies, calculation.leaves)
        self.energies = self._energies.value(inputs)
        self.iterations = Iterations(calculation.converged.iterations, calculation.manifold._products)
        self.origins: tuple[int | None, ...] = tuple(range(len(self)))
        self._signs = record(lambda: torch.ones_like(calculation.manifold.energies))
        if previous is not None:
            self.origins, signs = follow(record(lambda: to_host(previous._overlap(self))))
            self._signs = record(lambda: like(signs, self._signs))

    def __len__(self) -> int:
        return len(self.energies)

    def __repr__(self) -> str:
        energies = ", ".join(f"{energy:.8f}" for energy in record(self._energies.outputs.tolist))
        return f"States(energies=[{energies}])"

    def _repr_html_(self) -> str:
        energies, strengths = self.energies.tolist(), self.oscillator_strengths().tolist()
        labels = state_labels(self._calculation.configurations.spin, len(self))
        rows = [
            [
                label,
                f"{energy:.8f}",
                f"{EV_PER_HARTREE * (energy - energies[0]):.4f}",
                f"{strength:z.4f}",
                f"{own[0].weight:.0%} {own[0].label}",
            ]
            for label, energy, strength, own in zip(
                labels, energies, strengths, self.configurations(1), strict=True
            )
        ]
        headings = [
            "state",
            "energy (hartree)",
            f"from {labels[0]} (eV)",
            "strength",
            "leading configuration",
        ]
        return Table(repr(self._calculation.mol), headings, rows).html()

    def __copy__(self) -> States:
        copied = object.__new__(States)
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: object) -> States:
        """The calculation is shared, since nothing changes it."""
        copied = self.__copy__()
        copied.energies = self.energies.clone()
        return copied

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError(
            "States hold a live graph and cannot be pickled: store the tensors that you need"
        )

    def gradients(self, states: Iterable[int] | None = None) -> Tensor:
        """dE/dR (S, natom, 3) in hartree/bohr, or one row for each of `states`."""
        return self.derivatives(states=states, pairs=[]).gradients

    def couplings(self, etf: str = "none", pairs: Pairs | None = None, times_gap: bool = False) -> Tensor:
        """d[I, J] = ⟨I|∂J⟩ (S, S, natom, 3) in 1/bohr, or one row (natom, 3) for each (I, J) in `pairs`.

        `times_gap` gives (E_J − E_I) d, which stays finite at an intersection. `etf` is "none" for the
        literal derivative, or "overlap" or "population" for one that sums to zero over the atoms.
        """
        return self.derivatives(etf, states=[], pairs=pairs, times_gap=times_gap).couplings

    def derivatives(
        self,
        etf: str = "none",
        states: Iterable[int] | None = None,
        pairs: Pairs | None = None,
        times_gap: bool = False,
    ) -> Derivatives:
        """`gradients` and `couplings` together, from one response solve and one pass over the integrals."""
        etf = check_choice("etf", etf, ETFS)
        wanted, asked = self._indices(states), self._pairs(pairs)
        rows, columns = (
            sorted(set(wanted)),
            sorted({(min(pair), max(pair)) for pair in asked if pair[0] != pair[1]}),
        )
        calculation = self._calculation
        if not times_gap or calculation.manifold._doubles is not None:
            self._check_gaps(columns)
        calculation.converged.plan.spare(len(rows), len(columns))

        def seeds() -> Traced:
            parts = [calculation.manifold.energies[rows]] if rows else []
            if columns:
                parts.append(calculation.coupling_seeds(columns, etf == "overlap", times_gap))
            return Traced(torch.cat(parts), calculation.leaves, first_order_from=len(rows))

        nothing = self._signs.new_zeros(1, calculation.mol.natom, 3)
        found = record(seeds).jacobian(0, self._inputs) if rows or columns else nothing[:0]
        upper = found[len(rows) :]
        if etf == "population" and columns:
            upper = upper - self._population_shares()[:, None] * upper.sum(1, keepdim=True)
        # (E_J − E_I) d is symmetric, where d is antisymmetric.
        table = torch.cat([upper, nothing])[
            [columns.index((min(p), max(p))) if p[0] != p[1] else -1 for p in asked]
        ]
        signs = self._signs.new_tensor([1 if times_gap or i < j else -1 for i, j in asked])
        signs = signs * self._signs[[i for i, _ in asked]] * self._signs[[j for _, j in asked]]
        couplings = table * signs[:, None, None] + 0.0  # adding zero turns −0 into 0
        if pairs is None:
            couplings = couplings.unflatten(0, (len(self), len(self)))
        return Derivatives(found[[rows.index(state) for state in wanted]], couplings)

    def hessian(self, state: int) -> Tensor:
        """d²E/dR² (natom, 3, natom, 3) of one state, in hartree/bohr²."""
        return self._energies.hessian(self._index(state), 0, self._inputs)

    def frequencies(self, state: int, masses: Sequence[float] | None = None) -> Frequencies:
        """Harmonic vibrations, without translations and rotations. `masses` are in daltons."""
        weights, positions = (
            nuclear_masses(self._calculation.mol.symbols, masses),
            self._calculation.leaves.positions,
        )

        def solve(hessian: Tensor) -> Frequencies:
            energies, modes = normal_modes(to_host(hessian), to_host(positions), weights)
            unit = like(modes / (modes**2).sum((1, 2), keepdims=True) ** 0.5, hessian)
            return Frequencies(like(WAVENUMBERS_PER_HARTREE * energies, hessian), unit)

        return Frequencies(*(self._final(part, "frequencies") for part in record(solve, self.hessian(state))))

    def doubles_couplings(self) -> DoublesCouplings:
        """A double hybrid's one-sided terms, each (S, S, natom, 3) in 1/bohr, literal and without the scales.

        They are ⟨S_I|∂D_J⟩, ⟨D_I|∂S_J⟩, and the two parts of ⟨D_I|∂D_J⟩ in the symmetric gauge, each over
        √(N_I N_J). A spin block whose scale is zero is left out. The row and column of S0 are zero.
        """
        calculation, doubles = self._calculation, self._calculation.manifold._doubles
        if doubles is None:
            raise UnsupportedError("these states have no doubles: doubles_couplings() needs a DoubleHybrid")
        count = len(calculation.manifold.amplitudes)
        terms = self._signs.new_zeros(3, 0, 0, calculation.mol.natom, 3)
        calculation.converged.plan.spare(count**2, count * (count - 1) // 2)
        if count:
            seeds = record(
                lambda: Traced(doubles.terms(calculation.orbital_overlap(False)), calculation.leaves, 0)
            )
            terms = seeds.jacobian(0, self._inputs).unflatten(0, (3, count, count))
        terms = torch.nn.functional.pad(terms, (0, 0, 0, 0, len(self) - count, 0, len(self) - count, 0))
        sd, amplitude, orbital = terms * torch.outer(self._signs, self._signs)[..., None, None]
        return DoublesCouplings(sd, -sd.transpose(0, 1), amplitude, orbital)

    def dipoles(self) -> Tensor:
        """Relaxed dipoles −dE/d(field) (S, 3) about the coordinate origin, nuclei included, in e·bohr."""
        return -self._energies.jacobian(1, self._inputs)

    def transition_dipoles(self) -> Tensor:
        """Unrelaxed −⟨I|Σ r|J⟩ (S, S, 3) in e·bohr, with the nuclei's dipole added on the diagonal."""
        dipoles = (
            record(self._calculation.transition_dipoles) * torch.outer(self._signs, self._signs)[..., None]
        )
        return self._final(dipoles, "transition dipoles")

    def oscillator_strengths(self) -> Tensor:
        """⅔ (E_J − E_0) |μ[0, J]|² (S,), from state 0."""
        return 2 / 3 * (self.energies - self.energies[0]) * self.transition_dipoles()[0].square().sum(1)

    def overlap(self, other: States) -> Tensor:
        """⟨Ψ_I|Ψ_J of `other`⟩ (S, S′), for the same molecule and kind of state at another geometry."""
        if not isinstance(other, States):
            raise InputError(f"overlap takes the result of a model, not {type(other).__name__}")
        theirs = other._calculation
        self._calculation.check_comparable(theirs.mol, theirs.configurations, theirs.orbitals.device)
        return other._final(self._final(record(lambda: self._overlap(other)), "overlaps"), "overlaps")

    def configurations(self, count: int = 3) -> list[list[analysis.Configuration]]:
        """For each state, its `count` heaviest configurations as (weight, holes, particles, label)."""
        count = check_integer("count", count, 1)
        return record(lambda: analysis.leading_configurations(self._calculation, count))

    def transition_orbitals(self, state: int, initial: int | None = None) -> analysis.TransitionOrbitals:
        """Natural transition orbitals (weights, holes, particles) from `initial` to `state`.

        By default `initial` is state 0, or the closed shell for the triplets of TDA and its relatives.
        """
        space = self._calculation.configurations
        default = -1 if space.block == "ov" and not space.has_reference else 0
        pair = default if initial is None else self._index(initial), self._index(state)
        return record(lambda: analysis.transition_orbitals(self._calculation, *pair))

    def write_molden(self, path: str | PathLike[str], state: int, initial: int | None = None) -> None:
        """Write `transition_orbitals`, each hole followed by its particle.

        The occupation is the pair's weight. So is the energy, which is negative for a hole.
        """
        weights, holes, particles = self.transition_orbitals(state, initial)
        orbitals = torch.stack([holes, particles], dim=2).flatten(1)
        signed = to_host(torch.stack([-weights, weights], dim=1).flatten())
        basis = self._calculation.mol._basis_at(self._calculation.leaves.positions)
        write_text(path, molden_text(basis, to_host(orbitals), signed, abs(signed)))

    def _overlap(self, other: States) -> Tensor:
        return self._calculation.overlap(other._calculation) * torch.outer(self._signs, other._signs)

    def _final(self, value: Tensor, name: str) -> Tensor:
        """Tie a value to the inputs, so that a derivative of it raises where it would be a silent zero."""
        anchors = (tensor[None] for tensor in self._inputs)
        refusing = f"derivatives of {name} (detach() them)"
        return seedwise(lambda value, *_: [value.clone()], value[None], *anchors, refusing=refusing)[0][0]

    def _population_shares(self) -> Tensor:
        if not self._calculation.configurations.occupied:
            raise UnsupportedError("etf='population' needs a reference with electrons; use etf='overlap'")
        return record(self._calculation.population_shares)

    def _index(self, state: Any) -> int:
        state = state.item() if isinstance(state, Tensor) and state.numel() == 1 else state
        return check_integer("a state's index", state, 0, len(self) - 1)

    def _indices(self, states: Iterable[int] | None) -> list[int]:
        return list(range(len(self))) if states is None else [*map(self._index, _listed("states", states))]

    def _pairs(self, pairs: Pairs | None) -> list[tuple[int, int]]:
        if pairs is None:
            return [(i, j) for i in range(len(self)) for j in range(len(self))]
        listed = [_listed("each pair", pair) for pair in _listed("pairs", pairs)]
        if any(len(pair) != 2 for pair in listed):
            raise InputError(f"pairs must be a list such as [(0, 1), (1, 2)], not {pairs!r}")
        return [(self._index(i), self._index(j)) for i, j in listed]

    def _check_gaps(self, pairs: Iterable[tuple[int, int]]) -> None:
        levels = record(lambda: self._calculation.manifold.hamiltonian.diagonal().tolist())
        corrected = self._calculation.manifold._doubles is not None
        advice = "" if corrected else "; ask for times_gap, which stays finite"
        for i, j in pairs:
            gap = abs(levels[j] - levels[i])
            where = f"{'the TDA roots of ' * corrected}states {i} and {j} are {gap:.1e} hartree apart"
            if gap < DEGENERATE_GAP:
                raise UnsupportedError(f"{where}, so their coupling is undefined{advice}")
            if gap < NARROW_GAP:
                message = f"{where}, so their coupling is very sensitive to the settings{advice}"
                warnings.warn(message, TorchQCWarning, stacklevel=3)


def _listed(name: str, values: Any) -> list[Any]:
    try:
        return list(values)
    except TypeError:
        raise InputError(f"{name} must be a list, not {values!r}") from None
