"""The constraints that one player faces while all others stay where they are."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.certificates.members import Function, Members
from torchgnep.judge.absolute import bound_players
from torchgnep.linalg.batched import flatten_batch
from torchgnep.model.constraints import (
    Constraint,
    Equality,
    Inequality,
    LinearConstraint,
    LinearEquality,
    LinearInequality,
)
from torchgnep.model.data import is_sparse, like, triplets
from torchgnep.model.profile import Profile
from torchgnep.problem.problem import Problem
from torchgnep.problem.rows import MAX_SLACK


@dataclass
class _OwnRows:
    """Rows ``now + change(y)``, (B, k), in the player's variable y.

    Attributes:
        matrix: If given, ``change(y) = matrix @ (y - x)``.
    """

    now: Tensor
    change: Function | None = None
    matrix: Tensor | None = None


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

    def constraints(self, margin: Tensor | None) -> dict[str, Constraint]:
        """Return the constraints of the player's own problem.

        Each row may be violated by ``margin``, (B, 1). By default it may be violated
        as it is at the point, which is thus always feasible.
        """
        problem, game = self._problem, self._problem.game
        all_now = problem.rows.values(problem.layout.join(self._values))
        # Two inequalities that only rounding keeps apart are better one equality.
        if margin is not None and (margin <= 100 * torch.finfo(margin.dtype).eps).all():
            margin = None
        constraints: dict[str, Constraint] = {}
        for label, constraint in game.constraints.items():
            now = all_now[:, problem.rows.layout.slices[label]]
            if not now.shape[-1] or self._name not in bound_players(game, label):
                continue
            own = (
                self._linear(constraint, now)
                if isinstance(constraint, LinearConstraint)
                else self._function(label, now)
            )
            if not own.now.shape[-1]:
                continue
            if margin is None:
                equal = constraint._is_equality
                room = torch.zeros_like(own.now) if equal else (-own.now).clamp(min=0)
                constraints[f"+{label}"] = self._stated(own, 1, room, equal)
                continue
            for sign in (1, -1) if constraint._is_equality else (1,):
                room = (margin - sign * own.now).clamp(min=0)
                constraints[f"{sign:+}{label}"] = self._stated(own, sign, room, False)
        return constraints

    def _stated(
        self, rows: _OwnRows, sign: int, room: Tensor, equal: bool
    ) -> Constraint:
        """Return ``sign * change(y) <= room``, or ``==``."""
        shape = (*self._problem.layout.batch_shape, -1)
        if rows.matrix is not None:
            A, own = sign * rows.matrix, self._own.reshape(shape)
            b = room.reshape(shape) + (own.unsqueeze(-2) @ A.mT).squeeze(-2)
            return (LinearEquality if equal else LinearInequality)(A, b)
        change, name = rows.change, self._name
        assert change is not None

        def value(x: Profile) -> Tensor:
            return (sign * change(x[name]) - room).reshape(shape)

        return (Equality if equal else Inequality)(value)

    def _linear(self, constraint: LinearConstraint, now: Tensor) -> _OwnRows:
        layout, A = self._problem.layout, constraint.A
        over = constraint.over or tuple(layout.sizes)
        first = sum(layout.sizes[name] for name in over[: over.index(self._name)])
        last = first + layout.sizes[self._name]
        if isinstance(A, Tensor) and is_sparse(A):
            rows, columns, entries = (part.to(now.device) for part in triplets(A))
            kept = (columns >= first) & (columns < last)
            entries = like(entries, now)[None, kept]
            return self._from_entries(now, rows[kept], columns[kept] - first, entries)
        matrix = like(A, now).detach()[..., first:last]
        if self._members is None:
            return _OwnRows(now, matrix=matrix)
        matrix = flatten_batch(matrix, layout.batch_shape, 2)
        rows, columns = (matrix != 0).any(0).nonzero().unbind(-1)
        return self._from_entries(now, rows, columns, matrix[:, rows, columns])

    def _from_entries(
        self, now: Tensor, rows: Tensor, columns: Tensor, entries: Tensor
    ) -> _OwnRows:
        """Give each member its own copy of every row in which it appears."""
        count = 1 if self._members is None else self._members.count
        member = columns // (self._own.shape[-1] // count)
        pairs, places = torch.unique(rows * count + member, return_inverse=True)
        now = now[:, pairs // count]

        def change(y: Tensor) -> Tensor:
            terms = entries * (y.reshape(self._own.shape) - self._own)[:, columns]
            return torch.zeros_like(now).index_add(1, places, terms)

        return _OwnRows(now, change)

    def _function(self, label: str, now: Tensor) -> _OwnRows:
        problem, members = self._problem, self._members

        def value(y: Tensor) -> Tensor:
            profile = problem.game._profile({**self._values, self._name: y})
            rows = problem.callbacks.constraint(label, profile)
            return rows.reshape(now.shape).clamp(min=-MAX_SLACK)

        profile = problem.game._profile(self._values)
        problem.callbacks.constraint(label, profile)
        if self._name not in profile._read:
            return _OwnRows(now[:, :0])
        if members is None:
            return _OwnRows(now, lambda y: value(y) - now)
        if (entries := members.affine_entries(value)) is not None:
            return self._from_entries(now, *entries)

        shape = (*problem.layout.batch_shape, -1)

        def change(y: Tensor) -> Tensor:
            each = members.one_at_a_time(
                lambda v, _: (value(v) - now).reshape(shape), y
            )
            return each.reshape(len(now), -1)

        return _OwnRows(now.repeat(1, members.count), change)
