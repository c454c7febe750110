"""The operations of torch that are one kink each, by their names.

Each rule takes the operation's own arguments, and returns None if they make it smooth
or are beyond it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchgnep.reductions.kinks.supports import (
    HINGE,
    LARGEST,
    LENGTH,
    Kink,
    Power,
    Support,
)

Axes = int | Sequence[int] | None

# Stands in for infinity, as in a mask or an absent bound, since 0 * inf is NaN.
_FAR = 1e15


def _leaky_relu(input: Tensor, negative_slope: float = 0.01) -> Kink | None:
    if not (bend := 1 - negative_slope):
        return None

    def result(s: Tensor) -> Tensor:
        return (negative_slope + bend * s if negative_slope else s) * input

    return Kink(HINGE, input, result, bend, is_flat=True)


def _finite(value: Tensor) -> Tensor:
    return value.nan_to_num(math.nan, _FAR, -_FAR)


def _either(sign: int, input: Tensor, other: Tensor | float) -> Kink | None:
    """Return the larger of the two; with a negative ``sign``, the smaller."""
    if not isinstance(other, Tensor):
        if abs(other) >= _FAR:
            return None
        u = sign * (input - other)
        return Kink(HINGE, u, lambda s: s * input + (1 - s) * other, sign, other == 0)
    a, b = _finite(input), _finite(other)
    return Kink(HINGE, sign * (a - b), lambda s: s * a + (1 - s) * b, sign)


def _clamp_min(input: Tensor, min: Tensor | float) -> Kink | None:
    return _either(1, input, min)


def _clamp_max(input: Tensor, max: Tensor | float) -> Kink | None:
    return _either(-1, input, max)


def axes_of(input: Tensor, dim: Axes) -> list[int]:
    """Return the axes that a reduction over ``dim`` removes."""
    listed = [dim] if isinstance(dim, int) else list(dim or range(input.dim()))
    return [axis % input.dim() for axis in listed] if input.dim() else []


def _reduction(
    support: Support, sign: int, input: Tensor, dim: Axes, keepdim: bool
) -> Kink | None:
    """Return the kink that reduces ``dim``, with those axes merged into the last."""
    axes = axes_of(input, dim)
    if not axes or math.prod(input.shape[axis] for axis in axes) < 2:
        return None
    rest = input.dim() - len(axes)
    v = input.movedim(axes, list(range(rest, input.dim()))).flatten(rest)
    v = _finite(v) if support is LARGEST else v
    kept = [1 if axis in axes else size for axis, size in enumerate(input.shape)]

    def result(s: Tensor) -> Tensor:
        value = (s * v).sum(-1)
        return value.reshape(kept) if keepdim else value

    return Kink(support, v if sign > 0 else -v, result, sign, support is LENGTH)


def _extreme(
    sign: int, input: Tensor, dim: Axes = None, keepdim: bool = False
) -> Kink | None:
    return _reduction(LARGEST, sign, input, dim, keepdim)


def _length(
    x: Tensor, ord: float = 2, dim: Axes = None, keepdim: bool = False
) -> Kink | None:
    return _reduction(LENGTH, 1, x, dim, keepdim) if ord == 2 else None


def _threshold(input: Tensor, threshold: float, value: float) -> Kink | None:
    return _either(1, input, value) if threshold == value else None


def power(inner: Kink | None, input: Tensor, exponent: Tensor | float) -> Kink | None:
    """Return the power of ``input``, which the kink ``inner`` may have made."""
    if isinstance(exponent, Tensor) and not (exponent.dim() or exponent.requires_grad):
        exponent = float(exponent)
    if isinstance(exponent, Tensor) or not 1 < exponent < 2:
        return None
    if inner and inner.support is LENGTH:
        support, u = Power(exponent, -math.inf, False), inner.argument
        return Kink(support, u, lambda s: support.value(u, s).sum(-1).view_as(input))
    # Of relu and abs, whose slopes jump by 1 and 2.
    u = inner.argument if inner and inner.is_flat and inner.bend in (1, 2) else input
    is_even = inner is not None and u is not input and inner.bend == 2
    support = Power(exponent, -math.inf if is_even else 0.0, True)
    return Kink(support, u, partial(support.value, u))


KINKS: dict[str, Callable[..., Kink | None]] = {
    "abs": partial(_leaky_relu, negative_slope=-1.0),
    "relu": partial(_leaky_relu, negative_slope=0.0),
    "leaky_relu": _leaky_relu,
    "threshold": _threshold,
    "clamp_min": _clamp_min,
    "clamp_max": _clamp_max,
    "maximum": partial(_either, 1),
    "minimum": partial(_either, -1),
    "amax": partial(_extreme, 1),
    "amin": partial(_extreme, -1),
    "linalg_vector_norm": _length,
}
# Other names for the same operations, and for their arguments.
ALIASES: dict[str, Any] = {
    "absolute": "abs",
    "__pow__": "pow",
    "__abs__": "abs",
    "_threshold": "threshold",
    "clip": "clamp",
    "axis": "dim",
    "keepdims": "keepdim",
}
