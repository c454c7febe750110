"""The game's own scale, against which steps are sized and residuals are judged.

Scaling changes the metric in which points are projected, never the game, so it cannot
change which equilibrium is selected.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.problem.problem import Problem
from torchgnep.problem.rows import MAX_SLACK


@dataclass(frozen=True)
class Precision:
    """The constants that depend on the dtype.

    Attributes:
        tol: The default tolerance.
        least_size: A point smaller than this is judged as if it had this size.
        rounding: The share of a large term below which a scale never falls, so that
            the term's rounding error stays under the default tolerance.
        probe: The relative length of a finite difference.
        ridge: What the linear solves add to a diagonal of size 1.
        backward_tol: The relative residual allowed in the backward solve.
    """

    tol: float
    least_size: float
    rounding: float
    probe: float
    ridge: float
    backward_tol: float


PRECISION = {
    torch.float64: Precision(1e-8, 1e-4, 1e-6, 1e-3, 1e-13, 1e-8),
    torch.float32: Precision(1e-5, 1e-1, 1e-1, 1e-2, 1e-6, 1e-3),
}

# A point that has run off further than this many natural lengths earns no looser
# tolerance: else a game without a solution would pass the test far enough away.
MAX_GROWTH = 1e3
# Rows get less room, since the natural length already includes their distances.
_MAX_GROWTH_FOR_ROWS = 30.0


@dataclass
class Scale(PerSample):
    """Sizes measured near one point.

    Attributes:
        metric: (B, n + m), the step of each entry of z. A step of this size along the
            operator moves a point by about its own length at most.
        unit: (B, n + m), the change of each entry that counts as 1 in x.
        row_factor: (B, n + m), ``metric / unit``.
        reach: (B, 1), the natural length of the game, as seen from the start.
        anchor: (B, n + m), where it was measured.
        leniency: (B, 1), the most by which a scale measured anywhere else can raise a
            residual; infinite if that is not known.
    """

    metric: Tensor
    unit: Tensor
    row_factor: Tensor
    reach: Tensor
    anchor: Tensor
    leniency: Tensor

    def size(self, x: Tensor) -> Tensor:
        """Return the length, (B, 1), to which residuals at ``x`` are relative."""
        return self.bounded(largest(x))

    def bounded(self, extent: Tensor) -> Tensor:
        """Return ``size`` for a point whose largest entry is ``extent``."""
        size = torch.minimum(extent, MAX_GROWTH * self.reach)
        return size.clamp_(min=PRECISION[extent.dtype].least_size)

    def length(self, x: Tensor) -> Tensor:
        """Return the length, (B, 1), of the moves to expect from ``x``."""
        return working_length(self.size(x))


def working_length(size: Tensor) -> Tensor:
    """Return ``size``, or 1 for a point at zero, which says nothing about lengths."""
    return size.masked_fill(size <= PRECISION[size.dtype].least_size, 1.0)


def residuals(problem: Problem, scale: Scale, z: Tensor, operator: Tensor) -> Tensor:
    """Return feasibility, optimality and complementarity at ``z``, (B, 3).

    Each is a distance in x, relative to ``scale.size``. All are 0 just at a solution.
    """
    (x, multipliers), (slope, slack) = problem.split(z), problem.split(operator)
    step, size = problem.split(scale.metric)[0], scale.size(x)
    # Clamping would hide an infinite slope against a bound; that is fine, NaN is not.
    moved = problem.region.project(torch.addcmul(x, step, slope, value=-1), step)
    optimality = largest(moved.sub_(x)).div_(size)
    if not problem.m:
        return pad(optimality, (1, 1))
    # Negative where a row is violated; positive where it is slack but has a price.
    is_cut_off = slack >= MAX_SLACK
    slack = slack * problem.split(scale.row_factor)[1]
    price = multipliers / problem.split(scale.unit)[1]
    gap = torch.where(is_cut_off, price, torch.minimum(slack, price))
    if problem.rows.has_equalities:
        gap = torch.where(problem.rows.floor == 0.0, gap, -slack.abs())
    row_size = torch.minimum(size, _MAX_GROWTH_FOR_ROWS * scale.reach)
    feasibility = gap.amin(-1, keepdim=True).clamp_(max=0.0).div_(row_size)
    complementarity = gap.amax(-1, keepdim=True).clamp_(min=0.0).div_(size)
    return torch.cat([feasibility, optimality, complementarity], dim=-1).abs_()
