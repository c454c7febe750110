"""The penalties beta and rho, and the test that makes them grow."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchgnep.judge.absolute import bound_players
from torchgnep.model.layout import listed
from torchgnep.problem.problem import Problem
from torchgnep.solvers.textbook.settings import Settings


def is_per_player(problem: Problem, settings: Settings) -> bool:
    """Tell whether each player has its own multipliers and penalties."""
    if settings.per_player is not None:
        return settings.per_player
    game = problem.game
    # Then the option changes the penalties alone, and not which equilibrium is found.
    shares_nothing = all(len(bound_players(game, n)) == 1 for n in game.constraints)
    return shares_nothing and not problem.rows.has_potential


def check_names(problem: Problem, settings: Settings) -> None:
    """Refuse a mapping of penalties that names something which the game lacks."""
    game, per_player = problem.game, is_per_player(problem, settings)
    known = game.players if per_player else game.constraints
    for role, given in (("beta", settings.beta), ("rho", settings.rho)):
        names = list(given) if isinstance(given, Mapping) else []
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"{role} names {listed(unknown)}, but with per_player={per_player} "
                f"the penalties belong to {listed(known)}. Use those names."
            )


class Groups:
    """The sets of rows whose penalties grow together: each player's, or all.

    Attributes:
        first_penalties: (m,).
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        game, per_player = problem.game, is_per_player(problem, settings)
        places = {name: index for index, name in enumerate(game.players)}
        self._count = len(places) if per_player else 1
        self.first_penalties = problem.template.new_ones(problem.m)
        self._group = torch.zeros_like(self.first_penalties, dtype=torch.long)
        for name, rows in problem.rows.layout.slices.items():
            owner = bound_players(game, name)[0] if per_player else name
            given = (
                settings.rho if game.constraints[name]._is_equality else settings.beta
            )
            first = given.get(owner, 1.0) if isinstance(given, Mapping) else given
            self.first_penalties[rows] = first
            self._group[rows] = places[owner] if per_player else 0

    def norms(self, rows: Tensor) -> Tensor:
        """Return, for each of (B, m) entries, the Euclidean norm of its group."""
        sums = rows.new_zeros(len(rows), self._count)
        return sums.index_add(1, self._group, rows.square()).sqrt()[:, self._group]
