"""Judges answers to planted games in float64, with none of the library's numerics."""

import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.planted.games import PlantedGames, pull

# A point further out earns no looser test: else any ray would pass, far enough away.
_LARGEST_SIZE = 100
# How far the solution moves in a finite difference.
_MOVE = 1e-4


def kkt_error(games: PlantedGames, solution: tg.Solution) -> Tensor:
    """Return the largest error in the KKT conditions of the game at size 1, (B,).

    These games are convex, so a small error proves an equilibrium, even where that is
    not the planted one.
    """
    x, t = solution.x.detach().double() / games.recipe.length, games.zero()
    force, errors = games.field(x, t), []
    for name, rows in games.shared.items():
        function, prices = rows.function(t, x.dtype), games.prices_of(solution, name)
        force = force + pull(function, x, prices)
        values = function(x)
        errors.append(values if rows.kind == "equality" else prices.minimum(-values))
    parts = zip(games.sets.values(), games.split(x), games.split(force), strict=True)
    errors += [own.residual(v, push).flatten(1) for own, v, push in parts]
    size = x.abs().amax(-1).clamp(1, _LARGEST_SIZE)
    return torch.cat(errors, -1).abs().amax(-1) / size


def finite_difference(games: PlantedGames) -> tuple[Tensor, Tensor]:
    """Return dx/dt at size 1, (B, n), and the KKT matrix's condition number, (B,).

    The games at t = h and -h are solved by Newton's method on the planted active set.
    The condition number is infinite where no derivative need exist: at a kink, with
    dependent tight rows, or among many equilibria.
    """
    n, zero = games.x.shape[-1], games.zero()
    planted = torch.cat([games.x, games.prices], -1)

    def equations(z: Tensor, t: Tensor) -> Tensor:
        x, prices = z[:, :n], z[:, n:]
        rows = games.rows(x, t).where(games.tight, prices)
        return torch.cat([games.stationarity(x, prices * games.tight, t), rows], -1)

    # Samples are independent, so the sum's Jacobian holds each sample's own.
    matrix = torch.func.jacrev(lambda z: equations(z, zero).sum(0))(planted)
    matrix = matrix.transpose(0, 1)
    # Tiny probabilities have a huge curvature, which is harmless.
    sizes = matrix.diagonal(0, 1, 2).abs().clamp(min=1)
    condition = torch.linalg.cond(matrix / sizes[..., None])
    factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def step(z: Tensor, t: Tensor) -> Tensor:
        move: Tensor = torch.linalg.lu_solve(*factors, equations(z, t)[..., None])
        return move[..., 0]

    speed = step(planted, zero + _MOVE).abs().amax(-1, keepdim=True) / _MOVE
    h = _MOVE / speed.clamp(min=1)
    ends = []
    has_derivative = games.feasible & ~(games.tight & (games.prices == 0)).any(-1)
    for t in (h, -h):
        z = planted
        for _ in range(5):
            move = step(z, t)
            z = z - move
        has_derivative &= move.abs().amax(-1) < 1e-5 * _MOVE
        ends.append(z[:, :n])
    slope = (ends[0] - ends[1]) / (2 * h)
    return slope, condition.where(has_derivative, torch.inf)
