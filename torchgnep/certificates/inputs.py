"""What every certificate does with its arguments."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from torchgnep.model.game import Game
from torchgnep.model.layout import key, listed
from torchgnep.model.solution import Solution
from torchgnep.problem.problem import Problem
from torchgnep.solvers.isolation import isolated
from torchgnep.solvers.start import Point, read_point


@contextmanager
def examined(game: Game) -> Iterator[Problem]:
    """Yield the game's problem, with autograd usable but recording nothing."""
    if not isinstance(game, Game):
        raise TypeError(
            f"game is a {type(game).__name__}. Pass a Game, then the point."
        )
    with isolated(), torch.no_grad():
        yield Problem(game)


def whole_point(problem: Problem, point: Point) -> Tensor:
    """Return ``point`` as (B, n). Unlike a start, it may leave out no player."""
    x = read_point(problem, point, "point")
    given = point if isinstance(point, Mapping) else None
    if isinstance(point, Solution):
        given = point._layout.shapes
    if given is not None:
        names = set(map(key, given))
        if missing := [name for name in problem.layout.shapes if name not in names]:
            raise ValueError(
                f"The point leaves out {listed(missing)}. Add their values."
            )
    return x
