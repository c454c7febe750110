"""The built-in sets as rows with multipliers, which are called their prices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data, pick
from torchgnep.linalg.matrices import Pattern, SparseMatrix, add_up, take
from torchgnep.linalg.sparse import Array
from torchgnep.model.domains import Ball, Budget
from torchgnep.model.polytopes import CappedSimplex, L1Ball
from torchgnep.problem.precision import TOLERANCE, negligible
from torchgnep.problem.sets import Sets

# Newton's method takes a row for tight if it has less than this share to spare.
_TIGHT = 1e-5
# The rounding error of a sum, in units of eps times its terms.
_ROUNDING = 2.0


class Orthant(NamedTuple):
    """The sets near a point, where an L1 ball is a budget in one orthant.

    Attributes:
        normals: (B or 1, k, n), the rows' derivative.
        lower: (B or 1, n), with the centers that bound the orthant.
        upper: Likewise.
        at_lower: (B, n), the variables that lie on that bound.
        at_upper: Likewise.
    """

    normals: SparseMatrix
    lower: Tensor
    upper: Tensor
    at_lower: Tensor
    at_upper: Tensor


@dataclass
class SetRows:
    """Each built-in set as one row a(x), beside its bounds.

        simplex: sum(x) - total = 0        budget: sum(x) - total <= 0
        ball:    (|x - center|**2 - radius**2) / (2 radius) <= 0
        L1 ball: sum(|x - center|) - radius <= 0

    Attributes:
        pattern: (k, n); each variable in a set has one entry.
        limit: (B or 1, k), the total, the radius, or half the radius of a ball.
        floor: (k,), the least price: 0, or -inf for an equality.
        bend: (B or 1, entries), 1 / radius, or 0 outside of balls; None if no balls.
        center: Likewise, for both kinds of ball.
        is_kinked: (entries,), true in L1 balls; None if there are none.
        is_capped: (k,), true for capped simplices; likewise.
    """

    pattern: Pattern
    limit: Tensor
    floor: Tensor
    bend: Tensor | None
    center: Tensor | None
    is_kinked: Tensor | None
    is_capped: Tensor | None

    @classmethod
    def of(cls, groups: list[Sets], n: int, template: Tensor) -> "SetRows":
        """Return the rows of all ``groups``, in a game with ``n`` variables."""
        kinds = {sets.kind for sets in groups}

        def where(kind: set[type], value: Callable[[Sets], Tensor]) -> Tensor | None:
            """Return a value for each entry: 0 in other kinds, None if all are."""
            if not kind & kinds:
                return None
            parts = [
                value(sets) if sets.kind in kind else template.new_zeros(1, sets.size)
                for sets in groups
            ]
            return join_data(parts, 1)

        def bend(sets: Sets) -> Tensor:
            radius = sets.entrywise("radius")
            return radius.masked_fill(radius == 0, 1).reciprocal()

        # The indices are known on the host, so they cost one copy each.
        widths = np.repeat([s.width for s in groups], [len(s) for s in groups])
        rows = np.repeat(np.arange(len(widths)), widths)
        columns = np.concatenate([np.arange(s.span.start, s.span.stop) for s in groups])

        def among(*chosen: type) -> Array:
            return np.repeat([s.kind in chosen for s in groups], [*map(len, groups)])

        def sent(array: Array) -> Tensor:
            return torch.as_tensor(array, device=template.device)

        floor = np.where(among(Ball, Budget, L1Ball), 0, -math.inf)
        return cls(
            Pattern(sent(rows), sent(columns), (len(widths), n)),
            join_data([_limit(sets) for sets in groups], 1),
            torch.as_tensor(floor, dtype=template.dtype, device=template.device),
            where({Ball}, bend),
            where({Ball, L1Ball}, lambda sets: sets.entrywise("center")),
            sent(among(L1Ball)[rows]) if L1Ball in kinds else None,
            sent(among(CappedSimplex)) if CappedSimplex in kinds else None,
        )

    def __len__(self) -> int:
        return self.pattern.shape[0]

    def own(self, v: Tensor) -> Tensor:
        """Return the entries of ``v``, (B, n), that lie in sets."""
        is_all = len(self.pattern.columns) == self.pattern.shape[1]
        return v if is_all else take(v, self.pattern.columns)

    def _with_own(self, v: Tensor, own: Tensor) -> Tensor:
        if own.shape[1] == v.shape[1]:
            return own
        return v.expand(len(own), -1).index_copy(1, self.pattern.columns, own)

    def _add(self, terms: Tensor) -> Tensor:
        return add_up(terms, self.pattern.rows, len(self))

    def _spread(self, v: Tensor) -> Tensor:
        return take(v, self.pattern.rows)

    def values(self, x: Tensor) -> Tensor:
        """Return a(x), (B, k)."""
        return self._sums(self.own(x)) - self.limit

    def _sums(self, own: Tensor) -> Tensor:
        terms = own if self.center is None else own - self.center
        if self.bend is not None:
            terms = torch.where(self.bend > 0, self.bend * terms.square() / 2, terms)
        if self.is_kinked is not None:
            terms = torch.where(self.is_kinked, terms.abs(), terms)
        return self._add(terms)

    def jacobian(self, x: Tensor) -> SparseMatrix:
        """Return the derivative of a, (B or 1, k, n). It is 0 on a kink."""
        normals = x.new_ones(1, len(self.pattern.rows))
        if self.center is None or (self.bend is None and self.is_kinked is None):
            return SparseMatrix(self.pattern, normals)
        offset = self.own(x) - self.center
        if self.bend is not None:
            normals = torch.where(self.bend > 0, self.bend * offset, normals)
        if self.is_kinked is not None:
            normals = torch.where(self.is_kinked, offset.sign(), normals)
        return SparseMatrix(self.pattern, normals)

    def curvature(self, prices: Tensor) -> Tensor:
        """Return the diagonal Hessian of ``prices @ a``, (B, n)."""
        zeros = prices.new_zeros(len(prices), self.pattern.shape[1])
        if self.bend is None:
            return zeros
        return self._with_own(zeros, self.bend * self._spread(prices))

    def is_tight(self, x: Tensor, tol: float) -> Tensor:
        """Tell, (B, k), which rows have at most ``tol`` of their limit to spare."""
        blur = tol * self.limit
        if self.center is not None:  # Far from 0, x itself is coarser than that.
            sizes = (self.jacobian(x).values * self.center).abs()
            blur = blur + torch.finfo(self.limit.dtype).eps * self._add(sizes)
        return (self.values(x) >= -blur) | (self.floor < 0)

    def orthant(
        self, x: Tensor, force: Tensor, lower: Tensor, upper: Tensor, near: Tensor
    ) -> Orthant:
        """Return the sets around ``x``; all arguments are (B or 1, n).

        A variable that is ``near`` its center counts on the side that its force seeks.
        """
        normals = self.jacobian(x)
        if self.is_kinked is not None and self.center is not None:
            offset = self.own(x) - self.center
            is_above = torch.where(
                offset.abs() <= self.own(near), self.own(force) <= 0, offset > 0
            )
            signs = torch.where(is_above, 1.0, -1.0)
            normals = normals.with_values(signs.where(self.is_kinked, normals.values))
            lower, upper = (
                self._with_own(
                    bound, self.center.where(side, self.own(bound)).to(bound)
                )
                for bound, side in (
                    (lower, self.is_kinked & is_above),
                    (upper, self.is_kinked & ~is_above),
                )
            )
        return Orthant(normals, lower, upper, x - lower <= near, upper - x <= near)

    def fitted_prices(
        self, around: Orthant, force: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Minimise ``sum(weights * (force + A.T @ prices)**2)``, with signs ignored.

        A set without weights gets the price at which one variable is about to leave its
        bound: the least that holds all who would raise the row, if there are any.

        Returns:
            The prices, (B, k), and the sum of the weights that bear on each.
        """
        normals, force = around.normals.values, self.own(force)
        weights = self.own(weights) * normals
        mass = self._add(weights * normals)
        prices = self._add((weights * force).masked_fill_(weights == 0, 0)) / -mass
        if not (is_empty := mass == 0).any():
            return prices, mass
        can_move = self.own(around.lower < around.upper) & (normals != 0)
        may_rise = self.own(around.at_lower) & (normals > 0)
        may_rise |= self.own(around.at_upper) & (normals < 0)
        pulls, rows = -force / normals, self.pattern.rows.expand_as(force)
        least, most = (
            torch.full_like(prices, none).scatter_reduce_(
                1, rows, pulls.where(can_move & side, none), extreme
            )
            for side, none, extreme in (
                (may_rise, -math.inf, "amax"),
                (~may_rise, math.inf, "amin"),
            )
        )
        held = torch.where(least == -math.inf, most, least)
        return torch.where(is_empty, held.nan_to_num_(math.nan, 0), prices), mass

    # What follows serves ``Conditions``.

    def slack(self, x: Tensor, prices: Tensor) -> Tensor:
        """Return the rows' part of the conditions, (B, k)."""
        return self.limit - self._sums(self.own(x))

    def steps(self, step: Tensor) -> Tensor:
        """Return the step of each price, (B, k), given those of the variables."""
        return self._add(self.own(step)).reciprocal()

    def prices_at(
        self, x: Tensor, force: Tensor, lower: Tensor, upper: Tensor
    ) -> Tensor:
        """Return the prices that best balance ``force``, (B, k)."""
        return self._priced(x, force, lower, upper)[0]

    def _priced(
        self, x: Tensor, force: Tensor, lower: Tensor, upper: Tensor
    ) -> tuple[Tensor, Orthant]:
        near = torch.add(negligible(x), x.abs(), alpha=TOLERANCE[self.limit.dtype])
        around = self.orthant(x, force, lower, upper, near)
        room = torch.minimum(x - around.lower, around.upper - x)
        weights = room.masked_fill_(room <= near, 0).nan_to_num_(posinf=1)
        prices = self.fitted_prices(around, force, weights)[0]
        prices.masked_fill_(~self.is_tight(x, _TIGHT), 0)
        return prices.clamp_(min=self.floor), around

    def retracted(
        self, x: Tensor, prices: Tensor, lower: Tensor, upper: Tensor, room: float
    ) -> tuple[Tensor, Tensor]:
        """Scale ``x`` into the sets; into ``room`` times each budget or radius.

        Unlike a projection, this keeps zeros and tiny entries what they are. A set that
        had to act gets a positive price, so that it counts as tight.
        """
        own = self.own(x)
        share = (self.limit / self._sums(own)).nan_to_num_(1, 1)
        factor = self._spread(share)
        if self.bend is not None:
            factor = torch.where(self.bend > 0, factor.sqrt(), factor)
        factor = (room * factor).clamp_(max=1).where(self._is_limit, factor)
        if self.center is None:
            moved = factor * own
        else:
            moved = torch.addcmul(self.center, factor, own - self.center)
            moved = torch.where(factor == 1, own, moved)
        if self.is_capped is not None:
            filled = self._filled(own, self.own(lower), self.own(upper))
            moved = torch.where(self.is_capped[self.pattern.rows], filled, moved)
        acted = (share < 1) & (prices == 0)
        tiny = torch.finfo(prices.dtype).tiny
        return self._with_own(x, moved), prices.masked_fill(acted, tiny)

    @cached_property
    def _is_limit(self) -> Tensor:
        """(entries,), true in the sets whose row is an inequality."""
        return (self.floor == 0)[self.pattern.rows]

    def _filled(self, own: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """Bring each sum to its total, by the entries between their bounds if they can.

        Each takes its share of the room in the direction needed.
        """
        upper = torch.minimum(
            upper, lower + self._spread(self.limit - self._add(lower))
        )
        blur = _ROUNDING * torch.finfo(self.limit.dtype).eps * self._add(own.abs())
        for movable in ((own > lower) & (own < upper), None):
            lack = self.limit - self._add(own)
            ends = torch.where(self._spread(lack > 0), upper, lower)
            if movable is None:  # Rounding alone takes no variable off its bound.
                movable = self._spread(lack.abs() > blur)
            ends = ends.where(movable, own)
            share = (lack / self._add(ends - own)).nan_to_num_(0).clamp_(0, 1)
            own = torch.lerp(own, ends, self._spread(share))
        return own

    def select(self, index: Tensor) -> Self:
        """Return the rows of the samples in ``index``."""
        bend, center = (
            v if v is None else pick(v, index) for v in (self.bend, self.center)
        )
        return replace(self, limit=pick(self.limit, index), bend=bend, center=center)


def _limit(sets: Sets) -> Tensor:
    size = sets.data[sets.kind._size_name][..., 0]
    if "temperature" in sets.data:
        return size.new_ones(1, size.shape[1])
    return size / 2 if sets.kind is Ball else size
