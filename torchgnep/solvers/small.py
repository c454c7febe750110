"""Solves a small game with callbacks through its linear models, if those suffice."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.differentiation.attach import attach
from torchgnep.judge.linearized import is_plainly_solved
from torchgnep.judge.verdict import judge
from torchgnep.model.status import Status
from torchgnep.monitors.base import Progress
from torchgnep.problem.derivatives import lacks_derivative
from torchgnep.problem.linearization import Linearizer
from torchgnep.problem.scale import Scale
from torchgnep.solvers.amp.opening import LONGEST_OPENING
from torchgnep.solvers.newton.josephy import Approach, Guard, approach, went_well
from torchgnep.solvers.outer import Loop, Outcome
from torchgnep.solvers.start import Start


def through_models(
    linearizer: Linearizer,
    start: Start,
    tol: float,
    loop: Loop,
    general: Callable[[Start], Outcome],
) -> Outcome:
    """Return the outcome; ``general`` takes over if any sample is left unsolved."""
    problem, budget = linearizer.conditions.problem, loop.budget
    if (result := modelled(linearizer, start, tol, loop, went_well)) is None:
        return general(start)
    found, z, solved = result[0], result[0].z, result[0].status == Status.SOLVED
    if solved.all():
        return found

    x, multipliers = problem.split(z)
    spent = int(found.counts[:, 1].max())
    budget.max_iterations -= spent
    outcome = general(
        replace(
            start,
            x=x.where(solved, start.x),
            multipliers=multipliers.where(solved, start.multipliers),
            is_warm=start.is_warm | solved,
        )
    )
    budget.max_iterations += spent
    outcome.counts[:, 1] += spent
    outcome.counts[:, 3] += found.counts[:, 3]
    return outcome


def modelled(
    linearizer: Linearizer, start: Start, tol: float, loop: Loop, guard: Guard
) -> tuple[Outcome, Tensor] | None:
    """Return where the models lead, if anywhere, and what ``is_plainly_solved``."""
    problem, budget = linearizer.conditions.problem, loop.budget
    if budget.is_late() or budget.max_iterations < 2 * LONGEST_OPENING:
        return None
    report = loop.observe and partial(_report, loop, problem.batch, 0)
    try:
        w = _first_point(linearizer, start)
        found = approach(
            linearizer.dense(), w, start.is_warm, tol, budget, report, guard
        )
    except RuntimeError as error:
        if not lacks_derivative(error):
            raise
        return None
    z, residuals = linearizer.conditions.point(found.model.at.w), found.model.errors
    solved = is_plain = is_plainly_solved(found.model, tol)
    if not (is_done := bool(solved.all())):
        if (unclear := found.has_arrived & ~solved).any():
            verdict = judge(problem, z, tol, unclear)
            solved = solved | verdict.solved
            residuals = verdict.residuals.where(unclear, residuals)
        is_done = bool(solved.all())
    outcome = _outcome(found, z, residuals, start)
    if not is_done:
        outcome.status.masked_fill_(~solved, Status.ITERATION_LIMIT)
    elif loop.observe:
        _report(loop, 0, int(found.counts[:, 0].max()), residuals)
    return outcome, is_plain


def _first_point(linearizer: Linearizer, start: Start) -> Tensor:
    conditions = linearizer.conditions
    problem = conditions.problem
    z = problem.join(problem.region.project(start.x), start.multipliers)
    if conditions.sets is not None and start.is_warm.any():
        return conditions.extended(z, problem.operator(z))
    return conditions.padded(z.to(conditions.dtype))


def _outcome(found: Approach, z: Tensor, residuals: Tensor, start: Start) -> Outcome:
    work = found.model.conditions.problem.work
    inner, newton = found.counts.unbind(1)
    evaluations = torch.full_like(inner, work.gradient_evaluations)
    products = torch.full_like(inner, work.jacobian_products)
    counts = torch.stack([inner.sign(), inner, evaluations, newton, products], 1)
    # Any scale gives the same gradient. The kernel's serves as well as a measured one.
    metric = found.scale[:, : z.shape[1]].square().to(z)
    ones = torch.ones_like(metric)
    scale = Scale(metric, ones, metric, ones[:, :1], z)
    status = torch.zeros_like(found.counts[:, :1])
    join = partial(attach, model=found.model)
    return Outcome(z, residuals.to(z), status, counts, start.step_sizes, scale, join)


def _report(loop: Loop, running: int, iterations: int, residuals: Tensor) -> None:
    assert loop.observe is not None
    feasibility, optimality, slackness = residuals.nan_to_num(0, 1).amax(0).tolist()
    limit, batch = loop.budget.max_iterations, len(residuals)
    loop.observe(
        Progress(
            iterations,
            limit,
            batch,
            running,
            feasibility,
            optimality,
            slackness,
            1.0,
            1.0,
        )
    )
