"""What all solver modules share: from a game to a differentiable solution."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import cast, get_args

import torch
from torch import Tensor, nn

from torchgnep.differentiation.attach import attach
from torchgnep.differentiation.base import Differentiation
from torchgnep.judge.causes import likely_causes
from torchgnep.model.game import Game
from torchgnep.model.solution import Residuals, Solution, Stats
from torchgnep.model.status import Status, describe_failures
from torchgnep.model.wrappers import refuse_tracing
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.linearization import (
    Linearizer,
    LinearSolverName,
    check_affordable,
)
from torchgnep.problem.problem import Problem
from torchgnep.problem.shares import named_multipliers
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.compilation import Compiler, unchanged
from torchgnep.solvers.handover import Causes
from torchgnep.solvers.isolation import isolated
from torchgnep.solvers.outer import Loop, Outcome
from torchgnep.solvers.reporting import BackwardReport, OnFailure, complain
from torchgnep.solvers.shortcut import Observe, Result, Shortcut
from torchgnep.solvers.start import Point, Start, read_start
from torchgnep.solvers.unshared import choose_equilibrium
from torchgnep.transforms.levels import is_transforming
from torchgnep.transforms.solving import solve_transformed

Monitors = Monitor | Sequence[Monitor] | None


class Solver(nn.Module, ABC):
    """A module that holds settings, and nothing of any game. See ``AMPAL``."""

    # Solvers that were pickled without the setting find it here.
    time_limit: float | None = None

    def __init__(
        self,
        *,
        max_iterations: int,
        backward: Differentiation,
        on_failure: OnFailure,
        compiled: bool,
        monitor: Monitors,
        linear_solver: LinearSolverName,
        time_limit: float | None,
    ) -> None:
        super().__init__()
        _check_choice("on_failure", on_failure, get_args(OnFailure))
        _check_choice("linear_solver", linear_solver, get_args(LinearSolverName))
        if not isinstance(max_iterations, int) or max_iterations < 0:
            raise ValueError(f"max_iterations is {max_iterations!r}. Pass an int >= 0.")
        if time_limit is not None and not (
            isinstance(time_limit, Real) and time_limit >= 0
        ):
            raise ValueError(
                f"time_limit is {time_limit!r}. Pass seconds >= 0, or None."
            )
        if not isinstance(backward, Differentiation):
            raise TypeError(
                f"backward is {backward!r}. Pass Implicit() or Unrolled(steps)."
            )
        self.max_iterations = max_iterations
        self.backward = backward
        self.on_failure = on_failure
        self.compiled = compiled
        self.monitor = monitor
        self.linear_solver = linear_solver
        self.time_limit = time_limit
        if not all(isinstance(entry, Monitor) for entry in self._monitors()):
            raise TypeError(
                f"monitor is {monitor!r}. Pass a Monitor, such as "
                "TensorBoardMonitor(folder), or a list of them."
            )

    def _monitors(self) -> list[Monitor]:
        if isinstance(self.monitor, list | tuple):
            return list(self.monitor)
        return [] if self.monitor is None else [cast(Monitor, self.monitor)]

    @abstractmethod
    def _outcome(self, linearizer: Linearizer, start: Start, loop: Loop) -> Outcome:
        """Run ``loop`` on this solver's schedule."""

    # The loop branches on its data at every turn; a compiled model calls it as it is.
    @torch.compiler.disable
    def forward(self, game: Game, start: Point | None = None) -> Solution:
        """Solve a batch of games.

        Args:
            game: The games.
            start: A flat tensor, a mapping by name, or an earlier ``Solution``,
                whose multipliers and step sizes are used too. By default the point of
                the domains nearest to zero, and a ``Network``'s present parameters.
        """
        if not isinstance(game, Game):
            raise TypeError(
                f"A solver takes a Game, not a {type(game).__name__}. To map tensors "
                "to an equilibrium, use EquilibriumLayer(build, solver)."
            )
        refuse_tracing()
        if is_transforming():
            return solve_transformed(self._monitored, self.backward._order, game, start)
        return self._monitored(game, start)

    def _monitored(self, game: Game, start: Point | None) -> Solution:
        monitors, began, solution = self._monitors(), time.perf_counter(), None
        started = []
        try:
            for monitor in monitors:
                monitor._begin(self.training)
                started.append(monitor)
            with isolated():
                budget = Budget(self.max_iterations, self.time_limit, began)
                observe = partial(_broadcast, monitors) if monitors else None
                report = BackwardReport(self.on_failure, monitors, game.batch_shape)
                if shortcut := self._shortcut(game, budget):
                    solution, causes = shortcut.solve(
                        start, observe, report, self._solve
                    )
                else:
                    solution, causes = self._solve(game, start, budget, observe, report)
        finally:
            for monitor in started:
                observed = None if solution is None else solution.detach()
                monitor.on_end(observed, time.perf_counter() - began)
        if causes is not None:
            complain(self.on_failure, describe_failures(solution.status, causes))
        return solution

    def _shortcut(self, game: Game, budget: Budget) -> Shortcut | None:
        """Return the kernel's solve, if it suits this game and these settings."""
        return None

    def _solve(
        self,
        game: Game,
        start: Point | Start | None,
        budget: Budget,
        observe: Observe,
        report: BackwardReport,
    ) -> Result:
        """Return the solution, and the causes of its failures if they are told."""
        problem = Problem(game)
        check_affordable(self.linear_solver, problem)
        accelerate = Compiler(problem.work) if self.compiled else unchanged
        linearizer = Linearizer(Conditions(problem), self.linear_solver, accelerate)
        with torch.no_grad():
            first = read_start(problem, start)
            if not problem.batch:
                outcome = Outcome.empty(problem)
            else:
                run = self._outcome
                if problem.rows.unshared:
                    given = None if isinstance(start, Start) else start
                    run = partial(choose_equilibrium, run, given)
                outcome = run(linearizer, first, Loop(budget, accelerate, observe))
            del first
            problem.audit_answer(problem.split(outcome.z)[0])
            is_told = self.on_failure != "ignore" and outcome.status.any()
            causes = _causes(problem, outcome, budget) if is_told else None
        z = outcome.z
        if torch.is_grad_enabled():
            solved = outcome.status == Status.SOLVED
            join = outcome.attach or attach
            z = join(self.backward, linearizer, z, solved, outcome.scale, report)
        return _solution(problem, outcome, z), causes


