"""Mixed-reference spin-flip TDDFT: S0 and the excited states as spin flips of the molecule's triplet."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchqc.errors import InputError
from torchqc.models.base import Model
from torchqc.models.option_keywords import ModelOptions
from torchqc.models.signatures import showing_options
from torchqc.ops.jk.nodes import exchange
from torchqc.scf.reference import Manifold, Reference
from torchqc.system.molecule import Molecule
from torchqc.system.pyscf_adapter.libxc import Functional


@showing_options
class MRSF(Model):
    """Mixed-reference spin-flip TDDFT: each state flips one spin of a triplet reference.

        A[pq, rs] = δ_pr Fβ[q, s] − Fα[p, r] δ_qs − g(pr|qs) ± a_sr P[pq, rs], with + for singlets.

    g is the functional's exchange operator, and a_sr its short-range fraction. With i, j closed, m, n, k open
    and a, b virtual, the spin-pairing term is

        P[im, jn] = δ_mn Σ_k (ik|jk) − (im|jn),      P[ma, nb] = δ_mn Σ_k (ka|kb) − (ma|nb),
        P[im, na] = P[na, im] = (im|na) − (in|ma).
    """

    configurations = "spin flips"

    def __init__(
        self, mol: Molecule, xc: str | nn.Module = "bhandhlyp", **options: Unpack[ModelOptions]
    ) -> None:
        super().__init__(mol, xc, **options)

    def solve(self, reference: Reference) -> Manifold:
        sign = 1 if self._options()["spin"] == "singlet" else -1
        integrals = sign * _open_shell_integrals(reference)
        # The range "o" is the closed orbitals and the two open ones. "v" is the open ones and the virtuals.
        occupied = len(reference.fock("o"))
        closed = slice(occupied - 2)
        virtual = slice(occupied, None)
        identity = integrals.new_ones(2).diag()[:, :, None, None]
        diagonal_blocks = identity * (integrals[0, 0] + integrals[1, 1]) - integrals
        holes = diagonal_blocks[..., closed, closed]  # P[im, jn]
        particles = diagonal_blocks[..., virtual, virtual]  # P[ma, nb]
        across = (integrals - integrals.transpose(0, 1))[..., closed, virtual]  # P[im, na]

        def operator(reference: Reference, flips: Tensor) -> Tensor:
            closed_to_open = flips[:, :-2, :2]
            open_to_virtual = flips[:, -2:, 2:]
            upper = torch.einsum("mnij,xjn->xim", holes, closed_to_open)
            upper = upper + torch.einsum("mnia,xna->xim", across, open_to_virtual)
            lower = torch.einsum("mnab,xnb->xma", particles, open_to_virtual)
            lower = lower + torch.einsum("nmia,xin->xma", across, closed_to_open)
            # Put the two blocks back at their places among all the flips.
            pairing = pad(upper, (0, open_to_virtual.shape[2], 0, 2))
            pairing = pairing + pad(lower, (2, 0, closed_to_open.shape[1], 0))
            gaps = flips @ reference.fock("v") - reference.fock("o") @ flips
            return gaps - reference.exchange(flips, "ov") + pairing

        return replace(reference, _attraction_only=True).lowest_states(operator, self.nstates)

    def _functional(self) -> Functional:
        functional = super()._functional()
        if not (functional.short_range or functional.long_range):
            raise InputError(
                f"{self.xc!r} has no exact exchange, so MRSF's spin flips do not mix: use a hybrid"
            )
        if self.mol.nelectron == 2 and not _has_polarised_limit(functional):
            raise InputError(
                f"a triplet of two electrons has no β density, and {self.xc!r} has no defined β potential "
                "there, which MRSF needs: use bhandhlyp"
            )
        return functional


def _open_shell_integrals(reference: Reference) -> Tensor:
    """a_sr (pm|qn) as (m, n, p, q), for the two open orbitals m and n and all orbitals p and q.

    The operator is 1/r, and a_sr is the functional's short-range fraction of exact exchange.
    """
    terms = reference._terms
    short_range = sum(fraction for fraction, factor in terms.exchanges if factor is terms.factor)
    first, second = reference.orbitals("v")[:, :2].T
    orbitals = reference._orbitals
    densities = torch.stack(
        [torch.outer(first, first), torch.outer(first, second), torch.outer(second, second)]
    )
    of_first, mixed, of_second = orbitals.T @ exchange(densities, terms.factor) @ orbitals
    return short_range * torch.stack([of_first, mixed, mixed.T, of_second]).unflatten(0, (2, 2))


def _has_polarised_limit(functional: Functional) -> bool:
    """Whether ∂f/∂ρ_β settles as ρ_β vanishes. In PBE's correlation it grows as ρ_β^(−1/3)."""
    if not functional.variables:
        return True
    # The α density, its gradient and τ at one point. Compare two points, where β is 0 and 1e-9 times that.
    alpha = np.array([0.1, 0.05, 0.0, 0.0, 0.1])[: functional.variables, None]
    _, potential = functional.energy_and_potential(np.vstack([alpha * [1, 1], alpha * [0, 1e-9]]))
    return bool(np.ptp(potential[functional.variables]) < 0.01)
