"""Certificates that no point meets all constraints."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot, largest, length
from torchgnep.problem.problem import Problem
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.scale import PRECISION, Scale

# No feasible point may lie within this many times the size of the point.
_RADIUS = {torch.float64: 1e9, torch.float32: 1e5}
# How far out a point may be for its projection to stay accurate, in the same unit.
_STRIDE = {torch.float64: 1e7, torch.float32: 1e2}


class LeastViolation(Problem):
    """Minimise the weighted squares of the rows' violations over the domains.

    With ``y = weights * max(0, g)`` in the place of the multipliers, its conditions are

        operator(x, y) = (J(x).T @ y, y / weights - g(x)).

    If the rows contradict each other, its y is the limit of the multipliers' growth.
    """

    def __init__(self, problem: Problem, weights: Tensor) -> None:
        vars(self).update(vars(problem))
        self._weights = weights
        self.affine = None  # The game's matrix is not that of this operator.

    def operator(self, z: Tensor) -> Tensor:
        """Return the operator above, (B, n + m)."""
        x, y = self.split(z)
        values, pull = self.rows.linearize(x)
        return self.join(pull(y, False), y / self._weights - values)


def proves_infeasible(
    problem: Problem, scale: Scale, x: Tensor, direction: Tensor, tol: float
) -> Tensor:
    """Tell, (B, 1), where the rows weighted by ``direction`` cannot all hold.

    With y = direction, h = y @ g is at most 0 at any feasible point. For convex g it
    lies above its tangent at x, of slope s. Long projected steps along -s end at some
    p, where the domains' normal cone absorbs all of s but a remainder r. So

        h(v) >= h(x) + s @ (p - x) - |r| |v - p|    for all v in the domains,

    which is positive in a large ball if r is tiny. The growth of the multipliers
    supplies y, but the proof does not depend on where y came from.
    """
    dual_step = problem.split(scale.metric)[1]
    norms = problem.split(scale.unit)[1] / dual_step
    if problem.rows.is_linear:  # The scale overstates the norms of very distant rows.
        exact = problem.rows.norms(x)
        norms = torch.where(exact > 0, exact, norms)
    values, pull = problem.rows.linearize(x)
    is_cut_off = values <= problem.rows.floor - MAX_SLACK
    y = direction.clamp(min=problem.rows.floor).masked_fill_(is_cut_off, 0)
    y = y / (y * norms).abs().sum(-1, keepdim=True)  # Now h is a mean distance.
    excess = dot(y, values)
    size = torch.maximum(scale.size(x), largest(x))
    margin = 10 * max(tol, PRECISION[x.dtype].tol) * size
    if not (excess > margin).any():
        return excess > margin

    slope, size = pull(y, False), torch.maximum(size, excess)
    # Rows that cancel up to their rounding error are taken to cancel.
    slope = slope.masked_fill(slope.abs() <= 4 * torch.finfo(x.dtype).eps, 0)
    step = (
        _STRIDE[x.dtype]
        * size
        / largest(slope).clamp(min=torch.finfo(x.dtype).eps ** 2)
    )
    before = lowest = x
    for _ in range(3):
        before, lowest = lowest, problem.region.project(lowest - step * slope)
    bound = excess + dot(slope, lowest - x)
    remainder = length(before - lowest) / step
    proven = (excess > margin) & (bound > margin + _RADIUS[x.dtype] * size * remainder)
    if proven.any() and not problem.rows.is_linear:
        proven &= _lies_above_tangent(problem, x, y, excess, slope, size)
    return proven


def _lies_above_tangent(
    problem: Problem, x: Tensor, y: Tensor, excess: Tensor, slope: Tensor, size: Tensor
) -> Tensor:
    """Spot-check convexity: without it, x may be a mere local minimum of violation."""
    holds = torch.ones_like(excess, dtype=torch.bool)
    for seed, distance in enumerate((0.1, 0.3, 1, 3, 10, 100, 1e4)):
        for sign in (1, -1):
            move = sign * distance * size.clamp(min=1) * problem.noise(seed % 4)
            moved = problem.region.project(x + move)
            values = problem.rows.values(moved)
            tangent = excess + dot(slope, moved - x)
            rounding = 100 * torch.finfo(x.dtype).eps * dot(y.abs(), values.abs())
            holds &= ~(dot(y, values) + rounding < tangent - excess / 100)
    return holds
