"""Lets callbacks use tensors that do not suit the solve, and sees what they do.

A closure may capture bfloat16 tensors from autocast, tensors of mixed precision, or
tensors made in inference mode, which autograd cannot record.
"""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import islice, takewhile
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from torchgnep.pytorch import private
from torchgnep.pytorch.rewrite import (
    Arguments,
    Function,
    Options,
    Rewrite,
    callers,
    map_tensors,
)

_MUTATORS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
_TO_PYTHON = {"numpy", "__array__", "item", "tolist", "__float__"}
_DETACHING = _TO_PYTHON | {"detach", "data"}
_FROM_ENTRIES = {"tensor", "as_tensor", "asarray", "new_tensor"}
_READ_VALUES = {"__bool__", "__int__", "__index__", "__float__", "item", "tolist"}
# For each normalisation, the option with which it updates its running statistics.
_UPDATES = {"batch_norm": "training", "instance_norm": "use_input_stats"}

_FSDP = "torch.distributed.fsdp"
_SHARDED = (
    "A callback uses a DTensor, or a module that is sharded on its own. Ranks call "
    "callbacks unequally often, so their collectives would not match. Shard the module "
    "that holds the whole solve instead, or pass tensor.full_tensor()."
)


def cast_call(
    template: Tensor, name: str, func: Function, args: Arguments, options: Options
) -> Any:
    """Run an operation in the dtype and on the device of ``template``."""
    if name in ("__get__", "__set__"):
        return func(*args, **options)
    cast = partial(_cast, template)
    # A cast copy of its target would swallow an in-place change.
    kept = int(name in _MUTATORS or (name.endswith("_") and name[-2:] != "__"))
    operands = (*args[:kept], *map_tensors(cast, args[kept:]))
    result = func(*operands, **(options and map_tensors(cast, options)))
    if isinstance(out := options.get("out"), Tensor) and not out.is_inference():
        return result if result is out else out.resize_(result.shape).copy_(result)
    if not kept and isinstance(result, Tensor) and result.is_floating_point():
        return result if result.dtype is template.dtype else result.to(template.dtype)
    return result


def _cast(template: Tensor, value: Tensor) -> Tensor:
    if value.is_inference():
        value = value.clone()
    dtype = template.dtype if value.is_floating_point() else None
    if dtype in (None, value.dtype) and value.device == template.device:
        return value
    return value.to(dtype=dtype, device=template.device)


class Restart(BaseException):
    """Ends a trial call in the wrong dtype or on the wrong device.

    It comes before the callback can keep anything that was computed so. No callback
    may catch it.
    """

    def __init__(self, template: Tensor) -> None:
        self.template = template


