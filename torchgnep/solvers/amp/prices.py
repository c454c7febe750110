"""The multipliers of a proximal step, found by steps on the constraints alone.

Constraints are usually far cheaper than the costs. So before each evaluation of those,
the multipliers take a step of ascent on the dual of the projection onto the rows. This
is the primal-dual fixed-point method (Chen, Huang and Zhang, 2016).
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot
from torchgnep.problem.problem import Problem

# The trial step grows by at most this factor, up to this many times the measured one.
_GROWTH, _LONGEST = 4.0, 1e8


class Prices:
    """The multipliers, (B, m), and their ``force``, (B, n).

    Attributes:
        metric: (B, m), one over each row's squared length in the players' steps.
    """

    def __init__(self, problem: Problem, x: Tensor, multipliers: Tensor) -> None:
        self._region, self._rows = problem.region, problem.rows
        self._is_affine = problem.rows.is_linear or problem.trace.has_affine_rows
        if self._is_affine:
            self._rows = problem.rows.as_affine(x)
        self.multipliers = self._rows.clamp(multipliers)
        self.force = self._rows.linearize(x)[1](self.multipliers, True).nan_to_num(
            0, 0, 0
        )
        self._length = torch.ones_like(x[:, :1])
        self.metric = torch.ones_like(multipliers)

    def measure(self, x: Tensor, step: Tensor) -> None:
        """Fit ``metric`` to the rows at ``x``, and to the ``step``, (B, n)."""
        squares = self._rows.rough_squared_norms(x, step)
        self.metric = squares.reciprocal_().nan_to_num_(0, 0)

    def update(self, target: Tensor, step: Tensor) -> None:
        """Improve the projection of ``target``, (B, n), in the metric of ``step``."""
        rows, old = self._rows, self.multipliers
        free = torch.addcmul(target, step, self.force, value=-1)
        y = self._region.project(free, step)
        values, pull = rows.linearize(y)
        change = (
            rows.clamp(torch.addcmul(old, self._length * self.metric, values)) - old
        )
        pushed = pull(change, True)
        # The line search of Cauchy. A secant adds what the trial frees from a bound.
        moved = self._region.project(torch.addcmul(free, step, pushed, value=-1), step)
        curvature = torch.maximum(
            dot(pushed.square().mul_(step), y == free), dot(pushed, y - moved).abs_()
        )
        best = (dot(change, values) / curvature).nan_to_num_(0.5)
        share = best.clamp(max=1)
        self._length = (self._length * (2 * best).clamp_(max=_GROWTH)).clamp_(
            1 / _LONGEST, _LONGEST
        )
        self.multipliers = torch.addcmul(old, share, change.nan_to_num_(0, 0, 0))
        self.force = torch.addcmul(self.force, share, pushed.nan_to_num(0, 0, 0))

    def bend(self, x: Tensor) -> Tensor | None:
        """Return how ``force`` differs at ``x``, if the rows may be curved."""
        if self._is_affine:
            return None
        return self._rows.linearize(x)[1](self.multipliers, True) - self.force
