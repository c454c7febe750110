"""One game as a batch of copies, though its callbacks know of no such axis."""

import copy
from functools import partial

import torch
from torch import Tensor

from torchgnep.model.cones import _Cone
from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.data import like
from torchgnep.model.domains import Box, Domain, _LastAxisSet, is_built_in
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.layout import Layout
from torchgnep.model.players import Callback
from torchgnep.model.profile import Profile


def copies(game: Game, count: int, template: Tensor) -> Game:
    """Return ``game`` with one more batch axis in front, of length ``count``.

    Data broadcasts along it. Callbacks run under ``torch.vmap``, where they see the
    shapes that they were written for, or else raise a ``RuntimeError``.
    """
    many = copy.copy(game)
    many.batch_shape = (count, *game.batch_shape)
    many._layout = Layout(many.batch_shape, game._layout.shapes)
    many.dtype, many.device = template.dtype, template.device
    many._masks = {
        n: mask.expand(count, *mask.shape) for n, mask in game._masks.items()
    }
    many.players = {name: copy.copy(p) for name, p in game.players.items()}
    many.constraints = {name: copy.copy(c) for name, c in game.constraints.items()}
    for name, player in many.players.items():
        if player.cost is not None:
            player.cost = partial(_for_each, game, player.cost)
        elif player.gradient is not None and not isinstance(game, QuadraticGame):
            player.gradient = partial(_for_each, game, player.gradient)
        if player.domain is not None:
            variable = template.new_empty(()).expand(game._layout.full_shape(name))
            player.domain = _shared(player.domain, variable)
    for constraint in many.constraints.values():
        # Weights that run over members are known by their number of axes.
        constraint.weights = {
            name: like(weight, template)[None]
            for name, weight in constraint.weights.items()
        }
        if isinstance(constraint, FunctionConstraint):
            constraint.fn = partial(_for_each, game, constraint.fn)
    return many


def _for_each(game: Game, callback: Callback, x: Profile) -> Tensor:
    def one(values: dict[str, Tensor], own: dict[str, Tensor]) -> Tensor:
        profile = game._profile(values, own)
        profile._read = x._read
        return callback(profile)

    result: Tensor = torch.vmap(one)(dict(x._values), dict(x._own))
    return result


def _shared(domain: Domain, variable: Tensor) -> Domain:
    if is_built_in(domain) and isinstance(domain, Box | _Cone):
        return domain
    if not (is_built_in(domain) and isinstance(domain, _LastAxisSet)):
        return _Mapped(domain)
    # With all its axes, so that none can be taken for the new one.
    shared, size = copy.copy(domain), domain._size_for(variable)
    setattr(
        shared, domain._size_name, size[(None,) * (variable.dim() + 1 - size.dim())]
    )
    return shared


class _Mapped(Domain):
    """Any other domain, for each copy."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    def project(self, x: Tensor) -> Tensor:
        result: Tensor = torch.vmap(self._domain.project)(x)
        return result

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        steps = step.expand(len(x), *step.shape[1:])
        result: Tensor = torch.vmap(self._domain._prox)(x, steps)
        return result
