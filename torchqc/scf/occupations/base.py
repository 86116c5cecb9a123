"""The interface of a kind of reference. The SCF's solvers and its autograd node know nothing beyond it.

`scf/solution.py` explains channels, spins and the Löwdin basis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from torchqc._util.arrays import Array, upload
from torchqc.errors import UnsupportedError
from torchqc.scf.initial_guess import free_atoms
from torchqc.scf.parametrisation import Parametrisation
from torchqc.scf.solution import Filling, Guess, Solution, by_spin
from torchqc.solvers.curvature import Curvature
from torchqc.system.pyscf_adapter.basis import Basis
from torchqc.terms.interaction import Interaction

NARROWEST_EDGE = 1e-8  # hartree; no derivative divides by a smaller gap between two groups of orbitals


class ScfSolver(Protocol):
    """What a cold start may use of `scf.solver.Solver`, which describes these methods."""

    terms: Interaction
    inverse_sqrt_overlap: Tensor  # S^(−1/2), whose columns are the Löwdin basis

    def solve(self, occupation: "Occupation", guess: Guess) -> Solution: ...

    def descend(self, occupation: "Occupation", guess: Guess) -> Solution: ...

    def estimate(
        self,
        occupation: "Occupation",
        guess: Guess,
        tolerance: float,
        terms: Interaction,
        ceiling: float = ...,
    ) -> Solution: ...

    def splits_a_level(self, occupation: "Occupation", lowdin: Filling, fock: Tensor) -> bool: ...


class Occupation(ABC):
    """How a reference fills its orbitals, and the algebra that follows from that.

    A subclass sets the attributes below and writes `filling`, `diis_error` and `parametrise`. The other
    methods suit any reference whose orbitals are eigenvectors of its Fock matrices, and give it first
    derivatives. For second ones, the variables of a stationary occupation must be differentiable functions of
    the orbitals, and any other occupation writes `filled_densities`.

    electrons        how many the SCF has
    edges            for each spin, the orbital counts at which one group of orbitals ends, such as the
                     occupied ones. Results must not change when orbitals mix within a group.
    ranges           named ranges of the orbitals, on which a state space is built
    spin_signs       for each range, +1 if it takes the α Fock matrix of an open shell, and −1 for the β one
    channels         1, or 2 if there is a spin density
    extra_electrons  how many more than the molecule the reference has
    stationary       whether the variables minimise the energy. If they do not, even the energy's gradient
                     needs a response, and Newton steps cannot rescue the SCF.
    seeks_lowest     whether the best of several SCF solutions is the one of least energy
    suggested_method what to advise where this reference cannot be trusted
    remedy           what to advise if the SCF does not converge
    """

    electrons: float
    edges: Sequence[Sequence[int]]
    ranges: Mapping[str, range]
    spin_signs: ClassVar[Mapping[str, int]] = {"o": 1, "v": -1}
    channels = 1
    extra_electrons = 0
    stationary = False
    seeks_lowest = True
    suggested_method = "CASCI, or MRSF"
    remedy = (
        "The reference may be open-shell in nature: check the geometry and the charge, start from a "
        "nearby geometry with previous=, or raise conv_tol."
    )

    @property
    def spins(self) -> int:
        return len(self.edges)

    # The iteration. `filling` serves in any basis, and the other methods get matrices in the Löwdin basis.

    @abstractmethod
    def filling(self, orbitals: Tensor, energies: Tensor | None) -> Filling:
        """Fill orbitals (spins, N, N), which are in the order of their rising `energies` (spins, N).

        The energies are None for the orbitals of a reference whose numbers did not depend on them.
        """

    @abstractmethod
    def diis_error(self, filling: Filling, fock: Tensor) -> Tensor:
        """A flat vector that vanishes only if the filling is self-consistent with its Fock matrices."""

    def effective_fock(self, filling: Filling, fock: Tensor, level_shift: float) -> Tensor:
        """The matrices (spins, N, N) whose eigenvectors are the next orbitals.

        A `level_shift`, in hartree, asks for smaller steps, and must not change the solution.
        """
        return self.by_spin(fock)

    def by_spin(self, matrices: Tensor) -> Tensor:
        """From channels to the matrix that each set of orbitals feels, such as F_α and F_β."""
        return matrices[:1] if self.spins == 1 else by_spin(matrices)

    def occupied_orbitals(self, filling: Filling) -> Tensor:
        """The columns (N, r) that hold electrons, on which most densities of the job are built."""
        return filling.columns[:, : len(self.ranges["o"])]

    def distance(self, densities: Tensor) -> float:
        """How far a guess's natural occupations are from those of a filling."""
        return float("inf")

    def newton_correction(
        self, curvature: Curvature, filling: Filling, fock: Tensor, effective: Tensor
    ) -> Callable[[Tensor], Tensor] | None:
        """From a DIIS error to the change of the `effective` Fock matrices that makes their step Newton's."""
        return None

    # The variables, and the derivatives. The orbitals and the matrices must be over the same basis, which for
    # the SCF node is that of the basis functions.

    @abstractmethod
    def parametrise(self, filling: Filling, fock: Tensor) -> Parametrisation:
        """The variables near a filling whose Fock matrices are `fock`."""

    def canonical(self, filling: Filling, fock: Tensor) -> Filling:
        """The same densities, from the orbitals that the reference should have."""
        return filling

    def node_output(self, solution: Solution) -> Tensor:
        """What the SCF node returns besides the energy and the Fock matrices. By default, the densities."""
        return solution.densities.clone()

    def densities(self, solution: Solution, node_output: Tensor) -> Tensor:
        """The densities as a function of the `node_output`. In value they are exactly the solution's."""
        return node_output

    def follow(self, solution: Solution, node_output: Tensor, fock: Tensor, overlap: Tensor) -> Tensor:
        """The solution's orbitals (spins, N, N), with their derivatives by the node's outputs and by S.

        They are right to second order. Löwdin's orthonormalisation comes first, and then two steps of
        perturbation theory, each of which mends one order. Those turn the orbitals only across the `edges`,
        so no other gap is divided by.
        """
        orbitals = solution.filling.orbitals
        fock = self.by_spin(fock)
        energies = (orbitals * (fock.detach() @ orbitals)).sum(1)
        groups = np.array([np.searchsorted(edges, range(fock.shape[-1]), "right") for edges in self.edges])
        order = upload(np.sign(groups[:, None] - groups[:, :, None]), fock.device)
        inverse_gaps = order / (energies[:, None] - energies[:, :, None]).abs().clamp_min(NARROWEST_EDGE)

        def change(matrices: Tensor) -> Tensor:
            """Their part over the orbitals that is zero in value."""
            over_orbitals = orbitals.mT @ ((matrices + matrices.mT) / 2) @ orbitals
            return over_orbitals - over_orbitals.detach()

        x = change(overlap)
        orbitals = orbitals - orbitals @ (x / 2 - 3 / 8 * x @ x)
        angles = change(fock) * inverse_gaps
        orbitals = orbitals + orbitals @ (angles + angles @ angles / 2)
        return orbitals + orbitals @ (change(fock) * inverse_gaps)

    def filled_densities(self, solution: Solution, fock: Tensor, overlap: Tensor) -> Tensor:
        """The densities from filling the eigenvectors of `fock`, to second order about the solution.

        Only the second derivatives of an occupation that is not stationary need them.
        """
        raise UnsupportedError(f"{type(self).__name__} references have no second derivatives")

    def refilled_densities(self, orbitals: Tensor) -> Tensor | None:
        """Other densities from the SCF's orbitals, if the states are built on those instead."""
        return None

    # The start, and what the user should be warned of.

    def cold_start(self, solver: ScfSolver, basis: Basis) -> tuple[Solution, list[str]]:
        """The solution where there is no earlier geometry, with its `warnings`."""
        solution = solver.solve(self, self.first_guess(solver, basis))
        return solution, list(self.warnings(solution, basis))

    def warm_start(self, solver: ScfSolver, guess: Guess, basis: Basis) -> tuple[Solution, list[str]]:
        """The solution from what earlier geometries suggest, with its `warnings`."""
        solution = solver.solve(self, guess)
        return solution, list(self.warnings(solution, basis))

    def first_guess(self, solver: ScfSolver, basis: Basis) -> Guess:
        return free_atoms(basis, solver.inverse_sqrt_overlap, self.electrons, self.spins)

    def continuity(self, before: Filling, after: Filling) -> float:
        """The overlap of the occupied orbital that has changed most between two fillings in the Löwdin basis.

        It is near 1 for a small step, unless the SCF has gone to another solution.
        """
        # The singular values within a group do not depend on how its orbitals are rotated among themselves.
        overlaps = [
            torch.linalg.svdvals(before.orbitals[spin, :, first:stop].T @ after.orbitals[spin, :, first:stop])
            for spin, edges in enumerate(self.edges)
            for first, stop in pairwise([0, *edges])
        ]
        return min(torch.cat(overlaps).tolist(), default=1.0)

    def warnings(self, solution: Solution, basis: Basis) -> Iterator[str]:
        """What may be wrong with a converged solution."""
        yield from ()

    def fock_warnings(self, fock: Tensor) -> Iterator[str]:
        """What the reference's Fock matrices (channels, orbitals, orbitals) show to be wrong."""
        yield from ()

    def vibration_warnings(self, wavenumbers: Array) -> Iterator[str]:
        """What a state's harmonic frequencies, in 1/cm, show to be wrong."""
        yield from ()
