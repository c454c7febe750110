"""The general stage: rounds of AMP, Newton attempts, and the judge's verdicts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearizer
from torchgnep.judge.infeasibility import proves_infeasible, proves_unbounded
from torchgnep.judge.verdict import Verdict, judge
from torchgnep.model.status import RUNNING, Status
from torchgnep.problem.measurement import measure
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.start import Start
from torchgnep.solvers.amp.estimate import Estimate
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.penalties import Penalties
from torchgnep.solvers.amp.steps import AdaptiveRule, AmpState
from torchgnep.solvers.amp.subproblem import Candidate
from torchgnep.solvers.amp.walls import down_the_walls
from torchgnep.solvers.amp.watchdog import Watchdog
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.driver import Driver, Task
from torchgnep.solvers.newton.polish import Polish, Polished
from torchgnep.solvers.outcome import Outcome
from torchgnep.solvers.outer import Schedule, run_rounds

_ROUND_LENGTH = 10
# An unsolved point of Newton's is worth AMP's momentum if it has this share of the
# error.
_WORTHWHILE = 0.01
# The scale is measured again once AMP finds it off by this factor.
_MAX_DRIFT = 1e3
# A game with more entries than this looks for walls only once an attempt has failed.
_CHEAP = 2**12
# Later than this, it is the rows that hold a player on a wall.
_EARLY = 100
# A sample ends at its next saddle after it has left this many.
_MAX_ESCAPES = 40
# The solution is taken to be within this many residuals of AMP's point. A kink further
# away than this share of the point is not in the way yet, unless the constraints are.
_ERROR, _FAR = 10.0, 0.1

# Tells, (B, 1), where z, (B, n + m), has a kink within a relative distance, (B, 1).
Watch = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Settings:
    """What sets one adaptive solve apart from another.

    Attributes:
        keeps_multipliers: True for the augmented Lagrangian, false for the penalty.
    """

    tol: float | None
    polish: bool
    keeps_multipliers: bool


def adaptive_stage(
    settings: Settings, driver: Driver, task: Task, watch: Watch | None = None
) -> Outcome:
    """Solve any game. A sample that ``watch`` catches is left to the next stage."""
    if task.pending is not None and not task.pending.all():
        # Without callbacks, the few samples that the kernel has left can go alone.
        index = task.pending[:, 0].nonzero()[:, 0]
        if fewer := task.problem.select(index):
            alone = Task(fewer, None, task.start.select(index))
            found = adaptive_stage(settings, driver, alone, watch)
            whole = Outcome.at_start(task.problem, Status.ITERATION_LIMIT)
            return whole.put(index, task.pending[index], found)
    linearizer = driver.linearizer(task.problem)
    schedule = AdaptiveSchedule(linearizer, task.start, settings, driver.budget, watch)
    outcome = run_rounds(driver, schedule, task.wanted, linearizer.accelerate)
    return replace(outcome, linearizer=linearizer)


class AdaptiveSchedule(Schedule):
    """Needs no constants from the user: all is measured on the way.

    Newton's method is tried after one round of AMP, and then at doubling intervals.
    """

    rule = AdaptiveRule(reuses=True)
    round_length = _ROUND_LENGTH

    def __init__(
        self,
        linearizer: Linearizer,
        start: Start,
        settings: Settings,
        budget: Budget,
        watch: Watch | None,
    ) -> None:
        self.problem = problem = linearizer.conditions.problem
        self._settings, self._budget, self._watch = settings, budget, watch
        self._tol = settings.tol or TOLERANCE[start.x.dtype]
        start = replace(start, multipliers=problem.rows.clamp(start.multipliers))
        x, gradient = problem.defined_start(start.x)
        values, pull = problem.rows.linearize(x)
        has_forces = bool(start.multipliers.any())
        slope = gradient + pull(start.multipliers, True) if has_forces else gradient
        point = Candidate(
            problem.join(x, start.multipliers), problem.join(slope, -values)
        )
        self._estimate = Estimate.at(
            problem, point, measure(problem, point.z, point.operator)
        )
        self._penalties = Penalties(x, gradient, start, settings.keeps_multipliers)
        self._polish = Polish(linearizer, budget, self._tol, start.is_warm)
        self._watchdog = Watchdog.at(point.z, x)
        self._is_warm, self._earlier = start.is_warm, point.z
        self._escapes = torch.zeros_like(self.newton_steps)
        self._interval = self._next_attempt = self._escapes + _ROUND_LENGTH
        # The judge is asked about AMP's own point once its residual is this low.
        self._promising = torch.full_like(self._estimate.worst, self._tol)

    @property
    def amp(self) -> AmpState:
        """The inner loop's state."""
        return self._penalties.amp

    @amp.setter
    def amp(self, state: AmpState) -> None:
        self._penalties.amp = state

    @property
    def penalty(self) -> Tensor:  # type: ignore[override]
        """(B, 1)."""
        return self._penalties.penalty

    @property
    def outer_iterations(self) -> Tensor:  # type: ignore[override]
        """(B, 1)."""
        return self._penalties.outer_iterations

    @property
    def newton_steps(self) -> Tensor:  # type: ignore[override]
        """(B, 1)."""
        return self._polish.steps

    def open(self, limit: int) -> int:
        """Take the opening's steps, if the polish can follow and has time to retry."""
        steps = 0
        if self._settings.polish:
            with self._budget.until_late():
                steps = self._polish.open(self._estimate, limit)
        if steps:
            self._penalties.outer_iterations = self.outer_iterations + 1
        return steps

    def review(self, live: Tensor, iterations: int, ending: Status | None) -> Tensor:
        """Find AMP's best point, and look into it for as long as there is time."""
        if self._penalties.has_begun:
            point = self._penalties.better_point()
            self._estimate = Estimate.at(self.problem, point, self._estimate.scale)
        self.z, self.residuals = self._estimate.point.z, self._estimate.residuals
        self.scale, latest = self._estimate.scale, (self.z, self.residuals)
        with self._budget.until_late():
            return self._examine(live, iterations, ending)
        self.z, self.residuals = latest
        return torch.full_like(self._escapes, Status.TIME_LIMIT)

    def _examine(self, live: Tensor, iterations: int, ending: Status | None) -> Tensor:
        """Polish AMP's point if that is due, ask the judge, and look for failure."""
        problem, penalties = self.problem, self._penalties
        # Most games end in the first attempt, which a rough scale serves as well. Not
        # so a cone, whose path needs a step that suits the size of the point.
        needs_scale = problem.region.cones or not self._settings.polish
        if penalties.has_begun and (iterations > _ROUND_LENGTH or needs_scale):
            self._refresh(live)
        is_due = live & (self._next_attempt <= iterations)
        self._next_attempt = torch.where(
            is_due, iterations + self._interval, self._next_attempt
        )
        self._interval = torch.where(is_due, 2 * self._interval, self._interval)

        if 0 < iterations <= _EARLY and not problem.is_affine and is_due.any():
            self._leave_walls(is_due, iterations)

        claimed = is_promising = live & (self._estimate.worst <= self._promising)
        self.z, self.residuals = self._estimate.point.z, self._estimate.residuals
        if is_promising.any():
            self.z = torch.where(is_promising, self._estimate.settled(problem), self.z)
        near = is_promising | (
            is_due & (self._escapes == 0) if iterations else live & self._is_warm
        )
        polished = None
        caught = self._caught(
            near | is_due if self._settings.polish else live & bool(iterations)
        )
        if self._settings.polish and (near | is_due).any():
            share = penalties.share(problem.split(self._estimate.scale.metric)[0])
            polished = self._polish.improve(
                self._estimate, share, near, is_due & ~caught, self.report
            )
            claimed = claimed | polished.is_close
            self.z = torch.where(polished.is_close, polished.z, self.z)

        status = torch.full_like(self._escapes, RUNNING)
        escaped = torch.zeros_like(live)
        if claimed.any():
            verdict = self._judge(claimed)
            status = self._status(verdict, iterations, ending)
            escaped = verdict.can_descend
            self._promising = torch.where(
                claimed & ~escaped,
                self._promising.fmin(self._estimate.worst / 2),
                self._promising,
            )
        if (running := live & (status == RUNNING)).any():
            if polished is not None:
                self._adopt(polished, running & ~escaped, iterations)
            status = status.where(
                ~running, self._failure(running, is_due, iterations, ending)
            )
        self.scale = self._estimate.scale
        return status.masked_fill(caught & (status == RUNNING), Status.ITERATION_LIMIT)

    def _caught(self, wanted: Tensor) -> Tensor:
        """Tell where a kink may lie before the solution: a path would jam there."""
        if self._watch is None or not wanted.any():
            return torch.zeros_like(wanted)
        at = self._estimate
        most = at.residuals[:, :1].clamp(min=_FAR)
        return wanted & self._watch(at.point.z, (_ERROR * at.worst).minimum(most))

    def _refresh(self, live: Tensor) -> None:
        """Measure the scale again where the point has moved, or AMP finds it wrong."""
        estimate, amp = self._estimate, self.amp
        drift = (amp.lipschitz_f + amp.lipschitz_g).log().abs() > math.log(_MAX_DRIFT)
        stale = estimate.scale.is_stale(estimate.point.z, self.problem.n) | (
            drift & (not self.problem.is_affine)
        )
        self._estimate = estimate.refreshed(self.problem, live & stale)

    def _leave_walls(self, wanted: Tensor, iterations: int) -> None:
        problem, point = self.problem, self._estimate.point
        wanted = wanted & (self._estimate.worst > self._tol)
        if point.z.numel() > _CHEAP and iterations <= _ROUND_LENGTH:
            return
        z = down_the_walls(problem, point.z, problem.split(point.operator)[0], wanted)
        if z is not None:
            self._jump(z, (z != point.z).any(-1, keepdim=True), iterations, True)

    def _judge(self, wanted: Tensor) -> Verdict:
        """Judge ``z``; if that fails, also ``z`` with its smallest entries at zero.

        Iterates only tend to an exact zero, whose terms all vanish with them.
        """
        problem, tol, scale = self.problem, self._tol, self._estimate.scale
        verdict = judge(problem, self.z, tol, wanted)
        if (refused := wanted & ~(verdict.solved | verdict.can_descend)).any():
            is_tiny = (
                self.z.abs() <= tol * scale.size(self.z[:, : problem.n]) * scale.unit
            )
            if (
                refused := refused & (is_tiny & (self.z != 0)).any(-1, keepdim=True)
            ).any():
                x, multipliers = problem.split(self.z.masked_fill(is_tiny, 0))
                rounded = problem.join(problem.region.project(x), multipliers)
                second = judge(problem, rounded, tol, refused)
                is_better = second.solved | second.can_descend
                verdict = verdict.merge(is_better, second)
                self.z = torch.where(is_better, rounded, self.z)
        self.residuals = torch.where(wanted, verdict.residuals, self.residuals)
        return verdict

    def _status(
        self, verdict: Verdict, iterations: int, ending: Status | None
    ) -> Tensor:
        """Return what ``verdict`` makes of each sample, and leave the saddles."""
        status = torch.full_like(self._escapes, RUNNING).masked_fill_(
            verdict.solved, Status.SOLVED
        )
        status.masked_fill_(verdict.runs_off, Status.DIVERGED)
        if not verdict.can_descend.any():
            return status
        leaves = verdict.can_descend & (self._escapes < _MAX_ESCAPES) & (ending is None)
        self._watchdog.remember(self.z, self.residuals, leaves)
        self._jump(
            self.problem.join(verdict.better, self.problem.split(self.z)[1]),
            leaves,
            iterations,
            True,
        )
        self._escapes = self._escapes + leaves
        self._promising = self._promising.masked_fill(leaves, self._tol)
        stuck = (
            Status.SADDLE
            if self.problem.has_costs
            else ending or Status.ITERATION_LIMIT
        )
        return status.masked_fill_(verdict.can_descend & ~leaves, stuck)

    def _adopt(self, polished: Polished, wanted: Tensor, iterations: int) -> None:
        """Let AMP go on from Newton's point where that is far better than its own."""
        if (wanted := wanted & polished.is_new).any():
            self._jump(polished.z, wanted, iterations, False)

    def _jump(
        self, z: Tensor, wanted: Tensor, iterations: int, is_forced: bool
    ) -> None:
        problem, old = self.problem, self._estimate
        new = Estimate.at(problem, Candidate(z, problem.operator(z)), old.scale)
        # Each residual is relative to its own point, which must not flatter a far one.
        before, after = (
            e.worst * old.scale.size(e.point.z[:, : problem.n]) for e in (old, new)
        )
        moved = wanted & ((after < _WORTHWHILE * before) | is_forced)
        self._estimate = old.merge(moved, new).refreshed(problem, moved)
        self._penalties.jumped = self._penalties.jumped | moved
        # That is progress, so Newton's method is soon tried again.
        self._watchdog.restart(moved, iterations)
        self._interval = self._interval.masked_fill(moved, _ROUND_LENGTH)
        self._next_attempt = self._next_attempt.masked_fill(
            moved, iterations + _ROUND_LENGTH
        )

    def _failure(
        self, running: Tensor, is_due: Tensor, iterations: int, ending: Status | None
    ) -> Tensor:
        """Return how each of the ``running`` samples has failed, or ``RUNNING``."""
        problem, estimate, tol = self.problem, self._estimate, self._tol
        z, (x, multipliers) = estimate.point.z, problem.split(estimate.point.z)
        self._watchdog.remember(z, estimate.residuals, running & (self._escapes == 0))
        status = self._watchdog.check(x, estimate, iterations)
        if ending is not None:
            status.masked_fill_(status == RUNNING, ending)
        infeasible = self._polish.infeasible
        if problem.m and (running & ~infeasible & (is_due | (status != RUNNING))).any():
            growth = multipliers - self._penalties.multipliers
            infeasible = infeasible | proves_infeasible(problem, x, growth, tol)
        if (running & is_due).any():
            status.masked_fill_(self._has_no_solution(), Status.DIVERGED)
        status.masked_fill_(infeasible, Status.INFEASIBLE)
        if (failed := running & (status != RUNNING)).any():
            # The best point of any review is returned, and the judge has the last word.
            is_stopped = (status == ending) | infeasible if ending else infeasible
            best = self._watchdog.best(
                z, estimate.worst, is_stopped & (self._escapes == 0)
            )
            self.z = torch.where(failed, best, self.z)
            verdict = judge(problem, self.z, tol, failed)
            self.residuals = torch.where(failed, verdict.residuals, self.residuals)
            is_saddle = (
                verdict.can_descend
                & (status == Status.ITERATION_LIMIT)
                & problem.has_costs
            )
            status.masked_fill_(is_saddle, Status.SADDLE).masked_fill_(
                verdict.solved, Status.SOLVED
            )
        return status

    def _has_no_solution(self) -> Tensor:
        """Tell where AMP's drift or Newton's endless step is a proof of that."""
        problem, at = self.problem, self._estimate
        z, proven = at.point.z, torch.zeros_like(self._is_warm)
        ways, self._earlier = [z - self._earlier, self._polish.ray], z
        for way in ways if problem.is_affine or problem.trace.is_quadratic else ():
            if way is not None and way.any():
                proven |= proves_unbounded(problem, z, way, at.scale.reach)
        return proven & (at.residuals[:, :1] <= self._tol)

    def next_subproblem(self, live: Tensor) -> CompositeVI:
        """Update multipliers and penalties, and restart AMP where they have changed."""
        estimate = self._estimate
        return self._penalties.next_subproblem(
            self.problem, estimate.point.z, estimate.scale, live
        )
