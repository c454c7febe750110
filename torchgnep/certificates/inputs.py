"""What every certificate does with its arguments."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from torchgnep.judge.audit import audit_start
from torchgnep.model.game import Game
from torchgnep.model.layout import key, listed
from torchgnep.model.rebuilding import up_to_date
from torchgnep.model.solution import Solution
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Point, read_point
from torchgnep.reductions.masks import without_the_absent
from torchgnep.solvers.isolation import isolated


@contextmanager
def examined(game: Game, point: Point | None = None) -> Iterator[Problem]:
    """Yield the game's problem, with autograd usable but recording nothing."""
    if not isinstance(game, Game):
        raise TypeError(
            f"game is a {type(game).__name__}. Pass a Game, then the point."
        )
    with isolated(), torch.no_grad():
        if point is not None:  # So that its faults are not called those of a start.
            read_point(game, point, "point", torch.empty(0, device="cpu"))
        problem = Problem(without_the_absent(up_to_date(game)), point)
        audit_start(problem)
        yield problem


def whole_point(problem: Problem, point: Point) -> Tensor:
    """Return ``point`` as (B, n). Unlike a start, it may leave out no player."""
    x = read_point(problem.game, point, "point", problem.template)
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
