"""Chooses among the equilibria of a game whose players have their own multipliers.

The choice is that of the shares (see ``problem.shares``). The start suggests some. The
more uneven they are, the less monotone the game is, so they get a short trial, and give
way to more even ones. Equal shares, which give the variational equilibrium, get the
whole budget.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.jacobian.own_hessian import Owners
from torchgnep.linalg.matrices import SparseMatrix, take
from torchgnep.model.constraints import Constraint, Equality, Inequality
from torchgnep.model.game import Game
from torchgnep.model.players import Player
from torchgnep.model.profile import Profile
from torchgnep.model.solution import Solution
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.shares import (
    condensed,
    of_all_owners,
    own_copies,
    stated_shape,
)
from torchgnep.problem.start import Start, expanded

# Returns the multipliers of a problem, (B, m), with zeros where it is not solved.
Solve = Callable[[Problem], Tensor]

# How much of their unevenness the start's shares keep, in one trial after the other.
_UNEVENNESS = (1.0, 0.5)
# The fit's step is this many times a safe one, so that it reaches rows far away too.
_LONG = 30.0


@dataclass
class Candidate:
    """Shares by constraint, a start for them, and whether the data had a say."""

    shares: dict[str, Tensor]
    start: Start
    is_fitted: bool = False

    @property
    def is_even(self) -> bool:
        """Whether all players have the same multipliers."""
        return all((own == 1).all() for own in self.shares.values())


def candidates(problem: Problem, solve: Solve) -> Iterator[Candidate]:
    """Yield the shares in the order in which they are tried."""
    start = problem.start
    if problem.given is None:
        yield Candidate({}, start)
        # Some games have equilibria, but no variational one.
        if not (fitted := _fitted(problem, solve, False)).is_even:
            yield fitted
        return
    wished = _recalled(problem) or _fitted(problem, solve, True)
    for kept in () if wished.is_even else _UNEVENNESS:
        shares = {name: 1 + kept * (own - 1) for name, own in wished.shares.items()}
        yield replace(wished, shares=shares)
    # Shares that are even by symmetry would not stay so if the data changed.
    is_chance = wished.is_even and wished.shares and wished.start.multipliers.any()
    first = start if wished.is_fitted else wished.start
    yield Candidate({}, first, wished.is_fitted and bool(is_chance))


def merged_shares(
    mask: Tensor, chosen: Mapping[str, Tensor], otherwise: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return the ``chosen`` shares where ``mask``, (B, 1). Missing ones are equal."""
    return {
        name: torch.where(mask[..., None], chosen.get(name, 1), otherwise.get(name, 1))
        for name in chosen.keys() | otherwise.keys()
    }


def _recalled(problem: Problem) -> Candidate | None:
    """Return the shares of an earlier solution, if it has all these multipliers."""
    rows, given, start = problem.rows, problem.given, problem.start
    if not isinstance(given, Solution) or set(rows.unshared) - set(given.multipliers):
        return None
    multipliers, shares = start.multipliers.clone(), {}
    for name in rows.unshared:
        value, axis = given.multipliers[name], given.status.dim()
        if value.dim() == axis + len(rows.layout.shapes[name]):  # It was shared then.
            value = value.unsqueeze(axis)
        role = f"multiplier of {name!r} in the start"
        value = expanded(value, stated_shape(problem, name), role, problem.template)
        each = of_all_owners(problem, name, value).where(start.is_warm[..., None], 0)
        own = rows.layout.slices[name]
        # The start may come from a game in which this constraint was an equality.
        multipliers[:, own], shares[name] = condensed(each.clamp(min=rows.floor[own]))
    start = replace(start, multipliers=rows.clamp(multipliers))
    return Candidate(_if_hard(problem, shares), start)


def _if_hard(problem: Problem, shares: dict[str, Tensor]) -> dict[str, Tensor]:
    """Keep soft rows even: once one is violated, everyone pays its full price."""
    constraints = problem.game.constraints
    return {n: own for n, own in shares.items() if constraints[n].soft is None}


def _fitted(problem: Problem, solve: Solve, has_room: bool) -> Candidate:
    """Return the shares with which the players push against the rows at the start.

    They are the multipliers of a gradient step, projected onto each owner's linearised
    feasible set. At an equilibrium that step is zero, and they are exact. Unless it
    ``has_room``, every row counts as tight.
    """
    rows, start = problem.rows, problem.start
    x, gradient = problem.defined_start(start.x)
    if (copies := own_copies(problem, x)) is None or not len(copies[1]):
        return Candidate({}, start)
    A, row, owner = copies
    z = problem.join(x, torch.zeros_like(start.multipliers))
    operator = problem.operator(z)
    step = _LONG * problem.split(measure(problem, z, operator).metric)[0]
    room = problem.split(operator)[1].clamp(min=0) * (rows.floor == 0) * has_room
    is_equality = rows.floor[row] < 0
    game = _projection(problem, x, gradient, step, A, take(room, row), is_equality)
    prices = solve(Problem(game, x.reshape(*game.batch_shape, -1)))
    order = is_equality.argsort(stable=True)
    each = x.new_zeros(len(x), Owners(problem).count, problem.m)
    each[:, owner[order], row[order]] = prices
    multipliers, shares = condensed(each)
    own = {name: shares[..., rows.layout.slices[name]] for name in rows.unshared}
    warm = torch.ones_like(start.is_warm)
    start = replace(start, x=x, multipliers=rows.clamp(multipliers), is_warm=warm)
    return Candidate(_if_hard(problem, own), start, is_fitted=True)


def _projection(
    problem: Problem,
    x: Tensor,
    gradient: Tensor,
    step: Tensor,
    A: SparseMatrix,
    room: Tensor,
    is_equality: Tensor,
) -> Game:
    """Return the game of y with the force ``F + (y - x) / step``, and ``A (y - x)``."""
    layout = problem.layout
    here, forces, steps = (layout.split(v) for v in (x, gradient, step))

    def force(name: str, y: Profile) -> Tensor:
        return forces[name] + (y[name] - here[name]) / steps[name]

    def rows(chosen: Tensor, y: Profile) -> Tensor:
        values = take(A.product(y.flat.reshape(x.shape) - x) - room, chosen)
        return values.reshape(*layout.batch_shape, len(chosen))

    players = {
        name: Player(layout.shapes[name], None, p.domain, gradient=partial(force, name))
        for name, p in problem.game.players.items()
    }
    constraints: dict[str, Constraint] = {
        kind.__name__: kind(partial(rows, chosen.nonzero()[:, 0]))
        for kind, chosen in ((Inequality, ~is_equality), (Equality, is_equality))
        if chosen.any()
    }
    return Game(
        players,
        constraints,
        batch_shape=layout.batch_shape,
        dtype=x.dtype,
        device=x.device,
    )
