"""The stage for small games with callbacks: the kernel solves their linear models."""

from functools import partial

import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import has_linear_models
from torchgnep.judge.verdict import judge
from torchgnep.model.status import Status
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.scale import Scale
from torchgnep.problem.start import Start
from torchgnep.solvers.driver import Driver, Task
from torchgnep.solvers.newton.josephy import Guard, approach, went_well
from torchgnep.solvers.outcome import Counts, Outcome
from torchgnep.structure.derivatives import lacks_derivative


def models_stage(
    tol: float | None,
    driver: Driver,
    task: Task,
    size: int | None = None,
    guard: Guard = went_well,
) -> Outcome | None:
    """Take Josephy's steps, if the game is small, or at most ``size`` large."""
    problem, budget, start = task.problem, driver.budget, task.start
    linearizer = driver.linearizer(problem)
    conditions, tol = linearizer.conditions, tol or TOLERANCE[start.x.dtype]
    if budget.is_spent() or not has_linear_models(conditions, size):
        return None
    report = driver.observe and partial(driver.report, problem.batch, problem.batch)
    try:
        w = _first_point(conditions, start)
        found = approach(
            linearizer.dense(), w, start.is_warm, tol, budget, report, guard
        )
    except RuntimeError as error:
        if not lacks_derivative(error):
            raise
        return None
    inner, newton = found.counts.unbind(1)
    # The kernel knows no limit, so what took it too many steps does not count.
    if (taken := int(inner.max())) > budget.iterations_left:
        return None
    budget.iterations += taken
    z = conditions.point(found.model.at.w)
    wanted = (
        found.has_arrived if task.pending is None else found.has_arrived & task.pending
    )
    verdict = judge(problem, z, tol, wanted, found.model)
    if driver.observe is not None:
        running = int((task.wanted & ~verdict.solved).sum())
        driver.report(problem.batch, running, verdict.residuals)
    # Any scale gives the same gradient. The kernel's serves as well as a measured one.
    metric = found.scale[:, : z.shape[1]].square().to(z)
    ones = torch.ones_like(metric)
    return Outcome(
        problem,
        z,
        verdict.residuals,
        ~verdict.solved * int(Status.ITERATION_LIMIT),
        Counts.of(problem, inner.sign(), inner, newton),
        start.step_sizes,
        scale=Scale(metric, ones, metric, ones[:, :1], z),
        linearizer=linearizer,
        model=found.model,
        is_all_solved=verdict.is_unanimous,
    )


def _first_point(conditions: Conditions, start: Start) -> Tensor:
    problem = conditions.problem
    multipliers = problem.rows.clamp(start.multipliers)
    z = problem.join(problem.region.project(start.x), multipliers)
    if conditions.sets is not None and start.is_warm.any():
        return conditions.extended(z, problem.operator(z))
    return conditions.padded(z.to(conditions.dtype))
