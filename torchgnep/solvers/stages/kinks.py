"""Solves a game with kinks by rounds of the other stages.

1. The game as it is written, until a kink gets in the way. Often none does.
2. The game with its convex kinks lifted. Which those are may change with the point, so
   a round that leaves some out is cut short, and the next one chooses again. These are
   geometric restarts (Walsh, 1999): each may take half as long as all before it.
3. Where that fails, the game as it is written once more, to its end.

A small game takes the first two through its linear models, before AMP does. A large
network leaves out the first, and begins each round with cheap steps: they settle which
slopes lie between their bounds, where Newton's method would cycle.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.judge.compiled import passes_model
from torchgnep.linalg.batched import largest
from torchgnep.model.status import Status
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.start import Start
from torchgnep.reductions.kinks.choice import chosen, leaves_out, lifted, nearest
from torchgnep.reductions.kinks.conflict import least_violation, proves_conflict
from torchgnep.reductions.kinks.gradient import Holds
from torchgnep.reductions.kinks.review import review
from torchgnep.reductions.kinks.rewriting import Lifting
from torchgnep.reductions.kinks.sites import Site, unhandled
from torchgnep.reductions.kinks.supports import LENGTH
from torchgnep.reductions.kinks.survey import Pooled, Survey, anywhere
from torchgnep.solvers.driver import Driver, Task
from torchgnep.solvers.outcome import Outcome
from torchgnep.solvers.stages.adaptive import Settings, adaptive_stage
from torchgnep.solvers.stages.first_order import cheap_steps
from torchgnep.solvers.stages.models import models_stage

# The iterations of the shortest round, and of all rounds together.
_SHORTEST_ROUND, _ALL_ROUNDS = 10, 700
# Constraints that AMP misses by this share of the point may be in conflict.
_VIOLATED = 0.1
# The most rounds in a row that go through linear models, and the models in each.
_MODEL_ROUNDS, _MODELS = 3, 8
# The most unknowns of a lifted linear model, and entries in a batch of them.
_MOST_UNKNOWNS, _MOST_ENTRIES = 640, 2**23


def kinks_stage(
    sites: list[Site], settings: Settings, may_model: bool, driver: Driver, task: Task
) -> Outcome:
    """Solve a game whose kinks lie at these ``sites``."""
    return _Rounds(sites, settings, may_model, driver, task).run()


class _Rounds:
    """One solve. All its masks are (B, 1)."""

    def __init__(
        self,
        sites: list[Site],
        settings: Settings,
        may_model: bool,
        driver: Driver,
        task: Task,
    ) -> None:
        self._problem, self._sites, self._task = task.problem, sites, task
        self._settings, self._may_model, self._driver = settings, may_model, driver
        self._tol = settings.tol or TOLERANCE[task.start.x.dtype]
        unsolved = Outcome.at_start(task.problem, Status.ITERATION_LIMIT)
        self._outcome = replace(unsolved, holds=Holds(sites))
        # The samples that go on, and where from.
        self._pending, self._start = task.wanted, task.start
        self._nudges = self._failures = torch.zeros_like(unsolved.status)

    def run(self) -> Outcome:
        """Return the outcome."""
        budget = self._driver.budget
        if self._may_model:
            task = Task(self._problem, self._pending, self._start)
            with budget.until_late():
                if found := models_stage(self._tol, self._driver, task):
                    self._take(found)
                    self._through_models()
        if self._pending.any() and not self._problem.has_large_network:
            self._as_written()
        with budget.until_late():
            self._through_models()
            if self._pending.any() and not all(s.role.is_cost for s in self._sites):
                self._seek_conflict()
            self._in_rounds()
        outcome, problem = self._outcome, self._problem
        if budget.is_late():
            status = outcome.status.masked_fill(self._pending, Status.TIME_LIMIT)
            outcome = replace(outcome, status=status)
        if outcome.status.any() or problem.has_learned_data:
            problem = problem.excusing(unhandled(problem, self._sites))
        return replace(outcome, problem=problem, is_all_solved=False)

    @property
    def _goes_on(self) -> bool:
        budget = self._driver.budget
        is_over = budget.is_late() or budget.iterations_left <= 0
        return not is_over and bool(self._pending.any())

    def _with_amp(self, task: Task, limit: int | None = None) -> Outcome:
        driver = replace(self._driver, compiled=False)  # Its shapes will not recur.
        found = None
        if task.problem.slope_players and task.problem.has_large_network:
            found, task = cheap_steps(driver, task)
        stages = [partial(adaptive_stage, self._settings)]
        found = driver.run(stages, task, found, limit)
        assert found is not None
        return found

    def _as_written(self) -> None:
        def watch(z: Tensor, radius: Tensor) -> Tensor:
            return Survey(self._problem, self._sites, z).is_within(radius)

        task = Task(self._problem, self._pending, self._start)
        found = adaptive_stage(self._settings, self._driver, task, watch)
        has_stayed = found.counts.inner_iterations[:, None] == 0
        self._go_on_from(found.z, self._pending, has_stayed)
        self._take(found, ends=found.status != Status.ITERATION_LIMIT)

    def _in_rounds(self) -> None:
        given_up, allotted = torch.zeros_like(self._pending), 0
        while self._goes_on and allotted < _ALL_ROUNDS:
            limit = max(allotted // (2 * _SHORTEST_ROUND), 1) * _SHORTEST_ROUND
            given_up, allotted = given_up | self._lifted(limit), allotted + limit
        self._pending = self._pending | given_up
        if self._goes_on:
            self._last()

    def _through_models(self) -> None:
        """Lift as many kinks as fit in a dense matrix, for as long as that helps."""
        problem = self._problem
        size = min(_MOST_UNKNOWNS, math.isqrt(_MOST_ENTRIES // problem.batch))
        room = size - problem.n - problem.m
        # The slopes in constraints and in balls have no linear model of this form.
        is_linear = all(
            s.role.is_cost and s.pool.support is not LENGTH for s in self._sites
        )
        if not (self._may_model and is_linear and room >= problem.n):
            return
        last = None
        for stage in range(_MODEL_ROUNDS):
            if not self._goes_on:
                return
            pending = self._pending
            survey = self._survey(last)
            is_lifted = chosen(
                survey, pending, torch.full_like(self._failures, stage > 0)
            )
            is_lifted = nearest(survey, is_lifted, room)
            if (lifting := lifted(survey, is_lifted, survey.prospects)) is None:
                return
            task = Task(lifting.problem, pending, self._raised(survey, lifting))
            guard = partial(_is_convex, pending, count(1))
            if not (found := models_stage(self._tol, self._driver, task, size, guard)):
                return
            assert found.model is not None
            is_tested = passes_model(found.model, self._tol)
            outcome, slopes = self._lowered(found, lifting, survey)
            # The next models begin there; AMP is safer where it was.
            last = outcome.z.where(outcome.status != Status.SOLVED, torch.nan)
            self._take(outcome, (slopes, is_lifted), is_tested)
            if self._pending.equal(pending):
                return

    def _seek_conflict(self) -> None:
        """End the samples whose constraints have kinks, and contradict each other."""
        problem, x = least_violation(self._problem), self._survey().x
        sites = [
            s
            for s in self._sites
            if not s.role.is_cost and s.role.name in problem.game.constraints
        ]
        if not sites:
            return
        excess = problem.rows.values(x).clamp(min=problem.rows.floor)
        survey = Survey(problem, sites, problem.join(x, excess.sign()))
        is_far = largest(excess / problem.rows.norms(x)) > _VIOLATED * survey.length
        wanted = self._pending & is_far
        is_lifted = chosen(survey, wanted, torch.ones_like(self._failures))
        if (lifting := lifted(survey, is_lifted, survey.prospects)) is None:
            return
        task = Task(lifting.problem, wanted, self._raised(survey, lifting))
        found = self._with_amp(task, _SHORTEST_ROUND)
        found, slopes = self._lowered(found, lifting, survey)
        survey = Survey(problem, sites, found.z, slopes)
        proven, old = wanted & proves_conflict(survey, self._tol), self._outcome
        status = old.status.masked_fill(proven, Status.INFEASIBLE)
        found = replace(old, status=status, counts=found.counts)
        self._outcome = old.followed_by(found, wanted)
        self._pending = self._pending & ~proven

    def _lifted(self, limit: int) -> Tensor:
        """Take the pending samples a round further; return those that are given up."""
        pending, survey = self._pending, self._survey()
        is_lifted = chosen(survey, pending, self._failures)
        is_doubtful = leaves_out(survey, is_lifted) | (self._failures > 1)
        is_whole = not (pending & is_doubtful).any()
        lifting = lifted(survey, is_lifted, survey.prospects)
        task = Task(self._problem, pending, self._start)
        if lifting:
            task = Task(lifting.problem, pending, self._raised(survey, lifting))
        found, slopes = self._with_amp(task, None if is_whole else limit), survey.sides
        if lifting:
            found, slopes = self._lowered(found, lifting, survey)
        status, failed = found.status, pending & (found.status != Status.SOLVED)
        may_recover = (status == Status.ITERATION_LIMIT) | (status == Status.SADDLE)
        has_diverged = (status == Status.DIVERGED) & is_whole
        given_up = failed & ~has_diverged & (~may_recover | is_whole)
        self._failures = self._failures + failed
        self._go_on_from(found.z, pending, torch.zeros_like(pending))
        is_tested = torch.full_like(pending, lifting is None)
        self._take(found, (slopes, is_lifted), is_tested, given_up | has_diverged)
        return given_up

    def _last(self) -> None:
        """Let the game as it is written decide, so that lifting loses no solution."""
        old, pending = self._outcome, self._pending
        found = self._with_amp(replace(self._task, pending=pending))
        is_late = found.status == Status.TIME_LIMIT
        is_stuck = is_late | (found.status == Status.ITERATION_LIMIT)
        before, after = (o.residuals.amax(-1, keepdim=True) for o in (old, found))
        keeps = is_stuck & (before < after)
        was_saddle = keeps & ~is_late & (old.status == Status.SADDLE)
        found = replace(
            found,
            z=old.z.where(keeps, found.z),
            residuals=old.residuals.where(keeps, found.residuals),
            status=found.status.masked_fill(was_saddle, Status.SADDLE),
        )
        self._take(found, ends=pending, is_last=True)

    def _survey(self, ahead: Tensor | None = None) -> Survey:
        """Survey the start, or the point ``ahead`` of it where that is finite."""
        z = self._problem.join(self._start.x, self._start.multipliers)
        if ahead is not None:
            z = ahead.where(ahead.isfinite().all(-1, keepdim=True), z)
        x, multipliers = self._problem.split(z.nan_to_num(0, 0, 0))
        z = self._problem.join(self._problem.region.project(x), multipliers)
        return Survey(self._problem, self._sites, z)

    def _raised(self, survey: Survey, lifting: Lifting) -> Start:
        x, multipliers = lifting.problem.split(
            lifting.raised(survey.z, survey.guesses())
        )
        return replace(self._start, x=x, multipliers=multipliers)

    def _lowered(
        self, found: Outcome, lifting: Lifting, survey: Survey
    ) -> tuple[Outcome, Pooled]:
        """Return ``found`` in the game's own variables, and its slopes."""
        z, slopes = lifting.lowered(found.z), lifting.slopes(found.z, survey.sides)
        numbers = found.residuals, found.status, found.counts, found.step_sizes
        return Outcome(self._problem, z, *numbers), slopes

    def _go_on_from(self, z: Tensor, wanted: Tensor, stays_warm: Tensor) -> None:
        old, (x, multipliers) = self._start, self._problem.split(z)
        is_warm = old.is_warm & (stays_warm | ~wanted)
        self._start = Start(
            x.where(wanted, old.x),
            multipliers.where(wanted, old.multipliers),
            old.step_sizes.where(is_warm, 1),
            is_warm,
        )

    def _take(
        self,
        found: Outcome,
        lifts: tuple[Pooled, Pooled] | None = None,
        is_tested: Tensor | None = None,
        ends: Tensor | None = None,
        is_last: bool = False,
    ) -> None:
        """Keep a round's outcome, and send back the samples whose kinks call for that.

        Args:
            found: The outcome.
            lifts: Its slopes, and which of them were variables.
            is_tested: Where it has passed the second-order test; by default everywhere.
            ends: The samples that do not go on even if they are not solved.
            is_last: Whether no round follows.
        """
        found = self._outcome.followed_by(found, self._pending)
        solved = self._pending & (found.status == Status.SOLVED)
        pending = self._pending & ~(solved if ends is None else solved | ends)
        if not solved.any():
            self._outcome, self._pending = found, pending
            return
        survey = Survey(self._problem, self._sites, found.z)
        slopes, is_lifted = lifts or (survey.sides, survey.nowhere())
        survey.solved = {
            p: slopes[p].where(m, survey.sides[p]) for p, m in is_lifted.items()
        }
        is_tested = solved if is_tested is None else is_tested
        seen = review(
            survey,
            is_lifted,
            solved,
            found.residuals,
            is_tested,
            self._nudges,
            self._tol,
        )
        again = seen.descends
        if self._goes_on and not is_last:
            again = again | seen.is_nudged | seen.lacks_slope
        z = self._problem.join(seen.x, self._problem.split(found.z)[1])
        self._go_on_from(z, solved, torch.zeros_like(solved))
        self._start = replace(
            self._start, is_warm=self._start.is_warm | seen.lacks_slope
        )
        self._pending, self._nudges = pending | again, self._nudges + seen.is_nudged
        status = found.status.masked_fill(again, Status.ITERATION_LIMIT)
        is_saddle = seen.descends
        if lifts and is_saddle.any():  # A concave kink's slope may have held the point.
            concave = {p: is_lifted[p] & (w < 0) for p, w in survey.weights.items()}
            was_held = is_saddle & anywhere(concave)
            self._failures, is_saddle = self._failures + was_held, is_saddle & ~was_held
        assert found.holds is not None
        self._outcome = replace(
            found,
            status=status.masked_fill_(is_saddle, Status.SADDLE),
            holds=found.holds.updated(solved & ~again, seen.is_tight, survey.solved),
        )


def _is_convex(
    wanted: Tensor,
    steps: Iterator[int],
    last: LinearModel,
    model: LinearModel,
    _: Tensor,
) -> tuple[Tensor, Tensor]:
    """Let a lifted game go on while it is monotone at fixed slopes.

    Its residual need not fall in each step, since a model lacks the kinks behind kinks.
    """
    problem = model.conditions.problem
    n = problem.layout.slices[problem.slope_players[0]].start
    H = torch.cat([each.inequalities.M[:, :n, :n] for each in (last, model)])
    H = H + H.mT
    margin = TOLERANCE[problem.template.dtype] * H.abs().amax((1, 2))[:, None]
    H.diagonal(0, 1, 2).add_(margin + torch.finfo(H.dtype).tiny)
    fails = torch.linalg.cholesky_ex(H).info.reshape(2, -1, 1).any(0)
    return torch.ones_like(wanted), wanted & ~fails & (next(steps) < _MODELS)
