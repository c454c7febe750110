"""Finds the tensors that callbacks capture, by one call inside the transforms."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgnep.callbacks.calls import Callbacks, Needs
from torchgnep.callbacks.spy import Restart, Spy
from torchgnep.callbacks.trace import has_callbacks
from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.domains import is_custom
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.solution import Solution
from torchgnep.pytorch import private
from torchgnep.pytorch.private import depth, untransformed
from torchgnep.pytorch.rewrite import Arguments
from torchgnep.pytorch.settings import EAGER
from torchgnep.pytorch.wrappers import checking_data
from torchgnep.transforms.levels import first_sample, is_followed


class Capture(NamedTuple):
    """What one callback brings from outside.

    Attributes:
        tensors: Those that autograd or a transform follows.
        is_nested: Whether it runs a transform or an ``autograd.Function`` of its own.
        branches: Whether it reads a tensor's value, and so may use others elsewhere.
        result: What the call returned.
    """

    tensors: list[Tensor]
    is_nested: bool
    branches: bool
    result: Tensor


# By "player", "domain" or "constraint", and a name.
Captures = dict[tuple[str, str], Capture]


def find_captures(game: Game, at: Solution | None = None) -> Captures:
    """Call each of the user's callbacks, by default at some point of the domains."""
    if not has_callbacks(game):
        return {}
    with EAGER:
        return _where_it_fits(game, at, game.dtype or torch.float32, game.device)


def with_those_at(
    solution: Solution, game: Game, captures: Captures
) -> Captures | None:
    """Add the tensors that only the solution's branch reads; None if there are none."""
    if not any(capture.branches for capture in captures.values()):
        return None
    joined, is_new = {}, False
    for key, found in find_captures(game, solution.detach()).items():
        known = captures[key]
        tensors = list(dict.fromkeys(known.tensors + found.tensors))
        is_new |= len(tensors) > len(known.tensors)
        is_nested = known.is_nested or found.is_nested
        joined[key] = found._replace(tensors=tensors, is_nested=is_nested)
    return joined if is_new else None


def _where_it_fits(
    game: Game, at: Solution | None, dtype: torch.dtype, device: torch.device | None
) -> Captures:
    with untransformed():
        template = torch.empty(0, dtype=dtype, device=device)
    try:
        return _captures(game, at, template)
    except Restart as restart:
        return _where_it_fits(game, at, dtype, restart.template.device)
    except RuntimeError as error:
        # The spy cannot cast the weights of scripted code, which may be float64.
        if game.dtype or dtype == torch.float64 or "TorchScript" not in str(error):
            raise
        return _where_it_fits(game, at, torch.float64, device)


def _captures(game: Game, at: Solution | None, template: Tensor) -> Captures:
    values = {
        name: at[name].to(template) if at else _trial_value(game, name, template)
        for name in game.players
    }
    found: Captures = {}

    def note(kind: str, name: str, method: Any, *args: Any) -> None:
        known = [*values.values(), *(a for a in args if isinstance(a, Tensor))]
        found[kind, name] = _capture(
            game, template, lambda callbacks: method(callbacks, name, *args), known
        )

    for name, player in game.players.items():
        if is_custom(player.domain):
            note("domain", name, Callbacks.prox, values[name], None)
            values[name] = found["domain", name].result.detach()
    for name, player in game.players.items():
        if player.cost is not None:
            note("player", name, Callbacks.cost, values, values[name].clone())
        elif not isinstance(game, QuadraticGame):
            note("player", name, Callbacks.gradient, values)
    for name, constraint in game.constraints.items():
        if isinstance(constraint, FunctionConstraint):
            note("constraint", name, Callbacks.constraint, game._profile(values))
    return found


def _trial_value(game: Game, name: str, template: Tensor) -> Tensor:
    """Return a plain point, which lies in the first sample's domain if that is ours."""
    domain = game.players[name].domain
    with untransformed():
        value = template.new_full(game._layout.full_shape(name), 0.5)
        if domain is None or is_custom(domain):
            return value
        domain = copy.copy(domain)
        for key, data in vars(domain).items():
            if isinstance(data, Tensor):
                vars(domain)[key] = first_sample(data)
        return domain.project(value)


def _capture(
    game: Game,
    template: Tensor,
    call: Callable[[Callbacks], Tensor],
    known: list[Tensor],
) -> Capture:
    def watched() -> tuple[_Finder, Tensor]:
        finder = _Finder(template, may_move=game.device is None)
        finder.know(*known)
        return finder, call(Callbacks(game, template, Needs(finder.rewrite())))

    with checking_data():  # A callback may compute a tensor once, and then keep it.
        watched()
    finder, result = watched()
    captured = finder.captured
    # What an inner transform returns looks captured too, but is new in each call.
    if finder.is_nested or finder.branches:
        again = watched()[0].captured
        captured = {key: tensor for key, tensor in captured.items() if key in again}
    tensors = list(filter(is_followed, captured.values()))
    return Capture(tensors, finder.is_nested, finder.branches, result)


class _Finder(Spy):
    """A spy that looks through the wrappers of a callback's own transforms."""

    def __init__(self, template: Tensor, may_move: bool) -> None:
        super().__init__(template, may_move, may_widen=False)
        self._depth = depth()
        self.is_nested = False

    def _notice(self, operand: Tensor) -> Tensor:
        inner = operand
        while id(operand) not in self._known and private.level_of(inner) > self._depth:
            inner, self.is_nested = private.unwrap(inner), True
        super()._notice(inner)
        return self.statistics.get(id(operand), operand)

    def _note_call(self, name: str, args: Arguments) -> None:
        self.operations.add(name)
        self.is_nested |= name == "custom_function_call"
