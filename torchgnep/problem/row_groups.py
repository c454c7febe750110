"""Two ways to hold constraint rows g(x): as a matrix, and as functions.

Each gives the values g(x), their Jacobian J, and the force ``felt(J).T @ multipliers``
on the players. ``felt`` multiplies the columns by the players' weights, (B or 1, n),
which are 0 for those who are not bound, and the entries by any ``Ownership``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchgnep.callbacks.calls import Callbacks
from torchgnep.callbacks.points import noise
from torchgnep.linalg.batched import pick
from torchgnep.linalg.matrices import DenseMatrix, Matrix, take
from torchgnep.model.layout import Layout
from torchgnep.model.profile import with_stand_ins
from torchgnep.problem.game_matrix import GameMatrix
from torchgnep.problem.ownership import Ownership
from torchgnep.problem.region import Region
from torchgnep.structure.derivatives import GraphJacobian, lacks_derivative, tracked
from torchgnep.structure.jacobians import Jacobians

# Maps multipliers to the force. With the flag off, to the plain J.T @ multipliers.
Pull = Callable[[Tensor, bool], Tensor]

# Random products that estimate the norms of a Jacobian which is too large to form.
_NORM_PROBES, _ROUGH_PROBES = 24, 4


class RowGraph(NamedTuple):
    """g at ``point``. In the copy ``own`` of it, J has the bound owners' entries."""

    values: Tensor
    point: Tensor
    own: Tensor


@dataclass(kw_only=True)
class _Group:
    """Who feels a group of rows, and how strongly."""

    weights: Tensor | None
    ownership: Ownership | None = None

    def felt(self, J: Matrix) -> Matrix:
        """Return the matrix whose transpose maps multipliers to forces."""
        J = with_scaled_columns(J, self.weights)
        return J if self.ownership is None else self.ownership.felt(J)

    def _owned(self, J: Matrix) -> Matrix:
        return J if self.ownership is None else self.ownership.bound(J)

    def _selected(self, index: Tensor) -> Self:
        return replace(
            self,
            weights=None if self.weights is None else pick(self.weights, index),
            ownership=self.ownership and self.ownership.select(index),
        )

    def felt_by_all(self) -> Self:
        """Return the same rows, which all players feel alike."""
        return replace(self, weights=None, ownership=None)


@dataclass
class LinearRows(_Group):
    """g = A x - b, with b of shape (B or 1, m)."""

    A: GameMatrix
    b: Tensor

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.b.shape[-1]

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return self.A.current.product(x) - self.b

    def linearize(self, x: Tensor) -> tuple[RowGraph, Pull]:
        """Return g(x), and the map from multipliers to forces."""
        return RowGraph(self.values(x), x, x), self._pull

    def _pull(self, multipliers: Tensor, weighted: bool) -> Tensor:
        A = self.A.current
        if weighted and self.ownership is not None:
            A = self._fast_felt if A is self.A.fast else self.ownership.felt(A)
        force = A.transposed(multipliers)
        return force * self.weights if weighted and self.weights is not None else force

    @cached_property
    def _fast_felt(self) -> Matrix:
        assert self.ownership is not None
        return self.ownership.felt(self.A.fast)

    def jacobian(self, x: Tensor, graph: RowGraph | None = None) -> Matrix:
        """Return A."""
        return self.A.fast

    def own_jacobian(self, x: Tensor, graph: RowGraph | None = None) -> Matrix:
        """Return A, without the entries of other members' rows."""
        return self._owned(self.A.fast)

    def squared_norms(self, x: Tensor, metrics: list[Tensor]) -> list[Tensor]:
        """Return the sums of ``own_jacobian**2 * metric`` along rows, for each."""
        squares = self._owned(self.A.squared)
        return [squares.product(metric) for metric in metrics]

    def rough_squared_norms(self, x: Tensor, metric: Tensor) -> Tensor:
        """Return the same for one metric."""
        return self.squared_norms(x, [metric])[0]

    def select(self, index: Tensor) -> "LinearRows":
        """Return the rows of the samples in ``index``."""
        return replace(
            self._selected(index), A=self.A.select(index), b=pick(self.b, index)
        )


