"""The capped simplex and the ball of the 1-norm."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgnep.model import projections
from torchgnep.model.data import Data, as_data, exact
from torchgnep.model.domains import _LastAxisSet

# Bounds may miss the total by this many eps, as three float32 thirds miss 1.
_ROUNDING = 4.0


class CappedSimplex(_LastAxisSet):
    """The set ``lower <= x <= upper, x.sum(-1) == total``.

    ``CappedSimplex(k, 1)`` holds the mixtures of choices of k items. ``total``
    broadcasts against ``x[name].sum(-1)``, and the bounds against ``x[name]``.
    ``upper`` may be infinite; ``lower`` may not.
    """

    _entrywise = ("upper", "lower")
    _projection = staticmethod(projections.capped_simplex)

    def __init__(self, total: Data, upper: Data, lower: Data = 0.0) -> None:
        self.total = as_data(total, "The total of a CappedSimplex")
        self.upper = as_data(upper, "The upper bound of a CappedSimplex")
        self.lower = as_data(lower, "The lower bound of a CappedSimplex")

    def project(self, x: Tensor) -> Tensor:
        """Return ``clamp(x - t, lower, upper)``, with t such that the sum is right."""
        return self._projected(x)

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        if exact(self.lower).isinf().any():
            return (
                "has an infinite lower bound. Pass a finite one, or use a Box and a "
                "LinearEquality."
            )
        return super()._fault(batch_shape, shape)

    def _emptiness(self, shape: tuple[int, ...]) -> Iterator[tuple[Tensor, str]]:
        given = [exact(value) for value in (self.total, self.upper, self.lower)]
        eps = max(torch.finfo(torch.result_type(v, 1.0)).eps for v in given)
        variable = torch.empty((), dtype=torch.float64, device="cpu").expand(shape)
        total, upper, lower = map(Tensor.detach, self._arguments(variable).values())
        yield lower > upper, "is empty: lower > upper somewhere. Swap the bounds."
        for bound, sign, side in ((lower, 1, "lower"), (upper, -1, "upper")):
            bound = bound.expand(*bound.shape[:-1], shape[-1])
            blur = _ROUNDING * eps * bound.abs().sum(-1, keepdim=True)
            yield (
                sign * (bound.sum(-1, keepdim=True) - total) > blur,
                f"is empty: its {side} bounds add up to "
                f"{'more' if sign > 0 else 'less'} than its total. Change the "
                "total, or widen the bounds.",
            )


class L1Ball(_LastAxisSet):
    """The set ``(x - center).abs().sum(-1) <= radius``.

    On its boundary, most entries of a solution tend to equal the center's exactly.
    ``radius`` broadcasts against ``x[name].sum(-1)``, ``center`` against ``x[name]``.
    """

    _size_name = "radius"
    _entrywise = ("center",)
    _projection = staticmethod(projections.l1_ball)

    def __init__(self, radius: Data, center: Data = 0.0) -> None:
        self.radius = as_data(radius, "The radius of an L1Ball")
        self.center = as_data(center, "The center of an L1Ball")

    def project(self, x: Tensor) -> Tensor:
        """Move all entries equally far towards the center's, but not past them."""
        return self._projected(x)
