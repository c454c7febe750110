"""Joins what the general solver finds for part of a batch to the kernel's results."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.model.solution import Residuals, Solution, Stats
from torchgnep.solvers.reporting import BackwardReport

# Which samples, (B, 1), ran out of iterations for a likely reason, and the advice.
Causes = list[tuple[Tensor, str]]


def spread(values: Tensor, index: Tensor, batch: int) -> Tensor:
    """Put the part's ``values`` at ``index`` among zeros for the whole batch."""
    return values.new_zeros(batch, *values.shape[1:]).index_copy_(0, index, values)


def merged(whole: Solution, part: Solution, index: Tensor, helped: Tensor) -> Solution:
    """Return ``whole`` with ``part`` at ``index``.

    Where the kernel has ``helped``, (B,), its work is counted too.
    """

    def put(old: Tensor, new: Tensor) -> Tensor:
        return old.index_copy(0, index, new)

    counts = [
        (old * helped).index_add_(0, index, new)
        for old, new in zip(whole.stats[:-1], part.stats[:-1], strict=True)
    ]
    return Solution(
        put(whole.x, part.x),
        {name: put(v, part.multipliers[name]) for name, v in whole.multipliers.items()},
        put(whole.status, part.status),
        Residuals(*map(put, whole.residuals, part.residuals)),
        Stats._make([*counts, put(whole.stats.penalty, part.stats.penalty)]),
        whole._shapes,
        put(whole._step_sizes, part._step_sizes),
        {},
    )


@dataclass
class _OthersReport(BackwardReport):
    """The kernel's report. It comes last, and tells the monitors of both parts."""

    pending: tuple[Tensor, Tensor] | None = None

    def solved(self, residuals: Tensor, inexact: Tensor) -> None:
        BackwardReport(self.on_failure, [], self.batch_shape).solved(residuals, inexact)
        if self.pending is not None:
            (more, also), self.pending = self.pending, None
            residuals, inexact = torch.maximum(residuals, more), inexact | also
        BackwardReport("ignore", self.monitors, ()).solved(residuals, inexact)


@dataclass
class PartReport(BackwardReport):
    """The report of the samples at ``index``, which names them as the user would."""

    index: Tensor
    batch: int
    others: _OthersReport

    @classmethod
    def of(cls, whole: BackwardReport, index: Tensor, batch: int) -> "PartReport":
        """Split the report of the ``whole`` batch."""
        others = _OthersReport(whole.on_failure, whole.monitors, whole.batch_shape)
        return cls(whole.on_failure, [], whole.batch_shape, index, batch, others)

    def solved(self, residuals: Tensor, inexact: Tensor) -> None:
        """See ``BackwardReport.solved``."""
        residuals = spread(residuals, self.index, self.batch)
        inexact = spread(inexact, self.index, self.batch)
        self.others.pending = residuals, inexact
        super().solved(residuals, inexact)

    def doubt(self, samples: Tensor | None, reason: str) -> None:
        """See ``BackwardReport.doubt``."""
        whose = None if samples is None else spread(samples, self.index, self.batch)
        super().doubt(whose, reason)
