"""The boxes of the variables and the signs of the multipliers, as bounds on z."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data, pick
from torchgnep.problem.region import Region


@dataclass
class Bounds:
    """All are (B or 1, n + m or 1), and detached.

    Attributes:
        least_free: ``lower``, but for what is pinned even there: a multiplier of 0,
            whose row is slack, and a variable whose bounds are equal.
    """

    lower: Tensor
    upper: Tensor
    least_free: Tensor

    @classmethod
    def of(cls, region: Region, floor: Tensor, n: int) -> "Bounds":
        """Join the bounds of ``n`` variables and the multipliers' ``floor``, (m,)."""
        lower, upper = region.lower.detach(), region.upper.detach()
        if floor.numel():
            floor = floor[None]
            lower = join_data([lower.expand(-1, n), floor], -1)
            ceiling = torch.full_like(floor, torch.inf)
            upper = join_data([upper.expand(-1, n), ceiling], -1)
        least_free = torch.where(lower < upper, lower, torch.inf)
        least_free[:, n:].add_(torch.finfo(lower.dtype).tiny)
        return cls(lower, upper, least_free)

    def is_free(self, u: Tensor) -> Tensor:
        """Tell which entries of ``u`` nothing pins."""
        return (u >= self.least_free) & (u <= self.upper)

    def project(self, u: Tensor) -> Tensor:
        """Clamp ``u``. The derivative is 1 just where it ``is_free``."""
        if not u.requires_grad:
            return torch.clamp(u, self.lower, self.upper)
        return torch.where(self.is_free(u), u, self.project(u.detach()))

    def select(self, index: Tensor) -> "Bounds":
        """Return the bounds of the samples in ``index``."""
        return Bounds(*(pick(part, index) for part in vars(self).values()))
