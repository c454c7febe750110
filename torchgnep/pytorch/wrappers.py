"""Looks at tensors that ``torch.func`` has wrapped, and refuses tracing."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchgnep.pytorch import private
from torchgnep.pytorch.rewrite import Arguments, Function, Options, Rewrite


def refuse_tracing() -> None:
    """Raise under any tracer, which would record the steps for one input alone."""
    if private.is_tracing():
        raise RuntimeError(
            "A solve branches on its data, so torch.export, torch.jit.trace and "
            "make_fx cannot record it: trace the parts of the model around the solver."
        )


def all_samples(tensor: Tensor) -> Tensor:
    """Return the plain tensor inside all wrappers, with any vmapped axes in front."""
    if not private.is_wrapped(tensor):
        return tensor
    inner = private.unwrap(tensor)
    plain = all_samples(inner)
    if not private.is_batched(tensor):
        return plain
    with private.untransformed():
        outer = plain.dim() - inner.dim()
        return plain.movedim(outer + private.batch_dim_of(tensor), outer)


def has_tangent(tensor: Tensor) -> bool:
    """Tell whether forward mode follows ``tensor`` at the present level."""
    if not private.is_in_forward_mode() or private.is_batched(tensor):
        return False
    is_dense = all_samples(tensor).layout == torch.strided and not tensor.is_inference()
    return is_dense and forward_ad.unpack_dual(tensor).tangent is not None


def checking_data() -> AbstractContextManager[Any]:
    """Return a context in which ``if wrong.any():`` also covers vmapped axes."""
    refuse_tracing()
    is_transformed = private.are_transforms_active()
    return Rewrite(operations=_over_all_samples) if is_transformed else nullcontext()


def _over_all_samples(
    name: str, func: Function, args: Arguments, given: Options
) -> Any:
    if name == "__bool__":
        return bool(all_samples(args[0]).any())
    if name in ("any", "all") and len(args) == 1 and not given:
        return func(all_samples(args[0]))
    return func(*args, **given)
