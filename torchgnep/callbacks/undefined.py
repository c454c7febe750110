"""Turns a callback's error at a trial point into NaN for the samples at fault.

To the solver, that is a rejected step. The other samples keep their values.
"""

import copy
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchgnep.model.profile import Profile, along

# How torch.distributions and the losses refuse an argument.
_OUTSIDE = ("to satisfy the constraint", "within the support", "between 0 and 1")


def is_undefined(error: Exception, x: Profile | None = None) -> bool:
    """Tell whether ``error`` is due to the point, and not to the callback."""
    if isinstance(error, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
        return True
    if any(text in str(error) for text in _OUTSIDE):
        return True
    return x is not None and bool(_is_not_finite(x).any())


def call_where_defined(
    call: Callable[[Profile], Tensor],
    x: Profile,
    safe: Mapping[str, Tensor],
    batch_shape: tuple[int, ...],
) -> Tensor:
    """Return ``call(x)``, with NaN in the samples at whose points it is undefined.

    Those are found by bisection, and are called at the ``safe`` point instead.
    """
    skipped = _is_not_finite(x).flatten()

    def without(samples: Tensor) -> Tensor:
        return call(_replaced(x, samples.view(batch_shape), safe))

    def culprits(index: Tensor) -> Tensor:
        try:
            with torch.no_grad():
                without(torch.ones_like(skipped).index_fill_(0, index, False))
        except (RuntimeError, ValueError) as error:
            if not (is_undefined(error) and len(index)):
                raise
            halves = index.chunk(2)
            return index if len(index) == 1 else torch.cat([*map(culprits, halves)])
        return index[:0]

    try:
        result = without(skipped)
    except (RuntimeError, ValueError) as error:
        if not is_undefined(error):
            raise
        skipped = skipped.index_fill(0, culprits((~skipped).nonzero()[:, 0]), True)
        result = without(skipped)
    # The slope of a log-determinant raises where its value is infinite.
    if (is_infinite := result.reshape(len(skipped), -1).isposinf().any(1)).any():
        result = without(skipped := skipped | is_infinite)
    # As a factor, so that the slopes are NaN too.
    poison = result.new_ones(len(skipped)).masked_fill_(skipped, math.nan)
    return result * along(poison.view(batch_shape), result)


def _is_not_finite(x: Profile) -> Tensor:
    """Tell, (*batch_shape,), where any variable is NaN or infinite."""
    variables = [*x._values.values(), *x._own.values()]
    parts = [v.isfinite()[..., None].flatten(x._batch_dims) for v in variables]
    return ~torch.cat(parts, -1).all(-1)


def _replaced(x: Profile, samples: Tensor, safe: Mapping[str, Tensor]) -> Profile:
    def moved(name: str, value: Tensor) -> Tensor:
        # The sum keeps the graph, so that the NaN of the result reaches the variable.
        other = (value - value.detach()).nan_to_num(0) + safe.get(name, 0.0)
        return other.where(along(samples, value), value)

    profile = copy.copy(x)
    profile._values = {name: moved(name, v) for name, v in x._values.items()}
    profile._own = {name: moved(name, v) for name, v in x._own.items()}
    return profile
