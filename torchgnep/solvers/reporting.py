"""Tells the user and the monitors what went wrong."""

import sys
import warnings
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchgnep.model.status import SolveError, SolveWarning, name_samples
from torchgnep.monitors.base import Monitor

OnFailure = Literal["warn", "raise", "ignore"]


@dataclass
class BackwardReport:
    """Receives what the backward passes of one solve find."""

    on_failure: OnFailure
    monitors: list[Monitor]
    batch_shape: tuple[int, ...]

    def solved(self, residuals: Tensor, inexact: Tensor) -> None:
        """Note a solve's relative residuals, (B, 1), and where they are too large."""
        for monitor in self.monitors:
            monitor.on_backward(float(residuals.max()), int(inexact.sum()))
        if self.on_failure != "ignore" and inexact.any():
            complain(
                self.on_failure,
                "The backward solve of "
                f"{name_samples(inexact.reshape(self.batch_shape))} missed its "
                f"tolerance (relative residual {residuals.max():.1e}), so the "
                "gradient is a finite approximation, or zero under "
                "Implicit(inexact='zero'). If the equilibrium is not unique, add a "
                "small strongly convex cost; else raise Implicit(max_iterations=) or "
                "use float64.",
            )

    def doubt(self, samples: Tensor | None, reason: str) -> None:
        """Note that the gradient of ``samples``, (B, 1), or of any, may be wrong."""
        whose = (
            "the solve"
            if samples is None
            else name_samples(samples.reshape(self.batch_shape))
        )
        complain(self.on_failure, f"The gradient of {whose} may be wrong: {reason}.")

    def split(
        self, index: Tensor, batch: int
    ) -> tuple["BackwardReport", "BackwardReport"]:
        """Return the reports of the samples in ``index``, and of the others."""
        others = _Others(self.on_failure, self.monitors, self.batch_shape)
        return _Part(
            self.on_failure, [], self.batch_shape, index, batch, others
        ), others


@dataclass
class _Others(BackwardReport):
    """Its backward pass comes last, and tells the monitors of both parts."""

    pending: tuple[Tensor, Tensor] | None = None

    def solved(self, residuals: Tensor, inexact: Tensor) -> None:
        BackwardReport(self.on_failure, [], self.batch_shape).solved(residuals, inexact)
        if self.pending is not None:
            (more, also), self.pending = self.pending, None
            residuals, inexact = torch.maximum(residuals, more), inexact | also
        BackwardReport("ignore", self.monitors, ()).solved(residuals, inexact)


@dataclass
class _Part(BackwardReport):
    """Names the samples at ``index`` by their places in the whole batch."""

    index: Tensor
    batch: int
    others: _Others

    def _placed(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.batch, 1).index_copy_(0, self.index, values)

    def solved(self, residuals: Tensor, inexact: Tensor) -> None:
        self.others.pending = self._placed(residuals), self._placed(inexact)
        super().solved(*self.others.pending)

    def doubt(self, samples: Tensor | None, reason: str) -> None:
        super().doubt(None if samples is None else self._placed(samples), reason)


def complain(on_failure: OnFailure, message: str) -> None:
    """Warn, raise or stay silent, as the user has chosen."""
    if on_failure == "raise":
        raise SolveError(message)
    if on_failure == "warn":
        warnings.warn(message, SolveWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the stack level, from our caller, of the nearest line of the user's."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "torch",
        "torchgnep",
    ):
        level, frame = level + 1, frame.f_back
    return level
