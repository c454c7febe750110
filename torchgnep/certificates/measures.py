"""The paper's measures of how nearly a point solves a game."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.certificates.deviation import Deviation, warn_of_failures
from torchgnep.certificates.inputs import examined, whole_point
from torchgnep.judge.absolute import absolute_residuals
from torchgnep.linalg.batched import largest, length
from torchgnep.model.data import Data, as_data, fits, like, shape_of
from torchgnep.model.game import Game
from torchgnep.model.layout import listed
from torchgnep.model.solution import Residuals, Solution
from torchgnep.problem.problem import Problem
from torchgnep.problem.shares import condensed, of_all_owners, stated_shape
from torchgnep.problem.start import Point
from torchgnep.solvers.textbook.checks import check_count, check_number

Multipliers = Mapping[str, Data] | None


class EpsilonSolution(NamedTuple):
    """The two conditions of an epsilon-solution; each ``(*batch_shape,)``.

    Attributes:
        feasibility: The largest Euclidean norm of one constraint's violation, or of
            the distance from the domains.
        gap: The largest ``(x_v - y) @ F_v(y, the rivals' x)`` of any player v, over
            the y in its domain that violate no row by more than ``feasibility``.
    """

    feasibility: Tensor
    gap: Tensor


def kkt_residuals(
    game: Game, point: Point, multipliers: Multipliers = None
) -> Residuals:
    """Return the absolute R_f, R_o and R_c of the paper's table.

        R_f = the largest violation of a constraint or a domain
        R_o = max |x - P(x - F - J.T @ lam)|, with P the projection onto the domains
        R_c = max over players of |g @ lam|, on the inequalities that bind the player

    Args:
        game: The games.
        point: A flat tensor, a mapping by player's name, or a ``Solution``.
        multipliers: By constraint's name; by default those of the ``Solution``. For an
            inequality, a negative one counts as 0. A soft constraint that is violated
            counts as met if its multiplier is the full price.
    """
    with examined(game, point) as problem:
        problem, z = _with_multipliers(problem, point, multipliers)
        return _residuals(problem, absolute_residuals(problem, z, problem.operator(z)))


def epsilon_kkt(
    game: Game,
    point: Point,
    multipliers: Multipliers = None,
    *,
    radius: float | None = None,
) -> Residuals:
    """Return three figures, of which the largest makes the point epsilon-KKT.

        feasibility     = max over constraints of |violation|
        optimality      = max over players v, and y in v's domain, of
                          (x_v - y) @ (F + J.T @ lam)_v
        complementarity = max over inequalities of |min(lam, -g)|

    The norms are Euclidean. The paper's domains are compact: where a player is
    unbounded, ``optimality`` is infinite unless ``radius`` limits how far each of its
    variables may move. The other arguments are those of ``kkt_residuals``.
    """
    if radius is not None:
        check_number("radius", radius, above=0)
    with examined(game, point) as problem:
        problem, z = _with_multipliers(problem, point, multipliers)
        x, lam = problem.split(z)
        slope, slack = problem.split(problem.operator(z))
        slack = -problem.rows.unpaid(-slack, lam)
        unused = torch.minimum(lam, slack).masked_fill(problem.rows.floor != 0, 0)
        parts = [
            _feasibility(problem, x, -slack),
            _linear_gap(problem, x, slope, radius or math.inf),
            _largest_norm(problem, unused),
        ]
        return _residuals(problem, torch.cat(parts, dim=-1))


def epsilon_solution(
    game: Game, point: Point, *, starts: int = 5, max_iterations: int = 5000
) -> EpsilonSolution:
    """Return the two figures that make the point an epsilon-solution.

    They need no multipliers. The gap is found by a search for each player, as the
    regret is; the arguments and the warning are those of ``verify``.
    """
    check_count("starts", starts, least=1)
    with examined(game, point) as problem:
        x = whole_point(problem, point)
        feasibility = _feasibility(
            problem, x, problem.rows.hard(problem.rows.values(x))
        )
        x, found = problem.region.project(x), {}
        for name in game.players:
            deviation = Deviation(problem, x, name)
            objective = partial(_negative_gap, deviation)
            found[name] = deviation.minimise(
                objective, feasibility, starts, max_iterations
            )
    for name, best in found.items():
        warn_of_failures(name, best.converged)
    dims = len(game.batch_shape)
    gaps = [best.gain.unsqueeze(-1).flatten(dims) for best in found.values()]
    return EpsilonSolution(
        feasibility.reshape(game.batch_shape), torch.cat(gaps, dim=-1).amax(-1)
    )


def _negative_gap(deviation: Deviation, y: Tensor) -> Tensor:
    return deviation.total((y - deviation.point) * deviation.gradient(y))


def _residuals(problem: Problem, table: Tensor) -> Residuals:
    return Residuals(*table.reshape(*problem.layout.batch_shape, 3).unbind(-1))


def _with_multipliers(
    problem: Problem, point: Point, given: Multipliers
) -> tuple[Problem, Tensor]:
    """Return the problem with any players' own shares, and z, (B, n + m)."""
    x, rows = whole_point(problem, point), problem.rows.layout
    if given is None:
        given = point.multipliers if isinstance(point, Solution) else {}
    if set(given) != set(rows.shapes):
        raise ValueError(
            f"There are multipliers for [{listed(given)}], but the constraints are "
            f"[{listed(rows.shapes)}]. Pass a Solution of this game or a multiplier "
            "for each; or use verify, which needs none."
        )
    if not problem.m:
        return problem, x
    parts, shares = {}, {}
    for name in rows.shapes:
        value = as_data(given[name], f"The multiplier of {name!r}")
        shape, constraint = stated_shape(problem, name), problem.game.constraints[name]
        if not fits(shape_of(value), shape):
            whose = "common to the players" if constraint.shared else "one for each"
            raise ValueError(
                f"The multiplier of {name!r} has shape {shape_of(value)}. Pass one of "
                f"shape {shape}, {whose} that it binds."
            )
        parts[name] = like(value, x).detach().expand(shape)
        if name in problem.rows.unshared:
            each = of_all_owners(problem, name, parts[name])
            each = each if constraint._is_equality else each.clamp(min=0)
            parts[name], shares[name] = condensed(each)
    return problem.with_shares(shares), problem.join(
        x, problem.rows.clamp(rows.join(parts))
    )


def _largest_norm(problem: Problem, rows: Tensor) -> Tensor:
    """Return the largest Euclidean norm over the constraints: (B, m) to (B, 1)."""
    norms = [length(rows[:, own]) for own in problem.rows.layout.slices.values()]
    return largest(torch.cat([rows[:, :0], *norms], dim=-1))


def _feasibility(problem: Problem, x: Tensor, values: Tensor) -> Tensor:
    violation = values.clamp(min=problem.rows.floor)
    outside = length(x - problem.region.project(x))
    return torch.maximum(_largest_norm(problem, violation), outside)


def _linear_gap(problem: Problem, x: Tensor, slope: Tensor, radius: float) -> Tensor:
    """Return the most that a player gains if its cost is ``slope @ y``, (B, 1)."""
    region, layout = problem.region, problem.layout
    corner = torch.where(slope > 0, region.lower, region.upper)
    distance = (x - corner).clamp(-radius, radius).masked_fill(slope == 0, 0)
    terms = layout.split(distance * slope)
    points, slopes, gaps = layout.split(x), layout.split(slope), []
    for name, player in problem.game.players.items():
        if name in region.coupled:
            terms[name] = _projected_terms(problem, name, points[name], slopes[name])
        members, size = math.prod(player._members), math.prod(player.shape)
        gaps.append(terms[name].reshape(problem.batch, members, size).sum(-1))
    return torch.cat(gaps, dim=-1).amax(-1, keepdim=True)


def _projected_terms(problem: Problem, name: str, x: Tensor, slope: Tensor) -> Tensor:
    """Find the lowest point of any domain by long proximal steps; return the gains."""
    shape = problem.layout.batch_shape + (1,) * len(problem.layout.shapes[name])
    size, force = (
        largest(v.reshape(problem.batch, problem.layout.sizes[name])).reshape(shape)
        for v in (x, slope)
    )
    # Longer steps would lose more to rounding than they gain in reach.
    step = (
        (1 + size) / force.masked_fill(force == 0, 1) / torch.finfo(x.dtype).eps ** 0.5
    )
    y = x
    for _ in range(3):
        y = problem.callbacks.prox(name, y - step * slope, step)
    terms, domain = (x - y) * slope, problem.game.players[name].domain
    assert domain is not None
    before, after = domain._own_cost(x), domain._own_cost(y)
    return terms if before is None or after is None else terms + before - after
