"""The tensors that a solve takes out of its transforms, and their plain stand-ins."""

from typing import Any

import numpy as np
from torch import Tensor

from torchgnep.model.data import Data, array_dtype, is_sparse, shape_of
from torchgnep.reductions.masks import _Numbers
from torchgnep.transforms.levels import Unwrapped


class StandIns:
    """The plain tensor for each input.

    Attributes:
        sizes: Of the vmapped axes, the outermost first.
        depth: The number of transforms around the solve.
    """

    def __init__(self, inputs: list[Tensor], plain: Unwrapped, depth: int) -> None:
        self.sizes = tuple(axis.size for axis in plain.axes)
        self.depth = depth
        self._entries = {
            id(tensor): (plain.tensors[k], [axis.has[k] for axis in plain.axes])
            for k, tensor in enumerate(inputs)
        }

    def of(self, tensor: Tensor) -> tuple[Tensor, list[bool]]:
        """Return the stand-in, and which of the vmapped axes it begins with."""
        return self._entries.get(id(tensor), (tensor, [False] * len(self.sizes)))

    def aligned(self, value: Data, dims: int | None) -> Data:
        """Return data that broadcasts against the vmapped axes and ``dims`` others.

        It has all those axes, since some data is read by its number of axes. ``dims``
        is None for data that cannot differ among samples.
        """
        plain: Data
        plain, has = self.of(value)  # type: ignore[arg-type]
        if isinstance(plain, Tensor) and (dtype := array_dtype(value)) is not None:
            plain = _as_array(plain, dtype)
        shape = shape_of(plain)
        if dims is None and any(has):
            raise ValueError(
                f"The game holds a tensor of shape {shape[sum(has) :]} that must be "
                "the same for all samples. Give it in_dims=None in vmap."
            )
        if dims is None or not self.sizes or not shape or is_sparse(plain):
            return plain
        sizes = [size if own else 1 for size, own in zip(self.sizes, has, strict=True)]
        own = shape[sum(has) :]
        full = (*sizes, *(1,) * (dims - len(own)), *own)
        if isinstance(plain, Tensor | np.ndarray):
            return plain.reshape(full)
        return list(np.reshape(plain, full).tolist())


def _as_array(tensor: Tensor, dtype: np.dtype[Any]) -> Data:
    """Restore data that came as numbers or an array, and so does not lead the dtype."""
    if is_sparse(tensor):
        vars(tensor)["_array_dtype"] = dtype
        return tensor
    return tensor.numpy() if dtype == np.float64 else tensor.numpy().view(_Numbers)