def _causes(problem: Problem, outcome: Outcome, budget: Budget) -> Causes:
    causes, iterations = [], outcome.counts[:, 1:2]
    if (failed := outcome.status == Status.ITERATION_LIMIT).any():
        causes = likely_causes(
            problem,
            outcome.z,
            outcome.residuals,
            iterations,
            budget.max_iterations,
            failed,
        )
    return causes


def _solution(problem: Problem, outcome: Outcome, z: Tensor) -> Solution:
    shape = problem.layout.batch_shape
    # Slices, since the parts of a split may not be changed in place.
    x, flat_multipliers = z[:, : problem.n], z[:, problem.n :]
    multipliers = named_multipliers(problem, flat_multipliers)
    columns = [*outcome.counts.unbind(-1), outcome.step_sizes[:, 0]]
    return Solution(
        x.reshape(*shape, problem.n).contiguous(),
        {name: multipliers[name] for name in problem.game.constraints},
        outcome.status.reshape(shape),
        Residuals(*(column.reshape(shape) for column in outcome.residuals.unbind(-1))),
        Stats(*(column.reshape(shape) for column in columns)),
        problem.layout.shapes,
        outcome.step_sizes.reshape(*shape, 3),
        dict(problem.game._modules),
    )


def _broadcast(monitors: list[Monitor], progress: Progress) -> None:
    for monitor in monitors:
        monitor.on_progress(progress)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}. Pass one of {choices}.")
