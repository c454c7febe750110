"""Copies a game and a start, with other data in the place of theirs."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchgnep.model.constraints import LinearConstraint
from torchgnep.model.data import (
    Data,
    any_derived,
    as_data,
    current,
    fits,
    shape_of,
)
from torchgnep.model.domains import Domain, _LastAxisSet, is_built_in, is_custom
from torchgnep.model.game import Game, QuadraticGame, _affine_rows
from torchgnep.model.layout import key
from torchgnep.model.solution import Solution

# From data, and the number of axes that it broadcasts against, batch included.
Change = Callable[[Data, int | None], Any]

# The axes after the batch, for the data of games, players and constraints by attribute.
# Weights for each member have one more, which they never leave out.
_OWN_AXES = {"M": 2, "q": 1, "A": 2, "b": 1, "weights": 0, "mask": 1, "_masks": 1}

_Part = TypeVar("_Part")


def data_of(game: Game) -> Iterator[Data]:
    """Yield the data that the game holds outside of callbacks."""
    if isinstance(game, QuadraticGame):
        yield from (game.M, game.q)
    for module in game._modules.values():
        yield from module.parameters()
    for player in game.players.values():
        if is_built_in(player.domain):
            yield from vars(player.domain).values()
    for constraint in game.constraints.values():
        yield from constraint.weights.values()
        if constraint.soft is not None:
            yield constraint.soft
        if isinstance(constraint, LinearConstraint):
            yield from (constraint.A, constraint.b)


def up_to_date(game: Game) -> Game:
    """Return the game with its copies of tensors made anew: those may have changed."""
    if not (game._masks or any_derived(data_of(game))):
        return game
    game = with_data(game, lambda value, _: current(value), {})
    game._masks = game._full_masks()
    if isinstance(game, QuadraticGame):
        for name, rows in game._layout.slices.items():
            game.players[name].gradient = partial(_affine_rows, game.M, game.q, rows)
    return game


def with_data(game: Game, change: Change, value_dims: Mapping[str, int]) -> Game:
    """Return a copy of the game, its players, built-in domains and constraints.

    ``value_dims`` has the number of axes of each constraint function's value.
    """
    dims = {name: len(game.batch_shape) + own for name, own in _OWN_AXES.items()}
    copied = _copied(game, change, dims)
    copied.players = {n: _copied(p, change, dims) for n, p in game.players.items()}
    copied.constraints = {
        name: _copied(c, change, dims | {"soft": value_dims.get(name, dims["b"])})
        for name, c in game.constraints.items()
    }
    for name, player in copied.players.items():
        if (domain := player.domain) is not None and not is_custom(domain):
            shape = game._layout.full_shape(name)
            player.domain = _copied(domain, change, _domain_dims(domain, shape))
    return copied


def _domain_dims(domain: Domain, shape: tuple[int, ...]) -> dict[str, int]:
    dims = dict.fromkeys(vars(domain), len(shape))
    if isinstance(domain, _LastAxisSet) and fits(shape_of(domain._size), shape[:-1]):
        dims[domain._size_name] -= 1
    return dims


def _copied(part: _Part, change: Change, dims: Mapping[str, int]) -> _Part:
    def changed(value: Any, own: int | None) -> Any:
        if type(value) is dict:
            return {name: changed(entry, own) for name, entry in value.items()}
        is_listed = own is not None and isinstance(value, np.ndarray | list | tuple)
        return change(value, own) if is_listed or isinstance(value, Tensor) else value

    copied = copy.copy(part)
    vars(copied).update((n, changed(v, dims.get(n))) for n, v in vars(part).items())
    return copied


def detached_start(start: Any) -> Any:
    """Return ``start`` with its tensors detached, also those in lists."""
    if isinstance(start, Mapping):
        return {key(name): detached_start(value) for name, value in start.items()}
    if not isinstance(start, Solution | None):
        start = as_data(start, "The start")
    return start.detach() if isinstance(start, Solution | Tensor) else start


def start_with_data(start: Any, game: Game, change: Change) -> Any:
    """Return a copy of a ``detached_start`` of ``game``."""
    batch, shapes = len(game.batch_shape), game._layout.shapes
    if isinstance(start, Solution):
        missing = batch - len(start._layout.batch_shape)
        return start._map(lambda t: change(t, t.dim() + missing))
    if isinstance(start, Mapping):
        return {n: change(v, batch + len(shapes.get(n, ()))) for n, v in start.items()}
    return None if start is None else change(start, batch + 1)
