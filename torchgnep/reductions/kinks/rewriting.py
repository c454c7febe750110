"""The same game, with each chosen kink f(u) replaced by ``s @ u``.

A further player chooses the slopes s, and wants ``s @ u`` to be large. At its best
response that is f(u) again, and s is a subgradient. So both games have the same
stationary points, but the new one is smooth at those kinks.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchgnep.model.constraints import FunctionConstraint, LinearConstraint
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout
from torchgnep.model.players import Callback, Player
from torchgnep.model.profile import Profile
from torchgnep.problem.problem import Problem
from torchgnep.reductions.kinks.interception import intercepting, unwrapped
from torchgnep.reductions.kinks.sites import Pool, Role, Site, traced
from torchgnep.reductions.kinks.supports import Kink
from torchgnep.reductions.kinks.survey import Pooled, arguments_of, by_site

# Gives the result of the kink at a site, from the kink and its argument outside vmap.
Rule = Callable[[Site, Kink], Tensor | None]


@dataclass
class Slots:
    """The kinks of one pool whose slopes are variables: K places in each sample.

    Shapes begin with the game's ``batch_shape``.

    Attributes:
        index: (..., K, 1), the kink in each place.
        is_used: (..., K, 1). A place that is not used is a variable without effect.
        is_lifted: (..., kinks, 1).
        weight: (..., K, 1), about that of the kink. With it, the slopes' player pushes
            back as hard as it is pushed, and a monotone game stays so.
    """

    index: Tensor
    is_used: Tensor
    is_lifted: Tensor
    weight: Tensor

    @classmethod
    def of(cls, is_lifted: Tensor, weights: Tensor, shape: tuple[int, ...]) -> "Slots":
        """Make places for the kinks that are lifted. Both are (B, kinks, 1)."""
        places = int(is_lifted.sum(1).max())
        order = (~is_lifted).to(torch.uint8).argsort(dim=1, stable=True)
        index = order[:, :places].sort(1).values
        parts = index, is_lifted.gather(1, index), is_lifted, weights.gather(1, index)
        return cls(*(part.reshape(*shape, -1, 1) for part in parts))

    def taken(self, values: Tensor) -> Tensor:
        """Return the places' part of ``values``: (B, kinks, k) to (B, K, k)."""
        if self.index.shape[-2] == values.shape[1]:
            return values
        index = self.index.reshape(len(values), -1, 1)
        return values.gather(1, index.expand(-1, -1, values.shape[-1]))

    def spread(self, slopes: Tensor) -> Tensor:
        """Undo ``taken``, with zeros for the other kinks."""
        if (kinks := self.is_lifted.shape[-2]) == slopes.shape[1]:
            return slopes
        index = self.index.reshape(len(slopes), -1, 1).expand_as(slopes)
        zeros = slopes.new_zeros(len(slopes), kinks, slopes.shape[-1])
        return zeros.scatter(1, index, slopes)


def rewritten(
    problem: Problem, sites: list[Site], rule_for: Callable[[Profile], Rule]
) -> Game:
    """Return a copy of the game, in which a rule gives the results at ``sites``."""
    game = problem.game
    by_role: dict[Role, dict[int, Site]] = {}
    for site in sites:
        by_role.setdefault(site.role, {})[site.number] = site

    def call(callback: Callback, role: Role | None, x: Profile) -> Tensor:
        if role not in by_role:
            return callback(_as_written(game, x, None))
        rule, own = rule_for(x), by_role[role]

        def visit(number: int, kink: Kink) -> Tensor | None:
            return rule(own[number], kink) if number in own else None

        profile = _as_written(game, x, role)
        with intercepting(visit):
            return callback(profile)

    twin = object.__new__(Game)  # That of a QuadraticGame gets other players too.
    vars(twin).update(vars(game))
    twin.dtype, twin.device = problem.template.dtype, problem.template.device
    twin.players = {name: copy.copy(p) for name, p in game.players.items()}
    twin.constraints = {name: copy.copy(c) for name, c in game.constraints.items()}
    for name, player in twin.players.items():
        if player.cost is not None:
            player.cost = partial(call, player.cost, Role(True, name))
        elif player.gradient is not None:
            player.gradient = partial(call, player.gradient, None)
    for name, constraint in twin.constraints.items():
        if isinstance(constraint, FunctionConstraint):
            constraint.fn = partial(call, constraint.fn, Role(False, name))
    return twin


def _as_written(game: Game, x: Profile, role: Role | None) -> Profile:
    """Return ``x`` with the players of ``game`` alone.

    The shape of a total depends on whether the members have a copy of their own, so
    where kinks are counted they always get one.
    """
    plain = copy.copy(x)
    plain._values = {name: x._values[name] for name in game.players}
    if role is not None:
        constraint = None if role.is_cost else game.constraints[role.name]
        name = role.name if role.is_cost else constraint and constraint.members
        if name in game._populations:
            own = x._own.get(name, x._values[name])
            plain._own = {name: own.view_as(own)}
    return plain


