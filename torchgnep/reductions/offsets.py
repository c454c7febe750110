"""Removes what all actions of a player on a simplex have in common.

A constant that is added to all their costs changes no equilibrium. But if it is large,
as in Q-values, the differences that matter drown in it.
"""

import copy

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.data import Data, exact, is_sparse
from torchgnep.model.domains import LogitSimplex, Simplex
from torchgnep.model.game import Game, QuadraticGame

# An offset is removed if it is this many times the spread of the entries.
_DOMINANT = 10.0


def without_offsets(game: Game) -> Game:
    """Return a game with the same equilibria and gradients, and no dominant offsets."""
    if (
        not isinstance(game, QuadraticGame)
        or is_sparse(game.M)
        or not game._layout.batch
    ):
        return game
    spans, M, q = game._layout.slices, game.M, game.q
    for name, player in game.players.items():
        if type(player.domain) not in (Simplex, LogitSimplex):
            continue
        own, mask = spans[name], getattr(player.domain, "_mask", None)
        allowed = None if mask is None else (exact(mask) != 0)[..., None]
        low, high = _range(exact(M)[..., own, :], allowed)
        if (offsets := _offset(low, high)).any():
            # One offset for a whole block keeps a zero-sum game's matrix skew.
            for other in spans.values():
                ends = low[..., other].amin(-1, True), high[..., other].amax(-1, True)
                common = _offset(*ends)
                offsets[..., other] = common.where(common != 0, offsets[..., other])
            M = _less(M, _placed(offsets, allowed, own))
        if (offsets := _offset(*_range(exact(q)[..., own, None], allowed))).any():
            q = _less(q, _placed(offsets, allowed, own, game._layout.size)[..., 0])
    if M is game.M and q is game.q:
        return game
    game = copy.copy(game)
    game.M, game.q = M, q
    return game


def _range(lines: Tensor, allowed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the least and the most of each column, among the ``allowed`` lines."""
    if allowed is None:
        return lines.amin(-2, True), lines.amax(-2, True)
    allowed = allowed.to(lines.device)
    least = lines.where(allowed, torch.inf).amin(-2, True)
    return least, lines.where(allowed, -torch.inf).amax(-2, True)


def _offset(low: Tensor, high: Tensor) -> Tensor:
    """Return the entry nearest to zero where it is dominant, else 0."""
    nearest = low.clamp(min=0) + high.clamp(max=0)
    return nearest.where(nearest.abs() > _DOMINANT * (high - low), 0)


def _placed(offsets: Tensor, allowed: Tensor | None, own: slice, n: int = 0) -> Tensor:
    """Return the ``offsets``, (..., 1, k), in the player's own of all n lines."""
    n, count = n or offsets.shape[-1], own.stop - own.start
    lines = offsets if allowed is None else offsets * allowed.to(offsets.device)
    lines = lines.expand(*lines.shape[:-2], count, -1)
    return torch.nn.functional.pad(lines, (0, 0, own.start, n - own.stop))


def _less(value: Data, offsets: Tensor) -> Data:
    """Return the difference as the same kind of data, with its say in dtypes."""
    if isinstance(value, Tensor):
        return value - offsets
    difference: np.ndarray = np.asarray(value) - offsets.numpy()
    if isinstance(value, np.ndarray):
        return difference.astype(value.dtype)
    return list(difference.tolist())
