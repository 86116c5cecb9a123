"""The benchmarks' molecules, in ångström."""

import numpy as np
from ase import Atoms
from ase.build import molecule


def water() -> Atoms:
    return molecule("H2O")


def pyridine() -> Atoms:
    return molecule("C5H5N")


def naphthalene() -> Atoms:
    """Two regular hexagons with C–C 1.40 and C–H 1.09."""
    half = 1.40 * np.sqrt(3) / 2
    carbons, hydrogens = [[0, 0.70, 0], [0, -0.70, 0]], []
    for side in (1, -1):
        for angle in np.radians([90, 30, -30, -90]):
            centre, outward = (
                np.array([side * half, 0, 0]),
                np.array([side * np.cos(angle), np.sin(angle), 0]),
            )
            carbons.append((centre + 1.40 * outward).tolist())
            hydrogens.append((centre + 2.49 * outward).tolist())
    return Atoms("C10H8", carbons + hydrogens)


def alkane(carbons: int) -> Atoms:
    """The all-trans chain, with C–C 1.53, C–H 1.09 and tetrahedral angles."""
    along, across = np.sqrt(2 / 3), np.sqrt(1 / 3)
    chain = np.array([[1.53 * along * k, 1.53 * across * (k % 2), 0] for k in range(carbons)])
    outward = [across * (1 if k % 2 else -1) for k in range(carbons)]
    bonds = [(k, [0, outward[k], side * along]) for k in range(carbons) for side in (1, -1)]
    bonds += [(0, [-along, -outward[0], 0]), (carbons - 1, [along, -outward[-1], 0])]
    hydrogens = [chain[k] + 1.09 * np.array(direction) for k, direction in bonds]
    return Atoms(f"C{carbons}H{len(hydrogens)}", [*chain, *hydrogens])
