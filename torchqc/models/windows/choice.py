"""The default window: the smallest that holds the lowest states, with its edges in wide gaps."""

import logging
from collections.abc import Callable
from math import log

from torchqc._util.arrays import Array, to_host
from torchqc.errors import InputError
from torchqc.models.windows.excitations import SAFE_STRAIN, Frontier
from torchqc.models.windows.window import Window, windows_with
from torchqc.ops.one_electron.nodes import overlap as overlap_matrix
from torchqc.scf.occupations.smeared import Smeared
from torchqc.scf.settings import Inputs, Settings, one_electron_part
from torchqc.scf.solution import Guess, Solution
from torchqc.scf.solver import Solver
from torchqc.system.molecule import Molecule, basis_of
from torchqc.terms.interaction import Interaction

logger = logging.getLogger(__name__)

MOST_DETERMINANTS = 110_000  # beyond that, the states cost far more than the SCF
_FIRST_WIDTH = 0.05  # hartree
_TOLERANCE = 2e-4
_ROUNDS = 3
# A window's cost is counted in orbitals. These are added to its size:
_LOST_STATE = 200.0  # for leaving out the lowest excitation, and less for higher ones
_NEXT_STATE = 4.0  # for one that is level with the last wanted, falling to nothing over _UNCERTAINTY
_SPLIT_LEVEL = 1e4  # for an edge within a level, whose gap is under DEGENERATE_GAP
_NARROWING = 2.0  # for each factor of e by which an edge's gap is under _WIDE_GAP
_STRAIN = 2.0  # for each 1/hartree of `Frontier.edge_strain`
_WARNING = 6.0  # for a strain that spoils the forces
_PAIR_ENERGY = 5e-4  # one orbital for so much correlation that is lost with a bonding partner
_UNCERTAINTY = 0.05
DEGENERATE_GAP = 1e-3
_WIDE_GAP = 0.08  # hartree, as are the three before


def least_window(mol: Molecule, spin: str, count: int) -> Window:
    """The smallest that has `count` states of this `spin`."""
    for window in windows_with(count, spin, mol, MOST_DETERMINANTS):
        return window
    raise InputError(f"nstates is {count}, but no window of {mol!r} has so many {spin} states")


def choose_window(settings: Settings, inputs: Inputs) -> Window:
    """The default window for `settings.roots` states at the geometry of the `inputs`.

    The orbitals' energies depend on the window, so each choice is judged again on its own ensemble. The first
    comes from an ensemble in which every orbital is active.
    """
    mol = settings.mol
    assert isinstance(settings.occupation, Smeared)
    overlap = overlap_matrix(mol, inputs.positions)
    terms = settings.interaction(inputs, overlap, settings.plan(inputs.positions).spare())
    solver = Solver(one_electron_part(mol, inputs), overlap, terms, _TOLERANCE)
    everything = Smeared(mol.nelectron, mol.nao, range(mol.nao), _FIRST_WIDTH)
    solution = solver.estimate(everything, everything.first_guess(solver, basis_of(mol)), 2e-3, terms)
    candidates = list(windows_with(settings.roots, settings.space.spin, mol, MOST_DETERMINANTS))
    window = min(candidates, key=_cost_on(solution, terms, settings))
    tried: dict[Window, float] = {}
    while window not in tried and len(tried) < _ROUNDS:
        occupation = Smeared(mol.nelectron, mol.nao, window.orbitals_in(mol), settings.occupation.width)
        solution = solver.estimate(occupation, Guess(solution.densities), _TOLERANCE, terms)
        cost = _cost_on(solution, terms, settings)
        tried[window] = cost(window)
        window = min(candidates, key=cost)
    window = min(tried, key=tried.__getitem__)
    logger.info("the active window has %d electrons in %d orbitals", *window)
    return window


def _cost_on(solution: Solution, terms: Interaction, settings: Settings) -> Callable[[Window], float]:
    """The cost of any window, as the orbitals of this `solution` suggest it."""
    filling = solution.filling
    assert filling.energies is not None
    energies = to_host(filling.energies[0])
    filled = settings.space.electrons_per_orbital
    frontier = Frontier(filling.orbitals[0], energies, filling.numbers[0, 0], filled, terms.exchanges)
    needs = _needs(frontier, settings)

    def cost(window: Window) -> float:
        orbitals = window.orbitals_in(settings.mol)
        lost = [weight for need, weight in needs if need.start < orbitals.start or need.stop > orbitals.stop]
        edges = sum(map(_edge_cost, edge_gaps(energies, orbitals)))
        strain = frontier.edge_strain(orbitals)[0]
        # A window that the model would warn about is a last resort.
        warning = _WARNING if strain > SAFE_STRAIN else 0
        # One electron has as many determinants as orbitals, and each one more takes off some self-repulsion.
        size = len(orbitals) if settings.mol.nelectron > 1 else -len(orbitals)
        return size + sum(lost) + edges + _STRAIN * min(strain, 5) + warning

    return cost


def _needs(frontier: Frontier, settings: Settings) -> list[tuple[range, float]]:
    """Ranges of orbitals that the window should hold, each with the cost of leaving it out."""
    mol = settings.mol
    homo = mol.nelectron // 2 - 1
    needs = [(settings.space.ranges["s"] or range(homo, min(homo + 2, mol.nao)), _LOST_STATE / 2)]
    count = settings.roots - (settings.space.ground_state is not None)
    triplets = frontier.excitations(singlets=False)
    singlets = frontier.excitations(singlets=True) if mol.multiplicity == 1 else []
    # Singlets take the triplets' orbitals too, since two triplet excitations can couple to a low singlet. The
    # converse mostly gives both spins one window, which spin–orbit couplings need.
    wanted = [*enumerate(triplets[:count]), *enumerate(singlets[: settings.roots - 1])]
    needs += [(state.needs(), _LOST_STATE / (1 + rank)) for rank, state in wanted]
    # The estimates may have the last of those in the wrong order with the next that needs another orbital.
    of_this_spin = singlets if settings.space.spin == "singlet" else triplets
    held = {orbital for orbitals, _ in needs for orbital in orbitals}
    rival = next((state for state in of_this_spin[count:] if not held.issuperset(state.needs())), None)
    if count and rival:
        closeness = 1 - (rival.energy - of_this_spin[count - 1].energy) / _UNCERTAINTY
        needs.append((rival.needs(), _NEXT_STATE * max(0, closeness)))
    # A bond that an excitation weakens can break only if its bonding orbital is active too.
    for particle in {int(state.particles.argmax()) for _, state in wanted}:
        hole, energy = frontier.partner(particle)
        needs.append((range(hole, hole + 1), energy / _PAIR_ENERGY))
    return needs


def edge_gaps(energies: Array, orbitals: range) -> list[float]:
    """The gaps in the `energies` at those edges of a window's `orbitals` that have an orbital beyond them."""
    edges = orbitals.start, orbitals.stop
    return [energies[edge] - energies[edge - 1] for edge in edges if 0 < edge < len(energies)]


def _edge_cost(gap: float) -> float:
    return _SPLIT_LEVEL if gap < DEGENERATE_GAP else _NARROWING * max(0, log(_WIDE_GAP / gap))
