"""The benchmarks' molecules, in ångström."""

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.collections import s22


def hydrogen() -> Atoms:
    """Along no axis, so that no component of a derivative vanishes."""
    return Atoms("H2", [[0, 0, 0], [0.16, 0.11, 0.79]])


def hydrogen_chain() -> Atoms:
    """Four atoms without symmetry: the least that has couplings for every method in a minimal basis."""
    return Atoms("H4", [[0, 0.05, 0], [0.11, 0, 0.79], [0.69, 0.48, 1.75], [0.42, 1.22, 2.06]])


def water() -> Atoms:
    return molecule("H2O")


def pyridine() -> Atoms:
    return molecule("C5H5N")


def ethylene() -> Atoms:
    """Distorted, so that a trajectory from rest leaves the plane."""
    atoms = molecule("C2H4")
    atoms.rattle(0.02, seed=0)
    return atoms


def butadiene() -> Atoms:
    return molecule("butadiene")


def formaldehyde() -> Atoms:
    return molecule("H2CO")


def thioformaldehyde() -> Atoms:
    """C=S 1.61, C–H 1.09 and H–C–H 116°."""
    return Atoms("SCH2", [[0, 0, 1.61], [0, 0, 0], [0, 0.924, -0.578], [0, -0.924, -0.578]])


def acetone() -> Atoms:
    return molecule("CH3COCH3")


def formamide() -> Atoms:
    """Planar."""
    plane = [[0, 0.42], [1.20, 0.23], [-0.94, -0.56], [-0.45, 1.43], [-0.64, -1.52], [-1.92, -0.35]]
    return Atoms("CONH3", np.pad(plane, ((0, 0), (0, 1))))


def peroxide() -> Atoms:
    return molecule("H2O2")


def planar_ammonia(length: float) -> Atoms:
    """One N–H bond has this length, and the other two are 1.02 at ±120° to it."""
    y = 1.02 * np.sqrt(3) / 2
    return Atoms("NH3", [[0, 0, 0], [length, 0, 0], [-0.51, y, 0], [-0.51, -y, 0]])


def twisted_ethylene() -> Atoms:
    """Near the S0/S1 intersection: one CH2 is folded 60° off the C–C axis, then turned 80° about it."""
    folded = Atoms("CH2", [[0, 0, 0], [0, 0.86, -0.69], [0, -0.86, -0.69]])
    folded.rotate(60, "y")
    folded.rotate(80, "z")
    return folded + Atoms("CH2", [[0, 0, 1.42], [0, 0.9, 2.02], [0, -0.9, 2.02]])


def acetaldehyde() -> Atoms:
    """Distorted, so that no derivative vanishes by symmetry."""
    atoms = molecule("CH3CHO")
    atoms.rattle(0.02, seed=0)
    return atoms


def adenine_thymine() -> Atoms:
    return s22["Adenine-thymine_Watson-Crick_complex"]


def thymine() -> Atoms:
    return adenine_thymine()[15:]


def acrolein() -> Atoms:
    """Planar and s-trans."""
    plane = [[-1.79, -0.12], [-0.68, 0.36], [0.56, -0.45], [1.75, 0.14]]
    plane += [[-0.52, 1.46], [0.44, -1.53], [1.84, 1.23], [2.68, -0.42]]
    return Atoms("OC3H4", np.pad(plane, ((0, 0), (0, 1))))


def fulvene() -> Atoms:
    """Planar, with its twofold axis along y."""
    half = np.array([[1.178, -0.125], [0.738, -1.405], [0.925, 2.67], [2.203, 0.225], [1.352, -2.298]])
    plane = np.vstack([[[0, 0.76], [0, 2.10]], np.stack([half, half * [-1, 1]], 1).reshape(-1, 2)])
    return Atoms("C6H6", np.pad(plane, ((0, 0), (0, 1))))


def cyclobutanone() -> Atoms:
    """With the ring slightly puckered, and a mirror plane at y = 0."""
    in_plane = [[-0.05, 0, 1.86], [-0.02, 0, 0.67], [0.15, 0, -1.46], [1.11, 0, -1.97], [-0.63, 0, -2.21]]
    side = np.array([[0.02, 1.10, -0.38], [0.85, 1.79, -0.28], [-0.90, 1.68, -0.42]])
    return Atoms("OC2H2CH2CH2", np.vstack([in_plane, side, side * [1, -1, 1]]))


def ferrocene() -> Atoms:
    """Eclipsed, with planar rings, Fe–C 2.06, C–C 1.44 and C–H 1.08."""
    radius, angles = 1.44 / (2 * np.sin(np.pi / 5)), 2 * np.pi * np.arange(5) / 5
    height = np.sqrt(2.06**2 - radius**2)
    rings = [
        [r * np.cos(angle), r * np.sin(angle), z]
        for r in (radius, radius + 1.08)
        for z in (height, -height)
        for angle in angles
    ]
    return Atoms("FeC10H10", [[0, 0, 0], *rings])


def polyene(carbons: int) -> Atoms:
    """The all-trans chain, with C=C 1.35, C–C 1.45, C–H 1.09 and angles of 120°."""
    up, down = (np.array([np.sqrt(3) / 2, side / 2, 0]) for side in (1, -1))
    chain = np.cumsum([1.35 * up if k % 2 else 1.45 * down for k in range(carbons)], axis=0)
    hydrogens = [chain[k] + [0, 1.09 if k % 2 else -1.09, 0] for k in range(carbons)]
    return Atoms(
        f"C{carbons}H{carbons + 2}", [*chain, *hydrogens, chain[0] - 1.09 * down, chain[-1] + 1.09 * down]
    )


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


def sulfur_dioxide() -> Atoms:
    return Atoms("SO2", [[0, 0, 0], [0, 1.24, 0.72], [0, -1.24, 0.72]])
