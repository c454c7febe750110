"""The one place where a game's callbacks are called, and their results checked."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.profile import Profile
from torchgnep.problem.adapter import Adapter
from torchgnep.problem.saved_tensors import hooked_late
from torchgnep.problem.settings import EAGER, MATH_ATTENTION

Values = Mapping[str, Tensor]


@dataclass(frozen=True)
class Needs:
    """What some game's callbacks need, so that autograd can differentiate them twice.

    Attributes:
        eager: They call a ``torch.compile``d function.
        math_attention: They use attention.
        late_hooks: They use ``torch.func``, which refuses saved-tensor hooks.
    """

    eager: bool = False
    math_attention: bool = False
    late_hooks: bool = False

    def meet(self, callback: Callable[..., Any], *args: Any) -> Any:
        """Return ``callback(*args)``."""
        with (
            EAGER if self.eager else nullcontext(),
            MATH_ATTENTION if self.math_attention else nullcontext(),
        ):
            return hooked_late(callback, *args) if self.late_hooks else callback(*args)


class Callbacks:
    """Calls costs, gradients, constraints and projections, with an adapter if given.

    Attributes:
        template: An empty tensor with the dtype and device of the solve.
    """

    def __init__(
        self,
        game: Game,
        template: Tensor,
        adapter: Adapter | None,
        needs: Needs | None = None,
    ) -> None:
        self.game = game
        self.template = template
        self._adapter = adapter
        self._needs = needs

    def functions(self) -> dict[str, Callable[[Values], Tensor]]:
        """Return the costs, gradients and constraint functions, by role."""
        return self.costs() | self.gradients() | self.constraints()

    def costs(self) -> dict[str, Callable[[Values], Tensor]]:
        """Return the costs by role, each as a function of everyone's variables."""

        def cost(name: str, values: Values) -> Tensor:
            return self.cost(name, values, values[name])

        return {
            f"cost of player {name!r}": partial(cost, name)
            for name, player in self.game.players.items()
            if player.cost is not None
        }

    def gradients(self) -> dict[str, Callable[[Values], Tensor]]:
        """Return the user's ``gradient=`` callbacks likewise."""
        return {
            f"gradient of player {name!r}": partial(self.gradient, name)
            for name, player in self.game.players.items()
            if player.cost is None and not isinstance(self.game, QuadraticGame)
        }

    def constraints(self) -> dict[str, Callable[[Values], Tensor]]:
        """Return the constraint functions likewise."""

        def value(name: str, values: Values) -> Tensor:
            return self.constraint(name, self.game._profile(values))

        return {
            f"constraint {name!r}": partial(value, name)
            for name, constraint in self.game.constraints.items()
            if isinstance(constraint, FunctionConstraint)
        }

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

    def prox(self, name: str, u: Tensor, step: Tensor | None) -> Tensor:
        """Return a player's proximal step; with no ``step``, the plain projection."""
        domain, role = self.game.players[name].domain, f"projection of player {name!r}"
        if domain is None:
            return u
        if step is None:
            x = self._call(role, domain.project, u)
        else:
            x = self._call(role, domain._prox, u, step)
        return self._shaped_as(role, x, u)

    def _call(
        self, role: str, callback: Callable[..., Any] | None, *args: Any
    ) -> Tensor:
        assert callback is not None
        try:
            if self._needs:
                result = self._needs.meet(self._adapted, callback, *args)
            else:
                result = self._adapted(callback, *args)
        except KeyError as error:
            if not str(error).lstrip("\"'").startswith("There is no player"):
                raise
            raise KeyError(f"In the {role}: {error.args[0]}") from error
        except Exception as error:
            error.add_note(f"Raised in the {role}.")
            if "TorchScript" in str(error):
                error.add_note(
                    "A scripted module is not cast for you. It must have the solve's "
                    "dtype and device: convert it, or pass them to Game(...)."
                )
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

    def _adapted(self, callback: Callable[..., Any], *args: Any) -> Any:
        with self._adapter or nullcontext():
            return self._run(callback, *args)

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


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether ``error`` says nothing of the game, and so must be passed on."""
    # On the CPU and on MPS it is a plain RuntimeError.
    texts = ("out of memory", "allocate memory", "not enough memory", "bad_alloc")
    is_named = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_named or any(text in str(error).lower() for text in texts)
