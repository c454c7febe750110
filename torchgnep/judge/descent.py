"""The second opinion: does a short move lower a player's own cost?

The other tests trust derivatives, which mislead in three places. On a ridge, such as a
concave kink, autograd gives one slope of many. Beside a pole, the terms of a force are
so huge that any force is a small share of them. Far out on a ratio's tail, a row's
right side is a small share of its terms, and so is the force that it leaves.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.jacobian.own_hessian import Owners, own_costs
from torchgnep.linalg.batched import largest
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import working_length

# The length of a move, in tolerances of the owner's largest variable.
_REACH = 100.0
# Away from a pole, the force fades by more than this factor over that length.
_FADES = 10.0
# A force is still large if it is no more than this many times below a usual one.
_STILL = 100.0
_MATRIX_FUNCTIONS = re.compile("det$|inv|solve|cholesky|eig|svd")
# A move off a ridge drops the entries that are pushed back, so many times over.
_PRUNINGS = 3
# A tail is looked for where the rows' terms are this many times their right sides.
_CANCELS = 30.0
# It is followed outward and inward, to these multiples of the point.
_OUTWARD, _INWARD = 16.0, 1e-3


@dataclass
class Stationary:
    """A point at which the forces balance. All tensors are (B, n).

    Attributes:
        pull: The force of the rows.
        left: What is left of all forces, on the variables that no bound holds.
        allowed: The most that may be left.
    """

    problem: Problem
    x: Tensor
    pull: Tensor
    left: Tensor
    allowed: Tensor


def unrefuted(model: LinearModel, tol: float, wanted: Tensor) -> Tensor:
    """Return the ``wanted`` samples, (B, 1), in which no such move leaves ``model``."""
    problem, n = model.conditions.problem, model.conditions.n
    if not (problem.has_costs and (problem.trace.may_have_poles or problem.kinks)):
        return wanted
    x, force = model.at.w[:, :n], model.at.value[:, :n]
    A, (lower, upper) = model.inequalities.A, problem.region.bounds()
    pull = torch.zeros_like(x) if A is None else (model.at.w[:, None, n:] @ A)[:, 0]
    left = force.masked_fill((x <= lower) | (x >= upper), 0)
    point = Stationary(problem, x, pull, left, tol * pull.abs())
    wanted = wanted & ~is_on_a_tail(point, wanted, tol)
    return wanted & (better_point(point, wanted, tol) == x).all(-1, keepdim=True)


def better_point(point: Stationary, wanted: Tensor, tol: float) -> Tensor:
    """Return x, (B, n), but with each owner moved whose cost falls on a short way."""
    problem, best = point.problem, point.x
    if problem.has_costs and not problem.slope_players and wanted.any():
        for y in _Search(point, wanted, tol).descents():
            best = best.where((best != point.x).any(-1, keepdim=True), y)
    return best


def is_on_a_tail(point: Stationary, wanted: Tensor, tol: float) -> Tensor:
    """Tell, (B, 1), where a cost still falls, ever more slowly, on the way outward."""
    problem = point.problem
    if not (problem.m and problem.has_costs and problem.trace.may_have_poles):
        return torch.zeros_like(wanted)
    work = point.pull * point.x
    terms, side = work.abs().sum(-1, keepdim=True), work.sum(-1, keepdim=True).abs()
    wanted = wanted & (terms > _CANCELS * side)
    # With a right side of 0, a ratio is the same all along the way.
    has_side = side > _CANCELS * torch.finfo(problem.template.dtype).eps * terms
    wanted = wanted & (has_side | (largest(point.x) > _CANCELS))
    return _Search(point, wanted, tol).is_on_a_tail() if wanted.any() else wanted


class _Search:
    def __init__(self, point: Stationary, wanted: Tensor, tol: float) -> None:
        self._point, self._problem = point, point.problem
        self._wanted, self._tol = wanted, tol

    @cached_property
    def _owners(self) -> Owners:
        return Owners(self._problem)

    def is_on_a_tail(self) -> Tensor:
        """Tell where, along its rows, an owner's cost has fallen and never rises."""
        point, owners, template = self._point, self._owners, self._problem.template
        across = owners.sums(point.pull * point.x) / owners.sums(point.pull.square())
        way = point.x - point.pull * owners.spread(across.nan_to_num_(0, 0, 0))
        way *= self._wanted & owners.has_cost
        here, far, near = (self._at((t - 1) * way) for t in (1, _OUTWARD, _INWARD))
        rounding = 8 * torch.finfo(template.dtype).eps * here[1].abs()
        outward, inward = (
            cost - here[1] + owners.sums(point.pull * move)
            for move, cost, _ in (far, near)
        )
        before, after = (owners.maxima((f - point.pull).abs()) for *_, f in (here, far))
        fades = (outward <= rounding) & (inward > rounding) & (2 * after < before)
        return fades.any(-1, keepdim=True)

    def descents(self) -> Iterator[Tensor]:
        """Yield x with the owners moved who gain, for each kind of move."""
        point, problem = self._point, self._problem
        has_poles = problem.trace.may_have_poles and bool(point.left.any())
        if not (has_poles or problem.trace.kinks):
            return
        owners = self._owners
        # An entropy keeps its player off both, and is no part of the cost.
        values = problem.layout.split(point.x)
        plain = [
            name
            for name, player in problem.game.players.items()
            if player.domain is None or player.domain._own_cost(values[name]) is None
        ]
        movable = self._wanted & owners.has_cost & problem.region.mask(plain)
        reach = _REACH * min(self._tol, TOLERANCE[problem.template.dtype])
        length = reach * owners.spread(working_length(owners.maxima(point.x.abs())))
        if has_poles:
            left = point.left * movable
            way = (-left / owners.spread(owners.maxima(left.abs()))).nan_to_num_(
                0, 0, 0
            )
            move, cost, force = self._at(length * way)
            near, far = (owners.sums(f * move) for f in (point.left, force))
            yield self._if_lower(move, cost, (far < 0) & (_FADES * far > near))
            if any(map(_MATRIX_FUNCTIONS.search, problem.trace.operations)):
                yield from self._homeward(left, cost)
        # Alone, a variable on which a row pulls could not move.
        for sign in (1, -1) if problem.trace.kinks else ():
            way = sign * problem.noise(0) * (movable & (point.pull == 0))
            yield self._off_a_ridge(length * way)

    def _at(self, move: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the move that the domains allow, and the cost and force at its end."""
        point, template = self._point, self._problem.template
        y = self._problem.region.project((point.x + move).to(template))
        y = y.where(self._owners.spread(self._owners.maxima(move.abs())) > 0, point.x)
        cost, force = own_costs(self._problem, point.x.to(template), y.to(template))
        return y - point.x, cost.to(move), force + point.pull

    def _homeward(self, left: Tensor, cost: Tensor) -> Iterator[Tensor]:
        """Move owners inward whose force is still as large as at an ordinary point.

        The terms of a matrix function are huge wherever the matrix is ill-conditioned,
        in directions that have nothing to do with that force.
        """
        point, problem, owners = self._point, self._problem, self._owners
        size = cost.nan_to_num(0, 0, 0).abs_()
        noise = torch.finfo(problem.template.dtype).eps ** 0.5 * size
        if not (suspect := owners.sums((left * point.x).abs_()) > noise).any():
            return
        plain = problem.plain_point()
        usual = owners.maxima(own_costs(problem, point.x.to(plain), plain)[1].abs())
        suspect &= _STILL * owners.maxima(left.abs()) > usual
        for way in (-point.x, plain - point.x) if suspect.any() else ():
            move, cost, _ = self._at(way * owners.spread(suspect) / _STILL**0.5)
            # A point whose neighbours are undefined is lost in rounding.
            margin = owners.sums((left * move).abs_()) / _STILL**1.5
            yield self._if_lower(move, cost.nan_to_num(-torch.inf) + margin, suspect)

    def _off_a_ridge(self, move: Tensor) -> Tensor:
        point, owners, problem = self._point, self._owners, self._problem
        for _ in range(_PRUNINGS):
            taken, cost, force = self._at(move)
            is_onward = (force + 2 * point.allowed * taken.sign()) * taken < 0
            if not is_onward.any():
                return point.x
            if (is_onward | (taken == 0)).all():
                break
            move = move * is_onward
        gains = owners.sums(force * taken + 2 * point.allowed * taken.abs()) < 0
        # The forces have shown the gain, which the costs need only not contradict.
        blur = 8 * torch.finfo(problem.template.dtype).eps * cost.abs()
        y = self._if_lower(taken, cost - blur, gains)
        if not problem.m:
            return y
        before, after = (
            problem.rows.values(v.to(problem.template)).clamp(min=problem.rows.floor)
            for v in (point.x, y)
        )
        return y.where((after.abs() <= before.abs()).all(-1, keepdim=True), point.x)

    def _if_lower(self, move: Tensor, cost: Tensor, suspect: Tensor) -> Tensor:
        """Return x after the ``move`` of each ``suspect`` whose Lagrangian falls."""
        point, owners, template = self._point, self._owners, self._problem.template
        if not suspect.any():
            return point.x
        here = own_costs(self._problem, *[point.x.to(template)] * 2)[0].to(cost)
        gain = here - cost - owners.sums(point.pull * move)
        rounding = 4 * torch.finfo(template.dtype).eps * here.abs()
        is_lower = suspect & ((gain > rounding) | ~here.isfinite())
        return point.x + move.where(owners.spread(is_lower), 0)
