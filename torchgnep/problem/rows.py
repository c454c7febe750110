"""All constraints of a game as one vector g(x) with one multiplier a row."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.callbacks.trace import Trace
from torchgnep.linalg.batched import pick
from torchgnep.model.constraints import Constraint, LinearConstraint
from torchgnep.model.data import shape_of
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout, concatenate
from torchgnep.problem import row_data
from torchgnep.problem.game_matrix import GameMatrix
from torchgnep.problem.members import audit_members, member_group
from torchgnep.problem.ownership import Shares, owner_ranges, variable_owners
from torchgnep.problem.region import Region
from torchgnep.problem.row_groups import (
    FunctionRows,
    LinearRows,
    MemberRows,
    Pull,
    RowGraph,
    RowGroup,
)

# Slack beyond this is cut off, so that b = inf can pad a batch.
MAX_SLACK = 1e15


class Rows:
    """The constraints, merged into as few groups as possible.

    Attributes:
        layout: Where each constraint's rows lie, in the order of ``groups``.
        floor: (m,), the least multiplier: 0 for an inequality, -inf for an equality.
        cap: (B or 1, m), the most that a multiplier may be in size; None if all rows
            are hard. A row whose multiplier has reached it may be violated.
        absent: (B, m), the rows of members whom a mask leaves out, if there may be any.
        has_equalities: Whether any row is one.
        is_linear: Whether all constraints are given by matrices.
        has_potential: Whether the force is the gradient of the penalty. It is not if
            a constraint reads a player whom it does not bind, or has weights or shares.
        unshared: The group of each constraint with ``shared=False``.
    """

    def __init__(self, trace: Trace, region: Region) -> None:
        game, template = trace.callbacks.game, trace.callbacks.template
        # Constraints of one form that are felt alike share each product.
        alike: dict[tuple[str, object, str | None], dict[str, Constraint]] = {}
        for name, constraint in game.constraints.items():
            form, reads = "function", trace.reads.get(name, set())
            if isinstance(constraint, LinearConstraint):
                form = "dense" if row_data.stays_dense(constraint, game) else "sparse"
                reads = set(constraint.over or game.players)
            binding: object = (
                None if reads <= set(constraint.binds or reads) else constraint.binds
            )
            if constraint.weights or constraint.members:
                binding = name
            alone = name if not constraint.shared else None
            alike.setdefault((form, binding, alone), {})[name] = constraint

        self.groups: list[RowGroup] = []
        self.unshared: dict[str, int] = {}
        shapes: dict[str, tuple[int, ...]] = {}
        for (form, binding, alone), constraints in alike.items():
            group, layout = _group(form, constraints, binding, trace, region)
            shapes |= layout.shapes
            if group.size and alone is not None:
                self.unshared[alone] = len(self.groups)
            self.groups += [group] * bool(group.size)

        self.layout = Layout(game.batch_shape, shapes)
        self.floor = template.new_zeros(self.layout.size)
        equalities = [name for name in shapes if game.constraints[name]._is_equality]
        for name in equalities:
            self.floor[self.layout.slices[name]] = -math.inf
        self.has_equalities = bool(equalities)
        self._least_value = self.floor - MAX_SLACK
        self.absent = row_data.absent_rows(game, self.layout, template)
        self.cap = row_data.caps(game, self.layout, self.absent, template)
        self.is_linear = all(form != "function" for form, _, _ in alike)
        self.has_potential = all(binding is None for _, binding, _ in alike)
        if game._shares:
            self._take_shares(game)

    @property
    def is_learned(self) -> bool:
        """Whether the multipliers' bounds need a gradient."""
        return self.cap is not None and self.cap.requires_grad

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the least and the most of each multiplier, each (B or 1, m)."""
        if self.cap is None:
            return self.floor[None], torch.full_like(self.floor[None], math.inf)
        return (-self.cap).where(self.floor < 0, 0), self.cap

    def clamp(self, multipliers: Tensor) -> Tensor:
        """Return the nearest multipliers within their ``bounds``."""
        if self.cap is None:
            return multipliers.clamp(min=self.floor)
        return multipliers.clamp(*self.bounds())

    def hard(self, v: Tensor) -> Tensor:
        """Return ``v``, (B, m), but 0 for the rows that may be violated."""
        return v if self.cap is None else v.masked_fill(self.cap < math.inf, 0)

    def violation(self, values: Tensor) -> Tensor:
        """Return by how much g misses each hard row, with its sign."""
        return self.hard(values.clamp(min=self.floor))

    def unpaid(self, values: Tensor, multipliers: Tensor) -> Tensor:
        """Return g, but 0 where a soft row is violated at its full price."""
        if self.cap is None:
            return values
        return values.masked_fill(multipliers * values.sign() >= self.cap, 0)

    def split(self, v: Tensor) -> tuple[Tensor, ...]:
        """Cut (B, m) into the parts of the ``groups``."""
        if len(self.groups) == 1:
            return (v,)
        return v.split([group.size for group in self.groups], -1) if self.groups else ()

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return self._joined([group.values(x) for group in self.groups], x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers, (B, m), to forces, (B, n)."""
        graphs, pull = self.linearize_groups(x)
        return self.join(graphs, x), pull

    def linearize_groups(self, x: Tensor) -> tuple[list[RowGraph], Pull]:
        """Return the same with g(x) in parts, each with a graph of its own."""
        parts = [group.linearize(x) for group in self.groups]

        def pull(multipliers: Tensor, weighted: bool) -> Tensor:
            if not parts:
                return torch.zeros_like(x)
            own = self.split(multipliers)
            forces = [part[1](v, weighted) for part, v in zip(parts, own, strict=True)]
            return sum(forces[1:], forces[0])

        return [graph for graph, _ in parts], pull

    def join(self, graphs: list[RowGraph], x: Tensor) -> Tensor:
        """Return g, (B, m), from the groups' parts."""
        return self._joined([graph.values for graph in graphs], x)

    def _joined(self, parts: list[Tensor], x: Tensor) -> Tensor:
        if not parts:
            return x.new_zeros(len(x), 0)
        values = concatenate(parts).clamp(min=self._least_value)
        if self.absent is None:
            return values
        return values.where(~self.absent, self._least_value.nan_to_num(0, 0, 0))

    def squared_norms(self, x: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums of ``J**2`` and of ``W J**2 * metric`` along rows, (B, m)."""
        if not self.groups:
            return x[:, :0], x[:, :0]
        ones, metric = torch.ones_like(x), metric.expand_as(x)
        parts = [
            group.squared_norms(
                x, [ones, metric if group.weights is None else metric * group.weights]
            )
            for group in self.groups
        ]
        plain, weighted = (concatenate(list(sums)) for sums in zip(*parts, strict=True))
        return plain, weighted

    def rough_squared_norms(self, x: Tensor, metric: Tensor) -> Tensor:
        """Return about the second of those, without a search for structure."""
        return concatenate(
            [
                g.rough_squared_norms(
                    x, metric if g.weights is None else metric * g.weights
                )
                for g in self.groups
            ]
        )

    def norms(self, x: Tensor) -> Tensor:
        """Return the length of each row of J, (B, m)."""
        ones = [torch.ones_like(x)]
        parts = [group.squared_norms(x, ones)[0] for group in self.groups]
        return concatenate(parts).sqrt() if parts else x[:, :0]

    def select(self, index: Tensor) -> "Rows":
        """Return the rows of the samples in ``index``, if all are linear."""
        chosen = copy.copy(self)
        chosen.groups = [
            g.select(index) for g in self.groups if isinstance(g, LinearRows)
        ]
        if self.cap is not None:
            chosen.cap = pick(self.cap, index)
        if self.absent is not None:
            chosen.absent = self.absent[index]
        return chosen

    def as_affine(self, x: Tensor) -> "Rows":
        """Return rows that are known to be affine, with few of them as a matrix."""
        rows = copy.copy(self)
        rows.groups = [
            g.tangent(x) if isinstance(g, FunctionRows) else g for g in self.groups
        ]
        return rows

    def feasibility(self) -> "Rows":
        """Return the hard rows as all players would feel them alike."""
        plain = copy.copy(self)
        plain.groups = [group.felt_by_all() for group in self.groups]
        plain.cap = None if self.cap is None else self.hard(self.cap)
        return plain

    def with_shares(self, game: Game) -> "Rows":
        """Return the rows with the game's shares, or else with equal ones."""
        rows = copy.copy(self)
        rows._take_shares(game)
        return rows

    def _take_shares(self, game: Game) -> None:
        self.groups = list(self.groups)
        count = sum(map(len, owner_ranges(game).values()))
        for name, place in self.unshared.items():
            own, ownership = game._shares.get(name), None
            if own is not None and not (own == 1).all():
                # A rewritten game may have further players, who come last.
                own = pad(own, (0, 0, 0, count - own.shape[1]), value=1)
                ownership = Shares(variable_owners(game, own.device), own)
            self.groups[place] = replace(self.groups[place], ownership=ownership)
        self.has_potential = all(
            group.weights is None and group.ownership is None for group in self.groups
        )

    def audit_answer(self, x: Tensor) -> None:
        """Check members' rows again at the answer: they may read others only there."""
        for group in self.groups:
            if isinstance(group, MemberRows):
                audit_members(group, x)


def _group(
    form: str,
    constraints: dict[str, Constraint],
    binding: object,
    trace: Trace,
    region: Region,
) -> tuple[RowGroup, Layout]:
    """Return the group of constraints that are felt alike, and where each lies."""
    callbacks, first = trace.callbacks, next(iter(constraints.values()))
    game, template = callbacks.game, callbacks.template
    weights = None if binding is None else row_data.weights(first, game, template)
    group: RowGroup
    if form == "function":
        layout = Layout(game.batch_shape, {n: trace.shapes[n] for n in constraints})
        group = FunctionRows(callbacks, region, layout, weights=weights)
    else:
        linear = {
            n: c for n, c in constraints.items() if isinstance(c, LinearConstraint)
        }
        layout = Layout(
            game.batch_shape, {n: shape_of(c.A)[-2:-1] for n, c in linear.items()}
        )
        build = row_data.dense_matrix if form == "dense" else row_data.sparse_matrix
        A = build([*linear.values()], game, template)
        A = row_data.unpadded(A, game, layout, template)
        b = row_data.right_side([*linear.values()], game, template)
        group = LinearRows(GameMatrix(A), b, weights=weights)
    if first.members is not None:
        group = member_group(group, first.members, callbacks)
    return group, layout
