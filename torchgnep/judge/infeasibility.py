"""Certificates that no point meets all constraints, or that none is a solution."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot, join_data, largest, length
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.structure.derivatives import GraphJacobian

# No feasible point may lie within this many times the size of the point.
_RADIUS = {torch.float64: 1e9, torch.float32: 1e5}
# How far out a point may be for its projection to stay accurate, in the same unit.
_STRIDE = {torch.float64: 1e7, torch.float32: 1e2}
# A callback may round as if the point were this large, however small it is.
_LEAST_SIZE = 1e-2
# A push that keeps this share of its size everywhere is no rounding error.
_KEPT = 1e-3


def proves_infeasible(
    problem: Problem, x: Tensor, direction: Tensor, tol: float
) -> Tensor:
    """Tell, (B, 1), where the rows weighted by ``direction`` cannot all hold.

    With y = direction, h = y @ g is at most 0 at any feasible point. For convex g it
    lies above its tangent at x, of slope s. Long projected steps along -s end at some
    p, where the domains' normal cone absorbs all of s but a remainder r. So

        h(v) >= h(x) + s @ (p - x) - |r| |v - p|    for all v in the domains,

    which is positive in a large ball if r is tiny. The growth of the multipliers
    supplies y, but the proof does not depend on where y came from.
    """
    values, pull = problem.rows.linearize(x)
    norms, size = problem.rows.norms(x), largest(x)
    if not problem.rows.is_linear:
        # A curved row is flat where it is least, so its slope nearby counts too.
        reach, size = size.clamp(min=1), size.clamp(min=_LEAST_SIZE)
        nearby = problem.rows.values(
            problem.region.project(x + reach * problem.noise(0))
        )
        secants = ((nearby - values).abs_() / reach).nan_to_num_(0, 0)
        norms = torch.maximum(
            norms.nan_to_num(0, 0), torch.minimum(secants, values.abs() / reach)
        )
    norms = torch.where(norms > 0, norms, values.abs() / size.clamp(min=1))
    is_cut_off = values <= problem.rows.floor - MAX_SLACK
    y = problem.rows.violation(direction).masked_fill_(is_cut_off, 0)
    y = y / (y * norms).abs().sum(-1, keepdim=True)  # Now h is a mean distance.
    excess = dot(y, values)
    margin = 10 * max(tol, TOLERANCE[x.dtype]) * size
    if not (excess > margin).any():
        return excess > margin

    slope, size = pull(y, False), torch.maximum(size, excess)
    # Rows that cancel up to their rounding error are taken to cancel.
    slope = slope.masked_fill(slope.abs() <= 4 * torch.finfo(x.dtype).eps, 0)
    lowest = _least(problem.region.project, x, excess, slope, size)
    proven = (excess > margin) & (lowest > margin)
    if proven.any() and not problem.rows.is_linear:
        proven &= _lies_above_tangent(problem, x, y, excess, slope, size)
    return proven


def proves_unbounded(
    problem: Problem, z: Tensor, direction: Tensor, reach: Tensor
) -> Tensor:
    """Tell, (B, 1), where an affine game pushes every z onward along ``direction``.

    Let d be a direction in which z may go on for ever. A solution has
    ``d @ operator(z) >= 0``, so there is none if that is negative everywhere (Cottle,
    Pang and Stone, 1992). ``reach``, (B, 1), is the game's natural length.
    """
    (lower, upper), (least, most) = problem.region.bounds(), problem.rows.bounds()
    lower, upper = join_data([lower, least], 1), join_data([upper, most], 1)
    is_open = torch.where(direction > 0, upper, lower).isinf()
    is_in_set = problem.join(
        problem.region.mask(problem.region.coupled), problem.rows.floor > 0
    )
    d = direction * (is_open & ~is_in_set)
    d = (d / largest(d)).nan_to_num_(0)
    d.masked_fill_(d.abs() < TOLERANCE[d.dtype] ** 0.75, 0)
    with torch.enable_grad():
        point = z.detach().requires_grad_()
        graph = GraphJacobian(value := problem.operator(point), point)
    push, slope = -dot(d, value.detach()), -graph.transposed(d)
    # A faint slope that nothing cancels is real, and ends the ray however far out.
    terms = [graph.transposed(d * problem.noise(k, d.shape[1])).abs_() for k in (0, 1)]
    is_real = slope.abs() > _KEPT * torch.maximum(*terms)
    ends = is_real & ~is_in_set & torch.where(slope > 0, lower, upper).isinf()
    size = torch.maximum(largest(z), reach)
    lowest = _least(lambda v: problem.project(v, None), z, push, slope, size)
    return (push > 0) & (lowest > _KEPT * push) & ~ends.any(-1, keepdim=True)


def _least(
    project: Callable[[Tensor], Tensor],
    x: Tensor,
    value: Tensor,
    slope: Tensor,
    size: Tensor,
) -> Tensor:
    """Return a lower bound on ``value + slope @ (v - x)`` over a large ball of v."""
    steepest = largest(slope).clamp(min=torch.finfo(x.dtype).eps ** 2)
    step = _STRIDE[x.dtype] * size / steepest
    before = lowest = x
    for _ in range(3):
        before, lowest = lowest, project(lowest - step * slope)
    remainder = length(before - lowest) / step
    return value + dot(slope, lowest - x) - _RADIUS[x.dtype] * size * remainder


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
