"""The built-in domains other than boxes, on flat vectors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data, pick
from torchgnep.linalg.matrices import Pattern, SparseMatrix, add_up, take
from torchgnep.model.domains import Ball, Budget


@dataclass
class Sets:
    """Sets of one kind, each on ``width`` variables, that lie end to end in ``span``.

    Attributes:
        data: The arguments of ``kind``, each (B or 1, sets, 1 or width).
    """

    kind: Any
    span: slice
    width: int
    data: dict[str, Tensor]

    def prox(self, u: Tensor, step: Tensor | None) -> Tensor:
        """Project the variables in ``span``; ``step`` is (B or 1, n) or None."""
        domain, u = self.kind(**self.data), u.unflatten(1, (-1, self.width))
        if step is None:
            x: Tensor = domain.project(u)
        else:
            x = domain._prox(u, step[:, self.span][:, :: self.width, None])
        return x.flatten(1)

    def entrywise(self, name: str) -> Tensor:
        """Return an argument for each variable, (B or 1, variables)."""
        return self.data[name].expand(-1, -1, self.width).flatten(1)

    def joined(self, other: "Sets") -> "Sets | None":
        """Return these and the following sets as one, if one call can project both."""
        is_next = other.span.start == self.span.stop
        if not (is_next and (self.kind, self.width) == (other.kind, other.width)):
            return None
        data = {k: join_data([v, other.data[k]], 1) for k, v in self.data.items()}
        return replace(self, span=slice(self.span.start, other.span.stop), data=data)

    def select(self, index: Tensor) -> "Sets":
        """Return the sets of the samples in ``index``."""
        return replace(self, data={k: pick(v, index) for k, v in self.data.items()})


@dataclass
class SetRows:
    """Each simplex, budget and ball as one row a(x), with a multiplier of its own.

        simplex: sum(x) - total = 0        budget: sum(x) - total <= 0
        ball:    (|x - center|**2 - radius**2) / (2 radius) <= 0

    Attributes:
        pattern: (k, n); each variable in a set has one entry.
        limit: (B or 1, k), the total, or half the radius.
        floor: (k,), the least multiplier: 0, or -inf for an equality.
        bend: (B or 1, entries), 1 / radius, or 0 outside of balls; None if no balls.
        center: Likewise.
    """

    pattern: Pattern
    limit: Tensor
    floor: Tensor
    bend: Tensor | None
    center: Tensor | None

    @classmethod
    def of(cls, groups: list[Sets], n: int, template: Tensor) -> "SetRows":
        """Return the rows of all ``groups``, in a game with ``n`` variables."""
        rows, columns, limits, floors, bends, centers, count = [], [], [], [], [], [], 0
        for sets in groups:
            own = torch.arange(sets.span.start, sets.span.stop, device=template.device)
            rows.append((own - sets.span.start) // sets.width + count)
            columns.append(own)
            ones = template.new_ones(1, len(own) // sets.width)
            count += ones.shape[1]
            floors.append(ones[0] * (0 if sets.kind in (Ball, Budget) else -math.inf))
            bend = center = template.new_zeros(1, len(own))
            limit = sets.data["total"][..., 0] if "total" in sets.data else ones
            if sets.kind is Ball:
                radius, center = sets.entrywise("radius"), sets.entrywise("center")
                bend = radius.masked_fill(radius == 0, 1).reciprocal()
                limit = sets.data["radius"][..., 0] / 2
            limits.append(limit)
            bends.append(bend)
            centers.append(center)
        has_balls = any(sets.kind is Ball for sets in groups)
        return cls(
            Pattern(torch.cat(rows), torch.cat(columns), (count, n)),
            join_data(limits, 1),
            torch.cat(floors),
            join_data(bends, 1) if has_balls else None,
            join_data(centers, 1) if has_balls else None,
        )

    def __len__(self) -> int:
        return self.pattern.shape[0]

    def values(self, x: Tensor) -> Tensor:
        """Return a(x), (B, k)."""
        return self._sums(x) - self.limit

    def _sums(self, x: Tensor) -> Tensor:
        terms = take(x, self.pattern.columns)
        if self.bend is not None and self.center is not None:
            squares = self.bend * (terms - self.center).square() / 2
            terms = torch.where(self.bend > 0, squares, terms)
        return add_up(terms, self.pattern.rows, len(self))

    def jacobian(self, x: Tensor) -> SparseMatrix:
        """Return the derivative of a, (B or 1, k, n)."""
        if self.bend is None or self.center is None:
            return SparseMatrix(self.pattern, x.new_ones(1, len(self.pattern.rows)))
        normals = self.bend * (take(x, self.pattern.columns) - self.center)
        return SparseMatrix(self.pattern, torch.where(self.bend > 0, normals, 1.0))

    def curvature(self, prices: Tensor) -> Tensor:
        """Return the diagonal Hessian of ``prices @ a``, (B, n)."""
        bend = 0.0 if self.bend is None else self.bend
        terms = bend * take(prices, self.pattern.rows)
        return add_up(terms, self.pattern.columns, self.pattern.shape[1])

    def fitted_prices(
        self, x: Tensor, force: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Minimise ``sum(weights * (force + A.T @ prices)**2)``, with signs ignored.

        A set without weights gets the least price that holds all its entries at zero.

        Returns:
            The prices, (B, k), and the sum of the weights that bear on each.
        """
        A = self.jacobian(x)
        mass = A.with_values(A.values.square()).product(weights)
        weighted = (weights * force).masked_fill_(weights == 0, 0)
        prices = A.product(weighted) / -mass
        if (is_empty := mass == 0).any():
            pulls = -take(force, self.pattern.columns)
            least = torch.full_like(prices, -math.inf)
            least.scatter_reduce_(1, self.pattern.rows.expand_as(pulls), pulls, "amax")
            prices = torch.where(is_empty, least, prices)
        return prices, mass

    def retracted(self, x: Tensor, room: float = 1.0) -> tuple[Tensor, Tensor]:
        """Scale ``x`` into the sets; into ``room`` times each budget or radius.

        Unlike a projection, this keeps zeros and tiny entries what they are.

        Returns:
            The point, and the sets that shrank it, (B, k).
        """
        rows, columns = self.pattern.rows, self.pattern.columns
        is_equality, own = self.floor < 0, take(x, columns)
        share = (self.limit / self._sums(x)).nan_to_num_(1, 1)
        factor = take(share, rows)
        center: Tensor | float = 0.0
        if self.bend is not None and self.center is not None:
            factor = torch.where(self.bend > 0, factor.sqrt(), factor)
            center = self.center
        factor = torch.where(is_equality[rows], factor, (room * factor).clamp_(max=1))
        moved = torch.where(factor == 1, own, center + factor * (own - center))
        return x.index_copy(1, columns, moved), share < 1

    def select(self, index: Tensor) -> "SetRows":
        """Return the rows of the samples in ``index``."""
        bend, center = (
            v if v is None else pick(v, index) for v in (self.bend, self.center)
        )
        return replace(self, limit=pick(self.limit, index), bend=bend, center=center)
