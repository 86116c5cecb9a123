"""The sum of the terms, which is all that the SCF, its response and a reference know of them."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, partial, reduce

import torch
from torch import Tensor

from torchqc.errors import InputError, UnsupportedError
from torchqc.ops.autodiff.geometry import Differentiable, detached
from torchqc.ops.autodiff.held import held_tensors, independent_copy, with_tensors
from torchqc.ops.autodiff.node import on_values
from torchqc.system.molecule import Molecule
from torchqc.terms.base import Factor, Purpose, Term
from torchqc.terms.coulomb import Coulomb
from torchqc.terms.exchange import Exchange

_SMALL_INTEGRAL = 1e-5  # what single precision leaves out as well
_APPROXIMATE_FROM = 48  # basis functions; with fewer, correcting a cheaper factor costs more than it saves
# With fewer basis functions or occupied orbitals than these, exchange is too small a part of a response.
_COMPRESS_FROM_FUNCTIONS = 120
_COMPRESS_FROM_ORBITALS = 16
_COMPRESSION_ERROR = 1e-3  # hartree, as `Factor.compressed` defines it


def prepared(term: Term, mol: Molecule, positions: Tensor) -> Term:
    """A copy of the term at these positions. If it has an `energy`, that is checked for lost derivatives."""
    term = independent_copy(term)
    term.prepare(mol, positions)
    if type(term).energy is Term.energy and "energy" not in vars(term):
        return term
    name = type(term).__name__
    constant = with_tensors(term, [tensor.detach() for tensor in held_tensors(term)])
    energy = constant.energy(torch.eye(mol.nao).to(positions.detach()))
    if not isinstance(energy, Tensor) or energy.shape or energy.dtype != torch.float64:
        raise InputError(f"{name}.energy must give a float64 tensor with one number and no axis")
    if energy.requires_grad:
        raise UnsupportedError(f"{name} uses a tensor that requires a gradient, but not as its attribute")
    return term


class Interaction:
    """Terms at one geometry. Densities and potentials are (…, channels, N, N), as in `scf/solution.py`.

    With `may_round`, exchange may be built in float32 wherever `rounded` is asked for.
    """

    def __init__(self, terms: Iterable[Term], may_round: bool = False) -> None:
        self.terms = tuple(terms)
        self._may_round = may_round
        self.unrounded: Interaction | None = None  # what these terms were `rounded` from
        self.factor = next(term.factor for term in self.terms if isinstance(term, Coulomb))
        self.exchanges = [(term.fraction, term.factor) for term in self.terms if isinstance(term, Exchange)]

    def energy_and_potential(self, densities: Tensor) -> tuple[Tensor, Tensor]:
        """The energy, and G, its derivative by the densities."""
        return _summed(
            (term.energy_and_potential(_seen_by(term, densities)) for term in self.terms), densities
        )

    def coarse_energy_and_potential(
        self, densities: Tensor, factors: Sequence[tuple[Tensor, Tensor]] | None
    ) -> tuple[Tensor, Tensor]:
        """For the SCF's iterations. The `factors` are as in `Term.scf_energy_and_potential`."""
        return _in_scf((self._coarse_copies.get(term, term) for term in self.terms), densities, factors)

    def coarse_error(self, densities: Tensor) -> tuple[Tensor, Tensor]:
        """What the coarse terms lack in the energy and in the potential."""
        fine_energy, fine_potential = _in_scf(self._coarse_copies.keys(), densities)
        coarse_energy, coarse_potential = _in_scf(self._coarse_copies.values(), densities)
        return fine_energy - coarse_energy, fine_potential - coarse_potential

    def response(self, densities: Tensor, changes: Tensor) -> Tensor:
        """G′: the change of G for changes of the densities."""
        responses = (
            term.potential_response(_seen_by(term, densities), _seen_by(term, changes)) for term in self.terms
        )
        return reduce(torch.add, (_in_all_channels(response, changes) for response in responses))

    def kernel(self, density: Tensor, changes: Tensor, spin: str) -> Tensor:
        """What excitations feel, for changes (…, N, N) of a closed shell's total or spin density."""
        kernels = (term.excitation_kernel(density, changes, spin) for term in self.terms)
        return sum(kernels, torch.zeros_like(changes))

    def open_shell_kernel(self, densities: Tensor, changes: Tensor) -> Tensor:
        """What excitations of an open shell feel, for changes (…, 2, N, N) of its total and spin density."""
        kernels = (
            term.potential_response(densities, changes)
            if term.sees_spin
            else term.excitation_kernel(densities[0], changes[..., 0, :, :], "singlet")
            for term in self.terms
        )
        return reduce(torch.add, (_in_all_channels(kernel, changes) for kernel in kernels))

    def inputs(self, densities: Tensor) -> Sequence[Tensor | None]:
        """For a node that holds the terms inside it. `pull_back` gives their cotangents."""
        return [
            tensor for term in self.terms for tensor in term.differentiable_inputs(_seen_by(term, densities))
        ]

    def pull_back(self, densities: Tensor, energy_bar: Tensor, fock_bar: Tensor) -> Sequence[Tensor]:
        """The derivatives of Ē E + ⟨F̄, G⟩ by the `inputs`, at fixed densities."""
        cotangents: list[Tensor] = []
        for term in self.terms:
            cotangents += term.pull_back(_seen_by(term, densities), energy_bar, _seen_by(term, fock_bar))
        return cotangents

    def limit_spare_memory(self, spare_bytes: float) -> None:
        """Let the passes over derivative integrals take no more than this beyond the plan."""
        for factor in self.factor, *(factor for _, factor in self.exchanges):
            factor.source.spare = min(factor.source.spare, spare_bytes)

    def focused(self, orbitals: Tensor) -> "Interaction":
        """The same terms, made faster for densities that are built on these orbitals (N, r)."""

        def focus(factor: Factor) -> Factor:
            source = factor.source
            focused = on_values(lambda plain: source.focused(source.backend.adopt(plain)), orbitals)
            return Differentiable(focused, factor.coordinates)

        return self._on_other_factors(focus)

    def rounded(self) -> "Interaction":
        """The same terms with exchange in float32, if they `may_round`, and otherwise these."""
        if not self._may_round:
            return self
        rounded = self._on_other_factors(
            lambda factor: Differentiable(factor.source.in_single(), factor.coordinates)
        )
        rounded.unrounded = self
        return rounded

    def approximate(self, densities: Tensor) -> "Interaction":
        """Terms whose response about `densities` is close to ours and several times cheaper, or else ours.

        The error is relative to the change that it is given, so it suits linear problems and estimates.
        """
        if densities.shape[-1] < _APPROXIMATE_FROM and not self._coarse_copies:
            return self
        screened = self._on_other_factors(lambda factor: detached(factor.source.within(_SMALL_INTEGRAL)))
        return screened._cheaper_copy("rough response", densities)

    def compressed(self, densities: Tensor) -> "Interaction":
        """As `approximate`, with exchange that is cheaper still, for `focused` terms.

        It serves only between the occupied and the virtual orbitals, for changes in that block. The part
        (ij|ab) then errs by about 3e-4 hartree, but the part (ib|ja) can err by thirty times as much.
        """
        approximate = self.approximate(densities)
        if not self._compressed_exchange:
            return approximate
        others = [term for term in approximate.terms if not isinstance(term, Exchange)]
        return Interaction([*others, *self._compressed_exchange])

    @cached_property
    def _compressed_exchange(self) -> list[Exchange]:
        """The exchange terms on compressed factors, which all solvers share. Empty if they would not pay."""
        occupied, functions = self.factor.source.factor.space.shape
        if functions < _COMPRESS_FROM_FUNCTIONS or occupied < _COMPRESS_FROM_ORBITALS:
            return []
        terms = []
        for fraction, factor in self.exchanges:
            source = on_values(partial(factor.source.compressed, _COMPRESSION_ERROR))
            if source is None:
                return []
            terms.append(Exchange(fraction, detached(source)))
        return terms

    def close(self, densities: Tensor) -> "Interaction":
        """As `with_single_grid`, and with exchange in float32 too. In a diffuse basis that errs by more."""
        screened = self._on_other_factors(lambda factor: detached(factor.source.within(_SMALL_INTEGRAL / 10)))
        return screened.with_single_grid(densities)

    def with_single_grid(self, densities: Tensor) -> "Interaction":
        """Terms whose response about `densities` is ours to about 1e-6, with the grid in float32."""
        return self._cheaper_copy("close response", densities)

    def _cheaper_copy(self, purpose: Purpose, densities: Tensor) -> "Interaction":
        return Interaction(term.cheaper_copy(purpose, _seen_by(term, densities)) for term in self.terms)

    @cached_property
    def _coarse_copies(self) -> dict[Term, Term]:
        """The SCF's stand-in for each term that has one."""
        copies = {term: term.cheaper_copy("scf", None) for term in self.terms}
        return {term: coarse for term, coarse in copies.items() if coarse is not term}

    def _on_other_factors(self, replace: Callable[[Factor], Factor]) -> "Interaction":
        once = cache(replace)  # J and K share a factor
        terms = [
            term.on_factor(once(term.factor)) if isinstance(term, Coulomb | Exchange) else term
            for term in self.terms
        ]
        return Interaction(terms, self._may_round)


