"""The bonds along a trajectory, the fragments that they hold together, and names for those."""

from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from torchqc._util.arrays import Array
from torchqc.system.bonds import BONDED, stretches

# A hot bond swings far out and comes back, and atoms that are not bonded collide. So a bond forms only under
# the first length and breaks only over the second, both over the sum of the covalent radii.
_FORMS = 1.2
_BREAKS = 1.6
_OPEN_ANGLE = 100  # degrees; a ring of three opens with its ends still nearer than a broken bond's
_LEAST_SUM = 1.8  # bohr; H2 is longer than its radii say, and swings as far as other bonds to hydrogen


def _networkx() -> Any:
    """It is imported on first use, which keeps it out of every start-up."""
    return import_module("networkx")


class Outcome(NamedTuple):
    """The graphs of the bonds at the `first` and the `last` frame, whose nodes have an "element".

    `changed_at` is the frame by which all the bonds that differ between them had broken or formed for good.
    """

    first: Any
    last: Any
    changed_at: int

    @property
    def has_split(self) -> bool:
        return len(fragments(self.last)) > len(fragments(self.first))


def outcome(symbols: Sequence[str], positions: Array) -> Outcome:
    """That of one trajectory's `positions` (T, natom, 3) in bohr."""
    is_hydrogen = np.array(symbols) == "H"
    first = _without_collisions(stretches(symbols, positions[0], _LEAST_SUM) < BONDED, is_hydrogen)
    bonded = first
    switched_at = np.zeros(first.shape, dtype=int)
    for frame in range(1, len(positions)):
        lengths = stretches(symbols, positions[frame], _LEAST_SUM)
        now = _without_collisions(lengths < np.where(bonded, _BREAKS, _FORMS), is_hydrogen)
        now = _without_open_rings(now, lengths > BONDED, positions[frame])
        switched_at[now != bonded] = frame
        bonded = now
    changed_at = int(switched_at[bonded != first].max(initial=0))
    return Outcome(_graph(symbols, first), _graph(symbols, bonded), changed_at)


def _without_collisions(bonded: Array, is_hydrogen: Array) -> Array:
    """The bonds without any between two hydrogens of which one is still held by another element."""
    is_held = is_hydrogen & bonded[:, ~is_hydrogen].any(1)
    colliding = np.outer(is_held, is_hydrogen)
    return bonded & ~(colliding | colliding.T)


def _without_open_rings(bonded: Array, is_long: Array, positions: Array) -> Array:
    """The bonds without any long one that faces a wide angle in a ring of three."""
    kept = bonded.copy()
    for first, second in np.argwhere(bonded & is_long):
        apexes = positions[bonded[first] & bonded[second]]
        arms = positions[[first, second], None] - apexes
        cosines = (arms[0] * arms[1]).sum(1) / np.linalg.norm(arms, axis=2).prod(0)
        kept[first, second] = not (cosines < np.cos(np.radians(_OPEN_ANGLE))).any()
    return kept


def _graph(symbols: Sequence[str], bonded: Array) -> Any:
    graph = _networkx().from_numpy_array(bonded)
    _networkx().set_node_attributes(graph, dict(enumerate(symbols)), "element")
    return graph


def are_alike(first: Any, second: Any) -> bool:
    """Whether two graphs are the same but for the numbers of their atoms."""
    return _networkx().vf2pp_is_isomorphic(first, second, node_label="element")


def fragments(graph: Any) -> list[Any]:
    """The connected parts, in the order of their formulas."""
    parts = (graph.subgraph(atoms) for atoms in _networkx().connected_components(graph))
    return sorted(parts, key=formula)


def formula(fragment: Any) -> str:
    """In Hill's order: C and then H first if there is carbon, and otherwise by the alphabet."""
    counts = Counter(element for _, element in fragment.nodes(data="element"))
    leading = ["C", "H"] if "C" in counts else []
    order = [*leading, *sorted(counts.keys() - set(leading))]
    return "".join(_counted(element, counts[element]) for element in order)


def _counted(element: str, count: int) -> str:
    return f"{element}{count}" if count > 1 else element * count


def skeleton(fragment: Any) -> str:
    """The bonds, without their orders, such as "CH3-CH(O)-CH3". Two atoms with "[1]" close a ring."""
    elements = dict(fragment.nodes(data="element"))
    hydrogens = {
        atom
        for atom in fragment
        if elements[atom] == "H" and [elements[other] != "H" for other in fragment[atom]] == [True]
    }
    core = fragment.subgraph(elements.keys() - hydrogens)
    start = min(core, key=lambda atom: (core.degree[atom], -len(hydrogens & set(fragment[atom])), atom))
    tree = _networkx().dfs_tree(core, start)
    closures = [bond for bond in core.edges if not (tree.has_edge(*bond) or tree.has_edge(*bond[::-1]))]

    def written(atom: int) -> str:
        text = elements[atom] + _counted("H", len(hydrogens & set(fragment[atom])))
        text += "".join(f"[{number}]" for number, bond in enumerate(closures, 1) if atom in bond)
        *sides, chain = sorted(map(written, tree[atom]), key=len) or [""]
        return text + "".join(f"({side})" for side in sides) + (f"-{chain}" if chain else "")

    return written(start)
