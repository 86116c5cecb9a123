"""The leading range of a matrix, from its products with random vectors (Halko, Martinsson and Tropp)."""

import numpy as np

from torchqc._util.arrays import Data, to_host
from torchqc.backends.arrays import Arrays

_SAMPLES = 64  # random vectors in one round


def leading_range(backend: Arrays, matrix: Data, allowed: float) -> Data:
    """Orthonormal columns Q such that the sum of the squares of M − Q Qᵀ M is under about `allowed`.

    Each round adds what is new in M times some random vectors. For standard normal vectors, the mean squared
    length of that part is the sum of squares that is still left. The result is the same at every call.
    """
    generator = np.random.default_rng(0)
    most = min(matrix.shape)
    basis = backend.empty(len(matrix), 0)
    while basis.shape[1] < most:
        count = min(_SAMPLES, most - basis.shape[1])
        samples = matrix @ backend.adopt(generator.standard_normal((matrix.shape[1], count)))
        samples -= basis @ (basis.T @ samples)
        squares, axes = np.linalg.eigh(to_host(samples.T @ samples))
        if basis.shape[1] and squares.mean() < allowed:
            break
        # Directions far under the largest are not orthonormal after rounding. A later round finds them.
        kept = squares > 1e-9 * squares[-1]
        if not kept.any():
            break
        fresh = samples @ backend.adopt(axes[:, kept] / np.sqrt(squares[kept]))
        basis = backend.xp.hstack([basis, fresh])
    return basis
