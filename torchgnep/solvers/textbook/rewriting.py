"""The game as the paper's experiments pose it: bounds as rows, rows for each player."""

import copy
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchgnep.judge.absolute import bound_players
from torchgnep.model.constraints import Constraint, LinearInequality
from torchgnep.model.domains import Box
from torchgnep.problem.problem import Problem

# The bounds of a larger player get a sparse matrix.
_MAX_DENSE_VARIABLES = 256


class Rewriting:
    """A game with the same equilibria, and the way back to the user's multipliers.

    Attributes:
        game: The rewritten game. Gradients flow through it to the user's data.
    """

    def __init__(
        self, problem: Problem, *, penalize_bounds: bool, per_player: bool
    ) -> None:
        source = problem.game
        self.game = copy.copy(source)
        self.game.players = dict(source.players)
        self.game.constraints = dict(source.constraints)
        self.game.dtype = problem.template.dtype
        self.game.device = problem.template.device
        self._copies = {name: [name] for name in source.constraints}
        if per_player:
            for name, constraint in source.constraints.items():
                self._copy_for_each_player(name, constraint)
        if penalize_bounds:
            for name, player in source.players.items():
                if type(player.domain) is Box:
                    self._turn_bounds_into_rows(name, problem)

    def multipliers(self, rewritten: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the multipliers under the user's names, with the copies stacked."""
        axis = len(self.game.batch_shape)
        return {
            name: torch.stack([rewritten[each] for each in copies], axis)
            if len(copies) > 1
            else rewritten[name]
            for name, copies in self._copies.items()
        }

    def _add(self, name: str, constraint: Constraint) -> str:
        while name in self.game.constraints or name in self._copies:
            name += "'"
        self.game.constraints[name] = constraint
        return name

    def _copy_for_each_player(self, name: str, constraint: Constraint) -> None:
        players = bound_players(self.game, name)
        if len(players) == 1:
            return
        del self.game.constraints[name]
        self._copies[name] = []
        for player in players:
            own = copy.copy(constraint)
            own.binds = (player,)
            own.weights = {k: w for k, w in constraint.weights.items() if k == player}
            self._copies[name].append(self._add(f"{name}[{player}]", own))

    def _turn_bounds_into_rows(self, name: str, problem: Problem) -> None:
        layout, region = problem.layout, problem.region
        size, own = layout.sizes[name], layout.slices[name]
        lower, upper = torch.broadcast_tensors(
            region.lower.expand(-1, problem.n)[:, own],
            region.upper.expand(-1, problem.n)[:, own],
        )
        b = torch.cat([-lower, upper], dim=-1)
        kept = (b != math.inf).any(0).nonzero()[:, 0]
        self.game.players[name] = copy.copy(self.game.players[name])
        self.game.players[name].domain = None
        if not len(kept):
            return
        A = torch.sparse_coo_tensor(
            torch.stack([torch.arange(len(kept), device=b.device), kept % size]),
            torch.where(kept < size, -1, 1).to(b.dtype),
            (len(kept), size),
            check_invariants=False,
        )
        b = b[:, kept].reshape(*(layout.batch_shape if len(b) != 1 else ()), len(kept))
        A = A.to_dense() if size <= _MAX_DENSE_VARIABLES else A
        self._add(f"bounds[{name}]", LinearInequality(A, b, over=name, binds=name))
