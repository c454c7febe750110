"""Ends the samples that are going nowhere."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.model.status import Status
from torchgnep.problem.scale import Scale
from torchgnep.solvers.outer import RUNNING

# A sample has stalled after this many iterations without progress, or as many as it
# had used before, if that is more.
_STALL_ITERATIONS = 2000
# A point this many natural lengths away has run off.
RUNAWAY = 1e6


@dataclass
class Watchdog(PerSample):
    """Remembers each sample's last progress. All are (B, 1).

    Attributes:
        best: The residual at that time.
        when: The iterations at that time.
        size: The size of the point at that time.
    """

    best: Tensor
    when: Tensor
    size: Tensor

    @classmethod
    def at(cls, x: Tensor) -> "Watchdog":
        """Return the watchdog of a solve that starts at ``x``."""
        size = largest(x)
        return cls(torch.full_like(size, torch.inf), torch.zeros_like(size), size)

    def check(
        self, x: Tensor, residuals: Tensor, scale: Scale, iterations: int
    ) -> Tensor:
        """Return the failure of each sample, or ``RUNNING``, (B, 1)."""
        worst, size = residuals.amax(-1, keepdim=True), largest(x)
        progressed = worst < 0.8 * self.best
        self.best = torch.where(progressed, worst, self.best)
        self.when = self.when.masked_fill(progressed, iterations)
        self.size = torch.where(progressed, size, self.size)

        stalled = iterations - self.when >= self.when.clamp(min=_STALL_ITERATIONS)
        drifting = (size > 1.5 * self.size) & (size > 100 * scale.reach)
        drifting |= size > RUNAWAY * scale.reach
        exploded = size * torch.finfo(x.dtype).eps > 100 * scale.reach
        status = torch.full_like(stalled, RUNNING, dtype=torch.long)
        status.masked_fill_(stalled, Status.ITERATION_LIMIT)
        status.masked_fill_(~worst.isfinite(), Status.NON_FINITE)
        return status.masked_fill_(exploded | (stalled & drifting), Status.DIVERGED)
