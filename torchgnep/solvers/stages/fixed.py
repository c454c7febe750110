"""The stage of a fixed number of steps, which makes no claim on its result."""

import torch

from torchgnep.model.status import Status
from torchgnep.solvers.amp.estimate import Estimate
from torchgnep.solvers.amp.popov import Popov
from torchgnep.solvers.driver import Driver, Task
from torchgnep.solvers.outcome import Counts, Outcome

# Monitors are told of about so many steps of a run.
_REPORTS = 50


def fixed_stage(steps: int, driver: Driver, task: Task) -> Outcome:
    """Take ``steps`` steps of AMP, or as many as the budget allows."""
    problem, budget = task.problem, driver.budget
    popov, steps, taken = (
        Popov(problem, task.start),
        min(steps, budget.iterations_left),
        0,
    )
    while taken < steps and not budget.is_late():
        taken, budget.iterations = taken + 1, budget.iterations + 1
        popov.advance(taken / steps)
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


def _report(driver: Driver, estimate: Estimate, running: int) -> None:
    step = estimate.scale.metric[:, :1]
    sizes = torch.cat([torch.ones_like(step), step], 1)
    driver.report(len(step), running, estimate.residuals, sizes)
