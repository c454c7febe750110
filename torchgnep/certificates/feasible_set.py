"""The constraints that one player faces while all others stay where they are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.certificates.members import Function, Members
from torchgnep.judge.absolute import bound_players
from torchgnep.linalg.batched import flatten_batch, times
from torchgnep.model.constraints import (
    Constraint,
    Equality,
    Inequality,
    LinearConstraint,
    LinearEquality,
    LinearInequality,
)
from torchgnep.model.data import is_sparse, like, triplets
from torchgnep.model.profile import Profile, with_stand_ins
from torchgnep.problem.problem import Problem
from torchgnep.problem.row_data import owner_weights
from torchgnep.problem.row_groups import MemberRows
from torchgnep.problem.rows import MAX_SLACK


@dataclass
class _OwnRows:
    """Rows ``now + change(y)``, (B, k), in the player's variable y.

    Attributes:
        source: (k,), the entry of the constraint that each is a copy of.
        member: (k,), whom it binds; 0 for a single player.
        matrix: If given, ``change(y) = matrix @ (y - x)``.
        price: (B or 1, k), of a unit of violation, if the constraint is soft.
    """

    now: Tensor
    source: Tensor
    member: Tensor
    change: Function
    matrix: Tensor | None = None
    price: Tensor | None = None


class FeasibleSet:
    """Restates the game's constraints in the variable of the player ``name``."""

    def __init__(
        self,
        problem: Problem,
        values: Mapping[str, Tensor],
        name: str,
        members: Members | None,
    ) -> None:
        self._problem, self._values = problem, values
        self._name, self._members = name, members
        self._own = values[name].reshape(problem.batch, -1)
        self._count = 1 if members is None else members.count
        now, self._rows = problem.rows.values(problem.layout.join(values)), {}
        for label, constraint in problem.game.constraints.items():
            span = problem.rows.layout.slices[label]
            if span.start == span.stop or name not in bound_players(
                problem.game, label
            ):
                continue
            own = (
                self._linear(constraint, now[:, span])
                if isinstance(constraint, LinearConstraint)
                else self._function(label, now[:, span])
            )
            if own is not None and len(own.source):
                own.price = self._price(constraint, span, own)
                self._rows[label] = own

    def _price(
        self, constraint: Constraint, span: slice, own: _OwnRows
    ) -> Tensor | None:
        problem = self._problem
        if constraint.soft is None or problem.rows.cap is None:
            return None
        weights = owner_weights(constraint, self._name, problem.game, own.now)
        price = problem.rows.cap[:, span][:, own.source]
        price = price * weights.expand(-1, self._count)[:, own.member]
        return price.detach().masked_fill(price == 0, math.inf)  # An absent member's.

    def constraints(self, margin: Tensor | None) -> dict[str, Constraint]:
        """Return the constraints of the player's own problem.

        Each hard row may be violated by ``margin``, (B, 1). By default it may be
        violated as it is at the point, which is thus always feasible.
        """
        # Two inequalities that only rounding keeps apart are better one equality.
        if margin is not None and (margin <= 100 * torch.finfo(margin.dtype).eps).all():
            margin = None
        constraints: dict[str, Constraint] = {}
        for label, own in self._rows.items():
            equal = self._problem.game.constraints[label]._is_equality
            if margin is None:
                room = torch.zeros_like(own.now) if equal else (-own.now).clamp(min=0)
                constraints[f"+{label}"] = self._stated(own, 1, room, equal)
                continue
            for sign in (1, -1) if equal else (1,):
                room = (margin - sign * own.now).clamp(min=0)
                constraints[f"{sign:+}{label}"] = self._stated(own, sign, room, False)
        return constraints

    def fines(self, y: Tensor) -> Tensor:
        """Return what each member pays at ``y`` for soft rows, (B, members)."""
        total = self._own.new_zeros(len(self._own), self._count)
        for label, own in self._rows.items():
            if own.price is not None:
                values = own.now + own.change(y)
                equal = self._problem.game.constraints[label]._is_equality
                missed = values.abs() if equal else values.clamp(min=0)
                total.index_add_(1, own.member, missed * own.price.nan_to_num(posinf=0))
        return total

    def _stated(
        self, rows: _OwnRows, sign: int, room: Tensor, equal: bool
    ) -> Constraint:
        """Return ``sign * change(y) <= room``, or ``==``. A soft row gets no leeway."""
        shape, soft = (*self._problem.layout.batch_shape, -1), None
        if rows.price is not None:
            room = room.where(rows.price == math.inf, -sign * rows.now)
            soft = rows.price.expand_as(room).reshape(shape)
        if rows.matrix is not None:
            A, own = sign * rows.matrix, self._own.reshape(shape)
            b = room.reshape(shape) + (own.unsqueeze(-2) @ A.mT).squeeze(-2)
            return (LinearEquality if equal else LinearInequality)(A, b, soft=soft)
        change, name = rows.change, self._name

        def value(x: Profile) -> Tensor:
            return (sign * change(x[name]) - room).reshape(shape)

        return (Equality if equal else Inequality)(value, soft=soft)

    def _whole(
        self, now: Tensor, change: Function, matrix: Tensor | None = None
    ) -> _OwnRows:
        """Return one copy of each row. They go to the members in equal blocks."""
        source = torch.arange(now.shape[1], device=now.device)
        member = source // (len(source) // self._count)
        return _OwnRows(now, source, member, change, matrix)

    def _linear(self, constraint: LinearConstraint, now: Tensor) -> _OwnRows:
        layout, A = self._problem.layout, constraint.A
        over = constraint.over or tuple(layout.sizes)
        first = sum(layout.sizes[name] for name in over[: over.index(self._name)])
        last = first + layout.sizes[self._name]
        if isinstance(A, Tensor) and is_sparse(A):
            rows, columns, entries = (part.to(now.device) for part in triplets(A))
            kept = (columns >= first) & (columns < last)
            entries = like(entries, now)[None, kept]
            return self._from_entries(
                constraint, now, rows[kept], columns[kept] - first, entries
            )
        matrix = like(A, now).detach()[..., first:last]
        flat = flatten_batch(matrix, layout.batch_shape, 2)
        if self._members is None:
            return self._whole(
                now,
                lambda y: times(y.reshape(len(now), -1) - self._own, flat.mT),
                matrix,
            )
        rows, columns = (flat != 0).any(0).nonzero().unbind(-1)
        return self._from_entries(
            constraint, now, rows, columns, flat[:, rows, columns]
        )

    def _from_entries(
        self,
        constraint: Constraint,
        now: Tensor,
        rows: Tensor,
        columns: Tensor,
        entries: Tensor,
    ) -> _OwnRows:
        """Give each member its own copy of every row that binds and reads it."""
        count = self._count
        member = columns // (self._own.shape[-1] // count)
        if constraint.members is not None:
            kept = rows // (now.shape[1] // count) == member
            rows, columns, member = rows[kept], columns[kept], member[kept]
            entries = entries[:, kept]
        if (mask := self._problem.game._masks.get(self._name)) is not None:
            entries = entries.where(
                mask.reshape(-1, count).to(member.device)[:, member], 0
            )
        pairs, places = torch.unique(rows * count + member, return_inverse=True)
        now = now[:, pairs // count]

        def change(y: Tensor) -> Tensor:
            terms = entries * (y.reshape(self._own.shape) - self._own)[:, columns]
            return torch.zeros_like(now).index_add(1, places, terms)

        return _OwnRows(now, pairs // count, pairs % count, change)

    def _function(self, label: str, now: Tensor) -> _OwnRows | None:
        problem, members, name = self._problem, self._members, self._name
        constraint, absent = problem.game.constraints[label], problem.rows.absent

        def rows(profile: Profile) -> Tensor:
            values = problem.callbacks.constraint(label, profile).reshape(now.shape)
            if absent is not None:
                values = now.where(absent[:, problem.rows.layout.slices[label]], values)
            return values.clamp(min=-MAX_SLACK)

        def value(y: Tensor) -> Tensor:
            return rows(problem.game._profile({**self._values, name: y}))

        rows(profile := problem.game._profile(self._values))
        if name not in profile._read:
            return None
        if members is None:
            return self._whole(now, lambda y: value(y) - now)
        groups = [g for g in problem.rows.groups if isinstance(g, MemberRows)]

        def alone(y: Tensor) -> Tensor:
            own = with_stand_ins(y, problem.game._masks.get(name))
            return rows(problem.game._profile(self._values, {name: own})) - now

        if any(label in group.layout.shapes for group in groups):
            return self._whole(now, alone)
        if (entries := members.affine_entries(value)) is not None:
            return self._from_entries(constraint, now, *entries)
        return self._one_at_a_time(members, value, now, constraint.members is not None)

    def _one_at_a_time(
        self, members: Members, value: Function, now: Tensor, has_own_rows: bool
    ) -> _OwnRows:
        """Return each member's copy of all rows, or of its own, for any function."""
        batch_shape = self._problem.layout.batch_shape

        def moved(v: Tensor, member: Tensor) -> Tensor:
            change = value(v) - now
            if has_own_rows:
                each = change.reshape(len(now), members.count, -1)
                change = each.index_select(1, member[None])
            return change.reshape(*batch_shape, -1)

        def change(y: Tensor) -> Tensor:
            return members.one_at_a_time(moved, y).reshape(len(now), -1)

        own = self._whole(now if has_own_rows else now.repeat(1, members.count), change)
        own.source = own.source % now.shape[1]
        return own
