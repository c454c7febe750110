"""The one driver: it runs stages within one budget, and joins their findings."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import (
    Linearizer,
    LinearSolverName,
    check_affordable,
)
from torchgnep.model.status import Status
from torchgnep.monitors.base import Progress
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Start
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.compilation import Compiler, unchanged
from torchgnep.solvers.outcome import Outcome


@dataclass(frozen=True)
class Task:
    """What a stage is asked to solve.

    Attributes:
        pending: (B, 1), the samples that matter; None for all.
        resumed: Where to begin, if not at the problem's own start.
    """

    problem: Problem
    pending: Tensor | None = None
    resumed: Start | None = None

    @property
    def start(self) -> Start:
        """Where to begin."""
        return self.resumed or self.problem.start

    @property
    def wanted(self) -> Tensor:
        """(B, 1), the samples that matter."""
        is_all = self.pending is None
        return torch.ones_like(self.start.is_warm) if is_all else self.pending  # type: ignore[return-value]


# Proposes points, and has them judged. It returns None if the task does not suit it.
Stage = Callable[["Driver", Task], Outcome | None]


@dataclass(frozen=True)
class Driver:
    """What all stages of one solve share.

    Attributes:
        compiled: Whether repeated steps go through ``torch.compile``.
        observe: Is told of each step of progress.
    """

    budget: Budget
    linear_solver: LinearSolverName = "auto"
    compiled: bool = False
    observe: Callable[[Progress], None] | None = None

    def run(
        self,
        stages: Iterable[Stage],
        task: Task,
        earlier: Outcome | None = None,
        limit: int | None = None,
    ) -> Outcome | None:
        """Give each stage the samples that those before it have left.

        Args:
            stages: They are asked for one by one.
            task: What the first is to solve.
            earlier: What is known of the samples already.
            limit: The most iterations that all may take together.
        """
        outcome = earlier
        with nullcontext() if limit is None else self.budget.at_most(limit):
            for stage in stages:
                if (found := stage(self, task)) is None:
                    continue
                outcome = outcome.followed_by(found, task.wanted) if outcome else found
                if found.is_all_solved:
                    break
                is_left = found.status == Status.ITERATION_LIMIT
                if task.pending is not None:
                    is_left &= task.pending
                if not is_left.any():
                    break
                task = replace(task, pending=is_left)
        return outcome

    def linearizer(self, problem: Problem) -> Linearizer:
        """Return the means to form and solve the linear systems of ``problem``."""
        check_affordable(self.linear_solver, problem)
        accelerate = Compiler(problem.work) if self.compiled else unchanged
        with torch.set_grad_enabled(problem.keeps_graphs):
            return Linearizer(Conditions(problem), self.linear_solver, accelerate)

    def report(
        self,
        samples: int,
        running: int,
        residuals: Tensor,
        sizes: Tensor | None = None,
    ) -> None:
        """Tell the monitors ``residuals``, (S, 3), and penalties and steps, (S, 2)."""
        if self.observe is None or not len(residuals):
            return
        worst, typical = residuals.nan_to_num(0).amax(0).tolist(), [1.0, 1.0]
        if sizes is not None:
            # Sorting puts NaN last. A median by axis is not deterministic on GPUs.
            typical = sizes.sort(0).values[(len(sizes) - 1) // 2].tolist()
        done, limit = self.budget.iterations, self.budget.max_iterations
        self.observe(Progress(done, limit, samples, running, *worst, *typical))
