"""A trust region for each variable, where costs grow only linearly.

Far from its minimum, a logistic or a Huber loss has next to no curvature, and Newton's
step flies past. Each variable whose force turns unforeseen then gets the secant as its
curvature, and so bisects its way in.
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot, largest
from torchgnep.problem.scale import working_length

# A step overshoots if it meets this many times the curvature that was foreseen.
_UNFORESEEN = 30.0
# Damping falls by this factor a step: by less than it rises, or steps would cycle.
_RELEASE = 1.5


class Damping:
    """Watches the trials along one direction.

    Attributes:
        matters: (B, 1), where the step overshot, or the damping is what sized it.
    """

    def __init__(
        self, old: Tensor, change: Tensor, force: Tensor, curvature: Tensor, n: int
    ) -> None:
        """``curvature``, (B, 1), is that of K and the barrier along ``change``."""
        self._old, self._change, self._force, self._n = old, change, force.abs(), n
        self._curvature, self._secant = curvature.abs(), torch.zeros_like(old)
        self.matters = dot(change, old * change) > self._curvature

    def note(self, error: Tensor, taken: Tensor) -> None:
        """Learn from a trial of length ``taken``, with forces off by ``error``."""
        work = (error * self._change / taken).nan_to_num_(0, 0, 0)
        work[:, self._n :] = 0
        self.matters |= work.sum(-1, keepdim=True) > _UNFORESEEN * self._curvature
        turns = (work > 0) & (2 * error.abs() > self._force)
        secant = torch.maximum(work / self._change.square(), 2 * self._old)
        self._secant = torch.maximum(self._secant, secant.masked_fill_(~turns, 0))

    @property
    def is_closing_in(self) -> Tensor:
        """(B, 1), where a trial has bracketed a minimum, which is progress."""
        return self.matters & (self._secant > 0).any(-1, keepdim=True)

    def next(self, w: Tensor) -> Tensor:
        """Return the diagonal for the step from ``w``, (B, N)."""
        least = self._force / working_length(largest(w[:, : self._n]))
        least[:, self._n :] = 0
        damping = torch.maximum(self._secant, (self._old / _RELEASE).fmax(least))
        return damping.masked_fill_(~self.matters, 0)
