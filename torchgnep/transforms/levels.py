"""Takes tensors out of the active transforms, and puts results back into them.

Each transform is a level, and wraps the tensors that it follows. Outside of all levels
a vmapped axis is an ordinary leading one, the outermost vmap first.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgnep.pytorch import private
from torchgnep.pytorch.private import depth, hooks_allowed, untransformed
from torchgnep.pytorch.wrappers import all_samples, has_tangent


class Axis(NamedTuple):
    """A vmap over some of a solve's inputs.

    Attributes:
        has: For each input, whether it gets this axis. One that is not vmapped gets it
            too if it is differentiated inside the vmap: each sample then has its own
            derivative.
    """

    level: int
    size: int
    has: tuple[bool, ...]


class Unwrapped(NamedTuple):
    """Inputs as plain tensors.

    Attributes:
        tensors: Detached, and requiring a gradient if any level differentiates in them.
        axes: The outermost first.
    """

    tensors: list[Tensor]
    axes: list[Axis]


def is_transforming() -> bool:
    """Tell whether a transform is active, or any thread is in forward mode."""
    return private.are_transforms_active() or private.is_in_forward_mode()


def is_followed(tensor: Tensor) -> bool:
    """Tell whether a transform, or autograd in either mode, knows ``tensor``."""
    if private.is_wrapped(tensor) or tensor.requires_grad:
        return True
    with untransformed():
        return has_tangent(tensor)


def first_sample(tensor: Tensor) -> Tensor:
    """Return a detached plain tensor of the same shape. No transform may be active."""
    plain = all_samples(tensor).detach()
    return plain[(0,) * (plain.dim() - tensor.dim())]


def with_axis(tensor: Tensor, dim: int | None, size: int) -> Tensor:
    """Return ``tensor`` with its axis ``dim`` in front, or with a new one."""
    return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)


def vmapped(tensor: Tensor, axes: Sequence[Axis]) -> Tensor:
    """Hand the leading axes of a plain tensor back to their vmaps."""
    for axis in axes:
        tensor = private.add_batch_dim(tensor, 0, axis.level)
    return tensor


@contextmanager
def unwrapped(inputs: Sequence[Tensor]) -> Iterator[Unwrapped]:
    """Leave all transforms, with autograd on if any of them needs a derivative."""
    tensors = [private.unwrap_if_dead(tensor) for tensor in inputs]
    wanted, axes = [False] * len(tensors), list[Axis]()
    with ExitStack() as stack:
        while depth():
            transform: Any = private.innermost_transform()
            level, kind = transform.level(), transform.key().name
            if kind == "Vmap":
                pairs = [private.unwrap_batched(t, level) for t in tensors]
                stack.enter_context(transform.lower())
                if any(dim is not None for _, dim in pairs):
                    tensors, axis = _joined(
                        pairs, wanted, level, transform.batch_size()
                    )
                    axes.insert(0, axis)
            elif kind in ("Grad", "Jvp"):
                wanted = _or_differentiated(wanted, tensors, level, kind)
                tensors = [private.unwrap_for_grad(t, level) for t in tensors]
                stack.enter_context(transform.lower())
            else:
                raise RuntimeError(
                    "A solve cannot run under torch.func.functionalize: apply that to "
                    "the parts of the model around the solver instead."
                )
        for kind in ("Grad", "Jvp"):
            wanted = _or_differentiated(wanted, tensors, -1, kind)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(any(wanted)))
        stack.enter_context(hooks_allowed())
        yield Unwrapped(list(map(_leaf, tensors, wanted)), axes)


def _joined(
    pairs: list[tuple[Tensor, int | None]], wanted: list[bool], level: int, size: int
) -> tuple[list[Tensor], Axis]:
    has = tuple(dim is not None or w for (_, dim), w in zip(pairs, wanted, strict=True))
    tensors = [
        with_axis(tensor, dim, size) if own else tensor
        for (tensor, dim), own in zip(pairs, has, strict=True)
    ]
    return tensors, Axis(level, size, has)


def _or_differentiated(
    wanted: list[bool], tensors: list[Tensor], level: int, kind: str
) -> list[bool]:
    """Add those in which this level differentiates. Plain autograd is level -1."""

    def is_differentiated(tensor: Tensor) -> bool:
        if private.level_of(tensor) != level:
            return False
        if kind == "Jvp":
            return has_tangent(tensor)
        return tensor.requires_grad and torch.is_grad_enabled()

    return [w or is_differentiated(t) for w, t in zip(wanted, tensors, strict=True)]


def _leaf(tensor: Tensor, is_wanted: bool) -> Tensor:
    tensor = tensor.clone() if tensor.is_inference() else tensor
    return tensor.detach().requires_grad_(is_wanted)
