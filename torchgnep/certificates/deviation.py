"""One player's own problem, and the search for its best deviation."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchgnep.callbacks.points import noise
from torchgnep.certificates.feasible_set import FeasibleSet
from torchgnep.certificates.members import Function, Members
from torchgnep.linalg.batched import largest
from torchgnep.model.game import Game
from torchgnep.model.players import Population
from torchgnep.model.status import SolveWarning, name_samples
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem
from torchgnep.reductions.masks import without_the_absent
from torchgnep.solvers.modules import AMPAL
from torchgnep.structure.derivatives import tracked

# Gauss-Legendre nodes along a deviation: exact for costs of degree 64.
_NODES = 32


@dataclass
class Best:
    """The best deviation found. Shapes begin with ``(*batch_shape, [count])``.

    Attributes:
        gain: How far it lowers the objective; NaN if the search showed nothing.
        point: Shaped as the player's variable.
        converged: Whether a solved run found it. If not, ``gain`` is a lower bound.
    """

    gain: Tensor
    point: Tensor
    converged: Tensor


class Deviation:
    """The player ``name``, free to move while all others stay at ``x``, (B, n).

    The members of a population move at once, but each as if it alone did.
    """

    def __init__(self, problem: Problem, x: Tensor, name: str) -> None:
        self._problem, self._name = problem, name
        self._values = problem.layout.split(x)
        self._player = player = problem.game.players[name]
        self.point = self._values[name]
        self._rows = problem.layout.batch_shape + player._members
        self._members, self._reads_fellows = None, False
        if isinstance(player, Population):
            self._members = Members(self.point, len(self._rows) - 1, self._project)
            # A cost that reads fellow members directly is refused; a gradient may.
            self._reads_fellows = player.cost is None and (
                not self._members.keeps_rows_apart(self._given_gradient)
            )

    @cached_property
    def _feasible(self) -> FeasibleSet:
        return FeasibleSet(self._problem, self._values, self._name, self._members)

    def _project(self, y: Tensor) -> Tensor:
        return self._problem.callbacks.prox(self._name, y, None)

    def total(self, v: Tensor) -> Tensor:
        """Add up entries over the player's own axes."""
        return v.reshape(*self._rows, -1).sum(-1)

    def _spread(self, v: Tensor) -> Tensor:
        return v.reshape(self._rows + (1,) * len(self._player.shape))

    def _cost(self, y: Tensor) -> Tensor:
        return self._problem.callbacks.cost(self._name, self._values, y)

    def _given_gradient(self, y: Tensor) -> Tensor:
        profile = self._problem.game._profile(self._values, {self._name: y})
        role = f"gradient of player {self._name!r}"
        return self._problem.callbacks._call(role, self._player.gradient, profile)

    def gradient(self, y: Tensor) -> Tensor:
        """Return the player's own gradient at ``y``. It has a graph if ``y`` has."""
        if self._player.cost is not None:
            with torch.enable_grad():
                own = tracked(y)
                cost = self._cost(own).sum()
            return torch.autograd.grad(cost, own, create_graph=y.requires_grad)[0]
        if self._members is None or not self._reads_fellows:
            return self._given_gradient(y)
        axis = self._members.axis

        def own_row(moved: Tensor, member: Tensor) -> Tensor:
            values = {**self._values, self._name: moved}
            rows = self._problem.callbacks.gradient(self._name, values)
            return rows.index_select(axis, member[None]).squeeze(axis)

        return self._members.one_at_a_time(own_row, y)

    def best_response(self, starts: int, max_iterations: int) -> Best:
        """Minimise the player's cost."""
        cost = None if self._player.cost is None else self._cost
        return self.minimise(cost, None, starts, max_iterations)

    def minimise(
        self,
        objective: Function | None,
        margin: Tensor | None,
        starts: int,
        max_iterations: int,
    ) -> Best:
        """Minimise ``objective``, plus the domain's cost and fines, from each start.

        Without an objective it is the integral of the gradient. ``margin`` is as in
        ``FeasibleSet.constraints``.
        """
        zeros = self.point.new_zeros(self._rows)
        if not self._problem.batch:
            return Best(zeros, self.point, zeros.bool())
        game = self._game(objective, margin)
        own = Problem(without_the_absent(game))
        solver = AMPAL(max_iterations=max_iterations, on_failure="ignore")
        gain = partial(self._gain, objective)
        best_gain, best_point = zeros, self.point
        solved_gain = zeros - torch.inf
        for start in self._starts(starts):
            solution = solver(game, {self._name: start})
            for y, is_solved in (
                (solution[self._name], solution.converged),
                (start, None),
            ):
                # Any feasible point bounds the gain from below, whatever its status.
                counts = self._is_feasible(own, y)
                value = gain(y)
                if is_solved is not None:
                    is_solved = self._for_members(is_solved)
                    counts = counts | is_solved
                    solved_gain = solved_gain.fmax(value.where(is_solved, -torch.inf))
                better = counts & (value > best_gain)
                best_gain = torch.where(better, value, best_gain)
                best_point = torch.where(self._spread(better), y, best_point)

        # A run that is cut short may be ahead of a solved one by the solver's error.
        slope = self.gradient(self.point).abs().nan_to_num(0, 0)
        size = self.total(slope * (self.point.abs() + best_point.abs())) + best_gain
        size = size + (
            0 if objective is None else objective(self.point).abs().nan_to_num(0)
        )
        slack = 10 * TOLERANCE[zeros.dtype] * size + torch.finfo(zeros.dtype).eps
        converged = solved_gain.isfinite() & (solved_gain >= best_gain - slack)
        is_known = converged | (best_gain > slack) | best_gain.isinf()
        return Best(best_gain.masked_fill(~is_known, torch.nan), best_point, converged)

    def _for_members(self, v: Tensor) -> Tensor:
        """Repeat one value a sample for each member."""
        shape = self._problem.layout.batch_shape + (1,) * len(self._player._members)
        return v.reshape(shape).expand(self._rows)

    def _game(self, objective: Function | None, margin: Tensor | None) -> Game:
        name, problem = self._name, self._problem
        player = copy.copy(self._player)
        player.cost = None if objective is None else lambda x: objective(x[name])
        player.gradient = None if objective else lambda x: self.gradient(x[name])
        if isinstance(player, Population):
            player.mask = None  # Its domain and its callbacks keep to it already.
        return Game(
            {name: player},
            self._feasible.constraints(margin),
            batch_shape=problem.layout.batch_shape,
            dtype=problem.template.dtype,
            device=problem.template.device,
        )

    def _is_feasible(self, own: Problem, y: Tensor) -> Tensor:
        values = own.rows.values(y.reshape(own.batch, -1))
        return self._for_members((own.rows.violation(values) == 0).all(-1))

    def _gain(self, objective: Function | None, y: Tensor) -> Tensor:
        x, domain = self.point, self._player.domain
        gain = None if objective is None else objective(x) - objective(y)
        # An infinite price on a forbidden action makes the cost itself NaN.
        is_masked = domain is not None and domain._allowed(x) is not None
        if gain is None or (is_masked and objective == self._cost):
            nodes, weights = np.polynomial.legendre.leggauss(_NODES)
            mean = sum(
                float(weight) / 2 * self.gradient(x.lerp(y, float(node + 1) / 2))
                for node, weight in zip(nodes, weights, strict=True)
            )
            along = self.total(((x - y) * mean).masked_fill(x == y, 0))
            gain = along if gain is None else gain.where(~gain.isnan(), along)
        if domain is not None:
            before, after = domain._own_cost(x), domain._own_cost(y)
            if before is not None and after is not None:
                gain = gain + self.total(before - after)
        fines = self._feasible.fines
        return gain + (fines(x) - fines(y)).reshape(self._rows)

    def _starts(self, count: int) -> Iterator[Tensor]:
        """Yield the point, then opposite pairs: one nearby, the others ever further."""
        x, problem = self.point, self._problem
        shape = x.shape[len(problem.layout.batch_shape) :]
        size = self._spread(largest(x.reshape(*self._rows, -1)))
        lower, upper = (
            problem.layout.split(bound.expand(problem.batch, problem.n))[self._name]
            for bound in (problem.region.lower, problem.region.upper)
        )
        yield x
        for index in range(count - 1):
            pair, sign = index // 2, (-1) ** index
            move = sign * noise(shape.numel(), pair, x).reshape(shape)
            if not pair:
                start = x + 0.5 * size.masked_fill(size == 0, 0.1) * move
            else:
                far = x + 3**pair * size.clamp(min=1) * move
                across = lower.lerp(upper, (move + 1.5) / 3)
                start = torch.where((upper - lower).isfinite(), across, far)
            yield self._project(start)


def warn_of_failures(name: str, converged: Tensor) -> None:
    """Warn if the search for a player's best deviation did not converge everywhere."""
    if not converged.all():
        warnings.warn(
            f"No best deviation of player {name!r} was found for "
            f"{name_samples(~converged)}. Its figure there is a lower bound, or NaN. "
            "Raise max_iterations, or check that the point is finite and that the "
            "player's cost is bounded below.",
            SolveWarning,
            stacklevel=3,
        )
