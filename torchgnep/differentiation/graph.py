"""Autograd plumbing that both kinds of gradient share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

ORDER_TOO_HIGH = (
    "A derivative of higher order than the solver provides was taken through an "
    "equilibrium. Use backward=Implicit(order=2) for second derivatives, the most "
    "there is."
)


def has_other_leaves(outputs: list[Tensor], own: Tensor) -> bool:
    """Tell whether any output needs a gradient for a leaf other than ``own``."""
    return any(leaf is not own for leaf in leaves_of(outputs))


def leaves_of(outputs: list[Tensor]) -> Iterator[Tensor]:
    """Yield each leaf of the graph of ``outputs`` that needs a gradient."""
    pending: list[Any] = [o.grad_fn for o in outputs if o.grad_fn is not None]
    seen = set(pending)
    while pending:
        node = pending.pop()
        if hasattr(node, "variable"):
            yield node.variable
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                pending.append(child)


def is_vmapped(tensor: Tensor) -> bool:
    """Tell whether ``tensor`` has a hidden axis, so that no code may branch on it."""
    functorch = torch._C._functorch
    return functorch.is_legacy_batchedtensor(tensor) or functorch.is_batchedtensor(
        tensor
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
def without_saved_nans(active: bool) -> Iterator[None]:
    """Record graphs whose saved tensors have their NaNs and infinities replaced.

    A failed sample gets a zero gradient, but zero times its NaN data would still
    poison the gradient of a tensor that all samples share.
    """
    hooks = torch.autograd.graph.saved_tensors_hooks(_pack, _unpack)
    with hooks if active else nullcontext():
        yield


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    tensor = tensor.detach()  # It shares the version counter.
    if tensor.layout == torch.strided and not tensor.isfinite().all():
        huge = torch.finfo(tensor.dtype).max ** 0.25
        tensor = tensor.nan_to_num(1, huge, -huge)
    return tensor, tensor._version


def _unpack(packed: tuple[Tensor, int]) -> Tensor:
    tensor, version = packed
    if tensor._version != version:  # Under hooks, PyTorch leaves this check to us.
        raise RuntimeError(
            "one of the variables needed for gradient computation has been modified by "
            f"an inplace operation: a tensor of shape {tuple(tensor.shape)} is at "
            f"version {tensor._version}; expected version {version}. Call backward() "
            "before the optimizer's step."
        )
    return tensor
