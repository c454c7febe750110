"""The one function mode: it runs the user's Python with other tensors or operations.

We cannot reach into a closure, but we can meet each tensor as it enters an operation.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from types import FrameType
from typing import Any

from torch import Tensor
from torch.nn.functional import l1_loss
from torch.overrides import TorchFunctionMode

Function = Callable[..., Any]
Arguments = tuple[Any, ...]
Options = dict[str, Any]
# Is given an operation's name, the operation and its arguments. Returns the result.
Operations = Callable[[str, Function, Arguments, Options], Any]


# How many solves are open in this thread. A callback may solve a game of its own.
SOLVES: ContextVar[int] = ContextVar("solves", default=0)


class Rewrite(TorchFunctionMode):
    """A context in which operands pass ``tensors``, and calls pass ``operations``.

    Those of an inner solve, which has its own dtype and kinks, pass ``nested`` instead.
    """

    def __init__(
        self,
        tensors: Callable[[Tensor], Tensor] | None = None,
        operations: Operations | None = None,
        nested: Operations | None = None,
    ) -> None:
        super().__init__()
        self._tensors, self._operations = tensors, operations
        self._nested, self._solves = nested, SOLVES.get()

    def __torch_function__(
        self,
        func: Function,
        types: Any,
        args: Arguments = (),
        kwargs: Options | None = None,
    ) -> Any:
        options = _with_weight(kwargs or {}) if func is l1_loss else kwargs or {}
        if self._tensors is not None:
            args = map_tensors(self._tensors, args)
            options = options and map_tensors(self._tensors, options)
        run = self._nested if SOLVES.get() > self._solves else self._operations
        if run is None:
            return func(*args, **options)
        return run(getattr(func, "__name__", ""), func, args, options)


def swapping(table: Mapping[int, Tensor]) -> Callable[[Tensor], Tensor]:
    """Return the map that replaces tensors by their ids. Keep those tensors alive."""
    return lambda tensor: table.get(id(tensor), tensor)


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply ``change`` to the tensors in nested tuples, lists and dicts."""
    kind = type(value)
    if kind is tuple or kind is list:
        return kind([map_tensors(change, entry) for entry in value])
    if kind is dict:
        return {key: map_tensors(change, entry) for key, entry in value.items()}
    return change(value) if isinstance(value, Tensor) else value


def callers() -> Iterator[FrameType]:
    """Yield the frames of this thread, the innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


def _with_weight(options: Options) -> Options:
    """Recover the ``weight`` of ``l1_loss``, which torch 2.13 withholds from a mode."""
    # Each mode on the way has called it again, without the weight.
    for frame in () if "weight" in options else callers():
        is_loss = frame.f_code is l1_loss.__code__
        if is_loss and (weight := frame.f_locals.get("weight")) is not None:
            return {**options, "weight": weight}
    return options
