"""Finds the places at which costs and constraints apply a kink to the variables."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgnep.callbacks.operations import is_smoothed, kinks_in, moving_part
from torchgnep.callbacks.points import noise
from torchgnep.model.constraints import FunctionConstraint
from torchgnep.problem.problem import Problem
from torchgnep.pytorch import private
from torchgnep.pytorch.graph import readers_in, walk
from torchgnep.reductions.kinks.interception import NAMES, intercepting, unwrapped
from torchgnep.reductions.kinks.supports import Kink, Support


class Role(NamedTuple):
    """The cost of the player ``name``, or else the constraint of that name."""

    is_cost: bool
    name: str


class Pool(NamedTuple):
    """All kinks of one kind and width. Their tensors have shape (B, kinks, width)."""

    support: Support
    width: int


@dataclass(frozen=True)
class Site:
    """One call of an operation with ``count`` kinks in each sample.

    Attributes:
        number: Its place among the kinks that its callback calls.
        lead: The number of entries on the axes that come before the batch's.
    """

    role: Role
    number: int
    pool: Pool
    count: int
    lead: int

    def fits(self, kink: Kink, argument: Tensor, batch: int) -> bool:
        """Tell whether this is that call: a callback that branches may make another."""
        is_alike = (kink.support, kink.width) == self.pool
        return is_alike and argument.numel() == batch * self.count * kink.width

    def by_sample(self, value: Tensor, batch: int) -> Tensor:
        """Reshape a tensor with entries for each kink to (B, count, any)."""
        if self.lead > 1:
            value = value.reshape(self.lead, batch, -1).transpose(0, 1)
        return value.reshape(batch, self.count, -1)

    def as_called(self, value: Tensor, shape: torch.Size) -> Tensor:
        """Undo ``by_sample``."""
        if self.lead > 1:
            value = value.reshape(len(value), self.lead, -1).transpose(0, 1)
        return value.reshape(shape)


@dataclass
class Call:
    """A kink as it was called.

    Attributes:
        argument: The kink's, outside of any ``vmap``.
        handle: If asked for, zeros that were added to the result.
    """

    kink: Kink
    argument: Tensor
    handle: Tensor | None


def traced(
    function: Callable[[], Tensor], slopes: Mapping[Site, Tensor] | None = None
) -> tuple[Tensor, dict[int, Call]]:
    """Return the result of ``function``, and the kinks that it calls by number.

    With ``slopes``, each (B, count, width), the calls get handles. Those that it leaves
    out have the slope of their own side.
    """
    given = {site.number: (site, slope) for site, slope in (slopes or {}).items()}
    calls: dict[int, Call] = {}

    def visit(number: int, kink: Kink) -> Tensor | None:
        argument, wrapped = unwrapped(kink.argument)
        if private.is_wrapped(argument):
            return None
        if slopes is None or not argument.requires_grad:
            # A copy, since the callback may go on to change its tensor in place.
            calls[number] = Call(kink, argument.clone(), None)
            return None
        slope = kink.support.slope(argument)
        if number in given:
            site, own = given[number]
            if site.fits(kink, argument, len(own)):
                slope = site.as_called(own, argument.shape)
        result = kink.result(wrapped(slope))
        outside, wrapped = unwrapped(result)
        handle = torch.zeros(
            outside.shape,
            dtype=outside.dtype,
            device=outside.device,
            requires_grad=True,
        )
        calls[number] = Call(kink, argument.clone(), handle)
        return result + wrapped(handle)

    with intercepting(visit):
        return function(), calls


def deviations(
    problem: Problem, x: Tensor, moved: Tensor
) -> dict[Role, Callable[[], Tensor]]:
    """Return a call of each callback, in which those whom it binds have ``moved``."""
    game, callbacks = problem.game, problem.callbacks
    values, own = problem.layout.split(x), problem.layout.split(moved)
    calls: dict[Role, Callable[[], Tensor]] = {}
    for name, player in game.players.items():
        if player.cost is not None:
            calls[Role(True, name)] = partial(callbacks.cost, name, values, own[name])
    for name, constraint in game.constraints.items():
        if isinstance(constraint, FunctionConstraint):
            bound = {n: own[n] for n in constraint.binds or own}
            profile = (
                game._profile(values, bound)
                if constraint.members
                else game._profile(values | bound)
            )
            calls[Role(False, name)] = partial(callbacks.constraint, name, profile)
    return calls


def find_sites(problem: Problem) -> list[Site]:
    """Return the kinks that a player can move, unless a square makes them smooth."""
    if not problem.trace.kinks or problem.trace.operations.isdisjoint(NAMES):
        return []
    sites, x = [], problem.plain_point().detach()
    with torch.enable_grad():
        moved = x.clone().requires_grad_()
        for role, function in deviations(problem, x, moved).items():
            result, calls = traced(function, {})
            readers = readers_in(walk([result])) if calls else {}
            rough = {n: call for n, call in calls.items() if _is_rough(call, readers)}
            if rough and _agree(result, function()):
                for number, call in rough.items():
                    sites += _placed(role, number, call, moved)
    return sites


def _agree(rewritten: Tensor, true: Tensor) -> bool:
    """Tell whether the rules kept a callback's value. Torch may have changed since."""
    rewritten, true = (v.detach().where(true.isfinite(), 0) for v in (rewritten, true))
    allowed = torch.finfo(true.dtype).eps ** 0.5 * (true.abs() + true.abs().mean())
    return not ((rewritten - true).abs() > allowed).any()


