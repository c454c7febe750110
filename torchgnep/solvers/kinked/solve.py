"""Solves a game with kinks in stages, each a run of the ordinary solver.

1. The game as it is written, until a kink gets in the way. Often none does.
2. The game with its convex kinks lifted. Which those are may change with the point, so
   a stage that leaves some out is cut short, and the next one chooses again.
3. Where that fails, the game as it is written once more, to its end.

A small game takes the first two through its linear models, before the outer loop does.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.differentiation.attach import attach
from torchgnep.lifting.choice import chosen, leaves_out, lifted, nearest
from torchgnep.lifting.conflict import least_violation, proves_conflict
from torchgnep.lifting.gradient import Holds
from torchgnep.lifting.review import review
from torchgnep.lifting.rewriting import Lifting
from torchgnep.lifting.sites import Site, excuse
from torchgnep.lifting.supports import LENGTH
from torchgnep.lifting.survey import Pooled, Survey
from torchgnep.linalg.batched import largest
from torchgnep.model.status import Status
from torchgnep.problem.problem import Problem
from torchgnep.solvers.kinked.stages import Stages
from torchgnep.solvers.kinked.watched import CAUGHT
from torchgnep.solvers.outer import Outcome
from torchgnep.solvers.start import Start

# The iterations of the lifted stages that leave kinks out, one after the other.
_LIMITS = (10, 10, 10, 10, 30, 30, 30, 70, 70, 150, 310)
# Constraints that AMP misses by this share of the point may be in conflict.
_VIOLATED = 0.1
# The most stages in a row that go through linear models.
_MODEL_STAGES = 3
# The most unknowns of a lifted linear model, and entries in a batch of them.
_MOST_UNKNOWNS, _MOST_ENTRIES = 640, 2**23


class KinkedSolve:
    """One solve. All its masks are (B, 1)."""

    def __init__(
        self,
        problem: Problem,
        sites: list[Site],
        start: Start,
        tol: float,
        stages: Stages,
    ) -> None:
        self._problem, self._sites = problem, sites
        self._tol, self._stages, self._first = tol, stages, start
        self._outcome: Outcome | None = None
        # The samples that go on, and where from.
        self._pending, self._start = torch.ones_like(start.is_warm), start
        self._nudges = self._failures = torch.zeros_like(
            start.is_warm, dtype=torch.long
        )
        # Kept with the problem: unshared constraints merge several solves into one.
        self._holds = vars(problem).setdefault("_holds", Holds(sites))

    def run(self) -> Outcome:
        """Return the outcome, which knows how to get its derivatives."""
        if found := self._stages.modelled(self._problem, self._start, self._pending):
            self._take(found[0])
            self._through_models()
        if self._pending.any():
            self._as_written()
            self._through_models()
        if self._pending.any() and not all(site.role.is_cost for site in self._sites):
            self._seek_conflict()
        given_up = torch.zeros_like(self._pending)
        for limit in _LIMITS:
            if self._pending.any() and not self._stages.is_over:
                given_up |= self._lifted(limit)
        if (pending := self._pending | given_up).any():
            self._pending = pending
            self._last()
        outcome = self._outcome
        assert outcome is not None
        if outcome.status.any():
            excuse(self._problem, self._sites)
        outcome.attach = partial(self._holds.attach, outcome.attach or attach)
        return outcome

    def _as_written(self) -> None:
        def watch(problem: Problem, z: Tensor, radius: Tensor) -> Tensor:
            return Survey(problem, self._sites, z).is_within(radius)

        found = self._stages.looped(
            self._problem, self._start, self._pending, None, watch
        )
        goes_on = (found.status == CAUGHT) | (found.status == Status.ITERATION_LIMIT)
        self._go_on_from(found.z, self._pending, found.counts[:, 1:2] == 0)
        self._take(found, ends=~goes_on)

    def _through_models(self) -> None:
        """Lift as many kinks as fit in a dense matrix, for as long as that helps."""
        problem = self._problem
        size = min(_MOST_UNKNOWNS, math.isqrt(_MOST_ENTRIES // problem.batch))
        room = size - problem.n - problem.m
        # The slopes in constraints and in balls have no linear model of this form.
        is_linear = all(
            s.role.is_cost and s.pool.support is not LENGTH for s in self._sites
        )
        if not (self._stages.may_model and is_linear and room >= problem.n):
            return
        last = None
        for stage in range(_MODEL_STAGES):
            if not (pending := self._pending).any() or self._stages.is_over:
                return
            survey = self._survey(last)
            is_lifted = chosen(
                survey, pending, torch.full_like(self._failures, stage > 0)
            )
            is_lifted = nearest(survey, is_lifted, room)
            if (lifting := lifted(survey, is_lifted, survey.prospects)) is None:
                return
            start = self._raised(survey, lifting)
            if not (
                found := self._stages.modelled(lifting.problem, start, pending, size)
            ):
                return
            outcome, is_tested = found
            slopes = self._lower(outcome, lifting, survey)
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
        found = self._stages.looped(
            lifting.problem, self._raised(survey, lifting), wanted, _LIMITS[0]
        )
        slopes = self._lower(found, lifting, survey)
        survey = Survey(problem, sites, found.z, slopes)
        proven = wanted & proves_conflict(survey, self._tol)
        outcome = self._outcome
        assert outcome is not None
        outcome.counts = outcome.counts + found.counts * wanted
        outcome.status = outcome.status.masked_fill(proven, Status.INFEASIBLE)
        self._pending = self._pending & ~proven

    def _lifted(self, limit: int) -> Tensor:
        """Take the pending samples a stage further; return those that are given up."""
        pending, survey = self._pending, self._survey()
        is_lifted = chosen(survey, pending, self._failures)
        is_doubtful = leaves_out(survey, is_lifted) | (self._failures > 1)
        is_whole = not (pending & is_doubtful).any()
        lifting = lifted(survey, is_lifted, survey.prospects)
        found = self._stages.looped(
            lifting.problem if lifting else self._problem,
            self._raised(survey, lifting) if lifting else self._start,
            pending,
            None if is_whole else limit,
        )
        slopes = self._lower(found, lifting, survey) if lifting else survey.sides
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
        assert old is not None
        found = self._stages.looped(self._problem, self._first, pending)
        is_late = found.status == Status.TIME_LIMIT
        is_stuck = is_late | (found.status == Status.ITERATION_LIMIT)
        before, after = (o.residuals.amax(-1, keepdim=True) for o in (old, found))
        keeps = is_stuck & (before < after)
        found.z = old.z.where(keeps, found.z)
        found.residuals = old.residuals.where(keeps, found.residuals)
        found.status.masked_fill_(
            keeps & ~is_late & (old.status == Status.SADDLE), Status.SADDLE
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

    def _lower(self, outcome: Outcome, lifting: Lifting, survey: Survey) -> Pooled:
        """Put ``outcome`` in the game's own variables, and return its slopes."""
        slopes = lifting.slopes(outcome.z, survey.sides)
        outcome.z, outcome.scale, outcome.attach = (
            lifting.lowered(outcome.z),
            None,
            None,
        )
        return slopes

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
        """Keep a stage's outcome, and send back the samples whose kinks call for that.

        Args:
            found: The outcome.
            lifts: Its slopes, and which of them were variables.
            is_tested: Where it has passed the second-order test; by default everywhere.
            ends: The samples that do not go on even if they are not solved.
            is_last: Whether no stage follows.
        """
        pending = self._pending
        if (old := self._outcome) is not None:
            found.counts = found.counts + old.counts
            found.scale = found.attach = old.scale = old.attach = None
            found = old.merge(pending, found)
        solved = pending & (found.status == Status.SOLVED)
        self._outcome, self._pending = found, pending & ~solved
        if ends is not None:
            self._pending &= ~ends
        if not solved.any():
            return
        survey = Survey(self._problem, self._sites, found.z)
        slopes, is_lifted = lifts or (survey.sides, survey.nowhere())
        survey.solved = {
            p: slopes[p].where(m, survey.sides[p]) for p, m in is_lifted.items()
        }
        is_tested = solved if is_tested is None else is_tested
        seen = review(survey, is_lifted, solved, is_tested, self._nudges, self._tol)
        again = seen.descends
        if not (is_last or self._stages.is_over):
            again = again | seen.is_nudged | seen.lacks_slope
        z = self._problem.join(seen.x, self._problem.split(found.z)[1])
        self._go_on_from(z, solved, torch.zeros_like(solved))
        self._start.is_warm = self._start.is_warm | seen.lacks_slope
        self._pending, self._nudges = (
            self._pending | again,
            self._nudges + seen.is_nudged,
        )
        found.status = found.status.masked_fill(again, Status.ITERATION_LIMIT)
        found.status.masked_fill_(seen.descends, Status.SADDLE)
        self._holds.note(solved & ~again, seen.is_tight, survey.solved)
