"""The rows of the sets, with each L1 ball split into linear ones.

An L1 ball is ``x - center = p - q``, with ``p, q >= 0`` and ``sum(p + q) <= radius``.
With the prices s and nu of these two, its conditions are linear and monotone:

    force + s = 0                       center - x + p - q = 0
    nu - s >= 0, and 0 if p > 0         radius - sum(p + q) >= 0, and 0 if nu > 0
    nu + s >= 0, and 0 if q > 0

So Newton's method has an interior path for it, as it has for a budget.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data
from torchgnep.linalg.matrices import Pattern, SparseMatrix, add_up, take
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.set_rows import SetRows


@dataclass
class SplitRows:
    """Stands in for ``SetRows`` in ``Conditions``. Its prices are (nu, s, p, q).

    Attributes:
        whole: The k rows before the split.
        linear: The terms in x of all k + 3 j rows.
        coupling: Their terms in the prices.
        entries: (j,), the entries of ``whole`` that lie in L1 balls.
    """

    whole: SetRows
    linear: SetRows
    coupling: SparseMatrix
    entries: Tensor

    @classmethod
    def of(cls, whole: SetRows) -> "SplitRows":
        """Split the L1 balls of ``whole``."""
        assert whole.is_kinked is not None
        entries, pattern, k = whole.is_kinked.nonzero()[:, 0], whole.pattern, len(whole)
        j, nu = len(entries), pattern.rows[entries]
        size = k + 3 * j
        s, p, q = torch.arange(k, size, device=entries.device).view(3, j)
        zeros = whole.limit.new_zeros(j)
        linear = replace(
            whole,
            pattern=Pattern(
                pattern.rows.index_copy(0, entries, s),
                pattern.columns,
                (size, pattern.shape[1]),
            ),
            limit=join_data([whole.limit, zeros.new_zeros(1, 3 * j)], 1),
            floor=torch.cat([whole.floor, zeros - math.inf, zeros, zeros]),
            is_kinked=None,
        )
        # It is skew: these are the entries that are 1, and the transpose's are -1.
        rows, columns = torch.cat([s, q, p, q]), torch.cat([p, s, nu, nu])
        ones = zeros.new_ones(1, 4 * j)
        coupling = SparseMatrix(
            Pattern(
                torch.cat([rows, columns]), torch.cat([columns, rows]), (size, size)
            ),
            torch.cat([ones, -ones], 1),
        )
        return cls(whole, linear, coupling, entries)

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def part_count(self) -> int:
        """The number of entries in p and q."""
        return 2 * len(self.entries)

    @property
    def floor(self) -> Tensor:
        """(k + 3 j,), the least prices."""
        return self.linear.floor

    @property
    def bend(self) -> Tensor | None:
        """As in ``SetRows``."""
        return self.whole.bend

    @property
    def _balls(self) -> Tensor:
        """(j,), the ball of each entry."""
        return self.whole.pattern.rows[self.entries]

    def _own(self, v: Tensor) -> Tensor:
        return take(self.whole.own(v), self.entries)

    @property
    def _center(self) -> Tensor:
        assert self.whole.center is not None
        return take(self.whole.center, self.entries)

    def jacobian(self, x: Tensor) -> SparseMatrix:
        """Return the derivative in x of minus the ``slack``."""
        return self.linear.jacobian(x)

    def curvature(self, prices: Tensor) -> Tensor:
        """As in ``SetRows``."""
        return self.linear.curvature(prices)

    def slack(self, x: Tensor, prices: Tensor) -> Tensor:
        """Return the rows' part of the conditions."""
        return self.linear.slack(x, prices) + self.coupling.product(prices)

    def steps(self, step: Tensor) -> Tensor:
        """Return the step of each price, given those of the variables."""
        own = self._own(step)
        return torch.cat([self.whole.steps(step), own.reciprocal(), own, own], 1)

    def prices_at(
        self, x: Tensor, force: Tensor, lower: Tensor, upper: Tensor
    ) -> Tensor:
        """Return the parts of ``x``, and the prices that best balance ``force``."""
        prices, around = self.whole._priced(x, force, lower, upper)
        signs, force = take(around.normals.values, self.entries), self._own(force)
        nu, tol = take(prices, self._balls), TOLERANCE[self.floor.dtype]
        is_held = self._own(around.at_lower | around.at_upper)
        is_held &= force.abs() < (1 - tol) * nu
        s = torch.where(is_held, -force, signs * nu)
        parts = _parts(self._own(x) - self._center, signs > 0)
        return torch.cat([prices, s, *(v.masked_fill(is_held, 0) for v in parts)], 1)

    def retracted(
        self, x: Tensor, prices: Tensor, lower: Tensor, upper: Tensor, room: float
    ) -> tuple[Tensor, Tensor]:
        """As in ``SetRows``. The parts are scaled into the ball, and x follows them."""
        whole, balls, center = self.whole, self._balls, self._center
        nu, s, p, q = prices.split([len(whole), *[len(balls)] * 3], 1)
        # Inside a ball without a price, nothing stops a variable at its center.
        offset, is_idle = self._own(x) - center, take(nu, balls) == 0
        above, below = _parts(offset, offset >= 0)
        p, q = above.where(is_idle, p), below.where(is_idle, q)
        share = (whole.limit / add_up(p + q, balls, len(whole))).nan_to_num_(1, 1)
        factor = take((room * share).clamp_(max=1), balls)
        p, q = factor * p, factor * q

        x, others = whole.retracted(x, nu, lower, upper, room)
        own = nu.masked_fill((share < 1) & (nu == 0), torch.finfo(nu.dtype).tiny)
        is_ball = torch.zeros_like(whole.floor, dtype=torch.bool).index_fill_(
            0, balls, True
        )
        x = x.index_copy(1, whole.pattern.columns[self.entries], center + (p - q))
        return x, torch.cat([own.where(is_ball, others), s, p, q], 1)

    def pass_on(self, shares: Tensor) -> None:
        """Complete the prices' shares in the variables' forces, (B, k + 3 j or more).

        A ball's price acts through s, and a part counts however small it is.
        """
        k, j = len(self.whole), len(self.entries)
        of_s = shares[:, k : k + j].abs()
        shares[:, :k].scatter_reduce_(1, self._balls.expand_as(of_s), of_s, "amax")
        shares[:, k + j : len(self)] = 1

    def select(self, index: Tensor) -> Self:
        """Return the rows of the samples in ``index``."""
        whole, linear = self.whole.select(index), self.linear.select(index)
        return replace(self, whole=whole, linear=linear)


def _parts(offset: Tensor, is_above: Tensor) -> tuple[Tensor, Tensor]:
    """Return p and q. One of each pair is positive, so that it counts as free."""
    size = offset.abs().clamp_(min=torch.finfo(offset.dtype).tiny ** 0.5)
    return size * is_above, size * ~is_above
