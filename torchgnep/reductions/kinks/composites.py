"""Operations of torch that are made of kinks, written out in terms of those.

Each takes the operation's own arguments, and returns None if it is to run as it is.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn import functional as F

from torchgnep.reductions.kinks.operations import Axes, axes_of

Bound = Tensor | float | None


def _clamp(input: Tensor, min: Bound = None, max: Bound = None) -> Tensor | None:
    if min is None and max is None:
        return None
    raised = input if min is None else input.clamp_min(min)
    return raised if max is None else raised.clamp_max(max)


def _hardtanh(input: Tensor, min_val: float = -1.0, max_val: float = 1.0) -> Tensor:
    return input.clamp_min(min_val).clamp_max(max_val)


def _hardsigmoid(input: Tensor) -> Tensor:
    return _hardtanh(input + 3, 0, 6) / 6


def _softshrink(input: Tensor, lambd: float = 0.5) -> Tensor:
    return (input - lambd).relu() - (-input - lambd).relu()


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    shape = (-1, *[1] * (input.dim() - 2)) if weight.numel() > 1 else ()
    slope = weight.reshape(shape)
    return slope * input + (1 - slope) * input.relu()


def _max_or_min(
    is_max: bool,
    input: Tensor,
    dim: Tensor | int | None = None,
    keepdim: bool = False,
    other: Tensor | None = None,
) -> Any:
    if (other := dim if isinstance(dim, Tensor) else other) is not None:
        return input.maximum(other) if is_max else input.minimum(other)
    reduce = torch.amax if is_max else torch.amin
    if not isinstance(dim, int):
        return reduce(input) if input.numel() else None
    places = (torch.argmax if is_max else torch.argmin)(input, dim, keepdim)
    pair = torch.return_types.max if is_max else torch.return_types.min
    return pair((reduce(input, dim, keepdim), places))


def _aminmax(input: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    axes = axes_of(input, dim)
    ends = input.amin(axes, keepdim), input.amax(axes, keepdim)
    return torch.return_types.aminmax(ends)


def _vector_norm(
    x: Tensor, ord: float = 2, dim: Axes = None, keepdim: bool = False
) -> Tensor | None:
    axes = axes_of(x, dim)
    if ord == 1 or (ord > 0 and all(x.shape[axis] == 1 for axis in axes)):
        return x.abs().sum(axes, keepdim)
    if ord == math.inf:
        return torch.cat([x, -x], axes[-1]).amax(axes, keepdim)
    return None


def _norm(
    input: Tensor, p: Any = "fro", dim: Axes = None, keepdim: bool = False
) -> Tensor | None:
    if p == "nuc":
        return None
    result: Tensor = vector_norm(input, 2 if p in ("fro", None) else p, dim, keepdim)
    return result


def _matrix_norm(
    input: Tensor, ord: Any = "fro", dim: Axes = (-2, -1), keepdim: bool = False
) -> Tensor | None:
    if ord == "fro":
        return _norm(input, 2, dim, keepdim)
    if ord not in (1, math.inf):
        return None
    first, second = axes_of(input, dim)[:: 1 if ord == 1 else -1]
    return input.abs().sum(first, True).amax((first, second), keepdim)


def _linalg_norm(
    input: Tensor, ord: Any = None, dim: Axes = None, keepdim: bool = False
) -> Tensor | None:
    if ord is not None and len(axes := axes_of(input, dim)) == 2:
        return _matrix_norm(input, ord, axes, keepdim)
    return _norm(input, ord, dim, keepdim)


def _pairwise_distance(
    x1: Tensor, x2: Tensor, p: float = 2.0, eps: float = 1e-6, keepdim: bool = False
) -> Tensor | None:
    return _norm(x1 - x2 + eps, p, -1, keepdim)


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, **_: Any) -> Tensor | None:
    return _norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, -1)


def _loss(entries: Callable[..., Tensor | None]) -> Callable[..., Tensor | None]:
    """Give a loss its ``reduction``, which torch always passes by name."""

    def loss(*args: Any, reduction: str = "mean", **options: Any) -> Tensor | None:
        if (each := entries(*args, **options)) is None or reduction == "none":
            return each
        return each.sum() if reduction == "sum" else each.mean()

    return loss


def _l1(input: Tensor, target: Tensor, beta: float = 0.0) -> Tensor | None:
    return None if beta else (input - target).abs()


def _l1_loss(
    input: Tensor, target: Tensor, reduction: str, weight: Tensor | None = None
) -> Tensor | None:
    if weight is None:
        return _loss(_l1)(input, target, reduction=reduction)
    each = weight * (input - target).abs()
    if reduction == "none":
        return each
    return each.sum() if reduction == "sum" else each.sum() / weight.sum()


def _hinge_embedding(input: Tensor, target: Tensor, margin: float) -> Tensor:
    return (margin - input).relu().where(target != 1, 0) + input.where(target != -1, 0)


def _margin_ranking(one: Tensor, two: Tensor, target: Tensor, margin: float) -> Tensor:
    return (margin - target * (one - two)).relu()


def _cosine_embedding(
    one: Tensor, two: Tensor, target: Tensor, margin: float
) -> Tensor:
    # Torch adds this much to each squared length.
    lengths = (one.square().sum(-1) + 1e-12) * (two.square().sum(-1) + 1e-12)
    cosine = (one * two).sum(-1) * lengths.rsqrt()
    apart = (cosine - margin).relu()
    return (1 - cosine).where(target == 1, 0) + apart.where(target == -1, 0)


def _multi_margin(
    input: Tensor, target: Tensor, p: int, margin: float, weight: Tensor | None = None
) -> Tensor:
    label = target.reshape(*input.shape[:-1], 1)
    is_other = torch.arange(input.shape[-1], device=input.device) != label
    excess = (margin - input.gather(-1, label) + input).where(is_other, -1).relu()
    each = (excess if p == 1 else excess**p).mean(-1)
    return each if weight is None else each * weight[label[..., 0]]


def _triplet(
    anchor: Tensor,
    positive: Tensor,
    negative: Tensor,
    margin: float,
    swap: bool,
    distance_function: Callable[[Tensor, Tensor], Tensor] | None = None,
    **options: Any,
) -> Tensor:
    distance: Callable[..., Tensor] = F.pairwise_distance
    distance = distance_function or partial(distance, **options)
    away = distance(anchor, negative)
    if swap:
        away = away.minimum(distance(positive, negative))
    return (margin + distance(anchor, positive) - away).relu()


COMPOSITES: dict[str, Callable[..., Any]] = {
    "clamp": _clamp,
    "hardtanh": _hardtanh,
    "relu6": partial(_hardtanh, min_val=0.0, max_val=6.0),
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda input: input * _hardsigmoid(input),
    "softshrink": _softshrink,
    "prelu": _prelu,
    "max": partial(_max_or_min, True),
    "min": partial(_max_or_min, False),
    "aminmax": _aminmax,
    "norm": _norm,
    "linalg_norm": _linalg_norm,
    "linalg_vector_norm": _vector_norm,
    "linalg_matrix_norm": _matrix_norm,
    "dist": lambda input, other, p=2: _norm(input - other, p),
    "hypot": lambda a, b: _norm(torch.stack(torch.broadcast_tensors(a, b), -1), 2, -1),
    "pairwise_distance": _pairwise_distance,
    "cdist": _cdist,
    "l1_loss": _l1_loss,
    "smooth_l1_loss": _loss(_l1),
    "hinge_embedding_loss": _loss(_hinge_embedding),
    "margin_ranking_loss": _loss(_margin_ranking),
    "cosine_embedding_loss": _loss(_cosine_embedding),
    "multi_margin_loss": _loss(_multi_margin),
    "triplet_margin_loss": _loss(_triplet),
    "triplet_margin_with_distance_loss": _loss(_triplet),
}
