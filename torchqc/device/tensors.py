"""Moving the host's tables to a device, and summing there in a fixed order."""

import numpy as np
import torch
from torch import Tensor

from torchqc.arrays import Array


def upload(array: Array, device: torch.device) -> Tensor:
    return torch.as_tensor(np.require(array, requirements="CW"), device=device)


def by_atom(values: Tensor, atoms: Tensor, natom: int) -> Tensor:
    """Sum the last axis over each atom's entries. Unlike `index_add`, a product sums in a fixed order."""
    return values @ (atoms[:, None] == torch.arange(natom, device=atoms.device)).to(values.dtype)
