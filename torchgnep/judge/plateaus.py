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
# The edge of a plateau is sought by this many bisections.
_BISECTIONS = 16
# A tail's slope may be this many times its force.
_STEEPEST = 1e6


def better_point(terms: Terms, balance: Balance, wanted: Tensor) -> Tensor:
    """Return x, (B, n), but with each variable moved that lies on top of a plateau."""
    problem, x = terms.problem, terms.x
    if problem.is_affine:
        return x
    # Numbers this near to underflow have lost their digits.
    info = torch.finfo(problem.template.dtype)
    faint = info.tiny / info.eps
    flat = wanted & (terms.force.abs() + balance.allowed <= faint) & ~balance.pinned
    if problem.slope_players:  # Their force is 0 on a kink, and no slope moves it.
        flat &= ~problem.region.mask(list(problem.slope_players))
    if not flat.any():
        return x
    flat &= (
        problem.split(terms.response(problem.noise(0) * flat))[0].abs()
        <= _STEEPEST * faint
    )
    if not flat.any():
        return x
    unit, best = x.abs().clamp(min=1), x
    ways = [_way_back(x, flat)]
    ways += [(x + share * unit for share in _SIDEWAYS)]
    ways += [(x - share * unit for share in _SIDEWAYS)]

    def push(target: Tensor, going: Tensor) -> tuple[Tensor, Tensor]:
        """Move the variables that are ``going``; return how hard each is pushed on."""
        y = problem.region.project(torch.where(going, target, x).to(problem.template))
        force, rows = problem.forces(y, terms.multipliers.to(y))
        breaks = rows.clamp(min=problem.rows.floor).abs() > terms.rows.abs()
        onward = (force * (x - y).sign()).masked_fill_(force.abs() <= faint, 0)
        return y.to(x), onward.masked_fill_(breaks.any(-1, keepdim=True), math.nan)

    for way in ways:
        going, strongest, near, far = flat & (best == x), torch.zeros_like(x), x, x
        for target in way:
            if not going.any():
                break
            y, onward = push(target, going)
            is_best = going & (onward > strongest)
            best = torch.where(is_best, y, best)
            strongest = torch.where(is_best, onward, strongest)
            near = torch.where(going & (onward == 0), y, near)
            far = torch.where(going & (onward < 0), y, far)
            going = going & (onward >= 0)
        # A move that is pushed back may have leapt over a narrow well.
        for _ in range(_BISECTIONS):
            if not (going := (far != x) & (best == x)).any():
                break
            y, onward = push((near + far) / 2, going)
            best = torch.where(going & (onward > 0), y, best)
            near = torch.where(going & (onward == 0), y, near)
            far = torch.where(going & (onward < 0), y, far)
    return best


def _way_back(x: Tensor, flat: Tensor) -> Iterator[Tensor]:
    """Yield points that halve x. From very far, they skip the middle of the way."""
    top = math.frexp(float((x * flat).abs().max()))[1]
    for count in range(1, min(top - _LEAST_POWER, _HALVINGS) + 1):
        yield x * 0.5**count
    for power in range(min(top - _HALVINGS, _HALVINGS), _LEAST_POWER, -1):
        yield x.clamp(-(2.0**power), 2.0**power)
