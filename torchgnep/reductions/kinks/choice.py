"""Which kinks to lift."""

import torch
from torch import Tensor

from torchgnep.reductions.kinks.rewriting import Lifting, Slots
from torchgnep.reductions.kinks.survey import Pooled, Survey, anywhere

# A kink this many lengths away only guards against overflow, and is never met.
_REMOTE = 1e6
# Weights are raised to this share of their mean, since they change along the way.
_LEAST_WEIGHT = 0.1
# Cheap steps come within this many lengths of the kinks on which the answer lies.
_NEAR = 0.03


def chosen(survey: Survey, wanted: Tensor, failures: Tensor) -> Pooled:
    """Return the kinks to lift in the ``wanted`` samples; both arguments are (B, 1).

    At first they are the convex ones. After a failure, those without weight follow,
    such as units behind flat ones. A concave kink repels, so it is lifted only now and
    then: it may coincide with a convex one, which holds the point on both.

    A large network has thousands, of which few are tight. So only those near the point
    are chosen, as a working set.
    """
    wanted, failures = wanted[..., None], failures[..., None]
    radius = _NEAR if survey.problem.has_large_network else _REMOTE
    return {
        pool: wanted
        & (survey.distances[pool] < radius)
        & ((w > 0) | ((w == 0) & (failures > 0)) | (failures % 3 == 2))
        for pool, w in survey.prospects.items()
    }


def leaves_out(survey: Survey, is_lifted: Pooled) -> Tensor:
    """Tell, (B, 1), where a kink that a player can reach is not lifted."""
    return anywhere(
        {p: (survey.distances[p] < _REMOTE) & ~mask for p, mask in is_lifted.items()}
    )


def nearest(survey: Survey, is_lifted: Pooled, room: int) -> Pooled:
    """Keep the same share of each pool, nearest first, to fit in ``room`` variables."""
    counts = {pool: int(mask.sum(1).max()) for pool, mask in is_lifted.items()}
    if (needed := sum(count * pool.width for pool, count in counts.items())) <= room:
        return is_lifted
    kept = {}
    for pool, mask in is_lifted.items():
        order = survey.distances[pool].masked_fill(~mask, torch.inf).argsort(1)
        first = order[:, : counts[pool] * room // needed]
        kept[pool] = mask & torch.zeros_like(mask).scatter_(1, first, True)
    return kept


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
