"""Numbers, lists, arrays and tensors as a game's data."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Data = Tensor | np.ndarray | float | Sequence[Any]


def as_data(value: Data, role: str) -> Data:
    """Check that ``value`` is real data, and leave its dtype open until it is used."""
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, list | tuple) and _holds_tensor(value):
        # torch.as_tensor would silently cut such entries off from autograd.
        return torch.stack([torch.as_tensor(as_data(v, role)) for v in value])
    if isinstance(value, Tensor):
        is_real = not value.is_complex()
    else:
        try:
            is_real = np.asarray(value).dtype.kind in "biuf"
        except ValueError:
            is_real = False
    if not is_real:
        raise TypeError(
            f"{role} must be real and rectangular, but is this "
            f"{type(value).__name__}: {value!r:.60}. Pass a number, a list, a NumPy "
            "array or a tensor."
        )
    # A copy, because torch cannot wrap read-only, reversed or big-endian arrays.
    if isinstance(value, np.ndarray):
        return value.astype(value.dtype.newbyteorder("="), order="C")
    return value


def _holds_tensor(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensor(entry) for entry in value)
    return isinstance(value, Tensor)


def like(value: Data, other: Tensor) -> Tensor:
    """Return ``value`` with the dtype and device of ``other``, keeping its graph."""
    if isinstance(value, Tensor) and value.is_inference():
        value = value.clone()  # Autograd cannot record an inference tensor.
    return torch.as_tensor(value, dtype=other.dtype, device=other.device)


def exact(value: Data) -> Tensor:
    """Return ``value`` as a detached tensor without rounding it, for checks."""
    if isinstance(value, Tensor):
        return value.detach()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def shape_of(value: Data) -> tuple[int, ...]:
    """Return the shape of any kind of data."""
    if isinstance(value, Tensor):
        return tuple(value.shape)
    return () if isinstance(value, float) else np.shape(value)


def as_shape(shape: int | Sequence[int], role: str) -> tuple[int, ...]:
    """Return an int or a sequence of ints as a tuple."""
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        raise ValueError(
            f"{role} is {shape!r}. Pass a nonnegative int or a tuple of them; () "
            "means no dimensions."
        )
    return tuple(int(size) for size in sizes)


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Tell whether ``shape`` broadcasts to ``target`` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def is_sparse(value: Data) -> bool:
    """Tell whether ``value`` is a tensor in any sparse layout."""
    return isinstance(value, Tensor) and value.layout != torch.strided


def triplets(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, columns and (differentiable) values of a sparse matrix.

    Products written with these use index operations alone, which support second
    derivatives and vmap. The sparse kernels of torch do not.
    """
    if matrix.is_inference():
        matrix = matrix.clone()
    matrix = matrix.to_sparse_coo().coalesce()
    rows, columns = matrix.indices()
    return rows, columns, matrix.values()
