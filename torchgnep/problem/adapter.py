"""Lets callbacks use tensors that do not suit the solve as they are.

A closure may capture bfloat16 tensors from autocast, tensors of mixed precision, or
tensors made in inference mode, which autograd cannot record. We cannot reach into a
closure, but we can see each tensor as it enters a torch operation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgnep.problem.lost_arguments import all_options
from torchgnep.problem.record import Record
from torchgnep.problem.settings import is_inside_compiled_function

_MUTATORS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
_LEAVE_AUTOGRAD = {
    "detach",
    "data",
    "numpy",
    "__array__",
    "item",
    "tolist",
    "__float__",
}
_READ_VALUES = {"__bool__", "__int__", "__index__", "__float__", "item", "tolist"}


class Adapter(TorchFunctionMode):
    """Casts the operands of torch operations to match ``template``."""

    def __init__(self, template: Tensor) -> None:
        super().__init__()
        self._dtype = template.dtype
        self._device = template.device

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            if name == "__get__":
                self._notice(args[0])
                self._called(getattr(func, "__self__", func).__name__, None)
            return self._made(func(*args, **(kwargs or {})))
        kwargs = all_options(func, kwargs)
        # A cast copy of its target would swallow an in-place change.
        kept = int(name in _MUTATORS or (name.endswith("_") and name[-2:] != "__"))
        operands = (*args[:kept], *self._convert(args[kept:]))
        options = {key: self._convert(value) for key, value in (kwargs or {}).items()}
        result = func(*operands, **options)
        self._called(name, result)
        out = (kwargs or {}).get("out")
        if isinstance(out, Tensor) and not out.is_inference():  # As for the target.
            if result is not out:
                result = out.resize_(result.shape).copy_(result)
        elif not kept and isinstance(result, Tensor) and result.is_floating_point():
            result = result.to(self._dtype)
        return self._made(result)

    def _convert(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._convert(entry) for entry in value)
        if not isinstance(value, Tensor):
            return value
        self._notice(value)
        if value.is_inference():
            value = value.clone()
        dtype = self._dtype if value.is_floating_point() else None
        if dtype in (None, value.dtype) and value.device == self._device:
            return value
        return value.to(dtype=dtype, device=self._device)

    def _notice(self, operand: Tensor) -> None:
        """Hook: an operation reads ``operand``."""

    def _called(self, name: str, result: Any) -> None:
        """Hook: the operation ``name`` gave ``result``, which is not yet cast."""

    def _made(self, result: Any) -> Any:
        """Hook: an operation returned ``result``."""
        return result


class OtherDevice(BaseException):
    """Ends a trial call that belongs on another device. No callback may catch it."""

    def __init__(self, device: torch.device) -> None:
        self.device = device


class Spy(Adapter):
    """An ``Adapter`` that notes the tensors which callbacks bring from outside.

    Attributes:
        captured: Those tensors, by id.
        may_hide: Whether a callback left autograd, as a custom ``Function`` does too.
        makes_float64: Whether any operation gave a float64 result.
        operations: The names of all operations.
        is_compiled: Whether any lay in a ``torch.compile``d function.
        is_transformed: Whether any ran under a ``torch.func`` transform.
        record: If set, it is told of each operation.
    """

    def __init__(self, template: Tensor, may_move: bool = False) -> None:
        super().__init__(template)
        self._may_move = may_move and template.device.type == "cpu"
        self.operations: set[str] = set()
        self.is_compiled = False
        self.is_transformed = False
        self.captured: dict[int, Tensor] = {}
        self.may_hide = False
        self.makes_float64 = False
        self.record: Record | None = None
        # Holding the tensors keeps their ids from being reused.
        self._known: dict[int, Tensor] = {}

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if self.record is not None:
            name = getattr(func, "__name__", "")
            if name == "__get__":
                name = getattr(func, "__self__", func).__name__
            self.record.note(name, args, kwargs, result)
        return result

    @property
    def branches(self) -> bool:
        """Whether Python read a tensor's value, and so may have branched on it."""
        return bool(self.operations & _READ_VALUES)

    def know(self, *tensors: Tensor) -> None:
        """Mark tensors that the solver hands to callbacks as not captured."""
        self._known.update((id(tensor), tensor) for tensor in tensors)

    def _notice(self, operand: Tensor) -> None:
        if id(operand) not in self._known:
            if self._may_move and operand.device.type != "cpu":
                raise OtherDevice(operand.device)
            self.captured[id(operand)] = operand

    def _called(self, name: str, result: Any) -> None:
        self.may_hide |= name in _LEAVE_AUTOGRAD or not torch.is_grad_enabled()
        self.operations.add(name)
        self.is_compiled = self.is_compiled or is_inside_compiled_function()
        self.is_transformed |= torch._C._are_functorch_transforms_active()
        self.makes_float64 |= getattr(result, "dtype", None) is torch.float64

    def _made(self, result: Any) -> Any:
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor) and id(part) not in self.captured:
                self.know(part)
        return result


def needs_adapter(captured: list[Tensor], template: Tensor) -> bool:
    """Tell whether any captured tensor would upset a solve in ``template``'s dtype."""
    return any(
        tensor.is_inference()
        or (tensor.is_floating_point() and tensor.dtype != template.dtype)
        or (tensor.device != template.device and tensor.dim() > 0)
        for tensor in captured
    )
