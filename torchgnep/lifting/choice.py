"""Which kinks to lift for a solve, and on which of them its answer lies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.lifting.rewriting import Lifting, Slots
from torchgnep.lifting.survey import Pooled, Survey, anywhere
from torchgnep.linalg.batched import largest

# A point within this share of the tolerance of a kink lies on it.
_ON = 0.1
# So does one whose slope is this far from that of its own side.
_BETWEEN = 1e-3
# Weights are raised to this share of their mean, since they change along the way.
_LEAST_WEIGHT = 0.1


def chosen(survey: Survey, wanted: Tensor, failures: Tensor) -> Pooled:
    """Return the kinks to lift in the ``wanted`` samples; both arguments are (B, 1).

    At first they are the convex ones. After a failure, those without weight follow,
    such as units behind flat ones. A concave kink repels, so it is lifted only now and
    then: it may coincide with a convex one, which holds the point on both.
    """
    wanted, failures = wanted[..., None], failures[..., None]
    return {
        pool: wanted
        & (survey.rates[pool] > 0)
        & ((w > 0) | ((w == 0) & (failures > 0)) | (failures % 3 == 2))
        for pool, w in survey.prospects.items()
    }


def lifted(survey: Survey, is_lifted: Pooled, weights: Pooled) -> Lifting | None:
    """Return the game with those kinks lifted, if there are any."""
    slots, shape = {}, survey.problem.layout.batch_shape
    for pool, mask in is_lifted.items():
        if mask.any():
            weight = weights[pool].abs().nan_to_num(0, 0)
            mean = (weight.sum(1) / (weight > 0).sum(1).clamp(min=1))[:, None]
            weight = weight.maximum(_LEAST_WEIGHT * mean)
            slots[pool] = Slots.of(mask, weight.masked_fill(weight == 0, 1), shape)
    return Lifting(survey.problem, survey.sites, slots) if slots else None


@dataclass
class Contact:
    """How a stationary point meets the kinks.

    Attributes:
        is_tight: (B, kinks, 1), those on which it lies, and at which a force jumps.
        lacks_slope: (B, 1), where one of them is convex and was not lifted.
        is_on_ridge: (B, 1), where one of them is concave.
    """

    is_tight: Pooled
    lacks_slope: Tensor
    is_on_ridge: Tensor

    @classmethod
    def at(
        cls, survey: Survey, is_lifted: Pooled, wanted: Tensor, tol: float
    ) -> "Contact":
        """Examine the ``wanted`` samples, (B, 1), of a survey with their slopes."""
        tight = {}
        for pool, u in survey.arguments.items():
            is_between = largest(survey.solved[pool] - pool.support.slope(u)) > _BETWEEN
            is_near = survey.distances[pool] <= _ON * tol
            tight[pool] = wanted[..., None] & (is_near | (is_lifted[pool] & is_between))
        if not anywhere(tight).any():
            return cls(tight, torch.zeros_like(wanted), torch.zeros_like(wanted))
        convex, concave = {}, {}
        for pool, weight in survey.weights.items():
            jump = weight * survey.rates[pool]
            # Units that have died by weight decay leave only rounding error behind.
            least = torch.finfo(jump.dtype).eps * jump.abs().amax(1, keepdim=True)
            tight[pool] &= jump.abs() > least.nan_to_num(0, 0)
            convex[pool] = tight[pool] & (jump > 0) & ~is_lifted[pool]
            concave[pool] = tight[pool] & (jump < 0)
        return cls(tight, anywhere(convex), anywhere(concave))
