"""Copies a game and a start, with other data in the place of theirs."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchgnep.model.data import Data, as_data, fits, shape_of
from torchgnep.model.domains import Domain, _LastAxisSet
from torchgnep.model.game import Game
from torchgnep.model.layout import key
from torchgnep.model.solution import Solution
from torchgnep.problem.inspection import is_built_in

# From data, and the number of axes that it broadcasts against, batch included.
Change = Callable[[Data, int | None], Any]

# The axes after the batch, for the data of games, players and constraints by attribute.
# Weights for each member have one more, which they never leave out.
_OWN_AXES = {"M": 2, "q": 1, "A": 2, "b": 1, "weights": 0, "mask": 1, "_masks": 1}

_Part = TypeVar("_Part")


def is_custom(domain: Domain | None) -> bool:
    """Tell whether ``domain`` is to be treated as a callback, and not as data."""
    return domain is not None and not is_built_in(domain)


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
