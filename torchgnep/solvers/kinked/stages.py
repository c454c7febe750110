"""Runs the ordinary solver several times over, within one budget and one log."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from torchgnep.monitors.base import Progress
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.linear_model import LinearModel, has_linear_models
from torchgnep.problem.linearization import Linearizer, check_affordable
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem, Work
from torchgnep.solvers.adaptive import Settings
from torchgnep.solvers.compilation import unchanged
from torchgnep.solvers.kinked.watched import Watch, WatchedSchedule
from torchgnep.solvers.newton.josephy import went_well
from torchgnep.solvers.outer import Loop, Outcome
from torchgnep.solvers.small import modelled
from torchgnep.solvers.start import Start

# A lifted game gets so many linear models before its kinks are chosen anew.
_MODELS = 8


class Stages:
    """The runs of one solve. Each outcome counts its own work alone.

    Attributes:
        may_model: Whether the settings allow steps through linear models.
    """

    def __init__(
        self, linearizer: Linearizer, settings: Settings, loop: Loop, may_model: bool
    ) -> None:
        self._linearizer, self._settings, self._loop = linearizer, settings, loop
        self.may_model, self._iterations = may_model, 0

    @property
    def is_over(self) -> bool:
        """Whether the time or the iterations have run out."""
        budget = self._loop.budget
        return budget.is_late() or self._iterations >= budget.max_iterations

    def looped(
        self,
        problem: Problem,
        start: Start,
        wanted: Tensor,
        limit: int | None = None,
        watch: Watch | None = None,
    ) -> Outcome:
        """Run the outer loop on the ``wanted`` samples, (B, 1)."""
        loop, before = self._share(limit), copy.copy(problem.work)
        if watch:  # The shapes of other stages are not worth compiling for.
            loop.accelerate, linearizer = self._loop.accelerate, self._linearizer
        else:
            check_affordable(self._linearizer._name, problem)
            linearizer = Linearizer(
                Conditions(problem), self._linearizer._name, unchanged
            )
        schedule = WatchedSchedule(
            linearizer, start, self._settings, loop.budget, wanted, watch
        )
        return self._booked(loop.run(schedule), loop, before)

    def modelled(
        self, problem: Problem, start: Start, wanted: Tensor, size: int | None = None
    ) -> tuple[Outcome, Tensor] | None:
        """Step through linear models, if the game is small, or at most ``size`` large.

        The results are those of ``small.modelled``.
        """
        conditions = Conditions(problem)
        if not (self.may_model and has_linear_models(conditions, size)):
            return None
        index = wanted[:, 0].nonzero()[:, 0]
        if 2 * len(index) <= len(wanted) and (fewer := problem.select(index, start.x)):
            own = Start(*(part[index] for part in vars(start).values()))
            found = self.modelled(fewer, own, wanted[index], size)
            if found is None:
                return None
            places = (wanted[:, 0].cumsum(0) - 1).clamp_(min=0)
            return found[0].select(places), found[1][places]
        loop, before = self._share(None), copy.copy(problem.work)
        guard = partial(_is_convex, wanted, count(1)) if size else went_well
        found = modelled(
            self._linearizer.of(conditions), start, self._settings.tol, loop, guard
        )
        return found and (self._booked(found[0], loop, before), found[1])

    def _share(self, limit: int | None) -> Loop:
        budget = copy.copy(self._loop.budget)
        left = budget.max_iterations - self._iterations
        budget.max_iterations = left if limit is None else min(left, limit)
        observe = self._loop.observe and partial(self._observe, self._iterations)
        return Loop(budget, unchanged, observe)

    def _booked(self, outcome: Outcome, loop: Loop, before: Work) -> Outcome:
        whole = self._loop.budget
        whole.newton_steps, whole.products = (
            loop.budget.newton_steps,
            loop.budget.products,
        )
        self._iterations += int(outcome.counts[:, 1].max())
        earlier = [0, 0, before.gradient_evaluations, 0, before.jacobian_products]
        outcome.counts = outcome.counts - outcome.counts.new_tensor(earlier)
        return outcome

    def _observe(self, earlier: int, progress: Progress) -> None:
        assert self._loop.observe is not None
        done, limit = earlier + progress.iterations, self._loop.budget.max_iterations
        self._loop.observe(replace(progress, iterations=done, max_iterations=limit))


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
