"""The default solver's schedule, for one stage of the solve of a game with kinks."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.model.status import RUNNING, Status
from torchgnep.problem.linearization import Linearizer
from torchgnep.problem.problem import Problem
from torchgnep.solvers.adaptive import AdaptiveSchedule, Settings
from torchgnep.solvers.amp.estimate import Estimate
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.newton.polish import Polish, Polished, Report
from torchgnep.solvers.start import Start

# In place of a status: the sample has left this stage for the next.
CAUGHT = -2

# The solution is taken to be within this many residuals of AMP's point.
_ERROR = 10.0
# A kink further away than this share of the point's length is not in the way yet,
# unless the constraints are too.
_FAR = 0.1

# Tells, (B, 1), where z, (B, n + m), has a kink within a relative distance, (B, 1).
Watch = Callable[[Problem, Tensor, Tensor], Tensor]


def _caught(
    watch: Watch | None, problem: Problem, at: Estimate, wanted: Tensor
) -> Tensor:
    """Tell where a kink may lie between AMP's point and the solution."""
    if watch is None or not wanted.any():
        return torch.zeros_like(wanted)
    most = at.residuals[:, :1].clamp(min=_FAR)
    return wanted & watch(problem, at.point.z, (_ERROR * at.worst).minimum(most))


class _WatchedPolish(Polish):
    """Takes no path towards a kink: the path would only jam there."""

    watch: Watch | None
    is_caught: Tensor

    def improve(
        self,
        estimate: Estimate,
        share: Tensor,
        near: Tensor,
        far: Tensor,
        report: Report,
    ) -> Polished:
        problem = self._linearizer.conditions.problem
        self.is_caught = _caught(self.watch, problem, estimate, near | far)
        return super().improve(estimate, share, near, far & ~self.is_caught, report)


class WatchedSchedule(AdaptiveSchedule):
    """Solves the samples that are ``wanted``, (B, 1), until ``watch`` catches them."""

    def __init__(
        self,
        linearizer: Linearizer,
        start: Start,
        settings: Settings,
        budget: Budget,
        wanted: Tensor,
        watch: Watch | None,
    ) -> None:
        super().__init__(linearizer, start, settings, budget)
        self._polish: _WatchedPolish = _WatchedPolish(
            linearizer, budget, settings.tol, start.is_warm
        )
        self._polish.watch, self._wanted = watch, wanted

    def review(self, live: Tensor, iterations: int, ending: Status | None) -> Tensor:
        """Review as usual, and end the samples that are caught or not wanted."""
        polish, live = self._polish, live & self._wanted
        polish.is_caught = torch.zeros_like(live)
        status = super().review(live, iterations, ending)
        running = live & (status == RUNNING)
        if iterations and not self._settings.polish:
            polish.is_caught = _caught(
                polish.watch, self.problem, self._estimate, running
            )
        return status.masked_fill(~self._wanted | (running & polish.is_caught), CAUGHT)
