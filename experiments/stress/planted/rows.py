"""Shared constraints drawn around a planted point."""

from collections.abc import Callable

import torch
from torch import Tensor

from experiments.stress.planted.sets import Draw, dot, unit

# Convex functions that vanish at zero, as their gradients do.
BENDS: dict[str, Callable[[Tensor], Tensor]] = {
    "ellipsoid": lambda v: v.square().sum(-1) / 2,
    "norm": lambda v: (1 + v.square().sum(-1)).sqrt() - 1,
    "logsumexp": lambda v: v.logsumexp(-1) - (0 * v).logsumexp(-1) - v.mean(-1),
}


def times(matrix: Tensor, v: Tensor) -> Tensor:
    """Return ``matrix @ v`` for batches of both."""
    return (matrix @ v[..., None])[..., 0]


class PlantedRows:
    """The rows ``A @ (x - center) - slack + bend(C @ (x - center))``.

    Tight inequalities fall along ``inward`` and equalities stay level, so Slater's
    condition holds however many rows are tight.

    Attributes:
        A: (B, m, n), with rows of length 1.
        slack: (B, m).
        tight: (B, m), where the slack is zero.
        mix: (B, stated, m). The library is given ``mix @ rows``: the same set, scaled
            and perhaps with redundant rows.
    """

    def __init__(
        self, draw: Draw, kind: str, tight: Tensor, center: Tensor, inward: Tensor
    ) -> None:
        (batch, m), n = tight.shape, center.shape[-1]
        self.kind, self.tight, self._center = kind, tight, center
        A, inward = draw.direction(batch, m, n), unit(inward)[:, None]
        fall = dot(A, inward)
        wanted = 0 if kind == "equality" else -fall.abs() - 0.1
        self.A = unit(A + (wanted - fall) * inward)
        self.slack = draw.uniform(0.1, 1, batch, m) * ~tight
        self.mix = torch.eye(m, dtype=A.dtype).expand(batch, m, m)
        self._C = draw.direction(batch, m, 3, n)
        self._tilt, self._shift = draw.direction(batch, m, n), draw.normal(batch, m)

    def contradict(self, normal: Tensor, gap: Tensor) -> None:
        """Turn the last row into ``normal @ (x - center) >= gap``."""
        self.A[:, -1], self.slack[:, -1] = -unit(normal), -gap

    def add_redundant(self, draw: Draw) -> None:
        """State a copy of the first row too, and two sums of rows."""
        batch, m = self.tight.shape
        sums = draw.uniform(0.2, 1, batch, 2, m)
        sums[:, 0] *= self.tight
        self.mix = torch.cat([self.mix, self.mix[:, :1], sums], 1)

    def linear_part(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return A and b of ``A @ x - b``, for t of shape (B, 1)."""
        A = self.A + t[..., None] * self._tilt
        return A, times(A, self._center) + self.slack + t * self._shift

    def function(self, t: Tensor, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        """Return the map from x, (B, n), to the rows, computed in ``dtype``."""
        data = (*self.linear_part(t), self._C * (1 + t[..., None, None]), self._center)
        A, b, C, center = (value.to(dtype) for value in data)

        def rows(x: Tensor) -> Tensor:
            values = times(A, x) - b
            if self.kind in BENDS:
                return values + BENDS[self.kind](times(C, (x - center)[:, None]))
            return values

        return rows
