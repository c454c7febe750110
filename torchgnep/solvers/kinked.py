"""Solves a game with kinks in stages, each a run of the ordinary loop.

1. The game as it is written, until a kink gets in the way. Often none does.
2. The game with its convex kinks lifted. Which those are may change with the point, so
   a stage that leaves some out is cut short, and the next one chooses again.
3. Where that fails, the game as it is written once more, to its end.

After each stage, the points that lie on kinks get the second-order test.
"""

import copy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.differentiation.attach import attach
from torchgnep.differentiation.base import Differentiation, Report
from torchgnep.lifting.choice import Contact, chosen, lifted
from torchgnep.lifting.rounding import better_point
from torchgnep.lifting.sites import Site, excuse
from torchgnep.lifting.survey import Pooled, Survey, anywhere
from torchgnep.model.status import Status
from torchgnep.monitors.base import Progress
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.linearization import Linearizer, check_affordable
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.solvers.adaptive import Settings
from torchgnep.solvers.compilation import unchanged
from torchgnep.solvers.outer import Loop, Outcome
from torchgnep.solvers.start import Start
from torchgnep.solvers.watched import CAUGHT, Watch, WatchedSchedule

# The iterations of the lifted stages that leave kinks out, one after the other.
_STAGES = (10, 10, 10, 10, 30, 30, 30, 70, 70, 150, 310)
# A point on a concave kink is left once to either side before it is believed.
_SIDES = (1, -1)


