"""Basis functions φ = Y(x, y, z) R(r²) and their derivatives on blocks of points.

Components are ordered 1, x, y, z, xx, xy, xz, yy, yz, zz; a caller asks for the first 1, 4 or 10.
"""

from itertools import combinations_with_replacement
from math import perm, prod
from typing import NamedTuple

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives.parallel import kernel
from torchqc.pyscf_adapter.basis import Basis, Shell

_UNDERFLOW = 60.0  # exp(−60) is dropped, which also keeps denormal numbers out of the products


class ShellTable(NamedTuple):
    """The basis as flat arrays. Row (l, m, component) of the polynomial table lists that derivative of Y."""

    centres: Array
    momenta: Indices
    widths: Indices
    reach: Array
    primitive_starts: Indices
    exponents: Array
    coefficients: Array
    first_polynomial: Indices
    term_starts: Indices
    term_powers: Indices
    term_factors: Array


def shell_table(basis: Basis, cutoff: float) -> ShellTable:
    """`reach` is the distance beyond which a shell and its slope are under `cutoff`."""
    shells = list(basis.shells())
    momenta = np.array([shell.momentum for shell in shells])
    angular = [basis.angular_parts(momentum) for momentum in range(momenta.max() + 1)]
    widths = np.array([part.shape[1] for part in angular])
    polynomials = [
        _differentiate(momentum, column, derivative)
        for momentum, part in enumerate(angular)
        for column in part.T
        for derivative in (*_powers(0), *_powers(1), *_powers(2))
    ]
    terms = [term for polynomial in polynomials for term in polynomial]
    return ShellTable(
        centres=basis.positions[[shell.atom for shell in shells]],
        momenta=momenta,
        widths=widths[momenta],
        reach=np.array([_reach(shell, cutoff) for shell in shells]),
        primitive_starts=np.cumsum([0] + [len(shell.exponents) for shell in shells]),
        exponents=np.concatenate([shell.exponents for shell in shells]),
        coefficients=np.concatenate([shell.coefficients for shell in shells]),
        first_polynomial=10 * (np.cumsum(widths) - widths),
        term_starts=np.cumsum([0] + [len(polynomial) for polynomial in polynomials]),
        term_powers=np.array([powers for powers, _ in terms]),
        term_factors=np.array([factor for _, factor in terms]),
    )


def _powers(degree: int) -> list[tuple[int, ...]]:
    """Powers of (x, y, z) in the order xx, xy, xz, yy, …"""
    return [tuple(map(axes.count, range(3))) for axes in combinations_with_replacement(range(3), degree)]


def _differentiate(degree: int, column: Array, derivative: tuple[int, ...]) -> list[tuple[Indices, float]]:
    terms = [
        (np.subtract(powers, derivative), coefficient * prod(map(perm, powers, derivative)))
        for powers, coefficient in zip(_powers(degree), column, strict=True)
    ]
    return [term for term in terms if term[1]]


def _reach(shell: Shell, cutoff: float) -> float:
    size = abs(shell.coefficients) * (1 + np.sqrt(shell.exponents))
    radius = 1.0
    for _ in range(4):  # a fixed point of size · rˡ exp(−α r²) = cutoff
        logarithm = np.log(size * max(radius, 1.0) ** shell.momentum / cutoff)
        radius = float(np.sqrt(np.maximum(logarithm, 0) / shell.exponents).max())
    return radius


@kernel
def significant_shells(table: ShellTable, points: Array) -> Array:
    """For blocks of points (blocks, 3, B), whether each shell reaches any of them: (blocks, shells)."""
    mask = np.zeros((len(points), len(table.momenta)), np.bool_)
    for block in range(len(points)):
        x, y, z = points[block, 0], points[block, 1], points[block, 2]
        for shell in range(len(table.momenta)):
            centre, inside = table.centres[shell], 0
            limit = table.reach[shell] ** 2
            for g in range(len(x)):
                inside += (x[g] - centre[0]) ** 2 + (y[g] - centre[1]) ** 2 + (z[g] - centre[2]) ** 2 < limit
            mask[block, shell] = inside > 0
    return mask


