"""All constraints of a game as one vector g(x) with one multiplier a row."""

import copy
import math

import torch
from torch import Tensor

from torchgnep.linalg.batched import flatten_batch, join_data
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern, SparseMatrix
from torchgnep.model.constraints import Constraint, LinearConstraint
from torchgnep.model.data import is_sparse, like, shape_of, triplets
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout, concatenate
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.game_matrix import GameMatrix
from torchgnep.problem.inspection import Inspection
from torchgnep.problem.region import Region
from torchgnep.problem.row_groups import FunctionRows, LinearRows, Pull, RowGroup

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

    def __init__(self, inspection: Inspection, region: Region) -> None:
        game, template = inspection.callbacks.game, inspection.callbacks.template
        # Constraints of one form and with the same weights share each product.
        alike: dict[tuple[str, object], dict[str, Constraint]] = {}
        for name, constraint in game.constraints.items():
            form, reads = "function", inspection.reads.get(name, set())
            if isinstance(constraint, LinearConstraint):
                form = "dense" if _stays_dense(constraint, game) else "sparse"
                reads = set(constraint.over or game.players)
            binding: object = (
                None if reads <= set(constraint.binds or reads) else constraint.binds
            )
            kind = form, name if constraint.weights else binding
            alike.setdefault(kind, {})[name] = constraint

        self.groups: list[RowGroup] = []
        shapes: dict[str, tuple[int, ...]] = {}
        for (form, binding), constraints in alike.items():
            weights = None
            if binding is not None:
                weights = _weights(next(iter(constraints.values())), game, template)
            group: RowGroup
            if form == "function":
                own = {name: inspection.shapes[name] for name in constraints}
                layout = Layout(game.batch_shape, own)
                group = FunctionRows(inspection.callbacks, region, layout, weights)
            else:
                linear = {
                    n: c
                    for n, c in constraints.items()
                    if isinstance(c, LinearConstraint)
                }
                own = {n: shape_of(c.A)[-2:-1] for n, c in linear.items()}
                build = _dense_matrix if form == "dense" else _sparse_matrix
                A = GameMatrix(build([*linear.values()], game, template))
                group = LinearRows(
                    A, _right_side([*linear.values()], game, template), weights
                )
            shapes |= own
            self.groups += [group] * bool(group.size)

        self.layout = Layout(game.batch_shape, shapes)
        self.floor = template.new_zeros(self.layout.size)
        equalities = [name for name in shapes if game.constraints[name]._is_equality]
        for name in equalities:
            self.floor[self.layout.slices[name]] = -math.inf
        self.has_equalities = bool(equalities)
        self._least_value = self.floor - MAX_SLACK
        self.is_linear = all(form != "function" for form, _ in alike)
        self.has_potential = all(binding is None for _, binding in alike)

    def split(self, v: Tensor) -> tuple[Tensor, ...]:
        """Cut (B, m) into the parts of the ``groups``."""
        if len(self.groups) == 1:
            return (v,)
        return v.split([group.size for group in self.groups], -1) if self.groups else ()

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return self.join([group.values(x) for group in self.groups], x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers, (B, m), to forces, (B, n)."""
        values, pull = self.linearize_groups(x)
        return self.join(values, x), pull

    def linearize_groups(self, x: Tensor) -> tuple[list[Tensor], Pull]:
        """Return the same with g(x) in parts, each with a graph of its own."""
        parts = [group.linearize(x) for group in self.groups]

        def pull(multipliers: Tensor, weighted: bool) -> Tensor:
            if not parts:
                return torch.zeros_like(x)
            own = self.split(multipliers)
            forces = [part[1](v, weighted) for part, v in zip(parts, own, strict=True)]
            return sum(forces[1:], forces[0])

        return [values for values, _ in parts], pull

    def join(self, parts: list[Tensor], x: Tensor) -> Tensor:
        """Return g, (B, m), from the values of the groups."""
        if not parts:
            return x.new_zeros(len(x), 0)
        return concatenate(parts).clamp(min=self._least_value)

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

    def norms(self, x: Tensor) -> Tensor:
        """Return the length of each row of J, (B, m)."""
        ones = [torch.ones_like(x)]
        parts = [group.squared_norms(x, ones)[0] for group in self.groups]
        return concatenate(parts).sqrt() if parts else x[:, :0]

    def select(self, index: Tensor, callbacks: Callbacks, region: Region) -> "Rows":
        """Return the rows of the samples in ``index``, which ``callbacks`` serve."""
        chosen = copy.copy(self)
        chosen.groups = [
            group.select(index, callbacks, region) for group in self.groups
        ]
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
    constraints: list[LinearConstraint], game: Game, template: Tensor
) -> Tensor:
    parts = []
    for constraint in constraints:
        b = torch.atleast_1d(like(constraint.b, template))
        b = flatten_batch(b, game.batch_shape, 1)
        parts.append(b.expand(-1, shape_of(constraint.A)[-2]))
    return join_data(parts, dim=-1)


def _dense_matrix(
    constraints: list[LinearConstraint], game: Game, template: Tensor
) -> Matrix:
    parts = []
    for constraint in constraints:
        A = flatten_batch(like(constraint.A, template), game.batch_shape, 2)
        if constraint.over not in (None, tuple(game.players)):
            padded = A.new_zeros(*A.shape[:2], game._layout.size)
            A = padded.index_copy(2, _columns(constraint, game, template), A)
        parts.append(A)
    return DenseMatrix(join_data(parts, dim=1))


def _sparse_matrix(
    constraints: list[LinearConstraint], game: Game, template: Tensor
) -> Matrix:
    all_rows, all_columns, all_entries, offset = [], [], [], 0
    for constraint in constraints:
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
        all_rows.append(rows + offset)
        all_columns.append(_columns(constraint, game, template)[columns])
        all_entries.append(entries)
        offset += height
    shape = offset, game._layout.size
    pattern = Pattern(torch.cat(all_rows), torch.cat(all_columns), shape)
    return SparseMatrix(pattern, join_data(all_entries, dim=-1))
