"""The one place where a game's callbacks are called, and their results checked."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.game import Game
from torchgnep.model.profile import Profile
from torchgnep.problem.adapter import Adapter

Values = Mapping[str, Tensor]


class Callbacks:
    """Calls costs, gradients, constraints and projections, with an adapter if given.

    Attributes:
        template: An empty tensor with the dtype and device of the solve.
    """

    def __init__(self, game: Game, template: Tensor, adapter: Adapter | None) -> None:
        self.game = game
        self.template = template
        self._adapter = adapter

    def cost(self, name: str, values: Values, own: Tensor) -> Tensor:
        """Return a player's cost when it plays ``own`` and all others ``values``."""
        game, player = self.game, self.game.players[name]
        role = f"cost of player {name!r}"
        cost = self._call(role, player.cost, game._profile(values, {name: own}))
        expected = game.batch_shape + player._members
        if cost.shape != expected:
            each = "member" if player._members else "game"
            raise ValueError(
                f"The {role} has shape {tuple(cost.shape)}; expected {expected}, one "
                f"value for each {each}. Reduce over the player's own axes alone, as "
                "in .sum(dim=-1), and state the game's batch_shape."
            )
        return cost

    def gradient(self, name: str, values: Values) -> Tensor:
        """Return the result of a player's ``gradient=`` callback."""
        role = f"gradient of player {name!r}"
        callback = self.game.players[name].gradient
        gradient = self._call(role, callback, self.game._profile(values))
        return self._shaped_as(role, gradient, values[name])

    def constraint(self, name: str, profile: Profile) -> Tensor:
        """Return the value of a constraint that is given by a function."""
        constraint, batch_shape = self.game.constraints[name], self.game.batch_shape
        assert isinstance(constraint, FunctionConstraint)
        value = self._call(f"constraint {name!r}", constraint.fn, profile)
        if value.shape[: len(batch_shape)] != batch_shape:
            raise ValueError(
                f"The constraint {name!r} has shape {tuple(value.shape)}, which does "
                f"not begin with the batch_shape {batch_shape}. Reduce over the "
                "players' axes alone, as in .sum(dim=-1)."
            )
        return value

    def prox(
        self, name: str, u: Tensor, step: Tensor | None, softness: Tensor | None = None
    ) -> Tensor:
        """Return a player's proximal step; with no ``step``, the plain projection."""
        domain, role = self.game.players[name].domain, f"projection of player {name!r}"
        if domain is None:
            return u
        if step is None:
            x = self._call(role, domain.project, u)
        elif softness is None:
            x = self._call(role, domain._prox, u, step)
        else:
            x = self._call(role, domain._soft_prox, u, step, softness)
        return self._shaped_as(role, x, u)

    def _call(
        self, role: str, callback: Callable[..., Any] | None, *args: Any
    ) -> Tensor:
        assert callback is not None
        try:
            with self._adapter or nullcontext():
                result = self._run(callback, *args)
        except KeyError as error:
            if not str(error).lstrip("\"'").startswith("There is no player"):
                raise
            raise KeyError(f"In the {role}: {error.args[0]}") from error
        except Exception as error:
            error.add_note(f"Raised in the {role}.")
            raise
        if not isinstance(result, Tensor):
            raise TypeError(
                f"The {role} returned a {type(result).__name__}. Compute it from x "
                "with torch operations, and return the tensor."
            )
        if result.dtype == torch.bool:
            raise TypeError(
                f"The {role} returned booleans. Return numbers: a - b for a <= b."
            )
        return result.to(self.template)

    def _run(self, callback: Callable[..., Any], *args: Any) -> Any:
        """Hook: call the user's code."""
        return callback(*args)

    @staticmethod
    def _shaped_as(role: str, result: Tensor, variable: Tensor) -> Tensor:
        if result.shape != variable.shape:
            raise ValueError(
                f"The {role} has shape {tuple(result.shape)}; expected "
                f"{tuple(variable.shape)}, that of its variable. Use .expand_as(...) "
                "if it is the same for every sample."
            )
        return result