@kernel
def evaluate(table: ShellTable, points: Array, mask: Array, components: int, out: Array) -> None:
    """Fill `out` with one array (components, functions, B) after another, one for each block."""
    size, start = points.shape[2], 0
    powers = np.ones((max(table.momenta.max(), 1) + 1, 3, size))
    squared, radial = np.empty(size), np.empty((3, size))
    angular = np.empty((table.widths.max(), components, size))
    for block in range(len(points)):
        count = (table.widths * mask[block]).sum()
        values = out[start : start + components * count * size].reshape(components, count, size)
        start += values.size
        row, last = 0, -1
        for shell in range(len(table.momenta)):
            if not mask[block, shell]:
                continue
            new_atom = last < 0 or (table.centres[shell] != table.centres[last]).any()
            if new_atom:
                _fill_powers(points[block], table.centres[shell], powers, squared)
            if new_atom or table.momenta[shell] != table.momenta[last]:
                _fill_angular(table, shell, powers, angular)
            _fill_radial(table, shell, squared, radial)
            for m in range(table.widths[shell]):
                _fill_function(angular[m], radial, powers[1], values, row + m)
            row, last = row + table.widths[shell], shell


@kernel
def _fill_powers(points: Array, centre: Array, powers: Array, squared: Array) -> None:
    for degree in range(1, len(powers)):
        for x in range(3):
            for g in range(len(squared)):
                powers[degree, x, g] = powers[degree - 1, x, g] * (points[x, g] - centre[x])
    for g in range(len(squared)):
        squared[g] = powers[1, 0, g] ** 2 + powers[1, 1, g] ** 2 + powers[1, 2, g] ** 2


@kernel
def _fill_angular(table: ShellTable, shell: int, powers: Array, angular: Array) -> None:
    for m in range(table.widths[shell]):
        for component in range(angular.shape[1]):
            polynomial = table.first_polynomial[table.momenta[shell]] + 10 * m + component
            out = angular[m, component]
            out[:] = 0.0
            for term in range(table.term_starts[polynomial], table.term_starts[polynomial + 1]):
                degrees, factor = table.term_powers[term], table.term_factors[term]
                x, y, z = powers[degrees[0], 0], powers[degrees[1], 1], powers[degrees[2], 2]
                for g in range(len(out)):
                    out[g] += factor * x[g] * y[g] * z[g]


@kernel
def _fill_radial(table: ShellTable, shell: int, squared: Array, radial: Array) -> None:
    """R, and (2 d/dr²)ⁿ R for n = 1 and 2."""
    radial[:] = 0.0
    for primitive in range(table.primitive_starts[shell], table.primitive_starts[shell + 1]):
        exponent, coefficient = table.exponents[primitive], table.coefficients[primitive]
        for g in range(len(squared)):
            if exponent * squared[g] < _UNDERFLOW:
                value = coefficient * np.exp(-exponent * squared[g])
                radial[0, g] += value
                radial[1, g] -= 2 * exponent * value
                radial[2, g] += 4 * exponent * exponent * value


@kernel
def _fill_function(angular: Array, radial: Array, offset: Array, values: Array, row: int) -> None:
    size, value, slope, curvature = offset.shape[1], radial[0], radial[1], radial[2]
    plain, out = angular[0], values[0, row]
    for g in range(size):
        out[g] = plain[g] * value[g]
    component = 4
    for a in range(3 if len(values) > 1 else 0):
        along_a, x, out = angular[1 + a], offset[a], values[1 + a, row]
        for g in range(size):
            out[g] = along_a[g] * value[g] + plain[g] * x[g] * slope[g]
        for b in range(a, 3 if len(values) > 4 else 0):
            along_b, both, y, out = angular[1 + b], angular[component], offset[b], values[component, row]
            same = 1.0 if a == b else 0.0
            for g in range(size):
                first = along_a[g] * y[g] + along_b[g] * x[g] + same * plain[g]
                out[g] = both[g] * value[g] + first * slope[g] + plain[g] * x[g] * y[g] * curvature[g]
            component += 1
