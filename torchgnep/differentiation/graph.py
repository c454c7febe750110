"""Autograd plumbing that both kinds of gradient share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from torchgnep.pytorch import private
from torchgnep.pytorch.graph import leaves_in, walk
from torchgnep.pytorch.private import is_vmapped
from torchgnep.pytorch.rewrite import Arguments, Function, Options, Rewrite, map_tensors

ORDER_TOO_HIGH = (
    "A derivative of higher order than the solver provides was taken through an "
    "equilibrium. Use backward=Implicit(order=2) for second derivatives, the most "
    "there is."
)


# The entrywise operations that make NaN or infinity of finite numbers.
_SINGULAR = frozenset(
    {"div", "divide", "true_divide", "__rdiv__", "__rtruediv__", "reciprocal", "exp"}
    | {"pow", "__pow__", "__rpow__", "sqrt", "rsqrt", "asin", "acos", "atanh"}
    | {"log", "log1p", "log2", "log10", "logit", "xlogy"}
)


def has_other_leaves(outputs: list[Tensor], own: Tensor) -> bool:
    """Tell whether any output needs a gradient for a leaf other than ``own``."""
    return any(leaf is not own for leaf in leaves_in(walk(outputs)))


def check_usable(gradients: list[Tensor | None], is_unchanged: bool) -> None:
    """Refuse a backward solve for these ``gradients``, or with changed matrices."""
    if any(v is not None and is_vmapped(v) for v in gradients):
        raise RuntimeError(
            "The backward pass of a solve cannot be vmapped. Pass vectorize=False, "
            "or is_grads_batched=False."
        )
    if not is_unchanged:
        raise RuntimeError(
            "A matrix of the game was modified by an inplace operation after the "
            "solve. Call backward() before the optimizer's step."
        )


def with_graph_of(value: Tensor, source: Tensor, solved: Tensor, order: int) -> Tensor:
    """Return ``value`` with the derivatives of ``source`` where ``solved``.

    A derivative beyond ``order`` raises an error.
    """
    grafted: Tensor = _Graft.apply(source, value, solved, order)
    return grafted


class _Graft(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, source: Tensor, value: Tensor, solved: Tensor, order: int
    ) -> Tensor:
        ctx.save_for_backward(source)
        ctx.solved, ctx.order = solved, order
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        gradient = torch.where(ctx.solved, gradient, 0.0)
        if torch.is_grad_enabled():
            gradient = gradient + _Tripwire.apply(*ctx.saved_tensors, ctx.order - 1)
        return gradient, None, None, None


class _Tripwire(torch.autograd.Function):
    """Zero, with zero derivatives, that can be differentiated ``order`` times.

    ``once_differentiable`` would not do: it stays silent unless the incoming gradient
    itself has a graph.
    """

    @staticmethod
    def forward(ctx: Any, z: Tensor, order: int) -> Tensor:
        ctx.save_for_backward(z)
        ctx.order = order
        return z.new_zeros(()).expand_as(z)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, None]:
        if ctx.order == 0:
            raise RuntimeError(ORDER_TOO_HIGH)
        if not torch.is_grad_enabled():
            return None, None
        return _Tripwire.apply(*ctx.saved_tensors, ctx.order - 1), None


@contextmanager
def without_nans(active: bool) -> Iterator[None]:
    """Record graphs through which no NaN or infinity passes backward.

    A failed sample gets a zero gradient, but zero times its NaN would still poison the
    gradient of a tensor that all samples share.
    """
    hooks = torch.autograd.graph.saved_tensors_hooks(_pack, _unpack)
    with ExitStack() as stack:
        if active:
            stack.enter_context(hooks)
            stack.enter_context(Rewrite(operations=_without_poles))
        yield


def _without_poles(name: str, func: Function, args: Arguments, given: Options) -> Any:
    """Give an entrywise operation no slope where its result is not finite."""
    result = func(*args, **given)
    if name not in _SINGULAR or not result.requires_grad or is_vmapped(result):
        return result
    if (is_finite := result.isfinite()).all():
        return result
    harmless = map_tensors(lambda operand: operand.where(is_finite, 0.5), args)
    return func(*harmless, **given).where(is_finite, result.detach())


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    tensor = tensor.detach()  # It shares the version counter.
    if tensor.layout == torch.strided and not tensor.isfinite().all():
        huge = torch.finfo(tensor.dtype).max ** 0.25
        tensor = tensor.nan_to_num(1, huge, -huge)
    return tensor, private.version(tensor)


def _unpack(packed: tuple[Tensor, int]) -> Tensor:
    tensor, version = packed
    if (
        private.version(tensor) != version
    ):  # Under hooks, PyTorch leaves this check to us.
        raise RuntimeError(
            "one of the variables needed for gradient computation has been modified by "
            f"an inplace operation: a tensor of shape {tuple(tensor.shape)} is at "
            f"version {private.version(tensor)}; expected version {version}. "
            "Call backward() "
            "before the optimizer's step."
        )
    return tensor
