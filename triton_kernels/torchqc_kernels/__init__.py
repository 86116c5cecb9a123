"""torchqc's Triton kernels. They are internal: `torchqc.device` is their only caller."""

from torchqc_kernels import (
    cotangent,
    coulomb,
    doubles_metric,
    doubles_slope,
    exchange,
    one_electron,
    repulsion_expand,
    repulsion_fold,
    repulsion_gradient,
    repulsion_tensor,
    ssf_response,
    ssf_weights,
    xc_force,
    xc_gather,
    xc_scatter,
    xc_values,
)
from torchqc_kernels.launch import KERNELS

__all__ = [
    "KERNELS",
    "cotangent",
    "coulomb",
    "doubles_metric",
    "doubles_slope",
    "exchange",
    "one_electron",
    "repulsion_expand",
    "repulsion_fold",
    "repulsion_gradient",
    "repulsion_tensor",
    "ssf_response",
    "ssf_weights",
    "xc_force",
    "xc_gather",
    "xc_scatter",
    "xc_values",
]
