"""The Z-vector equations of an SCF, for all seeds at once.

In the terms of `parametrisation.py` they are H z + 2 (source + project(G′(F̄))) = 0, where F̄ is the cotangent
of the Fock matrices. Here the vectors z are rows (seeds, 1, size), as the linear solver takes them.
"""

import logging
from collections.abc import Callable
from functools import partial

import scipy.linalg
import torch
from torch import Tensor

from torchqc._util.arrays import to_host
from torchqc.scf.occupations.base import Occupation
from torchqc.scf.solution import Solution
from torchqc.scf.solver import transformed
from torchqc.solvers.curvature import SMALLEST_GAP, Curvature
from torchqc.solvers.linear import solve_linear
from torchqc.solvers.subspace import Operator, norms
from torchqc.solvers.z_vector_history import ZVectorHistory
from torchqc.terms.interaction import Interaction

logger = logging.getLogger(__name__)

_SINGLE_ERROR = 1e-5  # relative; a few times the worst that a float32 grid shows in diffuse bases


class OrbitalResponse:
    """The response of one `solution`. Its solves start from the `history`, and are noted in it.

    A solve may happen long after the SCF, in a user's backward pass. So it hands what it has learnt to
    `report_stiffness`: the least z·Hz / z·(diagonal z) that it met, which is negative for an instability.
    """

    def __init__(
        self,
        occupation: Occupation,
        solution: Solution,
        terms: Interaction,
        tolerance: float,
        history: ZVectorHistory,
    ) -> None:
        self.occupation = occupation
        self.solution = solution
        self.terms = terms
        self.history = history
        self.report_stiffness: Callable[[float], None] | None = None
        self._tolerance = tolerance
        self.variables = occupation.parametrise(solution.filling, solution.fock)
        self._diagonal = self.variables.diagonal[None]

    def solve(self, source: Tensor, fock_bar: Tensor, *anchors: Tensor) -> tuple[Tensor, Tensor]:
        """z (seeds, size) and G′(F̄ + Z), from the `source` (seeds, size) and F̄ (seeds, channels, N, N).

        The `anchors` are not read. They only tie the results to a graph.
        """
        logger.info("orbital response for %d seeds", len(source))
        variables = self.variables
        densities = self.solution.densities
        cheap_terms = self.terms.compressed(densities)

        def residual(z: Tensor, potential: Tensor) -> Tensor:
            return -(variables.hessian_at_fixed_fock(z[:, 0]) + 2 * (source + variables.project(potential)))[
                :, None
            ]

        right_sides = self._describe_right_sides(source, fock_bar)
        predicted = self._predict(right_sides)
        start = source.new_zeros(len(source), *self._diagonal.shape) if predicted is None else predicted
        # A predicted solution is nearer than cheap terms could tell, so its residual must be a true one.
        first_terms = self.terms.approximate(densities) if predicted is None else self.terms
        potential = first_terms.response(densities, fock_bar + variables.density_changes(start[:, 0]))
        is_exact = first_terms is self.terms
        first_residual = residual(start, potential)
        # The tolerance is relative to the seed, so that a scaled cotangent is as accurate. The second part
        # covers a right side that vanishes by symmetry, and is only rounding.
        scales = 2 * norms(source + variables.project(potential))
        scales = scales + 1e-3 * (norms(source) + norms(fock_bar)) + 1e-300
        exact_response = self._exact_response(fock_bar, scales, (start, potential) if is_exact else None)

        def true_residual(step: Tensor) -> Tensor:
            nonlocal potential
            potential = exact_response(start + step)
            return residual(start + step, potential)

        z = start + self._iterate(cheap_terms, true_residual, first_residual, scales, is_exact)
        self.history.note(right_sides, variables.to_matrices(z, self.solution.lowdin.orbitals).flatten(1))
        return z[:, 0], potential

    def _exact_response(
        self, fock_bar: Tensor, scales: Tensor, latest: tuple[Tensor, Tensor] | None
    ) -> Callable[[Tensor], Tensor]:
        """G′(F̄ + Z) as z converges. A step whose rounding cannot matter is added on a float32 grid.

        Its exchange stays as it is: in diffuse bases, float32 would be a hundred times worse than the grid.
        `latest` is a z with its response, if one is known already.
        """
        densities = self.solution.densities

        def is_small(step: Tensor) -> bool:
            return not (_SINGLE_ERROR * norms(self._diagonal * step) > self._tolerance / 4 * scales).any()

        def response(z: Tensor) -> Tensor:
            nonlocal latest
            if latest is not None and is_small(step := z - latest[0]):
                # The step is scaled up, so that nothing underflows. A seed that takes no step costs nothing.
                sizes = norms(step).clamp_min(1e-300)[:, None]
                change = self.variables.density_changes(step[:, 0] / sizes)
                induced = self.terms.with_single_grid(densities).response(densities, change)
                potential = latest[1] + sizes[..., None, None] * induced
            else:
                potential = self.terms.response(densities, fock_bar + self.variables.density_changes(z[:, 0]))
            latest = z, potential
            return potential

        return response

    def _describe_right_sides(self, source: Tensor, fock_bar: Tensor) -> Tensor:
        """F̄ and the source, as the symmetric and antisymmetric parts of matrices in the Löwdin basis."""
        sqrt_overlap = self.solution.sqrt_overlap
        symmetric = transformed(fock_bar, sqrt_overlap)
        block = self.variables.to_matrices(source, self.solution.lowdin.orbitals)
        return (symmetric + block - block.mT).flatten(1)

    def _predict(self, right_sides: Tensor) -> Tensor | None:
        """z as earlier geometries suggest, if there are any."""
        predicted = self.history.predict(right_sides)
        if predicted is None:
            return None
        orbitals = self.solution.lowdin.orbitals
        return self.variables.from_matrices(predicted.unflatten(1, (1, *orbitals.shape)), orbitals)

    def _iterate(
        self,
        cheap_terms: Interaction,
        true_residual: Operator,
        right: Tensor,
        scales: Tensor,
        exact_right: bool,
    ) -> Tensor:
        """The step to the solution."""
        orbitals = self.solution.lowdin.orbitals.squeeze(0)
        curvature = self.history.curvature
        if curvature is None or curvature.directions.shape[1:] != self.variables.shape:
            curvature = Curvature.unknown(orbitals, self.variables.shape)
        else:
            curvature = curvature.carried(orbitals)
        products = [(right[:0, 0], right[:0, 0])]

        def hessian(terms: Interaction, z: Tensor) -> Tensor:
            return self.variables.hessian(z[:, 0], partial(terms.response, self.solution.densities))[:, None]

        def cheap_hessian(z: Tensor) -> Tensor:
            image = hessian(cheap_terms, z)
            products.append((z[:, 0], image[:, 0]))
            return image

        has_cheap_terms = cheap_terms is not self.terms
        step = solve_linear(
            "orbital response (Z-vector) solver",
            partial(hessian, self.terms) if has_cheap_terms else cheap_hessian,
            true_residual,
            right,
            self._diagonal,
            scales,
            self._tolerance,
            approximate=cheap_hessian if has_cheap_terms else None,
            exact_right=exact_right,
            preconditioner=curvature.inverse(self._diagonal),
        )
        trials, images = (torch.cat(part) for part in zip(*products, strict=True))
        if len(trials):
            self.history.note_products(curvature, trials, images, self._diagonal)
            if self.report_stiffness is not None:
                self.report_stiffness(self._least_stiffness(trials, images))
        return step

    def _least_stiffness(self, trials: Tensor, images: Tensor) -> float:
        """The least z·Hz / z·(diagonal z) within the trials, which is an upper bound on the true least."""
        metric = trials * self._diagonal.abs().clamp_min(SMALLEST_GAP) @ trials.T
        return float(scipy.linalg.eigvalsh(*to_host(torch.stack([trials @ images.T, metric])))[0])
