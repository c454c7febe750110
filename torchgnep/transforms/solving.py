"""Solves a game whose tensors are wrapped by ``torch.func``, or carry tangents.

The game is rebuilt from plain tensors, with each vmap as one more batch axis, and the
ordinary solver runs once, outside of all transforms. Its results are then put back.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchgnep.model.data import Data
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout
from torchgnep.model.module_call import FlatModule
from torchgnep.model.rebuilding import detached_start, start_with_data, with_data
from torchgnep.model.solution import Solution
from torchgnep.pytorch.graph import leaves_in, walk
from torchgnep.pytorch.private import depth
from torchgnep.pytorch.wrappers import all_samples, has_tangent
from torchgnep.transforms.captures import Captures, find_captures, with_those_at
from torchgnep.transforms.closures import Closure, PlainDomain, plain_callback
from torchgnep.transforms.derivatives import Operation
from torchgnep.transforms.inputs import StandIns
from torchgnep.transforms.levels import (
    Unwrapped,
    is_followed,
    unwrapped,
    vmapped,
)

Solve = Callable[[Game, Any], Solution]


def solve_transformed(solve: Solve, order: int, game: Game, start: Any) -> Solution:
    """Return ``solve(game, start)``, whose derivatives are right up to ``order``."""
    captures = find_captures(game)
    solution = _solved(solve, order, game, start, captures)
    if more := with_those_at(solution, game, captures):
        return _solved(solve, order, game, start, more)
    return solution


def _solved(
    solve: Solve, order: int, game: Game, start: Any, captures: Captures
) -> Solution:
    first = detached_start(start)
    weights = {name: module.vector() for name, module in game._modules.items()}
    inputs, levels = _inputs(game, first, captures, weights), depth()
    if not levels and not any(map(has_tangent, inputs)):
        return solve(game, start)
    with unwrapped(inputs) as plain:
        stand_ins = StandIns(inputs, plain, levels)
        solution = solve(
            _plain_game(game, captures, weights, stand_ins),
            start_with_data(first, game, stand_ins.aligned),
        )
    solution._modules = dict(game._modules)
    return _wrapped(solution, inputs, plain, _unseen(solution, captures), order)


def _inputs(
    game: Game, start: Any, captures: Captures, weights: dict[str, Tensor]
) -> list[Tensor]:
    """Return each tensor of the solve that autograd or a transform follows, once."""
    found = [tensor for capture in captures.values() for tensor in capture.tensors]
    found += weights.values()

    def note(value: Data, _: int | None) -> Data:
        found.extend([value] if isinstance(value, Tensor) else [])
        return value

    with_data(game, note, {})
    start_with_data(start, game, note)
    return list(filter(is_followed, {id(tensor): tensor for tensor in found}.values()))


def _plain_game(
    game: Game, captures: Captures, weights: dict[str, Tensor], stand_ins: StandIns
) -> Game:
    value_dims = {
        name: capture.result.dim()
        for (kind, name), capture in captures.items()
        if kind == "constraint"
    }
    plain = with_data(game, stand_ins.aligned, value_dims)
    plain.batch_shape = stand_ins.sizes + game.batch_shape
    plain._layout = Layout(plain.batch_shape, game._layout.shapes)
    plain._masks = {
        name: mask.expand(*plain.batch_shape, -1) for name, mask in plain._masks.items()
    }
    plain._modules = {
        name: _FirstWeights(stand_ins.aligned(vector, len(game.batch_shape) + 1))
        for name, vector in weights.items()
    }
    for (kind, name), capture in captures.items():
        closure = Closure(capture, stand_ins)
        owner: Any = (plain.constraints if kind == "constraint" else plain.players)[
            name
        ]
        if kind == "constraint":
            owner.fn = plain_callback(owner.fn, closure, game)
        elif kind == "domain":
            owner.domain = PlainDomain(owner.domain, closure)
        elif owner.cost is not None:
            owner.cost = plain_callback(owner.cost, closure, game)
        else:
            owner.gradient = plain_callback(owner.gradient, closure, game)
    return plain


class _FirstWeights(FlatModule):
    """Where a network starts. Callbacks run the module of the user's own game."""

    def __init__(self, vector: Any) -> None:
        self._vector: Tensor = vector

    def parameters(self) -> list[Tensor]:
        return [self._vector]

    def vector(self) -> Tensor:
        return self._vector


def _unseen(solution: Solution, captures: Captures) -> list[Tensor]:
    """Return the user's leaves that no mode sees, such as a scripted module's."""
    results = [all_samples(capture.result) for capture in captures.values()]
    used = set(leaves_in(walk(results)))
    return [v for v in leaves_in(walk([solution.x])) if v in used] if used else []


def _wrapped(
    solution: Solution,
    inputs: list[Tensor],
    plain: Unwrapped,
    unseen: list[Tensor],
    order: int,
) -> Solution:
    """Return the solution as the transforms expect it."""
    results = [solution.x, *solution.multipliers.values()]
    joined: dict[int, Tensor] = {}
    if solution.x.requires_grad:
        axes = tuple(axis.has + (False,) * len(unseen) for axis in plain.axes)
        operation = Operation(lambda *_: results, plain.tensors + unseen, axes, order)
        joined = dict(zip(map(id, results), operation(*inputs, *unseen), strict=True))
    return solution._map(
        lambda t: joined[id(t)] if id(t) in joined else vmapped(t, plain.axes)
    )
