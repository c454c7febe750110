"""How each player's Lagrangian bends when that player alone moves."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.matrices import DenseMatrix, Matrix, add_up, take
from torchgnep.model.layout import concatenate
from torchgnep.problem.ownership import owner_ranges, variable_owners
from torchgnep.problem.problem import Problem
from torchgnep.structure.derivatives import GraphJacobian
from torchgnep.structure.jacobians import Jacobians


class Owners:
    """Which player, or member of a population, owns each variable.

    Attributes:
        count: The number of owners.
        largest: The most variables of any owner with a cost.
    """

    def __init__(self, problem: Problem) -> None:
        ranges = owner_ranges(problem.game)
        self.count = sum(map(len, ranges.values()))
        self._problem = problem
        widths = {
            problem.layout.sizes[name] // len(own) for name, own in ranges.items()
        }
        self._width = widths.pop() if len(widths) == 1 else 0
        self.largest = max(
            (problem.layout.sizes[n] // len(ranges[n]) for n in _with_costs(problem)),
            default=0,
        )

    @cached_property
    def of(self) -> Tensor:
        """(n,), the owners' numbers."""
        return variable_owners(self._problem.game, self._problem.template.device)

    @cached_property
    def has_cost(self) -> Tensor:
        """(n,), whether the owner states a cost."""
        return self._problem.region.mask(_with_costs(self._problem))

    def sums(self, v: Tensor) -> Tensor:
        """Add up each owner's entries: (B, n) to (B, count)."""
        if self._width:
            return v.reshape(len(v), self.count, self._width).sum(-1)
        return add_up(v, self.of, self.count)

    def maxima(self, v: Tensor) -> Tensor:
        """Return each owner's largest entry of ``v >= 0``, (B, count)."""
        if self._width:
            return v.reshape(len(v), self.count, self._width).amax(-1)
        zeros = v.new_zeros(len(v), self.count)
        return zeros.scatter_reduce_(1, self.of.expand_as(v), v, "amax")

    def spread(self, v: Tensor) -> Tensor:
        """Give each entry its owner's value: (B, count) to (B, n)."""
        if self._width:
            return v.unsqueeze(-1).expand(-1, -1, self._width).contiguous().flatten(1)
        return take(v, self.of)


def _with_costs(problem: Problem) -> list[str]:
    """Return the players who state a cost."""
    return [
        name for name, player in problem.game.players.items() if player.cost is not None
    ]


def own_costs(problem: Problem, x: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Return each owner's cost and its gradient, if it alone moves from x to ``own``.

    They are (B, owners) and (B, n), and zero for players without a cost. The gradient
    has a graph if ``own`` has one.
    """
    values, ranges = problem.layout.split(x.detach()), owner_ranges(problem.game)
    with torch.enable_grad():
        point = own if own.requires_grad else own.detach().requires_grad_()
        moved = problem.layout.split(point)
        parts = [
            x.new_zeros(len(x), len(ranges[name]))
            if player.cost is None
            else problem.callbacks.cost(name, values, moved[name]).reshape(len(x), -1)
            for name, player in problem.game.players.items()
        ]
        costs = concatenate(parts)
    problem.work.gradient_evaluations += 1
    if not costs.requires_grad:  # They are flat in this branch of a callback.
        return costs, torch.zeros_like(x)
    (gradient,) = torch.autograd.grad(
        costs,
        point,
        torch.ones_like(costs),
        create_graph=own.requires_grad,
        materialize_grads=True,
    )
    return costs.detach(), gradient


class OwnHessian:
    """The owners' diagonal blocks of the Hessian of the Lagrangian, at one point."""

    def __init__(self, problem: Problem, owners: Owners, z: Tensor) -> None:
        self._problem, self._owners = problem, owners
        self._x, self._multipliers = problem.split(z.detach())
        point = self._x.clone().requires_grad_()
        self._costs = GraphJacobian(own_costs(problem, self._x, point)[1], point)

    def of_costs(self, v: Tensor) -> Tensor:
        """Return the costs' part times ``v``, (B, n)."""
        return self._costs.transposed(v.to(self._x)).nan_to_num(0, 0, 0).to(v)

    def of_rows(self, v: Tensor) -> Tensor:
        """Return the part of the rows, weighted by their multipliers, times ``v``."""
        return (
            torch.zeros_like(v)
            if self._rows is None
            else self._rows.product(v.to(self._x)).to(v)
        )

    def of_rows_jointly(self, v: Tensor) -> Tensor:
        """Return that part with the blocks between owners, which takes no matrix."""
        if self._problem.rows.is_linear:
            return torch.zeros_like(v)
        graph = GraphJacobian(*self._row_forces(self._x, self._multipliers))
        return graph.transposed(v).nan_to_num(0, 0, 0)

    def _row_forces(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            return self._problem.rows.linearize(point)[1](multipliers, True), point

    @cached_property
    def _rows(self) -> Matrix | None:
        """That part; None if it is zero, or too large and dense to form."""
        problem, of = self._problem, self._owners.of
        if problem.rows.is_linear or not self._multipliers.any():
            return None

        force, point = self._row_forces(self._x, self._multipliers)
        if (
            not GraphJacobian(force, point)
            .transposed(problem.noise(0).expand_as(point))
            .any()
        ):
            return None
        others = problem.noise(1, problem.m).abs().expand_as(self._multipliers)
        matrix = Jacobians(lifts_sums=False).at(
            force,
            point,
            lambda: self._row_forces(problem.region.generic_point(self._x), others),
        )
        if matrix is None:
            return None
        if isinstance(matrix, DenseMatrix):
            return matrix.with_values(matrix.values * (of[:, None] == of))
        is_own = of[matrix.pattern.rows] == of[matrix.pattern.columns]
        return matrix.with_values(matrix.values * is_own)
