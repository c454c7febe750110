"""The module that ``AMPAL.textbook`` and ``AMPQP.textbook`` return."""

from dataclasses import fields
from typing import Any

import torch

from torchgnep.differentiation.base import Differentiation
from torchgnep.differentiation.implicit import Implicit
from torchgnep.model.game import Game
from torchgnep.problem.linearization import Linearizer, LinearSolverName
from torchgnep.problem.problem import Problem
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.outer import Loop, Outcome
from torchgnep.solvers.reporting import BackwardReport, OnFailure
from torchgnep.solvers.shortcut import Observe, Result
from torchgnep.solvers.solver import Monitors, Solver
from torchgnep.solvers.start import Point, Start, defined_start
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
        self,
        game: Game,
        start: Point | Start | None,
        budget: Budget,
        observe: Observe,
        report: BackwardReport,
    ) -> Result:
        _check_published(game)
        problem = Problem(game)
        check_names(problem, self._settings)
        rewriting = Rewriting(
            problem,
            penalize_bounds=self._settings.penalize_bounds,
            per_player=is_per_player(problem, self._settings),
        )
        if start is None:  # In the domains, which the rewritten game may have lost.
            with torch.no_grad():
                zeros = problem.template.new_zeros(problem.batch, problem.n)
                x = defined_start(problem, zeros)[0]
            start = x.reshape(*game.batch_shape, problem.n)
        solution, causes = super()._solve(
            rewriting.game, start, budget, observe, report
        )
        solution.multipliers = rewriting.multipliers(solution.multipliers)
        return solution, causes

    def _outcome(self, linearizer: Linearizer, start: Start, loop: Loop) -> Outcome:
        problem = linearizer.conditions.problem
        return loop.run(
            TextbookSchedule(problem, start, self._settings, self._keeps_multipliers)
        )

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
