"""Warnings about a window. Only a cold start raises them, so a trajectory can miss a state without one."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchqc._util.arrays import Array, to_host
from torchqc.models.windows.choice import DEGENERATE_GAP, MOST_DETERMINANTS, edge_gaps
from torchqc.models.windows.excitations import SAFE_STRAIN, SPOILING_STRAIN, Excitation, Frontier
from torchqc.models.windows.window import Window, windows_with
from torchqc.results.analysis import orbital_name
from torchqc.scf.reference import Manifold, Reference
from torchqc.spaces import StateSpace
from torchqc.system.molecule import Molecule
from torchqc.units import EV_PER_HARTREE

_MARGIN = 0.015  # hartree; the estimates may put two states in the wrong order by this much
_MOSTLY = 0.5
# Among many distorted geometries some edge is always close, so those warn only in a bad case.
_STRAINED_WHEN_DISTORTED = 50


def window_warnings(reference: Reference, manifold: Manifold) -> Iterator[str]:
    """Whether one of the lowest states lies outside the window, and whether an edge spoils the forces."""
    if reference._guess is not None:
        return
    mol = reference._settings.mol
    window = reference._space.ranges["a"]
    energies = to_host(reference._fock[0].diagonal())
    numbers = np.zeros(len(energies))
    numbers[: window.stop] = to_host(reference._occupations("o").diagonal())
    filled = reference._space.electrons_per_orbital
    frontier = Frontier(reference._orbitals.detach(), energies, numbers, filled, reference._terms.exchanges)

    def name(orbital: int) -> str:
        return orbital_name(orbital, mol)

    def suggestion(needs: range) -> str:
        wider = _sound_window(frontier, energies, reference._space.spin, mol, [*window, *needs])
        return "" if wider is None else f", as {wider} does here"

    if missing := _missing_state(frontier, reference._space, to_host(manifold.energies)):
        needs = missing.needs()
        yield (
            f"the window lacks a state near {EV_PER_HARTREE * missing.energy:.0f} eV, which would be among "
            f"the lowest {len(manifold.energies)}: widen active (--active) to hold the orbitals from "
            f"{name(needs.start)} to {name(needs.stop - 1)} too{suggestion(needs)}"
        )
    positions = to_host(reference._terms.factor.coordinates)
    is_distorted = not np.array_equal(positions, to_host(mol.positions))
    strain, lower, upper = frontier.edge_strain(window)
    if strain > (_STRAINED_WHEN_DISTORTED if is_distorted else SPOILING_STRAIN):
        yield (
            f"an edge of the window parts {name(lower)} from {name(upper)}, which are close in energy, so "
            "forces and frequencies can be far off: let active (--active) hold both or neither"
            f"{suggestion(range(lower, upper + 1))}"
        )


def _sound_window(
    frontier: Frontier, energies: Array, spin: str, mol: Molecule, orbitals: Sequence[int]
) -> Window | None:
    """The smallest window with these `orbitals` whose edges would raise no warning, if there is one."""
    for window in windows_with(1, spin, mol, MOST_DETERMINANTS):
        held = window.orbitals_in(mol)
        if all(orbital in held for orbital in orbitals):
            splits_a_level = any(gap < DEGENERATE_GAP for gap in edge_gaps(energies, held))
            if not splits_a_level and frontier.edge_strain(held)[0] < SAFE_STRAIN:
                return window
    return None


def _missing_state(frontier: Frontier, space: StateSpace, energies: Array) -> Excitation | None:
    """An excitation outside the window that is clearly below the highest of the `energies`."""
    window = space.ranges["a"]
    # The ground state stands for the determinant that the excitations start from.
    count = len(energies) - (space.ground_state is not None)
    excitations = frontier.excitations(singlets=space.spin == "singlet")
    inside = [state.energy for state in excitations if state.share_in(window) >= _MOSTLY]
    outside = [state for state in excitations if state.share_in(window) < _MOSTLY]
    if not count or not outside:
        return None
    ceiling = inside[count - 1] if len(inside) >= count else np.inf
    # The highest state may be a double excitation, which the estimates lack.
    if space.ground_state is not None:
        ceiling = min(ceiling, energies[-1] - energies[0])
    return outside[0] if outside[0].energy < ceiling - _MARGIN else None
