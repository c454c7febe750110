"""What a trial call of the callbacks did, apart from the numbers in their tensors.

A training loop builds the same game from new tensors in each step. Its record stays the
same, so whatever was shown for all games with that record need not be shown again.
"""

from collections.abc import Hashable
from types import EllipsisType, NoneType
from typing import Any

import torch
from torch import Tensor

_PLAIN = (bool, int, str, NoneType, EllipsisType, torch.dtype, torch.device)
# Indices and masks decide what is read, so up to this many of their entries are noted.
_MAX_INDICES = 2**16


class Record:
    """The operations in order, and which results each of them read.

    Attributes:
        data: The floating tensors that came from outside.
        numbers: The Python floats among the arguments.
        is_whole: False if an argument was of a kind that the record cannot hold.
        operations: Their names.
    """

    def __init__(self, variables: list[Tensor]) -> None:
        self.data: list[Tensor] = []
        self.numbers: list[float] = []
        self.is_whole = True
        self.operations: set[str] = set()
        self._steps: list[Hashable] = [tuple(v.shape) for v in variables]
        # Holding the tensors keeps their ids from being reused.
        self._places = {id(v): (place, v) for place, v in enumerate(variables)}

    def note(self, name: str, args: Any, kwargs: Any, result: Any) -> None:
        """Add one operation."""
        self.operations.add(name)
        options = self._form(list(kwargs.items())) if kwargs else None
        self._steps.append((name, self._form(args), options))
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor):
                self._places.setdefault(id(part), (len(self._places), part))

    def close(self, results: list[Tensor]) -> None:
        """Note what the callbacks returned, and let go of all that they computed."""
        self.note("return", results, None, None)
        self._places.clear()

    def key(self) -> Hashable:
        """Return what is the same for all games with this record."""
        return tuple(self._steps)

    def _form(self, value: Any) -> Hashable:
        if isinstance(value, Tensor):
            known = self._places.get(id(value))
            return ("tensor", known[0]) if known else self._newcomer(value)
        if isinstance(value, tuple | list):
            return tuple([self._form(entry) for entry in value])
        if isinstance(value, float):
            self.numbers.append(value)
            return "float", value == 0
        if isinstance(value, slice):
            return "slice", self._form((value.start, value.stop, value.step))
        self.is_whole &= isinstance(value, _PLAIN)
        return value if self.is_whole else None

    def _newcomer(self, tensor: Tensor) -> Hashable:
        self._places[id(tensor)] = len(self._places), tensor
        form = tensor.shape, tensor.dtype, tensor.device
        if tensor.layout != torch.strided or _is_wrapped(tensor):
            self.is_whole = False
        elif tensor.is_floating_point():
            self.data.append(tensor)
        elif tensor.is_cpu and tensor.numel() <= _MAX_INDICES:
            return *form, hash(tensor.numpy().tobytes())
        else:
            self.is_whole = False
        return form


def _is_wrapped(tensor: Tensor) -> bool:
    return bool(torch._C._functorch.is_functorch_wrapped_tensor(tensor))
