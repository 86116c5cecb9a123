"""Single precision, for operators that only have to be close."""

import numpy as np

from torchqc.arrays import Array


def single(array: Array, floor: float = 1e-9) -> Array:
    """A float32 copy with entries under `floor` zeroed, since their products would be slow denormals."""
    out = array.astype(np.float32)
    out[abs(out) < floor] = 0
    return out
