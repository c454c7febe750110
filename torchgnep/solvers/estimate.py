"""A solve's current answer, and the residuals by which it is judged."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale, residuals
from torchgnep.solvers.amp.subproblem import Candidate

# How far a point may move, relative to its length, before the scale is measured again.
# A verdict needs a fresher scale than a step does.
_STALE_FOR_STEPS, _STALE_FOR_VERDICT = 0.5, 0.05
_ROUGHLY_RIGHT = 100.0


@dataclass
class Estimate(PerSample):
    """A point, a scale, its residuals in that scale, (B, 3), and their largest."""

    point: Candidate
    scale: Scale
    residuals: Tensor
    worst: Tensor

    @classmethod
    def at(cls, problem: Problem, point: Candidate, scale: Scale) -> "Estimate":
        """Judge ``point`` in ``scale``."""
        found = residuals(problem, scale, point.z, point.operator)
        return cls(point, scale, found, found.amax(-1, keepdim=True))

    def refreshed(
        self, problem: Problem, wanted: Tensor, tol: float, for_steps: bool = True
    ) -> "Estimate":
        """Judge the ``wanted`` samples in a scale that was measured near their point.

        Unless ``for_steps``, a scale that is known to be roughly right is kept.
        """
        point, scale, worst = self.point, self.scale, self.worst
        is_solved = worst <= tol
        is_sure = worst * scale.leniency <= tol
        if not for_steps:
            is_sure |= ~is_solved
        wanted = wanted & ~(is_sure & (scale.leniency <= _ROUGHLY_RIGHT))
        if not wanted.any():
            return self
        (x, multipliers), (old_x, old) = (
            problem.split(point.z),
            problem.split(scale.anchor),
        )
        extent = torch.minimum(scale.length(x), scale.length(old_x))
        # Multipliers that have since shrunk made the scale too lenient.
        shrunk = (old.abs() - 2 * multipliers.abs()).clamp_(min=0) / problem.split(
            scale.unit
        )[1]
        moved = torch.maximum(largest(x - old_x), largest(shrunk)) / extent
        limit = torch.where(is_solved, _STALE_FOR_VERDICT, _STALE_FOR_STEPS)
        if not (stale := wanted & (moved > limit)).any():
            return self
        fresh = measure(problem, point.z, point.operator, scale)
        return Estimate.at(problem, point, scale.merge(stale, fresh))

    def settled(self, problem: Problem, wanted: Tensor) -> "Estimate":
        """Take a proximal step, which gives tiny probabilities relative accuracy."""
        point, metric = self.point, self.scale.metric
        z = problem.project(
            torch.addcmul(point.z, metric, point.operator, value=-1), metric
        )
        moved = point.merge(wanted, Candidate(z, problem.operator(z)))
        return Estimate.at(problem, moved, self.scale)
