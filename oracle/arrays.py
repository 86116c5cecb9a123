"""The array type and the contraction that every module uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]


def contract(subscripts: str, *operands: Array) -> Array:
    """`einsum`, pair by pair, with no cap on the size of the intermediates."""
    return np.asarray(np.einsum(subscripts, *operands, optimize=("greedy", 2**62)))
