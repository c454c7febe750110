"""The one place where a game's callbacks are called, and their results checked."""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgnep.callbacks.undefined import call_where_defined, is_undefined
from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.players import Callback
from torchgnep.model.profile import Profile
from torchgnep.pytorch.deadline import check_deadline
from torchgnep.pytorch.graph import hooked_late
from torchgnep.pytorch.rewrite import Rewrite
from torchgnep.pytorch.settings import EAGER, MATH_ATTENTION

Values = Mapping[str, Tensor]


@dataclass(frozen=True)
class Needs:
    """What some game's callbacks need, so that the solver can call them.

    Attributes:
        rewrite: They use tensors to be cast or kept unchanged, or square a modulus.
        eager: They call a ``torch.compile``d function, which has no second derivative.
        math_attention: They use attention, whose fused kernels have none either.
        late_hooks: They use ``torch.func``, which refuses saved-tensor hooks.
        copies: They change their variables in place.
        finite_points: Some sample gives NaN, which its later points will hold too; or
            they take a log-determinant, which is infinite on a cone's edge.
    """

    rewrite: Rewrite | None = None
    eager: bool = False
    math_attention: bool = False
    late_hooks: bool = False
    copies: bool = False
    finite_points: bool = False

    def meet(self, callback: Callable[..., Any], *args: Any) -> Any:
        """Return ``callback(*args)``."""
        with ExitStack() as stack:
            for context in (
                self.eager and EAGER,
                self.math_attention and MATH_ATTENTION,
            ):
                if context:
                    stack.enter_context(context)
            call = partial(self._rewritten, callback) if self.rewrite else callback
            args = tuple(map(_copied, args)) if self.copies else args
            return hooked_late(call, *args) if self.late_hooks else call(*args)

    def _rewritten(self, callback: Callable[..., Any], *args: Any) -> Any:
        assert self.rewrite is not None
        with self.rewrite:
            result = callback(*args)
            # So that the mode also meets a captured tensor that is returned as it is.
            return result.contiguous() if isinstance(result, Tensor) else result


def _copied(argument: Tensor | Profile) -> Tensor | Profile:
    if isinstance(argument, Tensor):
        return argument.clone()
    profile = copy.copy(argument)
    profile._values = {name: v.clone() for name, v in argument._values.items()}
    profile._own = {name: v.clone() for name, v in argument._own.items()}
    return profile


@dataclass(frozen=True)
class Callbacks:
    """Calls costs, gradients, constraints and projections.

    Attributes:
        template: An empty tensor with the dtype and device of the solve.
        safe: If given, a point at which all are defined. A sample at whose own point
            they are not then gets NaN, and raises no error.
    """

    game: Game
    template: Tensor
    needs: Needs | None = None
    safe: Values | None = None

    def of(self, game: Game) -> "Callbacks":
        """Return the same way of calling, for a game that is rewritten from this."""
        return replace(self, game=game)

    def as_written(self) -> "Callbacks":
        """Return the callbacks with compiled and fused code, for first derivatives."""
        if self.needs is None:
            return self
        needs = replace(self.needs, eager=False, math_attention=False)
        return replace(self, needs=None if needs == Needs() else needs)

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
        cost = self._at(role, player.cost, game._profile(values, {name: own}))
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
        gradient = self._at(role, callback, self.game._profile(values))
        return _shaped_as(role, gradient, values[name])

    def constraint(self, name: str, profile: Profile) -> Tensor:
        """Return the value of a constraint that is given by a function."""
        constraint, batch_shape = self.game.constraints[name], self.game.batch_shape
        assert isinstance(constraint, FunctionConstraint)
        value = self._at(f"constraint {name!r}", constraint.fn, profile)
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
            return _shaped_as(role, self._call(role, domain.project, u), u)
        return _shaped_as(role, self._call(role, domain._prox, u, step), u)

    def _at(self, role: str, callback: Callback | None, x: Profile) -> Tensor:
        assert callback is not None
        check_deadline()
        if self.safe is None:
            return self._call(role, callback, x)
        if not (self.needs and self.needs.finite_points):
            try:
                return self._call(role, callback, x)
            except (RuntimeError, ValueError, AssertionError) as error:
                if not is_undefined(error, x):
                    raise
        call = partial(self._call, role, callback)
        return call_where_defined(call, x, self.safe, self.game.batch_shape)

    def _call(self, role: str, callback: Any, *args: Any) -> Tensor:
        try:
            result = self.needs.meet(callback, *args) if self.needs else callback(*args)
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
