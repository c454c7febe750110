"""The test for flat points, at which forces vanish by underflow or saturation.

Derivatives say nothing there. So the flat variables are moved, back towards zero and to
either side, until a force appears. If that force pushes onward, the point was the top
of a plateau and no equilibrium.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchgnep.judge.balance import Balance
from torchgnep.judge.terms import Terms

# The moves to either side, in units of the variable or of 1, whichever is larger.
_SIDEWAYS = [2.0**power for power in range(-6, 8)]
# The way back halves a variable so many times, and then goes on from 2 to this power.
_HALVINGS = 40
# It ends at this power of 2.
_LEAST_POWER = -4


def better_point(terms: Terms, balance: Balance, wanted: Tensor) -> Tensor:
    """Return x, (B, n), but with each variable moved that lies on top of a plateau."""
    problem, x = terms.problem, terms.x
    flat = wanted & (terms.force == 0) & (balance.allowed == 0) & ~balance.pinned
    if problem.is_affine or not flat.any():
        return x
    flat &= problem.split(terms.response(problem.noise(0) * flat))[0] == 0
    if not flat.any():
        return x
    unit, best = x.abs().clamp(min=1), x
    ways = [_way_back(x, flat)]
    ways += [(x + share * unit for share in _SIDEWAYS)]
    ways += [(x - share * unit for share in _SIDEWAYS)]
    for way in ways:
        going, strongest = flat & (best == x), torch.zeros_like(x)
        for target in way:
            if not going.any():
                break
            y = problem.region.project(
                torch.where(going, target, x).to(problem.template)
            )
            force, rows = problem.forces(y, terms.multipliers.to(y))
            breaks = rows.clamp(min=problem.rows.floor).abs() > terms.rows.abs()
            onward = (force * (x - y).sign()).masked_fill_(
                breaks.any(-1, keepdim=True), math.nan
            )
            is_best = going & (onward > strongest)
            best, strongest = (
                torch.where(is_best, y, best),
                torch.where(is_best, onward, strongest),
            )
            going = going & (onward >= 0)
    return best


def _way_back(x: Tensor, flat: Tensor) -> Iterator[Tensor]:
    """Yield points that halve x. From very far, they skip the middle of the way."""
    top = math.frexp(float((x * flat).abs().max()))[1]
    for count in range(1, min(top - _LEAST_POWER, _HALVINGS) + 1):
        yield x * 0.5**count
    for power in range(min(top - _HALVINGS, _HALVINGS), _LEAST_POWER, -1):
        yield x.clamp(-(2.0**power), 2.0**power)
