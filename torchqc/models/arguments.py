"""A call's tensors as checked float64 copies, so that changing them in place leaves earlier states valid."""

from typing import Any

import torch
from torch import Tensor

from torchqc.errors import InputError


def surroundings(field: Any, point_charges: Any, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The field (3,), the charges (M,) and their sites (M, 3), each led by the batch's axis if any."""
    batch, device = tuple(positions.shape[:-2]), positions.device

    def checked(name: str, value: Any, *shape: int) -> Tensor:
        tensor = as_tensor(name, value, device)
        own = tensor.ndim > len(shape)
        check_shape(name, tensor, (*batch, *shape) if own else shape)
        return tensor if own else tensor.expand(*batch, *tensor.shape)

    if point_charges is None:
        point_charges = positions.new_zeros(0), positions.new_zeros(0, 3)
    if not isinstance(point_charges, tuple | list) or len(point_charges) != 2:
        raise InputError("point_charges must be a pair (charges, positions)")
    charges = checked("the point charges", point_charges[0], -1)
    return (
        checked("field", positions.new_zeros(3) if field is None else field, 3),
        charges,
        checked("the charges' positions", point_charges[1], charges.shape[-1], 3),
    )


def as_tensor(name: str, value: Any, device: torch.device | None) -> Tensor:
    try:
        tensor = (
            value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor of numbers") from error
    if tensor.is_complex():
        raise InputError(f"{name} must be real")
    return tensor.to(device or tensor.device, torch.float64, copy=True)


def check_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    """A length of −1 stands for any."""
    if tensor.ndim != len(shape) or any(
        want not in (-1, got) for want, got in zip(shape, tensor.shape, strict=True)
    ):
        raise InputError(
            f"{name} must have the shape {str(shape).replace('-1', 'M')}, not {tuple(tensor.shape)}"
        )
