"""AMP's current answer, and the residuals by which it measures its own progress."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.scale import Scale
from torchgnep.solvers.amp.subproblem import Candidate


@dataclass
class Estimate(PerSample):
    """A point, a scale, its residuals in that scale, (B, 3), and their largest.

    The residuals only suggest when to ask the judge, and when to give up.
    """

    point: Candidate
    scale: Scale
    residuals: Tensor
    worst: Tensor

    @classmethod
    def at(cls, problem: Problem, point: Candidate, scale: Scale) -> "Estimate":
        """Measure ``point`` in ``scale``."""
        found = _residuals(problem, scale, point)
        return cls(point, scale, found, found.amax(-1, keepdim=True))

    def refreshed(self, problem: Problem, stale: Tensor) -> "Estimate":
        """Measure the scale of the ``stale`` samples again, at their point."""
        if not stale.any():
            return self
        point, scale = self.point, self.scale
        fresh = measure(problem, point.z, point.operator, scale)
        return Estimate.at(problem, point, scale.merge(stale, fresh))

    def settled(self, problem: Problem) -> Tensor:
        """Return z after a proximal step, which gives tiny probabilities digits."""
        point, metric = self.point, self.scale.metric
        if problem.region.temperature is None:
            return point.z
        return problem.project(
            torch.addcmul(point.z, metric, point.operator, value=-1), metric
        )


def _residuals(problem: Problem, scale: Scale, point: Candidate) -> Tensor:
    """Return feasibility, optimality and complementarity as relative distances in x."""
    x, multipliers = problem.split(point.z)
    slope, slack = problem.split(point.operator)
    step, size = problem.split(scale.metric)[0], scale.size(x)
    # Clamping would hide an infinite slope against a bound; that is fine, NaN is not.
    moved = problem.region.project(torch.addcmul(x, step, slope, value=-1), step)
    optimality = largest(moved - x).div_(size)
    if not problem.m:
        return pad(optimality, (1, 1))
    # Negative where a row is violated; positive where it is slack but has a price.
    is_cut_off = slack >= MAX_SLACK
    if problem.rows.cap is not None:
        slack = -problem.rows.unpaid(-slack, multipliers)
    slack = slack * problem.split(scale.row_factor)[1]
    price = multipliers / problem.split(scale.unit)[1]
    gap = torch.where(is_cut_off, price, torch.minimum(slack, price))
    if problem.rows.has_equalities:
        gap = torch.where(problem.rows.floor == 0.0, gap, -slack.abs())
    feasibility = gap.amin(-1, keepdim=True).clamp_(max=0.0).div_(size)
    complementarity = gap.amax(-1, keepdim=True).clamp_(min=0.0).div_(size)
    return torch.cat([feasibility, optimality, complementarity], dim=-1).abs_()