class KinkedSolve:
    """One solve. All its masks are (B, 1).

    Attributes:
        outcome: In the variables of the game as it is written.
    """

    def __init__(
        self,
        linearizer: Linearizer,
        sites: list[Site],
        start: Start,
        settings: Settings,
        loop: Loop,
    ) -> None:
        self._linearizer, self._problem = linearizer, linearizer.conditions.problem
        self._start, self._settings, self._loop = start, settings, loop
        self._sites, self._iterations = sites, 0
        self._slopes: Pooled = {}
        self._is_tight: Pooled = {}
        # The samples that go on, and the points from which they do.
        self._pending = torch.ones_like(start.is_warm)
        self._nudges = torch.zeros_like(start.is_warm, dtype=torch.long)
        self._failures = torch.zeros_like(self._nudges)

    def run(self) -> Outcome:
        """Return the outcome, which knows how to get its derivatives."""
        self.outcome = self._stage(
            self._linearizer, self._start, None, self._is_blocked
        )
        self._z, self._is_warm = self.outcome.z, self._start.is_warm
        self._pending = self.outcome.status == CAUGHT
        self._is_warm = self._is_warm & (self.outcome.counts[:, 1:2] == 0)
        self._review(self.outcome.status == Status.SOLVED, None)
        given_up = torch.zeros_like(self._pending)
        for limit in _STAGES:
            if self._pending.any() and not self._loop.budget.is_late():
                given_up |= self._lifted_stage(limit)
        self._pending = self._pending | given_up
        if self._pending.any():
            self._last_stage()
        if self.outcome.status.any():
            excuse(self._problem, self._sites)
        self.outcome.attach = self._attach
        return self.outcome

    def _is_blocked(self, problem: Problem, z: Tensor, radius: Tensor) -> Tensor:
        return Survey(problem, self._sites, z).is_within(radius)

    def _stage(
        self,
        linearizer: Linearizer,
        start: Start,
        limit: int | None,
        watch: Watch | None,
    ) -> Outcome:
        """Run the loop on the pending samples, with what is left of the budget."""
        whole, work = self._loop.budget, linearizer.conditions.problem.work
        budget, before = copy.copy(whole), copy.copy(work)
        left = whole.max_iterations - self._iterations
        budget.max_iterations = left if limit is None else min(left, limit)
        # The shapes of a later stage are its own, and not worth compiling for.
        accelerate = self._loop.accelerate if watch else unchanged
        observe = self._loop.observe and partial(self._observe, self._iterations)
        outcome = Loop(budget, accelerate, observe).run(
            WatchedSchedule(
                linearizer, start, self._settings, budget, self._pending, watch
            )
        )
        whole.newton_steps, whole.products = budget.newton_steps, budget.products
        self._iterations += int(outcome.counts[:, 1].max())
        if hasattr(self, "outcome"):
            earlier = [0, 0, before.gradient_evaluations, 0, before.jacobian_products]
            outcome.counts = outcome.counts + self.outcome.counts
            outcome.counts -= outcome.counts.new_tensor(earlier)
            outcome.scale = self.outcome.scale = None
        return outcome

    def _observe(self, earlier: int, progress: Progress) -> None:
        assert self._loop.observe is not None
        iterations, limit = (
            earlier + progress.iterations,
            self._loop.budget.max_iterations,
        )
        self._loop.observe(
            replace(progress, iterations=iterations, max_iterations=limit)
        )

    def _linearizer_of(self, problem: Problem) -> Linearizer:
        name = self._linearizer._name
        check_affordable(name, problem)
        return Linearizer(Conditions(problem), name, unchanged)

    def _lifted_stage(self, limit: int) -> Tensor:
        """Take the pending samples a stage further; return those that are given up."""
        plain, pending = self._problem, self._pending
        survey = Survey(plain, self._sites, self._z.nan_to_num(0, 0, 0))
        is_lifted = chosen(survey, pending, self._failures)
        is_left_out = {p: (survey.rates[p] > 0) & ~m for p, m in is_lifted.items()}
        is_whole = not (anywhere(is_left_out) & pending).any()
        lifting = lifted(survey, is_lifted, survey.prospects)
        problem = lifting.problem if lifting else plain
        slopes = survey.guesses()
        z = lifting.raised(survey.z, slopes) if lifting else survey.z
        step_sizes = self._start.step_sizes.where(self._is_warm, 1)
        start = Start(*problem.split(z), step_sizes, self._is_warm)
        is_whole &= not (self._failures[pending] > 1).any()
        found = self._stage(
            self._linearizer_of(problem), start, None if is_whole else limit, None
        )
        if lifting:
            slopes = lifting.slopes(found.z, slopes)
            found.z = lifting.lowered(found.z)
        solved = pending & (found.status == Status.SOLVED)
        self.outcome = self.outcome.merge(pending, found)
        self._z, self._is_warm = self.outcome.z, torch.zeros_like(pending)
        failed = pending & ~solved
        self._failures = self._failures + failed
        given_up = failed & (
            is_whole or self._iterations >= self._loop.budget.max_iterations
        )
        self._pending = failed & ~given_up
        self._review(solved, (slopes, is_lifted))
        return given_up

    def _last_stage(self) -> None:
        """Let the game as it is written decide, so that lifting loses no solution."""
        pending, old = self._pending, self.outcome
        start = replace(self._start, is_warm=self._start.is_warm & pending)
        found = self._stage(self._linearizer_of(self._problem), start, None, None)
        is_stuck = (found.status == Status.ITERATION_LIMIT) | (
            found.status == Status.TIME_LIMIT
        )
        was_nearer = is_stuck & (
            old.residuals.amax(-1, True) < found.residuals.amax(-1, True)
        )
        found.z = old.z.where(was_nearer, found.z)
        found.residuals = old.residuals.where(was_nearer, found.residuals)
        is_saddle = (
            was_nearer
            & (old.status == Status.SADDLE)
            & (found.status != Status.TIME_LIMIT)
        )
        found.status = found.status.masked_fill(is_saddle, Status.SADDLE)
        self.outcome = old.merge(pending, found)
        self._z, self._pending = self.outcome.z, torch.zeros_like(pending)
        self._review(pending & (found.status == Status.SOLVED), None)

    def _review(self, solved: Tensor, lifts: tuple[Pooled, Pooled] | None) -> None:
        """Send back the ``solved`` samples whose kinks call for another stage.

        ``lifts`` holds the slopes of the stage, and which of them were variables.
        """
        if not solved.any():
            return
        problem, tol = self._problem, self._settings.tol
        survey = Survey(problem, self._sites, self.outcome.z)
        slopes, is_lifted = lifts or (survey.slopes(), survey.nowhere())
        sides = survey.slopes()
        survey.solved = slopes = {
            p: s.where(is_lifted[p], sides[p]) for p, s in slopes.items()
        }
        contact = Contact.at(survey, is_lifted, solved, tol)
        x = survey.x
        is_open = solved & ~contact.lacks_slope
        if (is_tested := is_open & (contact.is_on_ridge | bool(lifts))).any():
            x = better_point(survey, slopes, contact.is_tight, is_tested, tol)
        descends = is_tested & (x != survey.x).any(-1, keepdim=True)
        is_nudged = (
            is_open & contact.is_on_ridge & ~descends & (self._nudges < len(_SIDES))
        )
        for count, side in enumerate(_SIDES if is_nudged.any() else ()):
            x = survey.nudged(0, side).where(is_nudged & (self._nudges == count), x)
        self._nudges = self._nudges + is_nudged
        again = descends | is_nudged | contact.lacks_slope
        self._z = problem.join(x, problem.split(survey.z)[1]).where(again, self._z)
        self._pending = self._pending | again
        self._is_warm = (self._is_warm & ~again) | contact.lacks_slope
        status = self.outcome.status.masked_fill(again, Status.ITERATION_LIMIT)
        self.outcome.status = status.masked_fill(descends, Status.SADDLE)
        kept = (solved & ~again)[..., None]
        for pool, tight in contact.is_tight.items():
            self._is_tight[pool] = (tight & kept) | self._is_tight.get(pool, False)
            self._slopes[pool] = slopes[pool].where(kept, self._slopes.get(pool, 0))

    def _attach(
        self,
        method: Differentiation,
        linearizer: Linearizer,
        z: Tensor,
        solved: Tensor,
        scale: Scale | None,
        report: Report,
    ) -> Tensor:
        """Do as ``attach`` does, with just the kinks lifted that hold the point."""
        plain = self._problem
        if not self._is_tight or not anywhere(self._is_tight).any():
            if plain.has_learned_data:
                excuse(plain, self._sites)
            return attach(method, linearizer, z, solved, scale, report)
        with torch.no_grad():
            survey = Survey(plain, self._sites, z, self._slopes)
            lifting = lifted(survey, self._is_tight, survey.weights)
        assert lifting is not None
        z = lifting.raised(z, self._slopes)
        z = attach(
            method, self._linearizer_of(lifting.problem), z, solved, None, report
        )
        return lifting.lowered(z)
