"""Populations of which some members are absent.

An absent member's domain is the point 0, and ``Profile`` keeps it out of every total.
"""

import copy
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.constraints import FunctionConstraint
from torchgnep.model.data import Data, fits, shape_of
from torchgnep.model.domains import Ball, Box, Budget, Domain, Simplex, _LastAxisSet
from torchgnep.model.game import Game
from torchgnep.model.polytopes import CappedSimplex, L1Ball
from torchgnep.model.profile import Profile, along, with_stand_ins
from torchgnep.pytorch.rewrite import (
    Arguments,
    Function,
    Options,
    Rewrite,
    map_tensors,
    swapping,
)

# What NaN padding is read as. Unlike 0, it can be divided by and has a logarithm.
_FILLER = 1.0
# The sets that are the point 0 if all their arguments are.
_SCALABLE = (Simplex, Budget, Ball, CappedSimplex, L1Ball)


def without_the_absent(game: Game) -> Game:
    """Return the game with absent members held at 0, and their padding hidden."""
    if not game._masks or vars(game).get("_is_masked"):
        return game
    game = copy.copy(game)
    vars(game)["_is_masked"] = True
    masks = game._masks
    game.players = {name: copy.copy(p) for name, p in game.players.items()}
    game.constraints = {name: copy.copy(c) for name, c in game.constraints.items()}
    for name, player in game.players.items():
        if name in masks:
            player.domain = _masked_domain(player.domain, masks[name], player.shape)
            player.cost = player.cost and partial(_own_cost, player.cost, name)
        player.cost = player.cost and _Unpadded(player.cost, masks.values())
        player.gradient = player.gradient and _Unpadded(player.gradient, masks.values())
    for constraint in game.constraints.values():
        if isinstance(constraint, FunctionConstraint):
            constraint.fn = _Unpadded(constraint.fn, masks.values())
    return game


def _own_cost(cost: Callable[[Profile], Tensor], name: str, x: Profile) -> Tensor:
    """Call a population's cost. It reads no fellow directly, so it sees no stand-in."""
    x = copy.copy(x)
    x._own = {name: with_stand_ins(x._own.get(name, x._values[name]), x._masks[name])}
    return cost(x)


def _masked_domain(
    domain: Domain | None, mask: Tensor, shape: tuple[int, ...]
) -> Domain:
    """Return ``domain``, but with the point 0 for absent members.

    ``mask`` is ``(*batch_shape, count)``, and ``shape`` that of one member's variable.
    """
    present = mask.reshape(*mask.shape, *[1] * len(shape))
    if domain is None or type(domain) is Box:
        box = Box() if domain is None else domain
        return Box(_zeroed(box.lower, present), _zeroed(box.upper, present))
    if type(domain) not in _SCALABLE:
        return _Masked(domain, present)
    assert isinstance(domain, _LastAxisSet)
    point = copy.copy(domain)
    lacks_axis = fits(shape_of(domain._size), (*mask.shape, *shape[:-1]))
    size = _zeroed(domain._size, present[..., 0] if lacks_axis else present)
    setattr(point, domain._size_name, size)
    for name in domain._entrywise:
        setattr(point, name, _zeroed(getattr(domain, name), present))
    return point


class _Numbers(np.ndarray):
    """Plain numbers, kept exactly. Unlike a float64 array, they widen no game."""

    _array_dtype = np.dtype(np.float32)


def _zeroed(value: Data, present: Tensor) -> Data:
    """Return ``value`` where ``present``, else 0, with no new say in the dtype."""
    if isinstance(value, Tensor):
        return value.where(present.to(value.device), 0)
    array = np.where(present.cpu().numpy(), value, 0)
    return array if isinstance(value, np.ndarray) else array.view(_Numbers)


class _Masked(Domain):
    """A domain that has no size at which it is the point 0."""

    def __init__(self, domain: Domain, present: Tensor) -> None:
        self._domain, self._present = domain, present

    def _kept(self, x: Tensor) -> Tensor:
        return x.where(self._present.to(x.device), 0)

    def project(self, x: Tensor) -> Tensor:
        return self._kept(self._domain.project(self._kept(x)))

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self._kept(self._domain._prox(self._kept(x), step))

    def _allowed(self, x: Tensor) -> Tensor | None:
        return self._domain._allowed(x)

    def _own_cost(self, x: Tensor) -> Tensor | None:
        cost = self._domain._own_cost(x)
        return None if cost is None else self._kept(cost)


class _Unpadded:
    """A callback that does not see the NaN with which absent members' data is padded.

    Masking its result would not do: autograd multiplies that NaN by 0, and adds the
    product to the gradient of all that the members have in common.
    """

    def __init__(
        self, callback: Callable[[Profile], Tensor], masks: Iterable[Tensor]
    ) -> None:
        self._callback, self._masks = callback, list(masks)
        self._padded: list[tuple[Tensor, Tensor]] | None = None

    def __call__(self, x: Profile) -> Tensor:
        """Call it. The first call finds the captured tensors that are padded."""
        if self._padded is None:
            captured: dict[int, Tensor] = {}
            made: dict[int, Tensor] = {}

            def notice(operand: Tensor) -> Tensor:
                known = made if id(operand) in made else captured
                return known.setdefault(id(operand), operand)

            def run(_: str, func: Function, args: Arguments, options: Options) -> Any:
                result = func(*args, **options)
                return map_tensors(lambda part: made.setdefault(id(part), part), result)

            with Rewrite(notice, run):
                self._callback(x)
            found = [(t, _padding(t, self._masks)) for t in captured.values()]
            self._padded = [(t, places) for t, places in found if places is not None]
        if not self._padded:
            return self._callback(x)
        filled = {id(t): t.masked_fill(p, _FILLER) for t, p in self._padded}
        with Rewrite(swapping(filled)):
            return self._callback(x)


def _padding(data: Tensor, masks: list[Tensor]) -> Tensor | None:
    """Return where ``data`` has NaN for an absent member, if it has any."""
    is_plain = data.layout == torch.strided and data.is_floating_point()
    if not is_plain or not (is_nan := data.isnan()).any():
        return None
    places = torch.zeros_like(is_nan)
    for mask in masks:
        absent, count = _absent_in(data, mask), mask.shape[-1]
        first = absent.dim() - 1
        axes = [a for a in range(first, data.dim()) if data.shape[a] == count]
        for axis in axes:
            gap = [1] * (axis - first)
            own = along(absent.reshape(*absent.shape[:-1], *gap, count), data)
            # A later axis may have this length by chance, and its NaN be a true one.
            if axis == axes[0] or (is_nan | ~own).all():
                places = places | (is_nan & own)
    return places if places.any() else None


def _absent_in(data: Tensor, mask: Tensor) -> Tensor:
    """Return ``~mask`` with just the batch axes that ``data`` begins with.

    In data that some samples share, a member is absent only if it is so in them all.
    """
    absent = ~mask.to(data.device)
    while dims := absent.dim() - 1:
        if (
            fits(data.shape[:dims], absent.shape[:-1])
            and mask.shape[-1] in data.shape[dims:]
        ):
            shared = [axis for axis in range(dims) if data.shape[axis] == 1]
            return absent.all(tuple(shared), keepdim=True) if shared else absent
        absent = absent.all(0)
    return absent
