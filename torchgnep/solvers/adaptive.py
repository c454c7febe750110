"""The default schedule: penalties, restarts and polish attempts for each sample."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchgnep.judge.infeasibility import proves_infeasible
from torchgnep.linalg.batched import largest, length
from torchgnep.model.status import Status
from torchgnep.optimality.mirror_prox import CompositeVI
from torchgnep.optimality.plan import LinearPlan
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.solvers.amp.opening import guess, opening_length
from torchgnep.solvers.amp.steps import AdaptiveRule, AmpState
from torchgnep.solvers.amp.subproblem import Candidate, Subproblem
from torchgnep.solvers.amp.watchdog import Watchdog
from torchgnep.solvers.estimate import Estimate
from torchgnep.solvers.outer import RUNNING, Schedule
from torchgnep.solvers.polish.attempts import Attempts
from torchgnep.solvers.start import Start, defined_start

_ROUND_LENGTH = 10
_FIRST_PENALTY = 3.0
# AMP restarts when its residual has fallen to this share of that at the last restart.
_RESTART_DECAY = 0.3


@dataclass(frozen=True)
class Settings:
    """What sets one adaptive solve apart from another.

    Attributes:
        keeps_multipliers: True for the augmented Lagrangian, false for the penalty.
    """

    tol: float
    polish: bool
    keeps_multipliers: bool
    plan: LinearPlan


class AdaptiveSchedule(Schedule):
    """Needs no constants from the user: all is measured on the way.

    Penalties are relative to the scale: 1 makes a row as stiff as the costs.
    """

    scale: Scale
    rule = AdaptiveRule()
    round_length = _ROUND_LENGTH

    def __init__(self, problem: Problem, start: Start, settings: Settings) -> None:
        self.problem = problem
        self._settings = settings
        x, gradient = defined_start(problem, start.x)
        values, pull = problem.rows.linearize(x)
        has_forces = bool(start.multipliers.any())
        slope = gradient + pull(start.multipliers, True) if has_forces else gradient
        point = Candidate(
            problem.join(x, start.multipliers), problem.join(slope, -values)
        )
        self.scale = measure(problem, point.z, point.operator)
        self._estimate = Estimate.at(problem, point, self.scale)
        self._watchdog = Watchdog.at(x)
        self._best_z, self._best_residuals = point.z, self._estimate.residuals
        self._attempts = Attempts(start.is_warm, settings.plan, settings.tol)
        self._guess: Tensor | None = None
        self._next_check, self._uncounted = _ROUND_LENGTH, 0

        penalty, lipschitz_f, lipschitz_g = start.step_sizes.chunk(3, dim=-1)
        self.penalty = torch.where(
            start.is_warm, penalty.clamp(max=1e3), _FIRST_PENALTY
        )
        self.amp = AmpState.at(x, gradient, lipschitz_f, lipschitz_g)
        self._multipliers = start.multipliers * settings.keeps_multipliers
        self._subproblem: Subproblem | None = None
        self.outer_iterations = self.newton_steps = self._attempts.steps

        # Set where the point was not made by AMP.
        self._jumped = torch.ones_like(start.is_warm)
        self._inner_error = torch.zeros_like(penalty)
        self._restart_error = self._last_violation = torch.full_like(penalty, torch.inf)
        self._rounds = torch.zeros_like(self.outer_iterations)

    def open(self, limit: int) -> int:
        """Take the opening's steps, if the polish can follow and has time to retry."""
        problem, steps = self.problem, opening_length(self.problem)
        if not (self._settings.polish and 0 < 2 * steps <= limit):
            return 0
        self._guess = guess(problem, self._estimate.point, self.scale.metric, steps)
        self.outer_iterations = self.outer_iterations + 1
        self._uncounted = steps - _ROUND_LENGTH  # They take the time of one round.
        return steps

    def review(self, live: Tensor, iterations: int, is_last: bool) -> Tensor:
        """Judge AMP's better point, polish it if that is due, and look for failure."""
        problem, tol = self.problem, self._settings.tol
        iterations -= self._uncounted
        if self._subproblem is not None:
            self._estimate = Estimate.at(problem, self._better_point(), self.scale)
            # Most games end in the first polish, which a rough scale serves as well.
            for_steps = iterations > _ROUND_LENGTH or not self._settings.polish
            self._estimate = self._estimate.refreshed(problem, live, tol, for_steps)
            self.scale = self._estimate.scale  # Frees the old one before the polish.
        is_due = iterations >= self._next_check
        if is_due:
            self._next_check = 2 * iterations
        if self._settings.polish:
            self._polish(live, iterations, is_due)
        if problem.region.has_entropy and (solved := self._estimate.worst <= tol).any():
            self._estimate = self._estimate.settled(problem, solved)

        estimate = self._estimate
        self.z, self.operator = estimate.point.z, estimate.point.operator
        self.residuals, self.scale = estimate.residuals, estimate.scale
        solved = estimate.worst <= tol
        status = torch.full_like(solved, Status.SOLVED, dtype=torch.long)
        if not (unsolved := live & ~solved).any():
            return status
        if not (iterations or is_last):  # So far, only the data can have failed.
            status.masked_fill_(unsolved, Status.NON_FINITE)
            status.masked_fill_(unsolved & (estimate.worst < torch.inf), RUNNING)
            return status.masked_fill_(self._attempts.infeasible, Status.INFEASIBLE)
        x, multipliers = problem.split(self.z)
        status = self._watchdog.check(x, self.residuals, self.scale, iterations)
        infeasible = self._attempts.infeasible
        is_ending = is_last or (unsolved & (status != RUNNING)).any()
        if problem.m and (is_due or is_ending) and (unsolved & ~infeasible).any():
            growth = multipliers - self._multipliers
            infeasible = infeasible | proves_infeasible(
                problem, self.scale, x, growth, tol
            )
        status = status.masked_fill(infeasible, Status.INFEASIBLE)
        self._fall_back_on_best(~solved & ((status != RUNNING) | is_last))
        return status.masked_fill(solved, Status.SOLVED)

    def _fall_back_on_best(self, failed: Tensor) -> None:
        """Give failed samples the best point of any review, not the last."""
        best_z, best = self._best_z, self._best_residuals
        is_worse = ~(
            self.residuals.amax(-1, keepdim=True) <= best.amax(-1, keepdim=True)
        )
        is_worse &= best.isfinite().all(-1, keepdim=True)
        self._best_z = torch.where(is_worse, best_z, self.z)
        self._best_residuals = torch.where(is_worse, best, self.residuals)
        if (failed := failed & is_worse).any():
            self.z = torch.where(failed, best_z, self.z)
            self.residuals = torch.where(failed, best, self.residuals)

    def _polish(self, live: Tensor, iterations: int, is_due: bool) -> None:
        self._estimate, moved = self._attempts.improve(
            self.problem,
            self._estimate,
            live,
            iterations,
            is_due,
            self.report,
            self._origin,
        )
        self._jumped, self.newton_steps = self._jumped | moved, self._attempts.steps

    def _origin(self) -> Tensor:
        """Return the u, and so the active set, with which Newton's method begins."""
        if self._guess is not None:
            u, self._guess = self._guess, None
            return u
        point, step = self._estimate.point, self._estimate.scale.metric
        if self._subproblem is not None:
            # A step longer than AMP's would pin every variable of a stiff game.
            share = largest(self._vi.metric / self.problem.split(step)[0])
            step = step * (share / self.amp.lipschitz_f).clamp(max=1.0)
        return torch.addcmul(point.z, step, point.operator, value=-1)

    def _better_point(self) -> Candidate:
        """Return the average or the last iterate, whichever has less error."""
        subproblem, amp = self._subproblem, self.amp
        assert subproblem is not None
        average = subproblem.candidate(amp.average)
        last = subproblem.candidate(amp.base, amp.value)
        average_error, last_error = self._error(average), self._error(last)
        prefers_last = ~(average_error <= last_error) & ~last_error.isnan()
        self._inner_error = torch.where(prefers_last, last_error, average_error)
        self._rounds = self._rounds + 1
        return average.merge(prefers_last, last)

    def _error(self, point: Candidate) -> Tensor:
        """Return the subproblem's natural residual, in the metric."""
        split = self.problem.split
        x, slope, step = (
            split(v)[0] for v in (point.z, point.operator, self.scale.metric)
        )
        moved = self.problem.region.project(
            torch.addcmul(x, step, slope, value=-1), step
        )
        return length((moved - x).mul_(step.rsqrt()))

    def next_subproblem(self, live: Tensor) -> CompositeVI:
        """Update where the subproblem is solved well enough, and restart AMP there."""
        problem = self.problem
        x, multipliers = problem.split(self.z)
        step, dual_step = problem.split(self.scale.metric)
        violation = (
            length((multipliers - self._multipliers) * dual_step.rsqrt()) / self.penalty
        )
        # Solving further would be wasted: the multipliers' error is now the larger.
        updated = (self._inner_error <= violation) & (violation > 0) & ~self._jumped
        self._adapt_penalty(updated, violation)
        updated, self._jumped = updated | self._jumped, torch.zeros_like(updated)
        if self._settings.keeps_multipliers:
            self._multipliers = torch.where(updated, multipliers, self._multipliers)
        self.outer_iterations = self.outer_iterations + updated
        self._rounds = self._rounds.masked_fill(updated, 0)

        changed = updated
        if self._subproblem is not None:
            changed = updated | (step != self._vi.metric).any(-1, keepdim=True)
        restarted = changed | self._has_decayed(changed)
        subproblem = self._set_subproblem(step, self.penalty * dual_step)
        if (restarted & live).any():
            amp = self.amp
            fresh = AmpState.at(
                x, subproblem.operator(x), amp.lipschitz_f, amp.lipschitz_g
            )
            self.amp = amp.merge(restarted, fresh)
        return self._vi

    def _set_subproblem(self, step: Tensor, penalties: Tensor) -> Subproblem:
        """Refill the same tensors in every round: a compiled step holds them."""
        if self._subproblem is None:
            is_split = self.problem.rows.has_potential
            self._subproblem = Subproblem(
                self.problem, self._multipliers.clone(), penalties, is_split
            )
            self._vi = self._subproblem.vi(step.clone())
        else:
            self._subproblem.multipliers.copy_(self._multipliers)
            self._subproblem.penalties.copy_(penalties)
            self._vi.metric.copy_(step)
        return self._subproblem

    def _has_decayed(self, changed: Tensor) -> Tensor:
        """Tell where to restart, for linear convergence under an error bound."""
        error, reference = self._inner_error, self._restart_error
        is_first = reference.isinf()
        has_decayed = ~is_first & (error <= _RESTART_DECAY * reference)
        reference = torch.where(has_decayed | is_first, error, reference)
        self._restart_error = reference.masked_fill(changed, torch.inf)
        return has_decayed

    def _adapt_penalty(self, updated: Tensor, violation: Tensor) -> None:
        """Balance the loops: a larger penalty speeds the outer, slows the inner."""
        if not updated.any():
            return
        progress = violation / self._last_violation
        if self._settings.keeps_multipliers:
            is_quick = self._rounds <= 3
            factor = torch.ones_like(progress)
            factor.masked_fill_((progress < 0.2) & ~is_quick, 0.5)
            factor.masked_fill_(((progress > 0.5) & is_quick) | (progress > 0.9), 2)
        else:
            factor = torch.full_like(progress, 4)
        most = 0.1 / torch.finfo(progress.dtype).eps ** 0.75
        self.penalty = torch.where(updated, factor * self.penalty, self.penalty).clamp(
            1e-3, most
        )
        self._last_violation = torch.where(updated, violation, self._last_violation)

    def select(self, index: Tensor) -> Self:
        """Return the schedule of the samples in ``index``."""
        chosen = super().select(index)
        if self._subproblem is not None:
            chosen._subproblem = None
            chosen._set_subproblem(
                self._vi.metric[index], self._subproblem.penalties[index]
            )
        return chosen
