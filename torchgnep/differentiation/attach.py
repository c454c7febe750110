"""Joins a solved point to the graph of the game's data."""

import torch
from torch import Tensor

from torchgnep.differentiation.base import Differentiation, Equilibrium, Report
from torchgnep.differentiation.graph import (
    with_graph_of,
    without_saved_nans,
)
from torchgnep.linalg.batched import largest
from torchgnep.optimality.plan import LinearPlan
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import PRECISION, Scale


def attach(
    method: Differentiation,
    problem: Problem,
    plan: LinearPlan,
    z: Tensor,
    solved: Tensor,
    scale: Scale | None,
    operator: Tensor | None,
    report: Report,
) -> Tensor:
    """Return ``z``, (B, n + m), with its derivatives; they are zero where not solved.

    Any ``scale`` gives the same derivatives. If it or the ``operator`` at z is not
    known, it is computed.
    """
    if not problem.batch:  # Nothing to solve, but backward() must find the data.
        point = z.detach().requires_grad_()
        return problem.project(problem.operator(point), torch.ones_like(z))
    if problem.gradient_fault:
        if problem.has_learned_data:
            raise ValueError(problem.gradient_fault)
        return z
    with torch.no_grad():
        all_solved = bool(solved.all())
        point = z if all_solved else torch.where(solved, z, _harmless_point(problem))
        if operator is None or not all_solved:
            operator = problem.operator(point)
        if scale is None or not all_solved:
            fresh = measure(problem, point, operator)
            scale = fresh if scale is None else fresh.merge(solved, scale)
        u = _preimage(problem, scale, point, operator, solved)
    with without_saved_nans(not all_solved):
        source = method._attach(
            Equilibrium(problem, scale, plan, point, u, solved, report)
        )
    return z if source is None else with_graph_of(z, source, solved, method._order)


def _harmless_point(problem: Problem) -> Tensor:
    """Return a point for failed samples, at which the callbacks are likely finite."""
    x = problem.plain_point().nan_to_num(1, 1, 1)
    return problem.join(x, x.new_zeros(problem.batch, problem.m))


def _preimage(
    problem: Problem, scale: Scale, z: Tensor, operator: Tensor, solved: Tensor
) -> Tensor:
    """Return the u that projects to ``z``, which fixes the active set.

    Where a bound or a row is tight but exerts no force, rounding would decide. There
    we take it as slack, so that the gradient does not depend on the start.
    """
    huge = torch.finfo(z.dtype).max ** 0.25
    push = (scale.metric * operator).nan_to_num_(0.0, huge, -huge).mul_(solved)
    extent = largest(problem.split(z)[0])
    noise = extent.mul_(1e-2 * PRECISION[z.dtype].tol) * scale.unit
    is_weak = push.abs() <= noise
    if (separable := problem.region.separable()) is not None:
        is_weak[:, : problem.n] &= separable
    u = z - push.masked_fill_(is_weak, 0.0)
    multipliers = problem.split(u)[1]
    is_idle = multipliers.abs() <= problem.split(noise)[1]
    if problem.rows.has_equalities:
        is_idle &= problem.rows.floor == 0.0
    multipliers.masked_fill_(is_idle, 0.0)
    return u
