"""The stages of cheap steps: a fixed number of them, or as many as beat Newton's."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgnep.judge.verdict import judge
from torchgnep.model.status import Status
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.start import Start
from torchgnep.solvers.amp.estimate import Estimate
from torchgnep.solvers.amp.popov import Popov
from torchgnep.solvers.driver import Driver, Stage, Task
from torchgnep.solvers.outcome import Counts, Outcome

# Monitors are told of about so many steps of a run.
_REPORTS = 50
_ROUND = 10
# With a network in the costs, Newton's method costs about as much as so many steps.
_NEWTON = 100
# The judge weighs each entry by its own terms, so the point must be this much closer.
_MARGIN = 0.03


def fixed_stage(
    steps: int,
    driver: Driver,
    task: Task,
    goes_on: Callable[[Estimate], bool] | None = None,
) -> Outcome:
    """Take ``steps`` steps within the budget, while it ``goes_on`` after each round."""
    problem, budget = task.problem, driver.budget
    popov, steps = Popov(problem, task.start), min(steps, budget.iterations_left)
    taken = 0
    while taken < steps and not budget.is_late():
        taken, budget.iterations = taken + 1, budget.iterations + 1
        popov.advance(taken / steps)
        if goes_on and not taken % _ROUND and not goes_on(popov.estimate()):
            break
        if driver.observe and taken < steps and not taken % -(-steps // _REPORTS):
            _report(driver, popov.estimate(), problem.batch)
    estimate = popov.estimate()
    if driver.observe:
        _report(driver, estimate, 0)
    is_finite = estimate.worst.isfinite()
    status = torch.where(is_finite, int(Status.APPROXIMATE), int(Status.NON_FINITE))
    inner = torch.full_like(status[:, 0], taken)
    return Outcome(
        problem,
        estimate.point.z,
        estimate.residuals,
        status,
        Counts.of(problem, inner.sign(), inner, torch.zeros_like(inner)),
        torch.ones_like(estimate.residuals),
        scale=estimate.scale,
    )


def cheap_steps(driver: Driver, task: Task) -> tuple[Outcome, Task]:
    """Take cheap steps; return their outcome, and the task that begins warm there."""
    found = fixed_stage(2 * _NEWTON, driver, task)
    x, multipliers = task.problem.split(found.z)
    start = Start(x, multipliers, task.start.step_sizes, task.wanted)
    return found, replace(task, resumed=start)


def network_stage(
    tol: float | None, later: list[Stage], driver: Driver, task: Task
) -> Outcome:
    """Take cheap steps for as long as they pay, and go on from there with ``later``."""
    problem, wanted = task.problem, task.wanted
    if task.start.is_warm.all():
        return driver.run(later, task) or Outcome.at_start(
            problem, Status.ITERATION_LIMIT
        )
    tol, has_kinks = tol or TOLERANCE[task.start.x.dtype], bool(problem.trace.kinks)
    target = max(_MARGIN * tol, 2 * torch.finfo(task.start.x.dtype).eps)
    pace = None if has_kinks else _beats_newton(wanted, target)
    found = fixed_stage(3 * _NEWTON, driver, task, pace)
    is_close = wanted & (found.residuals <= tol).all(-1, keepdim=True)
    status = torch.full_like(found.status, Status.ITERATION_LIMIT)
    # On a kink, a point needs slopes to be judged by, and to be differentiated.
    if is_close.any() and not has_kinks:
        with driver.budget.until_late():
            verdict = judge(problem, found.z, tol, is_close)
            status = status.masked_fill(verdict.solved, Status.SOLVED)
            found = replace(found, residuals=verdict.residuals)
    found, pending = replace(found, status=status), wanted & (status != Status.SOLVED)
    if not pending.any():
        return found
    x, multipliers = problem.split(found.z)
    start = Start(x, multipliers, task.start.step_sizes, is_close)
    outcome = driver.run(later, Task(problem, pending, start), found)
    assert outcome is not None
    if not has_kinks:
        return outcome
    # Among kinks, a round that is cut short leaves a worse point than these steps did.
    is_stopped = (outcome.status == Status.ITERATION_LIMIT) | (
        outcome.status == Status.TIME_LIMIT
    )
    z, residuals = (
        found.z.where(is_stopped, outcome.z),
        found.residuals.where(is_stopped, outcome.residuals),
    )
    return replace(outcome, z=z, residuals=residuals)


def _beats_newton(wanted: Tensor, target: float) -> Callable[[Estimate], bool]:
    """Return the test whether, at the last round's rate, the ``target`` is near."""
    last = torch.ones_like(wanted, dtype=torch.float32)

    def goes_on(estimate: Estimate) -> bool:
        nonlocal last
        worst, rate, last = estimate.worst, estimate.worst / last, estimate.worst
        is_near = worst * rate ** (_NEWTON / _ROUND) < target
        return bool((wanted & (worst > target) & is_near).any())

    return goes_on


def _report(driver: Driver, estimate: Estimate, running: int) -> None:
    step = estimate.scale.metric[:, :1]
    sizes = torch.cat([torch.ones_like(step), step], 1)
    driver.report(len(step), running, estimate.residuals, sizes)
