"""Single precision, for operators that only have to be close."""

import numpy as np
from torch import Tensor

from torchqc.arrays import Data


def single(array: Data, floor: float = 1e-9) -> Data:
    """A float32 copy. On the host, entries under `floor` are zeroed: their products are slow denormals."""
    if isinstance(array, Tensor):
        return array.float()
    out = array.astype(np.float32)
    out[abs(out) < floor] = 0
    return out
