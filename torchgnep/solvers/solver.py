"""What all solver modules share: from a game to a differentiable solution."""

import sys
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Literal, cast, get_args

import torch
from torch import Tensor, nn

from torchgnep.differentiation.attach import attach
from torchgnep.differentiation.base import Differentiation
from torchgnep.model.game import Game
from torchgnep.model.solution import Residuals, Solution, Stats
from torchgnep.model.status import (
    SolveError,
    SolveWarning,
    Status,
    describe_failures,
    name_samples,
)
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.optimality.plan import LinearPlan, LinearSolverName
from torchgnep.problem.problem import Problem
from torchgnep.solvers.compilation import Compiler, unchanged
from torchgnep.solvers.isolation import isolated
from torchgnep.solvers.outer import Loop, Outcome
from torchgnep.solvers.start import Point, Start, read_start

OnFailure = Literal["warn", "raise", "ignore"]
Monitors = Monitor | Sequence[Monitor] | None


class Solver(nn.Module, ABC):
    """A module that holds settings, and nothing of any game. See ``AMPAL``."""

    def __init__(
        self,
        *,
        max_iterations: int,
        backward: Differentiation,
        on_failure: OnFailure,
        compiled: bool,
        monitor: Monitors,
        linear_solver: LinearSolverName,
    ) -> None:
        super().__init__()
        _check_choice("on_failure", on_failure, get_args(OnFailure))
        _check_choice("linear_solver", linear_solver, get_args(LinearSolverName))
        if not isinstance(max_iterations, int) or max_iterations < 0:
            raise ValueError(f"max_iterations is {max_iterations!r}. Pass an int >= 0.")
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
    def _outcome(
        self, problem: Problem, start: Start, plan: LinearPlan, loop: Loop
    ) -> Outcome:
        """Run ``loop`` on this solver's schedule."""

    # The loop branches on its data at every turn; a compiled model calls it as it is.
    @torch.compiler.disable
    def forward(self, game: Game, start: Point | None = None) -> Solution:
        """Solve a batch of games.

        Args:
            game: The games.
            start: A flat tensor, a mapping by name, or an earlier ``Solution``,
                whose multipliers and step sizes are used too. By default the point of
                the domains nearest to zero.
        """
        if not isinstance(game, Game):
            raise TypeError(
                f"A solver takes a Game, not a {type(game).__name__}. To map tensors "
                "to an equilibrium, use EquilibriumLayer(build, solver)."
            )
        monitors, began, solution = self._monitors(), time.perf_counter(), None
        started = []
        try:
            for monitor in monitors:
                monitor.on_start()
                started.append(monitor)
            with isolated():
                solution = self._solve(game, start, monitors)
        finally:
            for monitor in started:
                observed = None if solution is None else solution.detach()
                monitor.on_end(observed, time.perf_counter() - began)
        if self.on_failure != "ignore" and solution.status.any():
            _complain(self.on_failure, describe_failures(solution.status))
        return solution

    def _solve(
        self, game: Game, start: Point | None, monitors: list[Monitor]
    ) -> Solution:
        problem = Problem(game)
        accelerate = Compiler(problem.work) if self.compiled else unchanged
        plan = LinearPlan.choose(self.linear_solver, problem, accelerate)
        observe = partial(_broadcast, monitors) if monitors else None
        loop = Loop(self.max_iterations, accelerate, observe)
        with torch.no_grad():
            first = read_start(problem, start)
            outcome = (
                self._outcome(problem, first, plan, loop)
                if problem.batch
                else Outcome.empty(problem)
            )
            del first
            problem.audit_answer(problem.split(outcome.z)[0])
        z = outcome.z
        if torch.is_grad_enabled():
            report = partial(
                _report_backward, self.on_failure, monitors, game.batch_shape
            )
            solved = outcome.status == Status.SOLVED
            known = outcome.scale, outcome.operator
            z = attach(self.backward, problem, plan, z, solved, *known, report)
        return _solution(problem, outcome, z)


def _solution(problem: Problem, outcome: Outcome, z: Tensor) -> Solution:
    shape = problem.layout.batch_shape
    # Slices, since the parts of a split may not be changed in place.
    x, flat_multipliers = z[:, : problem.n], z[:, problem.n :]
    multipliers = problem.rows.layout.split(flat_multipliers)
    columns = [*outcome.counts.unbind(-1), outcome.step_sizes[:, 0]]
    return Solution(
        x.reshape(*shape, problem.n).contiguous(),
        {name: multipliers[name] for name in problem.game.constraints},
        outcome.status.reshape(shape),
        Residuals(*(column.reshape(shape) for column in outcome.residuals.unbind(-1))),
        Stats(*(column.reshape(shape) for column in columns)),
        problem.layout.shapes,
        outcome.step_sizes.reshape(*shape, 3),
    )


def _broadcast(monitors: list[Monitor], progress: Progress) -> None:
    for monitor in monitors:
        monitor.on_progress(progress)


def _report_backward(
    on_failure: OnFailure,
    monitors: list[Monitor],
    batch_shape: tuple[int, ...],
    residuals: Tensor,
    inexact: Tensor,
    ambiguous: Tensor,
) -> None:
    for monitor in monitors:
        monitor.on_backward(float(residuals.max()), int(inexact.sum()))
    if on_failure != "ignore" and inexact.any():
        _complain(
            on_failure,
            f"The backward solve of {name_samples(inexact.reshape(batch_shape))} "
            f"missed its tolerance (relative residual {residuals.max():.1e}), so the "
            "gradient is a finite approximation. If the equilibrium is not unique, add "
            "a small strongly convex cost; else raise Implicit(max_iterations=) or use "
            "float64.",
        )
    if on_failure != "ignore" and ambiguous.any():
        _complain(
            on_failure,
            f"The gradient of {name_samples(ambiguous.reshape(batch_shape))} may be "
            "wrong: it depends on multipliers that are not unique, since curved "
            "constraints touch at the solution. Remove the one that is redundant.",
        )


def _complain(on_failure: OnFailure, message: str) -> None:
    if on_failure == "raise":
        raise SolveError(message)
    warnings.warn(message, SolveWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the stack level, from our caller, of the nearest line of the user's."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "torch",
        "torchgnep",
    ):
        level, frame = level + 1, frame.f_back
    return level


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}. Pass one of {choices}.")
