"""The outer loop, which every solver runs with a schedule of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgnep.model.status import RUNNING, Status
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.steps import AmpState, StepRule, amp_step
from torchgnep.solvers.driver import Driver
from torchgnep.solvers.outcome import Counts, Outcome

# Wraps the inner step, to compile it.
Accelerate = Callable[[Any], Any]


class Schedule(ABC):
    """The state of one solve, and the choices that set one solver apart from another.

    Attributes:
        rule: Sizes the AMP steps.
        round_length: The number of AMP steps between two reviews.
        amp: The inner loop's state.
        z: (B, n + m), the point that the last review judged.
        residuals: (B, 3), its feasibility, optimality and complementarity.
        penalty: (B, 1 or m).
        outer_iterations: (B, 1).
        newton_steps: (B, 1).
        scale: The scale of the last review, if the schedule measures one.
        report: If set, it is to be told the residuals, (S, 3), after each Newton step.
    """

    problem: Problem
    rule: StepRule
    round_length: int
    amp: AmpState
    z: Tensor
    residuals: Tensor
    penalty: Tensor
    outer_iterations: Tensor
    newton_steps: Tensor
    scale: Scale | None = None
    report: Callable[[Tensor], None] | None = None

    @abstractmethod
    def review(self, live: Tensor, iterations: int, ending: Status | None) -> Tensor:
        """Set ``z`` and ``residuals``; return each sample's ``Status``, or ``RUNNING``.

        Only the samples in ``live`` matter. Both it and the result are (B, 1).
        In the last review, ``ending`` is the status of those that cannot go on.
        """

    @abstractmethod
    def next_subproblem(self, live: Tensor) -> CompositeVI:
        """Update multipliers and penalties, restart if due, and say what to solve."""

    def open(self, limit: int) -> int:
        """Take some of ``limit`` steps in place of the first round; say how many."""
        return 0


def run_rounds(
    driver: Driver, schedule: Schedule, live: Tensor, accelerate: Accelerate
) -> Outcome:
    """Alternate reviews with rounds of AMP steps until all ``live``, (B, 1), end.

    A sample that has ended is recorded at once, so later rounds cannot change it.
    """
    budget, batch = driver.budget, schedule.problem.batch
    first = budget.iterations
    outcome: Outcome | None = None
    vi: CompositeVI | None = None
    while True:
        iterations = budget.iterations - first
        ending = Status.ITERATION_LIMIT if budget.iterations_left <= 0 else None
        ending = Status.TIME_LIMIT if budget.is_late() else ending
        if driver.observe is not None:
            schedule.report = partial(_report, driver, schedule, batch, live, live)
        status = schedule.review(live, iterations, ending)
        schedule.report = None
        if ending is not None:
            status = status.masked_fill(status == RUNNING, ending)
        reviewed, live = live, live & (status == RUNNING)
        if (ended := reviewed & ~live).any():
            found = _snapshot(schedule, status, iterations)
            outcome = outcome.merge(ended, found) if outcome else found
        if driver.observe is not None:
            residuals = schedule.residuals[reviewed[:, 0]]
            _report(driver, schedule, batch, live, reviewed, residuals)
        if not live.any():
            return outcome or _snapshot(schedule, status, iterations)

        if not iterations and (opening := schedule.open(budget.iterations_left)):
            budget.iterations += opening
            continue
        earlier, vi = vi, schedule.next_subproblem(live)
        if vi is not earlier:
            advance = accelerate(partial(amp_step, vi, schedule.rule))
        for _ in range(min(schedule.round_length, budget.iterations_left)):
            if budget.is_late():
                break
            schedule.amp = advance(schedule.amp)
            budget.iterations += 1


def _report(
    driver: Driver,
    schedule: Schedule,
    batch: int,
    live: Tensor,
    reviewed: Tensor,
    residuals: Tensor,
) -> None:
    step_size = schedule.rule.parameters(schedule.amp)[1]
    sizes = torch.cat([schedule.penalty.amax(-1, keepdim=True), step_size], -1)
    driver.report(batch, int(live.sum()), residuals, sizes[reviewed[:, 0]])


def _snapshot(schedule: Schedule, status: Tensor, iterations: int) -> Outcome:
    problem, amp = schedule.problem, schedule.amp
    outer, newton = schedule.outer_iterations[:, 0], schedule.newton_steps[:, 0]
    counts = Counts.of(problem, outer, torch.full_like(outer, iterations), newton)
    sizes = [schedule.penalty.amax(-1, keepdim=True), amp.lipschitz_f, amp.lipschitz_g]
    return Outcome(
        problem,
        schedule.z,
        schedule.residuals,
        status,
        counts,
        torch.cat(sizes, -1),
        scale=schedule.scale,
    )
