"""Ends the samples that are going nowhere, and keeps the best point of each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.model.status import RUNNING, Status
from torchgnep.solvers.amp.estimate import Estimate

# A sample has stalled after this many iterations without progress, or this share of
# those that it had used before: the slowest rate of AMP makes progress sooner.
_STALL_ITERATIONS, _STALL_SHARE = 2000, 0.6
# Progress is a residual below this share of that at the last progress.
_PROGRESS = 0.8
# A point this many natural lengths away has run off.
RUNAWAY = 1e6
# So has a stalled one that is this many away, and has grown by half while it stalled.
_ADRIFT = 100.0
# A later point is preferred unless its residual is this many times the least.
_ROUGHNESS = 100.0


@dataclass
class Watchdog:
    """Remembers each sample's last progress. All but ``best_z`` are (B, 1).

    Attributes:
        record: The residual at that time.
        when: The iterations at that time.
        size: The size of the point at that time.
        best_z: (B, n + m), the point with the least residual of all.
        least: That residual.
    """

    record: Tensor
    when: Tensor
    size: Tensor
    best_z: Tensor
    least: Tensor

    @classmethod
    def at(cls, z: Tensor, x: Tensor) -> "Watchdog":
        """Return the watchdog of a solve that starts at z = (x, multipliers)."""
        size = largest(x)
        never = torch.full_like(size, torch.inf)
        return cls(never, torch.zeros_like(size), size, z, never)

    def remember(self, z: Tensor, residuals: Tensor, wanted: Tensor) -> None:
        """Keep ``z`` where it is ``wanted`` and the best so far."""
        worst = residuals.amax(-1, keepdim=True)
        is_best = wanted & (worst <= self.least)
        self.best_z = torch.where(is_best, z, self.best_z)
        self.least = torch.where(is_best, worst, self.least)

    def best(self, z: Tensor, worst: Tensor, is_stopped: Tensor) -> Tensor:
        """Return the point with the least residual, or the latest, ``z``, if stopped.

        On rough ground the residual hardly falls, although the costs do.
        """
        return z.where(is_stopped & (worst <= _ROUGHNESS * self.least), self.best_z)

    def restart(self, wanted: Tensor, iterations: int) -> None:
        """Count progress anew where ``wanted``, as the point has jumped."""
        self.record = self.record.masked_fill(wanted, torch.inf)
        self.least = self.least.masked_fill(wanted, torch.inf)
        self.when = self.when.masked_fill(wanted, iterations)

    def check(self, x: Tensor, at: Estimate, iterations: int) -> Tensor:
        """Return the failure of each sample, or ``RUNNING``, (B, 1)."""
        worst, scale = at.worst, at.scale
        size, progressed = largest(x), worst < _PROGRESS * self.record
        has_grown = progressed & (size > self.size)
        self.record = torch.where(progressed, worst, self.record)
        self.when = self.when.masked_fill(progressed, iterations)
        self.size = torch.where(progressed, size, self.size)

        stalled = iterations - self.when >= (_STALL_SHARE * self.when).clamp(
            min=_STALL_ITERATIONS
        )
        drifting = (size > 1.5 * self.size) & (size > _ADRIFT * scale.reach)
        drifting |= size > RUNAWAY * scale.reach
        exploded = size * torch.finfo(x.dtype).eps > _ADRIFT * scale.reach
        if iterations > _STALL_ITERATIONS:  # The forces' squares have overflowed.
            exploded |= has_grown & largest(at.point.operator).square().isinf()
        status = torch.full_like(stalled, RUNNING, dtype=torch.long)
        status.masked_fill_(stalled, Status.ITERATION_LIMIT)
        status.masked_fill_(~worst.isfinite(), Status.NON_FINITE)
        return status.masked_fill_(exploded | (stalled & drifting), Status.DIVERGED)
