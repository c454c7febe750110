"""All constraints of a game as one vector g(x) with one multiplier a row."""

import copy
import math

import torch
from torch import Tensor

from torchgnep.linalg.batched import flatten_batch, join_data
from torchgnep.model.constraints import Constraint, LinearConstraint
from torchgnep.model.data import is_sparse, like, shape_of, triplets
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout, concatenate
from torchgnep.problem.inspection import Inspection
from torchgnep.problem.row_groups import (
    DenseRows,
    FunctionRows,
    Pull,
    RowGroup,
    SparseRows,
)

# A dense matrix over some of the players is padded with zeros up to this size.
_MAX_PADDED_ENTRIES = 2**20
# Slack beyond this is cut off, so that b = inf can pad a batch.
MAX_SLACK = 1e15


class Rows:
    """The constraints, merged into as few groups as possible.

    Attributes:
        layout: Where each constraint's rows lie, in the order of ``groups``.
        floor: (m,), the least multiplier: 0 for an inequality, -inf for an equality.
        has_equalities: Whether any row is one.
        is_linear: Whether all constraints are given by matrices.
        has_potential: Whether the force is the gradient of the penalty. It is not if
            a constraint reads a player whom it does not bind, or has weights.
    """

    def __init__(self, inspection: Inspection) -> None:
        game, template = inspection.callbacks.game, inspection.callbacks.template
        dense: dict[str, LinearConstraint] = {}
        sparse: dict[str, LinearConstraint] = {}
        functions: dict[object, dict[str, tuple[int, ...]]] = {}
        partial = set()
        for name, constraint in game.constraints.items():
            if isinstance(constraint, LinearConstraint):
                reads = set(constraint.over or game.players)
                (dense if _stays_dense(constraint, game) else sparse)[name] = constraint
            else:
                reads = inspection.reads[name]
            if constraint.weights or not reads <= set(constraint.binds or reads):
                partial.add(name)
            if name in inspection.shapes:
                # Those with the same weights share a backward pass.
                kind = name if constraint.weights else constraint.binds
                alike = functions.setdefault(kind if name in partial else None, {})
                alike[name] = inspection.shapes[name]

        weights = {n: _weights(game.constraints[n], game, template) for n in partial}
        self.groups: list[RowGroup] = []
        if dense:
            self.groups.append(_dense_rows(dense, weights, game, template))
        if sparse:
            self.groups.append(_sparse_rows(sparse, weights, game, template))
        shapes = {n: shape_of(c.A)[-2:-1] for n, c in (dense | sparse).items()}
        self._sizes = [
            group.b.shape[-1]
            for group in self.groups
            if not isinstance(group, FunctionRows)
        ]
        for alike in functions.values():
            layout, first = Layout(game.batch_shape, alike), next(iter(alike))
            shapes |= alike
            if layout.size:
                group = FunctionRows(inspection.callbacks, layout, weights.get(first))
                self.groups.append(group)
                self._sizes.append(layout.size)

        self.layout = Layout(game.batch_shape, shapes)
        self.floor = template.new_zeros(self.layout.size)
        equalities = [name for name in shapes if game.constraints[name]._is_equality]
        for name in equalities:
            self.floor[self.layout.slices[name]] = -math.inf
        self.has_equalities = bool(equalities)
        self._least_value = self.floor - MAX_SLACK
        self.is_linear = not functions
        self.has_potential = not partial

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return self._join([group.values(x) for group in self.groups], x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers, (B, m), to forces, (B, n)."""
        parts = [group.linearize(x) for group in self.groups]

        def pull(multipliers: Tensor, weighted: bool) -> Tensor:
            if not parts:
                return torch.zeros_like(x)
            own = (
                (multipliers,)
                if len(parts) == 1
                else multipliers.split(self._sizes, -1)
            )
            forces = [part[1](v, weighted) for part, v in zip(parts, own, strict=True)]
            return sum(forces[1:], forces[0])

        return self._join([values for values, _ in parts], x), pull

    def _join(self, parts: list[Tensor], x: Tensor) -> Tensor:
        if not parts:
            return x.new_zeros(len(x), 0)
        return concatenate(parts).clamp(min=self._least_value)

    def squared_norms(self, x: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums of ``J**2`` and of ``W J**2 * metric`` along rows, (B, m)."""
        parts = [group.squared_norms(x, metric) for group in self.groups]
        if not parts:
            return x[:, :0], x[:, :0]
        plain = [part[0].expand(x.shape[0], -1) for part in parts]
        return concatenate(plain), concatenate([part[1] for part in parts])

    def norms(self, x: Tensor) -> Tensor:
        """Return the length of each row of J, (B, m)."""
        return self.squared_norms(x, torch.ones_like(x))[0].sqrt()

    def select(self, index: Tensor) -> "Rows":
        """Return the rows of the samples in ``index``. They must be linear."""
        chosen = copy.copy(self)
        chosen.groups = [group.select(index) for group in self.groups]
        return chosen


def _stays_dense(constraint: LinearConstraint, game: Game) -> bool:
    (height, width), n = shape_of(constraint.A)[-2:], game._layout.size
    cheap_to_pad = 2 * width >= n or height * n <= _MAX_PADDED_ENTRIES
    return cheap_to_pad and not is_sparse(constraint.A)


def _weights(constraint: Constraint, game: Game, template: Tensor) -> Tensor:
    """Return the factor on the multiplier for each variable, (B or 1, n)."""
    parts = []
    for name, size in game._layout.sizes.items():
        is_bound = constraint.binds is None or name in constraint.binds
        weight = like(constraint.weights.get(name, float(is_bound)), template)
        parts.append(
            flatten_batch(weight, game.batch_shape, 0)[:, None].expand(-1, size)
        )
    return join_data(parts, dim=-1)


def _columns(constraint: LinearConstraint, game: Game, template: Tensor) -> Tensor:
    spans = [game._layout.slices[name] for name in constraint.over or game.players]
    return torch.cat(
        [torch.arange(s.start, s.stop, device=template.device) for s in spans]
    )


def _right_side(
    constraints: dict[str, LinearConstraint], game: Game, template: Tensor
) -> Tensor:
    parts = []
    for constraint in constraints.values():
        b = torch.atleast_1d(like(constraint.b, template))
        b = flatten_batch(b, game.batch_shape, 1)
        parts.append(b.expand(-1, shape_of(constraint.A)[-2]))
    return join_data(parts, dim=-1)


def _dense_rows(
    constraints: dict[str, LinearConstraint],
    weights: dict[str, Tensor],
    game: Game,
    template: Tensor,
) -> DenseRows:
    plain, weighted = [], []
    for name, constraint in constraints.items():
        A = flatten_batch(like(constraint.A, template), game.batch_shape, 2)
        if constraint.over not in (None, tuple(game.players)):
            padded = A.new_zeros(*A.shape[:2], game._layout.size)
            A = padded.index_copy(2, _columns(constraint, game, template), A)
        plain.append(A)
        weighted.append(A * weights[name][:, None] if name in weights else A)
    A = join_data(plain, dim=1)
    is_weighted = any(name in weights for name in constraints)
    b = _right_side(constraints, game, template)
    return DenseRows(A, join_data(weighted, dim=1) if is_weighted else A, b)


def _sparse_rows(
    constraints: dict[str, LinearConstraint],
    weights: dict[str, Tensor],
    game: Game,
    template: Tensor,
) -> SparseRows:
    all_rows, all_columns, plain, weighted, offset = [], [], [], [], 0
    for name, constraint in constraints.items():
        height, width = shape_of(constraint.A)[-2:]
        if isinstance(constraint.A, Tensor) and is_sparse(constraint.A):
            rows, columns, entries = triplets(constraint.A)
            rows, columns = rows.to(template.device), columns.to(template.device)
            entries = like(entries, template)[None]
        else:
            places = torch.arange(height * width, device=template.device)
            rows, columns = places // width, places % width
            entries = like(constraint.A, template)
            entries = flatten_batch(entries, game.batch_shape, 2).flatten(1)
        columns = _columns(constraint, game, template)[columns]
        all_rows.append(rows + offset)
        all_columns.append(columns)
        plain.append(entries)
        weighted.append(
            entries * weights[name][:, columns] if name in weights else entries
        )
        offset += height
    return SparseRows(
        torch.cat(all_rows),
        torch.cat(all_columns),
        join_data(plain, dim=-1),
        join_data(weighted, dim=-1),
        _right_side(constraints, game, template),
    )
