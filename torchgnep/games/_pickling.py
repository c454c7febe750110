"""Lets a ready-made game be pickled, though its callbacks are closures.

A callback is stored as the call that made its game. So a stored game names a public
function and its arguments, and does not depend on how that function is written.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial, wraps
from typing import Any, ParamSpec, Self

import numpy as np
from torch import Tensor

from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.profile import Profile

_Arguments = ParamSpec("_Arguments")
_Place = tuple[str, str]


def picklable(make: Callable[_Arguments, Game]) -> Callable[_Arguments, Game]:
    """Wrap a constructor, so that the callbacks of its games can be pickled."""

    @wraps(make)
    def made(*args: _Arguments.args, **options: _Arguments.kwargs) -> Game:
        game = make(*args, **options)
        recipe = Recipe(partial(made, *_kept(args), **_kept(options)))
        if not isinstance(game, QuadraticGame):
            for place, holder in _holders(game):
                closure = getattr(holder, place[0])
                setattr(holder, place[0], StoredCallback(recipe, place, closure))
        return game

    return made


class Recipe:
    """The call that makes a game. All of that game's callbacks share it."""

    def __init__(self, make: Callable[[], Game]) -> None:
        self._make = make

    @cached_property
    def holders(self) -> dict[_Place, object]:
        """The players and constraints of the game, made anew."""
        return dict(_holders(self._make()))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Recipe, (self._make,)


class StoredCallback:
    """A closure, or after unpickling the one at the same ``place`` in a new game."""

    def __init__(
        self,
        recipe: Recipe,
        place: _Place,
        closure: Callable[[Profile], Tensor] | None = None,
    ) -> None:
        self._recipe, self._place = recipe, place
        self._closure = closure or getattr(recipe.holders[place], place[0])

    def __call__(self, x: Profile) -> Tensor:
        return self._closure(x)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return StoredCallback, (self._recipe, self._place)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # As for any function.


def _kept(value: Any) -> Any:
    """Copy lists and arrays, as the game does. It shares its tensors."""
    if type(value) in (list, tuple):
        return type(value)(map(_kept, value))
    if type(value) is dict:
        return {name: _kept(entry) for name, entry in value.items()}
    return value.copy() if isinstance(value, np.ndarray) else value


def _holders(game: Game) -> Iterator[tuple[_Place, object]]:
    for name, part in (*game.players.items(), *game.constraints.items()):
        for role in ("cost", "gradient", "fn"):
            if vars(part).get(role) is not None:
                yield (role, name), part
