"""Joins a solved point to the graph of the game's data."""

import torch
from torch import Tensor

from torchgnep.differentiation.base import Differentiation, Equilibrium, Report
from torchgnep.differentiation.graph import with_graph_of, without_nans
from torchgnep.differentiation.smoothness import smooth_point
from torchgnep.differentiation.watch import watch
from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale


def attach(
    method: Differentiation,
    linearizer: Linearizer,
    z: Tensor,
    solved: Tensor,
    report: Report,
    doubts: list[tuple[Tensor, str]],
    scale: Scale | None = None,
    model: LinearModel | None = None,
) -> Tensor:
    """Return ``z``, (B, n + m), with its derivatives; they are zero where not solved.

    Any ``scale`` gives the same derivatives, but a good one gives them sooner. So does
    ``model``, the linear model at ``z``. The ``doubts`` are samples, (B, 1), and
    why their gradient may be wrong.
    """
    problem = linearizer.conditions.problem
    if not problem.batch:  # Nothing to solve, but backward() must find the data.
        point = z.detach().requires_grad_()
        return problem.project(problem.operator(point), torch.ones_like(z))
    all_solved, point = bool(solved.all()), z
    with torch.no_grad():
        if model is not None and not (
            all_solved and method._is_exact and _is_smooth(problem, model)
        ):
            model = scale = None
        if model is None:
            point = z if all_solved else z.where(solved, _harmless_point(problem))
            scale = _scale(method, linearizer, point, scale if all_solved else None)
            if problem.has_learned_data:
                point, more = smooth_point(problem, point, scale, solved)
                doubts = more + doubts
    assert scale is not None
    with without_nans(not all_solved):
        found = method._attach(
            Equilibrium(linearizer, scale, point, solved, report, model)
        )
    if found is None:
        return z
    source, leaf = found
    if not problem.is_affine or problem.region.custom or doubts:
        watch(source, leaf, problem.trace.learned, doubts, report)
    return with_graph_of(z, source, solved, method._order)


def _is_smooth(problem: Problem, model: LinearModel) -> bool:
    return not problem.has_learned_data or (
        model.has_finite_slopes and not problem.kinks
    )


def _scale(
    method: Differentiation, linearizer: Linearizer, z: Tensor, known: Scale | None
) -> Scale:
    """Return the ``known`` scale if it serves at ``z``, and else measure one."""
    problem = linearizer.conditions.problem
    # Explicit matrices are scaled by their entries; products need a measurement.
    is_scaled = problem.is_affine or (linearizer.has_factors and method._is_exact)
    is_rough = bool(problem.region.coupled) or not is_scaled
    if known is None or (is_rough and known.is_stale(z, problem.n).any()):
        return measure(problem, z, problem.operator(z))
    return known


def _harmless_point(problem: Problem) -> Tensor:
    """Return a point for failed samples, at which the callbacks are likely finite."""
    x = problem.plain_point().nan_to_num(1, 1, 1)
    return problem.join(x, x.new_zeros(problem.batch, problem.m))
