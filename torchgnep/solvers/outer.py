"""The outer loop, which every solver runs with a schedule of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample
from torchgnep.model.status import RUNNING, Status
from torchgnep.monitors.base import Progress
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.steps import AmpState, StepRule, amp_step
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.compilation import unchanged

Advance = Callable[[AmpState], AmpState]


class Schedule(PerSample, ABC):
    """The state of one solve, and the choices that set one solver apart from another.

    Attributes:
        problem: The samples that are still held.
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

    def narrowed(self, index: Tensor, problem: Problem) -> Self:
        """Return the schedule of the samples in ``index``, which ``problem`` holds."""
        chosen = self.select(index)
        chosen.problem = problem
        return chosen


@dataclass
class Outcome(PerSample):
    """What is kept of each sample from the moment it ends.

    Attributes:
        z: (B, n + m).
        residuals: (B, 3).
        status: (B, 1).
        counts: (B, 5), the counts of ``Stats`` in its order.
        step_sizes: (B, 3), the largest penalty and the two Lipschitz estimates.
        scale: The scale in which the sample was judged, if any.
        attach: If set, it gives z its derivatives, in place of the usual ``attach``.
    """

    z: Tensor
    residuals: Tensor
    status: Tensor
    counts: Tensor
    step_sizes: Tensor
    scale: Scale | None = None
    attach: Callable[..., Tensor] | None = None

    @classmethod
    def empty(cls, problem: Problem) -> "Outcome":
        """Return the outcome of a batch without samples."""
        new, size = problem.template.new_zeros, problem.n + problem.m
        return cls(
            new(0, size), new(0, 3), new(0, 1).long(), new(0, 5).long(), new(0, 3)
        )


@dataclass
class Loop:
    """The outer loop, with the settings that all solvers have.

    Attributes:
        budget: The limits on iterations and time.
        accelerate: Wraps the inner step, to compile it.
        observe: Is told of every review.
    """

    budget: Budget
    accelerate: Callable[[Advance], Advance]
    observe: Callable[[Progress], None] | None

    def run(self, schedule: Schedule) -> Outcome:
        """Alternate reviews with rounds of AMP steps until every sample has ended.

        A sample that has ended is recorded at once, so later rounds cannot change it.
        """
        batch, device = schedule.problem.batch, schedule.problem.template.device
        places = torch.arange(batch, device=device)
        live = torch.ones(batch, 1, dtype=torch.bool, device=device)
        outcome: Outcome | None = None
        iterations, limit, vi = 0, self.budget.max_iterations, None
        while True:
            ending = Status.ITERATION_LIMIT if iterations >= limit else None
            ending = Status.TIME_LIMIT if self.budget.is_late() else ending
            if self.observe is not None:
                schedule.report = partial(
                    self._report, schedule, live, batch, iterations
                )
            status = schedule.review(live, iterations, ending)
            if ending is not None:
                status = status.masked_fill(status == RUNNING, ending)
            ended = live & (status != RUNNING)
            if ended.any():
                current = _snapshot(schedule, status, iterations)
                # The first holds the whole batch: none is dropped before one has ended.
                outcome = (
                    current if outcome is None else outcome.put(places, ended, current)
                )
            reviewed, live = live, live & ~ended
            if self.observe is not None:
                residuals = schedule.residuals[reviewed[:, 0]]
                self._report(schedule, live, batch, iterations, residuals, reviewed)
            schedule.report = None
            if not (remaining := int(live.sum())):
                assert outcome is not None
                return outcome

            # New shapes would have to be compiled anew.
            if self.accelerate is unchanged and 2 * remaining <= len(live):
                index, problem = live[:, 0].nonzero()[:, 0], schedule.problem
                if fewer := problem.select(index, schedule.z[:, : problem.n]):
                    schedule = schedule.narrowed(index, fewer)
                    places, live = places[index], live[index]
            if not iterations and (iterations := schedule.open(limit)):
                continue
            earlier, vi = vi, schedule.next_subproblem(live)
            if vi is not earlier:
                advance = self.accelerate(partial(amp_step, vi, schedule.rule))
            for _ in range(min(schedule.round_length, limit - iterations)):
                if self.budget.is_late():
                    break
                schedule.amp = advance(schedule.amp)
                iterations += 1

    def _report(
        self,
        schedule: Schedule,
        live: Tensor,
        batch: int,
        iterations: int,
        residuals: Tensor,
        reviewed: Tensor | None = None,
    ) -> None:
        assert self.observe is not None
        step_size = schedule.rule.parameters(schedule.amp)[1]
        table = torch.cat([schedule.penalty.amax(-1, keepdim=True), step_size], -1)
        rows = table[(live if reviewed is None else reviewed)[:, 0]]
        worst = residuals.nan_to_num(0).amax(0).tolist()
        # Sorting puts NaN last. A median along an axis has no deterministic GPU kernel.
        typical = rows.sort(0).values[(len(rows) - 1) // 2].tolist()
        limit, running = self.budget.max_iterations, int(live.sum())
        self.observe(Progress(iterations, limit, batch, running, *worst, *typical))


def _snapshot(schedule: Schedule, status: Tensor, iterations: int) -> Outcome:
    work, amp = schedule.problem.work, schedule.amp
    counts = [
        schedule.outer_iterations,
        torch.full_like(status, iterations),
        torch.full_like(status, work.gradient_evaluations),
        schedule.newton_steps,
        torch.full_like(status, work.jacobian_products),
    ]
    sizes = [schedule.penalty.amax(-1, keepdim=True), amp.lipschitz_f, amp.lipschitz_g]
    counted, step_sizes = torch.cat(counts, -1), torch.cat(sizes, -1)
    return Outcome(
        schedule.z,
        schedule.residuals,
        status,
        counted,
        step_sizes,
        schedule.scale,
    )
