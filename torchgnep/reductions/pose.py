"""From the user's game to the problem that is solved."""

from torchgnep.model.game import Game
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Point
from torchgnep.reductions.concave_costs import with_concave_costs
from torchgnep.reductions.masks import without_the_absent
from torchgnep.reductions.offsets import without_offsets


def pose(game: Game, start: Point | None = None, is_exact: bool = True) -> Problem:
    """Apply the reductions that keep the variables, and so need no way back."""
    game = with_concave_costs(without_offsets(without_the_absent(game)))
    return Problem(game, start, is_exact)