class Spy:
    """Casts the operands of callbacks, and notes what they do.

    Attributes:
        captured: The tensors that callbacks bring from outside, by id.
        statistics: Copies of those that a normalisation would change, by their ids.
        operations: The names of all operations.
        detaches: Whether a callback took a value out of autograd.
        leaves_autograd: Whether one ran without it, as a custom ``Function`` does.
        makes_float64: Whether any operation gave a float64 result.
        is_compiled: Whether any lay in a ``torch.compile``d function.
        is_transformed: Whether any ran under a ``torch.func`` transform.
    """

    def __init__(self, template: Tensor, may_move: bool, may_widen: bool) -> None:
        self._template = template
        self._may_move = may_move and template.device.type == "cpu"
        self._may_widen = may_widen and template.dtype is not torch.float64
        self.captured: dict[int, Tensor] = {}
        self.statistics: dict[int, Tensor] = {}
        self.operations: set[str] = set()
        self.detaches = self.leaves_autograd = self.makes_float64 = False
        self.is_compiled = self.is_transformed = False
        # Holding the tensors keeps their ids from being reused.
        self._known: dict[int, Tensor] = {}

    @property
    def branches(self) -> bool:
        """Whether Python read a tensor's value, and so may have branched on it."""
        return bool(self.operations & _READ_VALUES)

    def rewrite(self) -> Rewrite:
        """Return the context in which this spy watches."""
        return Rewrite(self._notice, self._run, self._nested)

    def has_made(self, tensor: Tensor) -> bool:
        """Tell whether ``tensor`` was handed to the callbacks, or computed in them."""
        return id(tensor) in self._known

    def know(self, *tensors: Tensor) -> None:
        """Mark tensors that the solver hands to callbacks as not captured."""
        self._known.update((id(tensor), tensor) for tensor in tensors)

    def _notice(self, operand: Tensor) -> Tensor:
        """Note an operand, and return what stands in for it."""
        if id(operand) not in self._known:
            if private.is_sharded_alone(operand):
                raise ValueError(_SHARDED)
            if self._may_move and operand.device.type != "cpu":
                raise Restart(self._template.to(operand.device))
            self._note_dtype(operand)
            self.captured[id(operand)] = operand
        return self.statistics.get(id(operand), operand)

    def _run(self, name: str, func: Function, args: Arguments, options: Options) -> Any:
        """Run an operation whose operands have been noticed."""
        called = getattr(func, "__self__", func).__name__ if name == "__get__" else name
        self._note_call(called, args)
        if called in _TO_PYTHON:  # The audits will say more than torch's own error.
            args = map_tensors(Tensor.detach, args)
        elif options.get(_UPDATES.get(called, "")):
            args = (args[0], *map_tensors(self._copied, args[1:3]), *args[3:])
        elif called == "add_" and _is_called_by_batch_norm():
            args = (self._copied(args[0]), *args[1:])

        def run(*operands: Any, **named: Any) -> Any:
            result = func(*operands, **named)
            if getattr(result, "dtype", None) is torch.float64:
                self.makes_float64 = True
                self._note_dtype(result)
            return result

        return self._made(cast_call(self._template, name, run, args, options))

    def _nested(self, _: str, func: Function, args: Arguments, options: Options) -> Any:
        self.leaves_autograd = True
        return self._made(func(*args, **options))

    def _made(self, result: Any) -> Any:
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor) and id(part) not in self.captured:
                self._known[id(part)] = part
        return result

    def _note_dtype(self, tensor: Tensor) -> None:
        if self._may_widen and tensor.dtype is torch.float64:
            raise Restart(self._template.double())

    def _note_call(self, name: str, args: Arguments) -> None:
        if name in _READ_VALUES and any(args[0] is t for t in self.statistics.values()):
            return  # Batch normalisation reads its own counter.
        if _is_in_sharded_module():
            raise ValueError(_SHARDED)
        self.operations.add(name)
        self.detaches |= name in _DETACHING or (
            name in _FROM_ENTRIES and any(map(_needs_gradient, args))
        )
        self.leaves_autograd |= not torch.is_grad_enabled()
        self.is_transformed |= private.are_transforms_active()
        if private.compiler_stance() and not self.is_compiled:
            self.is_compiled = _is_in_compiled_function()

    def _copied(self, buffer: Tensor) -> Tensor:
        if id(buffer) not in self.captured:
            return buffer
        copy = self.statistics[id(buffer)] = _cast(self._template, buffer).clone()
        self.know(copy)
        return copy


def _needs_gradient(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_needs_gradient, value))
    return isinstance(value, Tensor) and value.requires_grad


def _is_called_by_batch_norm() -> bool:
    names = (frame.f_globals.get("__name__") for frame in islice(callers(), 8))
    return "torch.nn.modules.batchnorm" in names


def _callback_frames() -> Iterator[FrameType]:
    """Yield the frames that lie between a callback's call and here."""
    return takewhile(
        lambda frame: frame.f_globals.get("__name__") != "torchgnep.callbacks.calls",
        callers(),
    )


def _is_in_compiled_function() -> bool:
    return any(f.f_code.co_name == "compile_wrapper" for f in _callback_frames())


def _is_in_sharded_module() -> bool:
    return _FSDP in sys.modules and any(
        f.f_globals.get("__name__", "").startswith(_FSDP) for f in _callback_frames()
    )
