"""What all solver modules share: from a game to a differentiable solution."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Real
from typing import ClassVar, cast, get_args

import torch
from torch import Tensor, nn

from torchgnep.callbacks.trace import has_callbacks
from torchgnep.differentiation.base import Differentiation
from torchgnep.jacobian.linearization import (
    LinearSolverName,
)
from torchgnep.judge.causes import conflicting_constraints, likely_causes
from torchgnep.model.game import Game
from torchgnep.model.layout import listed
from torchgnep.model.rebuilding import up_to_date
from torchgnep.model.solution import Solution
from torchgnep.model.status import Status, describe_failures, is_answer
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.problem.precision import NARROW_DEVICE
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Point
from torchgnep.pytorch.private import never_compiled
from torchgnep.pytorch.wrappers import refuse_tracing
from torchgnep.reductions.pose import pose
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.driver import Driver, Stage, Task
from torchgnep.solvers.isolation import isolated
from torchgnep.solvers.outcome import Outcome
from torchgnep.solvers.reporting import BackwardReport, OnFailure, complain
from torchgnep.solvers.results import differentiated, solution_of
from torchgnep.transforms.levels import is_transforming
from torchgnep.transforms.solving import solve_transformed

Monitors = Monitor | Sequence[Monitor] | None

# Elsewhere a dense game is spared the trace that would tell its device.
_MAY_BE_NARROW = torch.backends.mps.is_built()


class Solver(nn.Module, ABC):
    """A module that holds settings, and nothing of any game. See ``AMPAL``."""

    # Solvers that were pickled without the setting find it here.
    time_limit: float | None = None
    _is_exact: ClassVar[bool] = True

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
    def _plan(self, driver: Driver, problem: Problem) -> Iterable[Stage]:
        """Return the stages, of which the last ends every sample."""

    # The driver branches on its data at every turn; a compiled model calls it as it is.
    @never_compiled
    def forward(self, game: Game, start: Point | None = None) -> Solution:
        """Solve a batch of games.

        Args:
            game: The games.
            start: A flat tensor, a mapping by name, or an earlier ``Solution``,
                whose multipliers and step sizes are used too. By default the point of
                the domains nearest to zero, a cone's center, and a ``Network``'s
                present parameters.
        """
        if not isinstance(game, Game):
            raise TypeError(
                f"A solver takes a Game, not a {type(game).__name__}. To map tensors "
                "to an equilibrium, use EquilibriumLayer(build, solver)."
            )
        refuse_tracing()
        game = up_to_date(game)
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
            with isolated(has_callbacks(game), self._is_exact):
                driver = Driver(
                    Budget(self.max_iterations, self.time_limit, began),
                    self.linear_solver,
                    self.compiled,
                    partial(_broadcast, monitors) if monitors else None,
                )
                solution, complaint = self._solve(driver, game, start)
        finally:
            for monitor in started:
                observed = None if solution is None else solution.detach()
                monitor.on_end(observed, time.perf_counter() - began)
        if complaint:
            complain(self.on_failure, complaint)
        return solution

    def _solve(
        self, driver: Driver, game: Game, start: Point | None
    ) -> tuple[Solution, str]:
        """Return the solution, and what is to be told of its failures."""
        problem = pose(game, start, self._is_exact)
        device = _narrow_device(problem) if self._is_exact else None
        if device:
            game = copy.copy(game)
            game.device = torch.device("cpu")
            problem = pose(game, start)
        with torch.no_grad():
            outcome, pending, conflict = _without_empty_domains(game, problem)
            if problem.batch and (pending is None or pending.any()):
                stages = self._plan(driver, problem)
                outcome = driver.run(stages, Task(problem, pending), outcome)
            assert outcome is not None
            is_told = not outcome.is_all_solved and self.on_failure != "ignore"
            is_told = is_told and not is_answer(outcome.status).all()
            complaint = _complaint(outcome, driver.budget, conflict) if is_told else ""
        report = BackwardReport(
            self.on_failure if self._is_exact else "ignore",
            self._monitors(),
            game.batch_shape,
        )
        x, multipliers = differentiated(outcome, self.backward, driver, report)
        solution = solution_of(outcome, x, multipliers)
        if device:
            solution = solution._map(lambda tensor: tensor.to(device))
        return solution, complaint


def _narrow_device(problem: Problem) -> torch.device | None:
    """Return the game's device if the CPU must solve in its place.

    Apple's GPUs lack float64, which the judge needs, and Newton's factorisations.
    """
    if not _MAY_BE_NARROW:
        return None
    device = problem.template.device
    return device if device.type == NARROW_DEVICE else None


def _without_empty_domains(
    game: Game, problem: Problem
) -> tuple[Outcome | None, Tensor | None, str]:
    """Return the outcome of the samples with an empty domain, the others, and why."""
    empty = list(game._empty_sets())
    if not empty:
        none = None if problem.batch else Outcome.at_start(problem, Status.INFEASIBLE)
        return none, None, ""
    outcome = Outcome.at_start(problem, Status.INFEASIBLE)
    masks = [samples.to(outcome.z.device).reshape(-1, 1) for samples, _ in empty]
    return outcome, ~torch.cat(masks, 1).any(1, keepdim=True), empty[0][1]


def _complaint(outcome: Outcome, budget: Budget, conflict: str) -> str:
    problem, z, status, causes = outcome.problem, outcome.z, outcome.status, []
    if (failed := status == Status.ITERATION_LIMIT).any():
        ran_out = budget.iterations_left <= 0 or budget.is_spent()
        iterations = outcome.counts.inner_iterations[:, None]
        limit = int(iterations.max()) if ran_out else budget.max_iterations
        causes = likely_causes(problem, z, outcome.residuals, iterations, limit, failed)
    is_infeasible = status == Status.INFEASIBLE
    if not conflict and is_infeasible.any():
        names = conflicting_constraints(problem, z, is_infeasible)
        conflict = f"The conflict involves {listed(names)}." if names else ""
    return describe_failures(status.view(problem.layout.batch_shape), causes, conflict)


def _broadcast(monitors: list[Monitor], progress: Progress) -> None:
    for monitor in monitors:
        monitor.on_progress(progress)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}. Pass one of {choices}.")
