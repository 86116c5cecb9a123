"""What a state is made of: its leading configurations and its natural transition orbitals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqc.errors import InputError
from torchqc.results.wavefunctions import Wavefunctions
from torchqc.spaces import StateSpace


class Configuration(NamedTuple):
    """Electrons leave the reference's orbitals `holes` and enter `particles`, both counted from 0.

    `label` names the change from the molecule's closed shell, such as "HOMO-1 -> LUMO".
    """

    weight: float
    holes: tuple[int, ...]
    particles: tuple[int, ...]
    label: str


class TransitionOrbitals(NamedTuple):
    """Pairs of orbitals, as columns (N, pairs), in falling order of their `weights`, which sum to 1."""

    weights: Tensor
    holes: Tensor
    particles: Tensor


def leading_configurations(states: Wavefunctions, count: int) -> list[list[Configuration]]:
    space, closed_shell = states.space, states.mol.nelectron // 2
    result = [[Configuration(1.0, (), (), "closed shell")]] * space.has_reference
    for weights in space.weights(states.amplitudes):
        configurations = []
        for place in weights.flatten().argsort(descending=True, stable=True)[:count].tolist():
            indices = divmod(place, weights.shape[1])
            holes, particles = (
                tuple(
                    space.ranges[own][p] for p, own in zip(indices, space.block, strict=True) if own == kind
                )
                for kind in "ov"
            )
            if abs(weight := float(weights[indices])) > 1e-12:
                label = _label(holes, particles, space, closed_shell)
                configurations.append(Configuration(weight, holes, particles, label))
        result.append(configurations)
    return result


def _label(holes: tuple[int, ...], particles: tuple[int, ...], space: StateSpace, closed_shell: int) -> str:
    lost, gained = [], []
    for orbital, in_reference in enumerate(space.filling):
        change = in_reference - 2 * (orbital < closed_shell) + particles.count(orbital) - holes.count(orbital)
        offset = orbital - closed_shell + (orbital < closed_shell)
        name = ("HOMO" if orbital < closed_shell else "LUMO") + (f"{offset:+d}" if offset else "")
        lost += [name] * -change
        gained += [name] * change
    return f"{', '.join(lost)} -> {', '.join(gained)}" if lost else "closed shell"


def transition_orbitals(states: Wavefunctions, initial: int, final: int) -> TransitionOrbitals:
    """The singular vectors of the transition density ⟨initial|p†q|final⟩."""
    space, orbitals = states.space, states.orbitals
    if initial == final:
        raise InputError(f"a transition needs two different states, not {initial} twice")
    if initial < 0:  # from the closed shell to a triplet, where it is the spin density that changes
        amplitudes = states.amplitudes[final].reshape(space.blocks, *space.shape)
        density = orbitals.new_zeros(len(orbitals), len(orbitals))
        density[: space.occupied, space.occupied :] = amplitudes[0]
        density[space.occupied :, : space.occupied] = amplitudes[1:].sum(0).T
    else:
        density = states.densities()[initial, final]
    holes, singular, particles = torch.linalg.svd(density)
    if singular[0] < 1e-6:
        raise InputError(f"no one-electron transition joins states {initial} and {final}")
    weights = singular.square() / singular.square().sum()
    keep = weights > 1e-10
    return TransitionOrbitals(weights[keep], orbitals @ holes[:, keep], orbitals @ particles[keep].T)