def unhandled(problem: Problem, sites: list[Site]) -> frozenset[str]:
    """Return the operations whose kinks lie at no site, for warnings to name."""
    places, results = {(site.role, site.number) for site in sites}, []

    def visit(role: Role, number: int, kink: Kink) -> Tensor | None:
        if (role, number) not in places:
            return None
        return kink.result(torch.ones_like(kink.argument))

    with torch.enable_grad():
        x = problem.plain_point().detach().clone().requires_grad_()
        for role, function in deviations(problem, x, x).items():
            with intercepting(partial(visit, role)):
                results.append(function())
    graph = walk(results)
    leaf = torch.autograd.graph.get_gradient_edge(x).node
    return frozenset(kinks_in(graph, moving_part(graph, [leaf])))


def _is_rough(call: Call, readers: dict[Any, list[Any]]) -> bool:
    if call.handle is None or not call.argument.numel():
        return False
    entry = torch.autograd.graph.get_gradient_edge(call.handle).node
    if entry not in readers:  # The result does not depend on it.
        return False
    return not (call.kink.is_flat and is_smoothed(readers[entry][0], readers))


def _placed(role: Role, number: int, call: Call, x: Tensor) -> list[Site]:
    """Return the site, if the kinks of each sample can be told from the others'."""
    batch, kink, argument = len(x), call.kink, call.argument
    pool, kinks = Pool(kink.support, kink.width), argument.numel() // kink.width
    # Samples differ in some bit of their number, but one irregular mask is enough.
    chosen = noise(batch, 0, x).T > 0
    chosen[:2] = torch.tensor([[True], [False]])[:batch]
    for lead in _leads(argument.shape, kinks, batch):
        site = Site(role, number, pool, kinks // batch, lead)
        entries = site.by_sample(argument, batch).flatten(1)
        weights = chosen * noise(entries.shape[1], 1, entries)
        (slope,) = torch.autograd.grad(
            entries, x, weights, retain_graph=True, allow_unused=True
        )
        if slope is None:
            return []
        if not slope.nan_to_num(0, 0, 0).masked_fill(chosen, 0).any():
            return [site]
    return []


def _leads(shape: torch.Size, kinks: int, batch: int) -> Iterator[int]:
    """Yield the numbers of entries that may come before the batch's axes."""
    for axis in range(len(shape) + 1):
        if not kinks % ((lead := math.prod(shape[:axis])) * batch):
            yield lead
