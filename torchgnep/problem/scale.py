"""The game's own scale, by which steps are sized. It has no part in any status.

Scaling changes the metric in which points are projected, never the game, so it cannot
change which equilibrium is selected.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, largest

# A point smaller than this says nothing about the game's lengths.
LEAST_SIZE = 1e-4
# A point that has run off further than this many natural lengths is taken to have
# that size, so that its progress is not flattered.
MAX_GROWTH = 1e3
# A scale holds until the point has moved by this share of its length.
_STALE = 0.5


@dataclass
class Scale(PerSample):
    """Sizes measured near one point.

    Attributes:
        metric: (B, n + m), the step of each entry of z. A step of this size along the
            operator moves a point by about its own length at most.
        unit: (B, n + m), the change of each entry that counts as 1 in x.
        row_factor: (B, n + m), ``metric / unit``.
        reach: (B, 1), the natural length of the game, as seen from the start.
        anchor: (B, n + m), where it was measured.
    """

    metric: Tensor
    unit: Tensor
    row_factor: Tensor
    reach: Tensor
    anchor: Tensor

    def size(self, x: Tensor) -> Tensor:
        """Return the length, (B, 1), to which residuals at ``x`` are relative."""
        return torch.minimum(largest(x), MAX_GROWTH * self.reach).clamp_(min=LEAST_SIZE)

    def length(self, x: Tensor) -> Tensor:
        """Return the length, (B, 1), of the moves to expect from ``x``."""
        return working_length(self.size(x))

    def is_stale(self, z: Tensor, n: int) -> Tensor:
        """Tell, (B, 1), where z, with ``n`` variables, is far from the anchor."""
        x, old_x = z[:, :n], self.anchor[:, :n]
        # Multipliers that have since shrunk made the steps too short.
        shrunk = (self.anchor[:, n:].abs() - 2 * z[:, n:].abs()).clamp_(min=0)
        moved = torch.maximum(largest(x - old_x), largest(shrunk / self.unit[:, n:]))
        return moved > _STALE * torch.minimum(self.length(x), self.length(old_x))


def working_length(size: Tensor) -> Tensor:
    """Return ``size``, or 1 for a point at zero, which says nothing about lengths."""
    return size.masked_fill(size <= LEAST_SIZE, 1.0)
