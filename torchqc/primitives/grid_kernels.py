"""Compiled loops between matrices and the density variables u = (ρ, ∂xρ, ∂yρ, ∂zρ, τ) on blocks of points.

    ρ = Σ D_μν φ_μ φ_ν,    τ = ½ Σ D_μν ∇φ_μ·∇φ_ν,    D symmetric

`values` holds each block's functions as in `ao_values.evaluate`, and block b uses the functions
`functions[starts[b]:starts[b + 1]]`. Fields on the grid have the shape (m, variables, blocks, B).
"""

import numpy as np

from torchqc.arrays import Array, Indices
from torchqc.primitives.parallel import kernel

_SECOND = ((4, 5, 6), (5, 7, 8), (6, 8, 9))  # the component that holds ∂a∂b


@kernel
def _block(values: Array, starts: Indices, block: int, size: int) -> Array:
    stride = len(values) // starts[-1]
    return values[stride * starts[block] : stride * starts[block + 1]].reshape(
        stride // size, starts[block + 1] - starts[block], size
    )


@kernel
def _submatrix(matrix: Array, functions: Indices, out: Array) -> None:
    for i in range(len(functions)):
        source, target = matrix[functions[i]], out[i]
        for j in range(len(functions)):
            target[j] = source[np.uint64(functions[j])]


@kernel
def _add_columnwise(left: Array, right: Array, factor: float, out: Array) -> None:
    scale = out.dtype.type(factor)
    for i in range(len(left)):
        a, b = left[i], right[i]
        for g in range(len(out)):
            out[g] += scale * a[g] * b[g]


@kernel
def _combine(ao: Array, field: Array, block: int, share: float, out: Array) -> None:
    """out = share · v_ρ φ + v_∇ρ·∇φ."""
    v, scale = field[0, block], out.dtype.type(share)
    for i in range(len(out)):
        target, value = out[i], ao[0, i]
        if len(field) == 1:
            for g in range(len(v)):
                target[g] = scale * v[g] * value[g]
        else:
            x, y, z = ao[1, i], ao[2, i], ao[3, i]
            vx, vy, vz = field[1, block], field[2, block], field[3, block]
            for g in range(len(v)):
                target[g] = scale * v[g] * value[g] + vx[g] * x[g] + vy[g] * y[g] + vz[g] * z[g]


@kernel
def gather(values: Array, starts: Indices, functions: Indices, densities: Array, out: Array) -> None:
    """Add the variables of each density to `out`."""
    variables, size = out.shape[1], out.shape[3]
    for block in range(len(starts) - 1):
        ao, own = _block(values, starts, block, size), functions[starts[block] : starts[block + 1]]
        density, product = np.empty((len(own), len(own)), values.dtype), np.empty_like(ao[0])
        for m in range(len(densities)):
            _submatrix(densities[m], own, density)
            np.dot(density, ao[0], product)
            for c in range(min(variables, 4)):
                _add_columnwise(product, ao[c], 2.0 if c else 1.0, out[m, c, block])
            for c in range(1, 4 if variables == 5 else 0):
                np.dot(density, ao[c], product)
                _add_columnwise(product, ao[c], 0.5, out[m, 4, block])


@kernel
def scatter(values: Array, starts: Indices, functions: Indices, fields: Array, out: Array) -> None:
    """Add half of Σ_g v·∂u/∂D to `out`: the caller adds the transpose."""
    variables, size = fields.shape[1], fields.shape[3]
    for block in range(len(starts) - 1):
        ao, own = _block(values, starts, block, size), functions[starts[block] : starts[block + 1]]
        matrix, weighted = np.empty((len(own), len(own)), values.dtype), np.empty_like(ao[0])
        for m in range(len(fields)):
            for c in range(4 if variables == 5 else 1):
                if c == 0:
                    _combine(ao, fields[m], block, 0.5, weighted)
                else:
                    _combine(ao[c:], fields[m, 4:], block, 0.25, weighted)
                np.dot(weighted, ao[c].T, matrix)
                for i in range(len(own)):
                    target, source = out[m, own[i]], matrix[i]
                    for j in range(len(own)):
                        target[np.uint64(own[j])] += source[j]


@kernel
def pull_functions(
    values: Array, starts: Indices, functions: Indices, densities: Array, fields: Array, which: Indices,
    out: Array,
) -> None:  # fmt: skip
    """out[m, μ] += ∂(Σ_g fields[m]·u[densities[which[m]]])/∂(the centre of μ), with the points at rest."""
    variables, size = fields.shape[1], fields.shape[3]
    for block in range(len(starts) - 1):
        ao, own = _block(values, starts, block, size), functions[starts[block] : starts[block + 1]]
        density = np.empty((len(own), len(own)))
        combined, against = np.empty((len(own), size)), np.empty((len(own), size))
        products = np.empty((4 if variables == 5 else 1, len(own), size))
        for m in range(len(fields)):
            if m == 0 or which[m] != which[m - 1]:
                _submatrix(densities[which[m]], own, density)
                for c in range(len(products) if variables > 1 else 0):
                    np.dot(density, ao[c], products[c])
            _combine(ao, fields[m], block, 1.0, combined)
            np.dot(density, combined, against)
            for i in range(len(own)):
                for x in range(3):
                    out[m, own[i], x] -= 2 * _pull(ao, against[i], products, fields[m], block, i, x)


@kernel
def _pull(ao: Array, against: Array, products: Array, field: Array, block: int, i: int, x: int) -> float:
    total, slope = 0.0, ao[1 + x, i]
    if len(field) == 1:
        for g in range(len(slope)):
            total += slope[g] * against[g]
        return total
    a, b, c = ao[_SECOND[x][0], i], ao[_SECOND[x][1], i], ao[_SECOND[x][2], i]
    va, vb, vc, plain = field[1, block], field[2, block], field[3, block], products[0, i]
    for g in range(len(slope)):
        total += slope[g] * against[g] + (va[g] * a[g] + vb[g] * b[g] + vc[g] * c[g]) * plain[g]
    if len(field) == 5:
        v, pa, pb, pc = field[4, block], products[1, i], products[2, i], products[3, i]
        for g in range(len(slope)):
            total += 0.5 * v[g] * (a[g] * pa[g] + b[g] * pb[g] + c[g] * pc[g])
    return total