@dataclass
class FunctionRows(_Group):
    """Constraint functions that are felt alike."""

    callbacks: Callbacks
    region: Region
    layout: Layout
    jacobians: Jacobians = field(default_factory=partial(Jacobians, lifts_sums=False))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.layout.size

    @property
    def products(self) -> int:
        """The number of autograd products that its matrices have taken."""
        return self.jacobians.products

    def values(self, x: Tensor, own: dict[str, Tensor] | None = None) -> Tensor:
        """Return g(x), (B, m)."""
        game = self.callbacks.game
        profile = game._profile(game._layout.split(x), own)
        names = self.layout.shapes
        return self.layout.join(
            {n: self.callbacks.constraint(n, profile) for n in names}
        )

    def linearize(self, x: Tensor) -> tuple[RowGraph, Pull]:
        """Return g(x), and the map from multipliers to forces."""
        graph, keep = self._with_graph(x), x.requires_grad
        plain, own = (GraphJacobian(graph.values, v) for v in graph[1:])

        def pull(multipliers: Tensor, weighted: bool) -> Tensor:
            if not weighted:
                return plain.transposed(multipliers, keep)
            if self.ownership is None or graph.own is not graph.point:
                force = own.transposed(multipliers, keep)
            else:
                force = self.ownership.pull(plain, multipliers, keep)
            if self.weights is None:
                return force
            # Masked, as the slope in a rival's variable may be infinite.
            return force.masked_fill(self.weights == 0, 0) * self.weights

        return graph if keep else graph._replace(values=graph.values.detach()), pull

    def _with_graph(self, x: Tensor) -> RowGraph:
        with torch.enable_grad():
            point = tracked(x)
            return RowGraph(self.values(point), point, point)

    def _generic(self, x: Tensor) -> RowGraph:
        return self._with_graph(self.region.generic_point(x))

    def jacobian(self, x: Tensor, graph: RowGraph | None = None) -> Matrix | None:
        """Return J, unless it is too large. ``graph`` is g at ``x``, if it is known."""
        values, point, _ = graph or self._with_graph(x)
        return self.jacobians.at(values, point, lambda: self._generic(x)[:2])

    def own_jacobian(self, x: Tensor, graph: RowGraph | None = None) -> Matrix | None:
        """Return J without the entries of other members' rows, as ``jacobian`` does."""
        J = self.jacobian(x, graph)
        return J and self._owned(J)

    def squared_norms(self, x: Tensor, metrics: list[Tensor]) -> list[Tensor]:
        """Return the sums of ``own_jacobian**2 * metric`` along rows, or estimates."""
        graph = self._with_graph(x)
        if (J := self.own_jacobian(x, graph)) is not None:
            squares = J.with_values(J.values.square())
            return [squares.product(metric) for metric in metrics]
        return _probed(graph, metrics, _NORM_PROBES)

    def tangent(self, x: Tensor) -> "LinearRows | Self":
        """Return the rows' linearisation at ``x`` if they are few, else themselves."""
        graph = self._with_graph(x)
        if self.size > _ROUGH_PROBES or graph.own is not graph.point:
            return self
        J = DenseMatrix(_few_rows(graph))
        b = J.product(x) - graph.values.detach()
        return LinearRows(
            GameMatrix(J), b, weights=self.weights, ownership=self.ownership
        )

    def rough_squared_norms(self, x: Tensor, metric: Tensor) -> Tensor:
        """Return one such estimate, from a few products and with no wait."""
        graph = self._with_graph(x)
        if self.size <= _ROUGH_PROBES:
            return DenseMatrix(_few_rows(graph).square_()).product(metric)
        try:
            return _probed(graph, [metric], _ROUGH_PROBES)[0]
        except RuntimeError as error:
            if not lacks_derivative(error):
                raise
            return metric.mean(-1, keepdim=True).repeat(1, self.size)


def _few_rows(graph: RowGraph) -> Tensor:
    """Return the owners' J, (B, m, n), with one backward pass a row."""
    back, values = GraphJacobian(graph.values, graph.own).transposed, graph.values
    units = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    return torch.stack([back(unit.expand_as(values)) for unit in units], 1)


def _probed(graph: RowGraph, metrics: list[Tensor], probes: int) -> list[Tensor]:
    slope, x = GraphJacobian(graph.values, graph.own), graph.point
    roots = [metric.sqrt() for metric in metrics]
    sums = [torch.zeros_like(graph.values) for _ in metrics]
    for seed in range(probes):
        probe = noise(x.shape[-1], seed, x).expand_as(x)
        for total, root in zip(sums, roots, strict=True):
            total += slope.product(root * probe).square() / probes
    return sums


@dataclass(kw_only=True)
class MemberRows(FunctionRows):
    """Members' own rows that read fellows only as a cost may, through ``Profile``.

    One backward pass then gives all members' forces, in their own copy of x. Totals
    may become unknowns of their own, so ``jacobian`` may be bordered.

    Attributes:
        mask: (B, count), the members who are present, unless all are.
    """

    population: str
    mask: Tensor | None
    jacobians: Jacobians = field(default_factory=partial(Jacobians, lifts_sums=True))
    own_jacobians: Jacobians = field(
        default_factory=partial(Jacobians, lifts_sums=False)
    )

    @property
    def products(self) -> int:
        """The number of autograd products that its matrices have taken."""
        return self.jacobians.products + self.own_jacobians.products

    def _with_graph(self, x: Tensor) -> RowGraph:
        with torch.enable_grad():
            point = tracked(x)
            own, name = tracked(point), self.population
            layout = self.callbacks.game._layout
            mask = (
                None if self.mask is None else self.mask.view(*layout.batch_shape, -1)
            )
            members = with_stand_ins(layout.split(own)[name], mask)
            return RowGraph(self.values(point, {name: members}), point, own)

    def own_jacobian(self, x: Tensor, graph: RowGraph | None = None) -> Matrix | None:
        """Return the members' own blocks of J, unless they are too large."""
        values, _, own = graph or self._with_graph(x)
        return self.own_jacobians.at(values, own, lambda: self._generic(x)[::2])

    def felt_by_all(self) -> FunctionRows:  # type: ignore[override]
        """Return the same rows, which all players feel alike."""
        return FunctionRows(self.callbacks, self.region, self.layout, weights=None)


RowGroup = LinearRows | FunctionRows


def with_scaled_columns(matrix: Matrix, factors: Tensor | None) -> Matrix:
    """Return ``matrix @ diag(factors)``, for factors of shape (B or 1, width)."""
    if factors is None:
        return matrix
    if isinstance(matrix, DenseMatrix):
        return matrix.with_values(matrix.values * factors[:, None])
    return matrix.with_values(matrix.values * take(factors, matrix.pattern.columns))
