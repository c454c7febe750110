"""Looks at tensors that ``torch.func`` has wrapped, and refuses tracing."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchgnep.model.data import Data, array_dtype

# PyTorch has no public way to ask about transforms, or to step outside of them.
functorch: Any = torch._C._functorch
_PROXY = torch._C._TorchDispatchModeKey.PROXY


def refuse_tracing() -> None:
    """Raise under any tracer, which would record the steps for one input alone."""
    compiler: Any = torch.compiler
    # Not is_exporting(), which some releases also answer with yes in torch.compile.
    if compiler._is_exporting_flag or (
        not compiler.is_compiling()
        and (torch._C._is_tracing() or torch._C._get_dispatch_mode(_PROXY))
    ):
        raise RuntimeError(
            "A solve branches on its data, so torch.export, torch.jit.trace and "
            "make_fx cannot record it: trace the parts of the model around the solver."
        )


def all_samples(tensor: Tensor) -> Tensor:
    """Return the plain tensor inside all wrappers, with any vmapped axes in front."""
    if not functorch.is_functorch_wrapped_tensor(tensor):
        return tensor
    inner = functorch.get_unwrapped(tensor)
    plain = all_samples(inner)
    if not functorch.is_batchedtensor(tensor):
        return plain
    with untransformed():
        outer = plain.dim() - inner.dim()
        return plain.movedim(outer + functorch.maybe_get_bdim(tensor), outer)


def is_wrapped(tensor: Tensor) -> bool:
    """Tell whether a transform follows ``tensor``, which NumPy then cannot read."""
    return bool(functorch.is_functorch_wrapped_tensor(tensor))


def zeroed(value: Data, mask: Tensor) -> Tensor:
    """Return ``value`` where ``mask`` is true, else 0, with no new say in the dtype."""
    dtype = array_dtype(value)
    if not isinstance(value, Tensor):
        dtype = dtype or np.dtype(np.float32)
        value = torch.as_tensor(np.asarray(value), dtype=torch.float64, device="cpu")
    result = value.where(mask.to(value.device), 0)
    if dtype is not None:
        vars(result)["_array_dtype"] = dtype
    return result


def has_tangent(tensor: Tensor) -> bool:
    """Tell whether forward mode follows ``tensor`` at the present level."""
    if forward_ad._current_level < 0 or functorch.is_batchedtensor(tensor):
        return False
    is_dense = tensor.layout == torch.strided and not tensor.is_inference()
    return is_dense and forward_ad.unpack_dual(tensor).tangent is not None


def untransformed() -> AbstractContextManager[Any]:
    """Return a context in which no transform is active."""
    return temporarily_clear_interpreter_stack()


def checking_data() -> AbstractContextManager[Any]:
    """Return a context in which ``if wrong.any():`` also covers vmapped axes."""
    refuse_tracing()
    is_transformed = torch._C._are_functorch_transforms_active()
    return _AnySample() if is_transformed else nullcontext()


class _AnySample(TorchFunctionMode):
    """Extends ``any()`` and ``all()`` over vmapped axes; ``bool`` means any."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__bool__":
            return bool(all_samples(args[0]).any())
        if name in ("any", "all") and len(args) == 1 and not kwargs:
            return func(all_samples(args[0]))
        return func(*args, **(kwargs or {}))
