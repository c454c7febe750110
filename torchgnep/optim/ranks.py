"""What the processes of ``torch.distributed`` must agree on."""

from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

_Value = TypeVar("_Value")


def count() -> int:
    """Return the number of processes."""
    in_group = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if in_group else 1


def summed(tensor: Tensor) -> Tensor:
    """Replace ``tensor`` by its sum over the processes, and return it."""
    if count() > 1:
        distributed.all_reduce(tensor)
    return tensor


def gathered(value: _Value) -> list[_Value]:
    """Return each process's ``value``."""
    values: list[Any] = [value] * count()
    if len(values) > 1:
        distributed.all_gather_object(values, value)
    return values


def is_sharded(tensor: Tensor) -> bool:
    """Tell whether ``tensor`` is a DTensor, as the parameters of FSDP2 are."""
    return hasattr(tensor, "to_local")


def are_finite(tensors: list[Tensor], like: Tensor) -> bool:
    """Tell whether all ``tensors`` are finite, in every process."""
    parts = [t.to_local() if is_sharded(t) else t for t in tensors]  # type: ignore[attr-defined]
    sums = [
        t.sum(dtype=torch.promote_types(t.dtype, like.dtype)).real.to(like)
        for t in parts
    ]
    return bool(summed(torch.stack([like.new_zeros(()), *sums]).sum()).isfinite())
