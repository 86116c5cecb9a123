"""Which backend serves the tensors of a device."""

import torch

from torchqc.primitives.backend import Backend
from torchqc.primitives.host import HOST


def backend_for(device: torch.device) -> Backend:
    return HOST
