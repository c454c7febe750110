"""The module that ``AMPAL.textbook`` and ``AMPQP.textbook`` return."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import torch

from torchgnep.differentiation.base import Differentiation
from torchgnep.differentiation.implicit import Implicit
from torchgnep.jacobian.linearization import LinearSolverName
from torchgnep.judge.verdict import Published, judge
from torchgnep.model.game import Game
from torchgnep.model.solution import Solution
from torchgnep.model.status import Status
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Point
from torchgnep.reductions.masks import without_the_absent
from torchgnep.solvers.driver import Driver, Stage, Task
from torchgnep.solvers.outcome import Outcome
from torchgnep.solvers.outer import run_rounds
from torchgnep.solvers.plan import audit_stage
from torchgnep.solvers.reporting import OnFailure
from torchgnep.solvers.solver import Monitors, Solver
from torchgnep.solvers.textbook.penalties import check_names, is_per_player
from torchgnep.solvers.textbook.rewriting import Rewriting
from torchgnep.solvers.textbook.schedule import TextbookSchedule
from torchgnep.solvers.textbook.settings import Settings

_FIRST_ORDER = Implicit()


class TextbookSolver(Solver):
    """Algorithm 2 of the paper if it keeps multipliers, else Algorithm 1."""

    def __init__(
        self,
        keeps_multipliers: bool,
        /,
        *,
        backward: Differentiation = _FIRST_ORDER,
        on_failure: OnFailure = "warn",
        compiled: bool = False,
        monitor: Monitors = None,
        linear_solver: LinearSolverName = "auto",
        time_limit: float | None = None,
        **options: Any,
    ) -> None:
        known = [field.name for field in fields(Settings)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"textbook() has no option {unknown[0]!r}. Besides backward, "
                "on_failure, compiled, monitor, linear_solver and time_limit, it "
                "takes "
                f" {known}."
            )
        settings = Settings(**options)
        super().__init__(
            max_iterations=int(settings.max_outer * settings.max_inner),
            backward=backward,
            on_failure=on_failure,
            compiled=compiled,
            monitor=monitor,
            linear_solver=linear_solver,
            time_limit=time_limit,
        )
        self._settings = settings
        self._keeps_multipliers = keeps_multipliers

    def _solve(
        self, driver: Driver, game: Game, start: Point | None
    ) -> tuple[Solution, str]:
        _check_published(game)
        problem = Problem(without_the_absent(game), start)
        check_names(problem, self._settings)
        rewriting = Rewriting(
            problem,
            penalize_bounds=self._settings.penalize_bounds,
            per_player=is_per_player(problem, self._settings),
        )
        if start is None:  # In the domains, which the rewritten game may have lost.
            with torch.no_grad():
                x = problem.defined_start(problem.start.x)[0]
            start = x.reshape(*game.batch_shape, problem.n)
        solution, complaint = super()._solve(driver, rewriting.game, start)
        solution.multipliers = rewriting.multipliers(solution.multipliers)
        return solution, complaint

    def _plan(self, driver: Driver, problem: Problem) -> Iterable[Stage]:
        return audit_stage, self._stage

    def _stage(self, driver: Driver, task: Task) -> Outcome:
        problem, linearizer = task.problem, driver.linearizer(task.problem)
        start = replace(
            task.start, multipliers=problem.rows.clamp(task.start.multipliers)
        )
        schedule = TextbookSchedule(
            problem, start, self._settings, self._keeps_multipliers
        )
        found = run_rounds(driver, schedule, task.wanted, linearizer.accelerate)
        claimed = found.status == Status.SOLVED
        if not claimed.any():
            return found
        witness = Published(found.residuals)
        verdict = judge(problem, found.z, self._settings.tol, claimed, witness)
        status = found.status.masked_fill(verdict.runs_off, Status.DIVERGED)
        status = status.masked_fill(verdict.can_descend, Status.SADDLE)
        return replace(found, status=status)

    def extra_repr(self) -> str:
        """Return the algorithm and the options that differ from the paper's."""
        paper = vars(Settings())
        changed = [
            f"{k}={v!r}" for k, v in vars(self._settings).items() if v != paper[k]
        ]
        return ", ".join(["AMPAL" if self._keeps_multipliers else "AMPQP", *changed])


def _check_published(game: Game) -> None:
    """Refuse what the paper's algorithms have no step for."""
    for name, constraint in game.constraints.items():
        if constraint.soft is not None:
            raise ValueError(
                f"Constraint {name!r} is soft, but the textbook solvers do not cap "
                "multipliers. Use AMPAL() or AMPQP()."
            )
        if not constraint.shared:
            raise ValueError(
                f"Constraint {name!r} has shared=False, which the textbook solvers do "
                "not take. Pass them per_player=True instead, or use AMPAL()."
            )
