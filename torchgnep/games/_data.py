"""Conversion and checks of the data that the ready-made games take."""

from collections.abc import Mapping
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.data import Data, array_dtype, as_data, exact, is_sparse
from torchgnep.pytorch.wrappers import all_samples


class Argument(NamedTuple):
    """A constructor's argument, with the names of its last axes and its sign."""

    value: Data | None
    axes: tuple[str, ...]
    sign: Literal["real", "nonnegative", "positive"]


def real(value: Data | None, *axes: str) -> Argument:
    """Declare an argument of shape ``(*batch, *axes)``."""
    return Argument(value, axes, "real")


def nonnegative(value: Data | None, *axes: str) -> Argument:
    """Declare an argument of shape ``(*batch, *axes)`` with entries >= 0."""
    return Argument(value, axes, "nonnegative")


def positive(value: Data | None, *axes: str) -> Argument:
    """Declare an argument of shape ``(*batch, *axes)`` with entries > 0."""
    return Argument(value, axes, "positive")


class GameData:
    """A constructor's arguments as tensors of one dtype, on one device.

    Named axes and batch dimensions broadcast among the arguments, so a number stands
    for equal entries. ``data[name]`` has its named axes at full size, its own batch
    dimensions, and its graph. An argument that is None is not ``in`` the data.

    The dtype is the widest among the floating tensors, and at least float32; without
    one, the widest among the NumPy arrays, or else torch's default. NaN passes the
    checks: the solver reports it for that sample alone.

    Args:
        known_sizes: The sizes of axes that the constructor has fixed already.
        arguments: By the name that the user knows, from ``real``, ``nonnegative`` or
            ``positive``.

    Attributes:
        sizes: The size of each named axis.
        batch_shape: The broadcast of the arguments' leading dimensions.
    """

    def __init__(
        self, known_sizes: Mapping[str, int] | None = None, /, **arguments: Argument
    ) -> None:
        values = {
            name: _dense(as_data(argument.value, name))
            for name, argument in arguments.items()
            if argument.value is not None
        }
        self.dtype = _common_dtype(list(values.values()))
        self.device = _common_device(values)
        tensors = {name: self._convert(value) for name, value in values.items()}
        for name, tensor in tensors.items():
            _check_sign(name, tensor, arguments[name].sign)
        axes = {name: arguments[name].axes for name in tensors}
        self.sizes = _axis_sizes(tensors, axes, known_sizes or {})
        batches = {
            name: tuple(tensor.shape[: max(0, tensor.ndim - len(axes[name]))])
            for name, tensor in tensors.items()
        }
        self.batch_shape = _broadcast(batches)
        self._tensors = {
            name: tensor.expand((*batches[name], *(self.sizes[a] for a in axes[name])))
            for name, tensor in tensors.items()
        }

    def _convert(self, value: Data) -> Tensor:
        if isinstance(value, Tensor) and value.is_inference():
            value = value.clone()  # Autograd cannot record an inference tensor.
        tensor = torch.as_tensor(value, dtype=self.dtype, device=self.device)
        if isinstance(value, Tensor) and value.dtype is torch.float16:
            # Its extremes are masks, but would be ordinary numbers in a wider dtype.
            is_extreme = tensor.abs() == torch.finfo(torch.float16).max
            tensor = tensor.where(~is_extreme, 1e20 * tensor.detach().sign())
        return tensor

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._tensors:
            raise TypeError(f"{name} is None. Pass a number, an array or a tensor.")
        return self._tensors[name]

    def __contains__(self, name: str) -> bool:
        return name in self._tensors


def as_indices(value: Data, name: str) -> Tensor:
    """Return whole numbers >= 0 as an int64 tensor."""
    numbers = exact(_dense(as_data(value, name)))
    indices = numbers.long()
    if (indices != numbers).any() or (indices < 0).any():
        raise ValueError(f"{name} holds indices. Pass whole numbers, counted from 0.")
    return indices


def _dense(value: Data) -> Data:
    if not isinstance(value, Tensor) or not is_sparse(value):
        return value
    return value.to_dense() if array_dtype(value) is None else value.to_dense().numpy()


def _common_dtype(values: list[Data]) -> torch.dtype:
    dtypes = [
        v.dtype for v in values if isinstance(v, Tensor) and v.is_floating_point()
    ] or [
        torch.float64 if v.itemsize >= 8 else torch.float32
        for v in values
        if isinstance(v, np.ndarray) and v.dtype.kind == "f"
    ]
    return reduce(
        torch.promote_types, dtypes or [torch.get_default_dtype()], torch.float32
    )


def _common_device(values: Mapping[str, Data]) -> torch.device:
    # As in torch itself, a scalar on the CPU goes with tensors on any device.
    devices = {
        value.device: name
        for name, value in values.items()
        if isinstance(value, Tensor) and (value.ndim or value.device.type != "cpu")
    }
    if len(devices) > 1:
        places = " and ".join(f"{name} on {where}" for where, name in devices.items())
        raise ValueError(f"The game's data has {places}. Move it to one device.")
    return next(iter(devices), torch.get_default_device())


def _check_sign(name: str, tensor: Tensor, sign: str) -> None:
    if sign == "real":
        return
    tensor = all_samples(tensor)
    wrong = tensor <= 0 if sign == "positive" else tensor < 0
    if wrong.any():
        raise ValueError(
            f"{name} must be {sign}, but holds {tensor.detach()[wrong].min():g}. If it "
            "is learned, pass it through softplus or exp."
        )


def _axis_sizes(
    tensors: Mapping[str, Tensor],
    axes: Mapping[str, tuple[str, ...]],
    known: Mapping[str, int],
) -> dict[str, int]:
    sizes = dict(known)
    sources: dict[str, str] = {}
    for name, tensor in tensors.items():
        for axis, size in zip(axes[name][::-1], tensor.shape[::-1], strict=False):
            if axis not in known and sizes.get(axis, 1) == 1:
                sizes[axis], sources[axis] = size, name
            if size == 0 or size not in (1, sizes[axis]):
                source = f" in {sources[axis]}" if axis in sources else ""
                count = (
                    f"are {sizes[axis]} {axis}{source}" if size else f"are no {axis}"
                )
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, but there {count}. Pass "
                    f"it as {_pattern(axes[name])}."
                )
    for name, tensor in tensors.items():
        for axis in axes[name]:
            if axis not in sizes:
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, and no argument gives "
                    f"the number of {axis}. Pass it as {_pattern(axes[name])}."
                )
    return sizes


def _pattern(axes: tuple[str, ...]) -> str:
    return f"({', '.join(('*batch', *axes))})"


def _broadcast(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        seen = ", ".join(f"{shape} of {n}" for n, shape in batches.items() if shape)
        raise ValueError(
            f"The batch shapes {seen} do not broadcast. Give the arguments the same "
            "leading dimensions, or none."
        ) from None
