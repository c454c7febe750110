"""The residuals of the paper's table, in the game's own units."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.model.game import Game
from torchgnep.problem.problem import Problem


def absolute_residuals(problem: Problem, z: Tensor, operator: Tensor) -> Tensor:
    """Return R_f, R_o and R_c at ``z``, (B, 3), after Kanzow and Steck (2016).

        R_f = the largest violation of a row or a domain
        R_o = max |x - P(x - F - J.T @ lam)|, which without domains is |F + J.T @ lam|
        R_c = max over players of |g @ lam|, on the inequalities that bind the player

    A population counts as one player. A soft row that is violated at its full price
    counts as met.
    """
    x, multipliers = problem.split(z)
    slope, slack = problem.split(operator)
    slack = -problem.rows.unpaid(-slack, multipliers)
    products = (slack * multipliers).masked_fill(problem.rows.floor != 0, 0)
    parts = [
        violation(problem, x, -slack),
        largest(stationarity(problem, x, slope)),
        largest(_by_player(problem, products)),
    ]
    return torch.cat(parts, dim=-1)


def stationarity(problem: Problem, x: Tensor, slope: Tensor) -> Tensor:
    """Return ``x - P(x - slope)``, (B, n)."""
    trial = x - slope
    moved = problem.region.project(trial, torch.ones_like(x))
    # Far from zero, x - (x - slope) would round a small slope away.
    return torch.where(moved == trial, slope, x - moved)


def violation(problem: Problem, x: Tensor, values: Tensor) -> Tensor:
    """Return R_f at ``x``, (B, 1), where the rows have these ``values``."""
    outside = x - problem.region.project(x)
    return torch.maximum(
        largest(values.clamp(min=problem.rows.floor)), largest(outside)
    )


def _by_player(problem: Problem, products: Tensor) -> Tensor:
    """Add up (B, m) over the rows that bind each player: (B, players)."""
    game, slices = problem.game, problem.rows.layout.slices
    if not slices:
        return products
    sums = torch.stack([products[:, rows].sum(-1) for rows in slices.values()], -1)
    bound = [set(bound_players(game, name)) for name in slices]
    incidence = [[player in each for player in game.players] for each in bound]
    return sums @ sums.new_tensor(incidence)


def bound_players(game: Game, name: str) -> tuple[str, ...]:
    """Return the players who must respect the constraint ``name``."""
    return game.constraints[name]._bound(game.players)