class Lifting:
    """A game with its lifted kinks, and the way between the two.

    Attributes:
        problem: That of the lifted game. Its further players come last.
    """

    def __init__(
        self, problem: Problem, sites: list[Site], slots: Mapping[Pool, Slots]
    ) -> None:
        self._source, self._plain, self._slots = problem, problem.game, slots
        self._sites = [site for site in sites if site.pool in slots]
        stem = max(problem.game.players, key=len)  # A longer name is not taken.
        self._names = {pool: f"{stem}'s slopes {k}" for k, pool in enumerate(slots)}
        self._last: tuple[object, Pooled] | None = None
        game = rewritten(problem, self._sites, self._rule)
        kinked = {site.role.name for site in self._sites if not site.role.is_cost}
        for name, constraint in game.constraints.items():
            if name in kinked or not constraint.shared:  # It does not bind the slopes.
                constraint.binds = constraint.binds or tuple(game.players)
            if isinstance(constraint, LinearConstraint):
                constraint.over = constraint.over or tuple(game.players)
        shapes = dict(game._layout.shapes)
        for pool, name in self._names.items():
            shapes[name] = slots[pool].index.shape[-2], pool.width
            game.players[name] = Player(
                shapes[name],
                domain=pool.support.domain,
                gradient=partial(self._gradient, pool),
            )
        game._layout = Layout(game.batch_shape, shapes)
        reads = {name: set(game.players) for name in kinked}
        self.problem = problem.rewritten(game, reads)

    def _slopes(self, x: Profile, pool: Pool) -> Tensor:
        slopes = x[self._names[pool]]
        return slopes.reshape(-1, *slopes.shape[-2:])

    def _rule(self, x: Profile) -> Rule:
        given: Pooled = {}
        masks: Pooled = {}
        for pool, slots in self._slots.items():
            given[pool] = spread = slots.spread(self._slopes(x, pool))
            masks[pool] = slots.is_lifted.reshape(len(spread), -1, 1).expand_as(spread)
        parts = by_site(self._sites, masks), by_site(self._sites, given)

        def rule(site: Site, kink: Kink) -> Tensor | None:
            u, wrapped = unwrapped(kink.argument)
            if not site.fits(kink, u, len(parts[0][site])):
                return None
            is_lifted, slopes = (site.as_called(v[site], u.shape) for v in parts)
            return kink.result(wrapped(slopes.where(is_lifted, kink.support.slope(u))))

        return rule

    def _gradient(self, pool: Pool, x: Profile) -> Tensor:
        """Return ``-weight * gain``. An unused place is drawn to the middle."""
        slots, slopes = self._slots[pool], x[self._names[pool]]
        u = slots.taken(self._arguments(pool, x)).reshape(slopes.shape)
        middle = pool.support.slope(slopes.new_zeros(pool.width))
        gain = slots.weight * pool.support.gain(u, slopes)
        return torch.where(slots.is_used, -gain, slopes - middle)

    def _arguments(self, pool: Pool, x: Profile) -> Tensor:
        """Return the true u of a pool. The pools of one point share their calls."""
        first, *others = self._slots
        last, self._last = self._last, None
        if pool == first or last is None or last[0] is not x._values:
            calls = {
                role: traced(
                    partial(self._callback(role), _as_written(self._plain, x, role))
                )[1]
                for role in dict.fromkeys(site.role for site in self._sites)
            }
            last = x._values, arguments_of(self._sites, calls, self._slopes(x, pool))
        if others and pool != others[-1]:
            self._last = last
        return last[1][pool]

    def _callback(self, role: Role) -> Callback:
        if role.is_cost:
            return self._plain.players[role.name].cost  # type: ignore[return-value]
        return self._plain.constraints[role.name].fn  # type: ignore[attr-defined,no-any-return]

    def raised(self, z: Tensor, slopes: Pooled) -> Tensor:
        """Return the lifted z, from the plain one and the slopes of all kinks."""
        plain, lifted = self._source, self.problem
        parts = [z[:, : plain.n]]
        for pool, slots in self._slots.items():
            middle = pool.support.slope(z.new_zeros(pool.width))
            is_used = slots.is_used.reshape(len(z), -1, 1)
            parts.append(slots.taken(slopes[pool]).where(is_used, middle).flatten(1))
        return torch.cat([*parts, *_multipliers(plain, lifted, z)], -1)

    def lowered(self, z: Tensor) -> Tensor:
        """Return the plain z of a lifted one."""
        plain, lifted = self._source, self.problem
        return torch.cat([z[:, : plain.n], *_multipliers(lifted, plain, z)], -1)

    def slopes(self, z: Tensor, otherwise: Pooled) -> Pooled:
        """Return the slopes in a lifted z, and ``otherwise`` for the other kinks."""
        found = dict(otherwise)
        for pool, slots in self._slots.items():
            own = z[:, self.problem.layout.slices[self._names[pool]]]
            own = slots.spread(own.reshape(len(z), -1, pool.width))
            found[pool] = own.where(slots.is_lifted.reshape(len(z), -1, 1), found[pool])
        return found


def _multipliers(source: Problem, target: Problem, z: Tensor) -> list[Tensor]:
    """Return those in the z of ``source``, in the order that ``target`` has them."""
    multipliers, places = z[:, source.n :], source.rows.layout.slices
    return [multipliers[:, places[name]] for name in target.rows.layout.slices]
