"""Gives a game ``from_costs`` its costs back, if one of them is not convex.

Matrices only say where the forces balance, and that may be a player's maximum.
"""

import copy
from functools import partial

import torch
from torch import Tensor

from torchgnep.model.data import exact, like
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.players import Callback
from torchgnep.model.profile import Profile
from torchgnep.problem.precision import TOLERANCE


def with_concave_costs(game: Game) -> Game:
    """Return ``game``, or the same with costs for the judge's second-order test."""
    if not (isinstance(game, QuadraticGame) and game._is_from_costs):
        return game
    M, spans = exact(game.M), game._layout.slices
    if all(_is_convex(M[..., own, own]) for own in spans.values()):
        return game
    stated = object.__new__(Game)
    vars(stated).update(vars(game))
    stated.players = {name: copy.copy(p) for name, p in game.players.items()}
    for name, player in stated.players.items():
        assert player.gradient is not None
        player.cost = partial(_cost, game, name, player.gradient)
        player.gradient = None
    return stated


def _is_convex(H: Tensor) -> bool:
    dtype = torch.promote_types(H.dtype, torch.float32)
    H = H.to(dtype).nan_to_num(0, 0, 0)
    margin = TOLERANCE[dtype] * H.abs().amax(-1)
    H.diagonal(0, -2, -1).add_(margin + torch.finfo(dtype).tiny)
    return not torch.linalg.cholesky_ex(H).info.any()


def _cost(game: QuadraticGame, name: str, force: Callback, x: Profile) -> Tensor:
    own, span = x[name], game._layout.slices[name]
    bend = (own.unsqueeze(-2) @ like(game.M, own)[..., span, span]).squeeze(-2)
    return (own * (force(x) - bend / 2)).sum(-1)
