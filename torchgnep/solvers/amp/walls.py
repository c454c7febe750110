"""A line search for players who stand high on an exponential wall.

There, a step of AMP or of Newton's method cuts the force by a factor of e at best, and
one such player hides all the others. A search along the force goes down at once.
"""

import torch
from torch import Tensor

from torchgnep.jacobian.own_hessian import Owners
from torchgnep.linalg.batched import largest
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import working_length

# It is a wall if a move by one of these shares of the point cuts the slope by this
# factor, and half of that move by the factor's root.
_PROBES, _STEEP = (0.25, 0.05), 30.0
# Each search may bring only the steepest variable down, so there are several.
_MAX_SEARCHES, _BISECTIONS = 12, 12


def down_the_walls(
    problem: Problem, z: Tensor, force: Tensor, wanted: Tensor
) -> Tensor | None:
    """Return z, (B, n + m), at the foot of its walls; None if it stands on none.

    ``force``, (B, n), is that at z. Only the ``wanted`` samples, (B, 1), move. They
    drop their multipliers, which were as large as the wall.
    """
    owners, (x, multipliers) = Owners(problem), problem.split(z)
    (lower, upper), start = problem.region.bounds(), x
    extent = working_length(largest(x)).expand(-1, owners.count)
    if multipliers.any():
        force = problem.gradient(x)

    def slope_at(length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the point that far downhill, its force, and each owner's slope."""
        y = problem.region.project(x + owners.spread(length) * direction)
        there = problem.gradient(y)
        return y, there, owners.sums(there * (y - x))

    def decays(length: Tensor, factor: float) -> Tensor:
        y, _, slope = slope_at(length)
        return (slope <= 0) & (factor * slope > owners.sums(force * (y - x)))

    for _ in range(_MAX_SEARCHES):
        is_held = ((x <= lower) & (force > 0)) | ((x >= upper) & (force < 0))
        strongest = owners.spread(owners.maxima(force.abs().masked_fill_(is_held, 0)))
        direction = (-force / strongest).nan_to_num_(0).clamp_(-1, 1).mul_(wanted)
        is_steep = torch.zeros_like(extent, dtype=torch.bool)
        for share in _PROBES:
            if (found := decays(share * extent, _STEEP)).any():
                is_steep |= found & decays(share * extent / 2, _STEEP**0.5)
        if not is_steep.any():
            break
        short, long = torch.zeros_like(extent), 4 * extent * is_steep
        for _ in range(_BISECTIONS):
            middle = (short + long) / 2
            falls = slope_at(middle)[2] < 0
            short = torch.where(falls, middle, short)
            long = torch.where(falls, long, middle)
        y, force, _ = slope_at(short)
        x = torch.where(is_steep.any(-1, keepdim=True), y, x)
    if x is start:
        return None
    return problem.join(x, multipliers * (x == start).all(-1, keepdim=True))
