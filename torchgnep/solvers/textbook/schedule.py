"""Algorithms 1 and 2 as a schedule of the outer loop."""

import math

import torch
from torch import Tensor

from torchgnep.judge.absolute import absolute_residuals, stationarity
from torchgnep.linalg.batched import largest, length
from torchgnep.model.status import RUNNING, Status
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Start
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.steps import AdaptiveRule, AmpState
from torchgnep.solvers.amp.subproblem import Candidate, Subproblem
from torchgnep.solvers.outer import Schedule
from torchgnep.solvers.textbook.forces import (
    least_squares_multipliers,
    penalty_lipschitz,
)
from torchgnep.solvers.textbook.penalties import Groups, is_per_player
from torchgnep.solvers.textbook.rules import TheoremRule, theorem_rule
from torchgnep.solvers.textbook.settings import Settings

_ROUND_LENGTH = 10
# From this many variables on, the paper's penalties double instead of quadrupling.
_LARGE_GAME = 100
# With estimated constants, AMP restarts when its residual has fallen by this factor.
_RESTART_DECAY = 0.3


class TextbookSchedule(Schedule):
    """Solves each subproblem to its tolerance, and only then judges and updates."""

    def __init__(
        self,
        problem: Problem,
        start: Start,
        settings: Settings,
        keeps_multipliers: bool,
    ) -> None:
        self.problem, self._settings = problem, settings
        self._keeps_multipliers = keeps_multipliers
        self._gamma = settings.gamma or (4 if problem.n < _LARGE_GAME else 2)
        self._groups = Groups(problem, settings)
        self._is_split = (
            settings.accelerated
            and problem.rows.has_potential
            and not is_per_player(problem, settings)
        )
        self._has_momentum = self._is_split and problem.m > 0
        self.round_length = math.gcd(_ROUND_LENGTH, settings.max_inner)
        self.rule = (
            AdaptiveRule()
            if settings.lipschitz_f is None
            else theorem_rule(settings.lipschitz_f, settings.modulus)
        )

        x, gradient = problem.defined_start(start.x)
        multipliers = start.multipliers
        if keeps_multipliers and settings.least_squares_start:
            fitted = least_squares_multipliers(problem, x, gradient)
            multipliers = torch.where(start.is_warm, multipliers, fitted)
        self._x, self.z = x, problem.join(x, multipliers)
        self._point = Candidate(self.z, problem.operator(self.z))
        self.residuals = absolute_residuals(problem, self.z, self._point.operator)

        one = torch.ones_like(x[:, :1])
        # Both change in place, so that a compiled step is traced just once.
        self._multipliers = torch.zeros_like(multipliers)
        self._penalties = self._groups.first_penalties.repeat(problem.batch, 1)
        self.penalty = self._penalties if problem.m else one
        self._subproblem = Subproblem(
            problem, self._multipliers, self._penalties, self._is_split
        )
        self._vi = self._subproblem.vi(torch.ones_like(x))
        self.amp = AmpState.at(x, gradient, one, one)
        self._first_lipschitz_g = (
            penalty_lipschitz(problem, x, self._penalties)
            if isinstance(self.rule, TheoremRule)
            else one
        )
        self._diameter = length(
            (problem.region.upper - problem.region.lower).expand_as(x)
        )
        self._limit = (1 + largest(x)) / torch.finfo(x.dtype).eps
        self.outer_iterations = torch.zeros_like(one, dtype=torch.long)
        self.newton_steps = torch.zeros_like(self.outer_iterations)
        self._steps = torch.zeros_like(self.outer_iterations)
        # Set where a subproblem has just ended, or the first is yet to begin.
        self._is_between = torch.ones_like(start.is_warm)
        self._sum = torch.zeros_like(self.z)
        self._last_violation = torch.full_like(multipliers, math.inf)
        self._error = self._restart_error = math.inf * one

    def review(self, live: Tensor, iterations: int, ending: Status | None) -> Tensor:
        """Where a subproblem has ended, test the residuals and the limits."""
        settings = self._settings
        if iterations:
            self._steps = self._steps + self.round_length
            self._choose_point()
            self._is_between = live & (self._has_ended() | (ending is not None))
            if not self._is_between.any():
                return torch.full_like(self._steps, RUNNING)
            self._judge()
        worst = self.residuals.amax(-1, keepdim=True)
        is_spent = (self.outer_iterations >= settings.max_outer) | (
            self._grows() & (self._gamma * self._penalties > settings.max_penalty)
        ).any(-1, keepdim=True)
        has_diverged = largest(self.problem.split(self.z)[0]) > self._limit
        status = torch.full_like(self._steps, RUNNING)
        status.masked_fill_(is_spent, Status.ITERATION_LIMIT)
        status.masked_fill_(~worst.isfinite(), Status.NON_FINITE)
        status.masked_fill_(worst <= settings.tol, Status.SOLVED)
        status.masked_fill_(has_diverged & (status != Status.SOLVED), Status.DIVERGED)
        return status.masked_fill_(~self._is_between, RUNNING)

    def _choose_point(self) -> None:
        """Take AMP's average, to which the theorems apply, or else its better point."""
        amp, has_theorem = self.amp, isinstance(self.rule, TheoremRule)
        points: list[tuple[Tensor, Tensor]] = []
        if has_theorem or self._has_momentum:
            points.append((amp.average, self._vi.operator(amp.average)))
        if not (has_theorem and self._is_split):
            points.append((amp.base, amp.value))
        self._x, self._error = points[0][0], self._residual(*points[0])
        for x, value in points[1:]:
            error = self._residual(x, value)
            is_better = ~(self._error <= error) & ~error.isnan()
            self._x = torch.where(is_better, x, self._x)
            self._error = torch.where(is_better, error, self._error)

    def _residual(self, x: Tensor, value: Tensor) -> Tensor:
        """Return ``|F + grad G|``, or with domains the length of a projected step."""
        slope = value if self._vi.gradient is None else value + self._vi.gradient(x)
        return length(stationarity(self.problem, x, slope))

    def _has_ended(self) -> Tensor:
        settings = self._settings
        ended = (self._error <= settings.inner_tol) | ~self._error.isfinite()
        ended |= self._steps >= settings.max_inner
        ended |= largest(self.amp.base) > self._limit
        if settings.delta is not None:
            k = self.outer_iterations.to(self._error.dtype)
            delta = settings.delta / self._gamma**k
            ended |= self._error <= delta
            if isinstance(self.rule, TheoremRule):
                ended |= self.rule.gap_bound(self.amp) * self._diameter**2 <= delta
        return ended

    def _judge(self) -> None:
        self._point = self._subproblem.candidate(self._x)
        output, ended = self._point, self._is_between
        if self._settings.average:
            self._sum = torch.where(ended, self._sum + output.z, self._sum)
            mean = self._sum / self.outer_iterations
            output = Candidate(mean, self.problem.operator(mean))
        residuals = absolute_residuals(self.problem, output.z, output.operator)
        self.z = torch.where(ended, output.z, self.z)
        self.residuals = torch.where(ended, residuals, self.residuals)

    def _violation(self) -> Tensor:
        """Return ``|min(-g, lam)|`` over each row's group, (B, m)."""
        multipliers = self.problem.split(self._point.z)[1]
        slack = self.problem.split(self._point.operator)[1]
        is_inequality = self.problem.rows.floor == 0
        rows = torch.where(is_inequality, torch.minimum(slack, multipliers), slack)
        return self._groups.norms(rows)

    def _grows(self) -> Tensor:
        """Tell, (B, m), which penalties grow before the next subproblem."""
        if self._settings.growth == "always":
            return self._is_between.expand_as(self._penalties)
        has_stalled = self._violation() > self._last_violation / self._gamma
        return self._is_between & has_stalled

    def next_subproblem(self, live: Tensor) -> CompositeVI:
        """Update penalties and multipliers where a subproblem has ended."""
        begins = restarts = self._is_between
        if begins.any():
            self._update(begins)
        if isinstance(self.rule, AdaptiveRule) and self._has_momentum:
            has_decayed = self._error <= _RESTART_DECAY * self._restart_error
            restarts = begins | has_decayed
            reference = torch.where(has_decayed, self._error, self._restart_error)
            self._restart_error = reference.masked_fill(begins, math.inf)

        if (restarts & live).any():
            fresh = AmpState.at(self._x, self._vi.operator(self._x), *self._constants())
            self.amp = self.amp.merge(restarts, fresh)
        return self._vi

    def _update(self, begins: Tensor) -> None:
        self._penalties.copy_(
            torch.where(self._grows(), self._gamma * self._penalties, self._penalties)
        )
        # The start is no subproblem's solution, so the first penalty stays for two.
        is_measured = begins & (self.outer_iterations > 0)
        self._last_violation = torch.where(
            is_measured, self._violation(), self._last_violation
        )
        if self._keeps_multipliers:
            cap = self._settings.max_multiplier
            capped = self.problem.split(self._point.z)[1].clamp(-cap, cap)
            self._multipliers.copy_(torch.where(begins, capped, self._multipliers))
        self.outer_iterations = self.outer_iterations + begins
        self._steps = self._steps.masked_fill(begins, 0)

    def _constants(self) -> tuple[Tensor, Tensor]:
        """Return L_F and L_G of the subproblem, or the estimates so far."""
        if self._settings.lipschitz_f is None:
            return self.amp.lipschitz_f, self.amp.lipschitz_g
        of_penalty = self._first_lipschitz_g * largest(
            self._penalties / self._groups.first_penalties
        )
        of_costs = torch.full_like(of_penalty, self._settings.lipschitz_f)
        if self._is_split:
            return of_costs, of_penalty
        return of_costs + of_penalty, torch.zeros_like(of_penalty)