def _seen_by(term: Term, matrices: Tensor) -> Tensor:
    """Both channels for a term that sees the spin of an open shell, and otherwise the first alone."""
    return matrices if term.sees_spin and matrices.shape[-3] > 1 else matrices[..., 0, :, :]


def _in_all_channels(potential: Tensor, like: Tensor) -> Tensor:
    """The transpose of `_seen_by`, which gives a potential the shape of `like`."""
    if potential.ndim == like.ndim:
        return potential
    first_channel = potential[..., None, :, :]
    missing = like.shape[-3] - 1
    return torch.nn.functional.pad(first_channel, (0, 0, 0, 0, 0, missing)) if missing else first_channel


def _summed(shares: Iterable[tuple[Tensor, Tensor]], densities: Tensor) -> tuple[Tensor, Tensor]:
    """The total of some terms' energies, and of their potentials."""
    energy = densities.new_zeros(())
    potential = torch.zeros_like(densities)
    for term_energy, term_potential in shares:
        energy = energy + term_energy
        potential = potential + _in_all_channels(term_potential, densities)
    return energy, potential


def _in_scf(
    terms: Iterable[Term], densities: Tensor, factors: Sequence[tuple[Tensor, Tensor]] | None = None
) -> tuple[Tensor, Tensor]:
    return _summed(
        (term.scf_energy_and_potential(_seen_by(term, densities), factors) for term in terms), densities
    )
