"""Random monotone games whose solution and multipliers are chosen first.

A point, its tight rows and their multipliers are drawn, and the constant term of the
pseudo-gradient is then set so that they meet the KKT conditions. All is built at size
1; only ``PlantedGames.game`` applies the scales that the solver has to cope with.

    games = PlantedGames(Recipe.from_seed(7))
    solution = tg.AMPAL()(games.game())
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.planted.recipes import Recipe
from experiments.stress.planted.rows import BENDS, PlantedRows, times
from experiments.stress.planted.sets import SETS, Draw, PlantedSet

BATCH = 16

Function = Callable[[Tensor], Tensor]
Constraint = tg.Inequality | tg.Equality | tg.LinearInequality | tg.LinearEquality

# Convex terms of a cost, each with its derivative.
CURVES: dict[str, tuple[Function, Function]] = {
    "none": (torch.zeros_like, torch.zeros_like),
    "quartic": (lambda x: x**4 / 4, lambda x: x**3),
    "exp": (torch.exp, torch.exp),
}


class PlantedGames:
    """A batch of games that follow one recipe.

    Every kind of data moves with a parameter ``t``, (B, 1), and the solution is
    planted at t = 0. So one derivative in t tests the gradients of them all.

    Attributes:
        x: (B, n), the solution in units of ``recipe.length``.
        sets: The players' sets by name.
        shared: The shared constraints by name.
        tight: (B, r), which of the ``rows`` are zero at ``x``.
        prices: (B, r), their multipliers.
        feasible: (B,). Where it is false, ``x`` solves nothing.
    """

    def __init__(self, recipe: Recipe, batch: int = BATCH) -> None:
        self.recipe, self.batch = recipe, batch
        self.dtype: torch.dtype = getattr(torch, recipe.dtype)
        draw, sizes = Draw(recipe.seed), recipe.sizes
        self._members = (len(sizes),) if recipe.form == "population" else ()
        self.sets = {
            str(i): SETS[kind](draw, batch, *self._members, sizes[i])
            for i, kind in enumerate(recipe.domains)
        }
        self.x = _join([own.x for own in self.sets.values()])
        self.shared = self._draw_shared(draw)
        self._plant_prices(draw)
        self.feasible = torch.ones(batch, dtype=torch.bool)
        if recipe.infeasible:
            self._contradict(draw)

        self._M = _monotone_matrix(draw, recipe, batch)
        n = self.x.shape[-1]
        self._curve = draw.uniform(0, 0.3, batch, n) * draw.chance(0.5, batch, n)
        self._q, self._q_slope = torch.zeros_like(self.x), draw.normal(batch, n)
        self._q = -self.stationarity(self.x, self.prices, self.zero())
        self._draw_scales(draw)

    def zero(self) -> Tensor:
        """Return the ``t`` at which the solution is planted."""
        return self.x.new_zeros(self.batch, 1)

    def split(self, x: Tensor) -> list[Tensor]:
        """Cut (B, n) into the players' variables."""
        planted = [own.x for own in self.sets.values()]
        parts = x.split([point[0].numel() for point in planted], -1)
        return [part.reshape_as(p) for part, p in zip(parts, planted, strict=True)]

    def field(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the pseudo-gradient at size 1, (B, n)."""
        return self._field(*self._costs(t), x)

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the rows of all sets and then all shared rows at size 1, (B, r)."""
        pairs = zip(self.sets.values(), self.split(x), strict=True)
        return _join(
            [own.rows(part, self._for_sets(t)) for own, part in pairs]
            + [rows.function(t, x.dtype)(x) for rows in self.shared.values()]
        )

    def stationarity(self, x: Tensor, prices: Tensor, t: Tensor) -> Tensor:
        """Return the gradient of the Lagrangian with all ``rows`` in it, (B, n)."""
        pairs = zip(self.sets.values(), self.split(x), strict=True)
        entropy = _join([own.own_gradient(v, self._for_sets(t)) for own, v in pairs])
        return self.field(x, t) + entropy + pull(partial(self.rows, t=t), x, prices)

    def prices_of(self, solution: tg.Solution, name: str) -> Tensor:
        """Return a solution's multipliers as those of the unscaled, unmixed rows."""
        stated = solution.multipliers[name].detach().double()
        mixed = times(self.shared[name].mix.mT, stated)
        return mixed / (self.recipe.length * self._cost_scales[0])

    def game(self, t: Tensor | None = None) -> tg.Game:
        """Return the games as a user would state them: scaled, and in their dtype."""
        t = self.zero() if t is None else t
        form, length = self.recipe.form, self.recipe.length
        scales = self._cost_scales
        domains = [
            own.domain(self._for_sets(t), length, self._for_sets(scale), self._cast)
            for own, scale in zip(self.sets.values(), scales, strict=True)
        ]
        constraints = {name: self._constraint(name, t) for name in self.shared}
        M, q, curve = self._costs(t)
        if form == "matrix":
            scale = scales[..., 0].mT.repeat_interleave(
                torch.tensor(self.recipe.sizes), dim=-1
            )
            M, q = self._cast(scale[..., None] * M / length), self._cast(scale * q)
            return tg.QuadraticGame(M, q, self.recipe.sizes, domains, constraints)

        data = (self._cast(M), self._cast(q), self._cast(curve))
        players: dict[str, tg.Player] = {}
        for i, (name, domain) in enumerate(zip(self.sets, domains, strict=True)):
            size, scale = self.recipe.sizes[i], self._cast(scales[i])
            if form == "population":
                cost = partial(self._member_costs, *data, scale)
                players[name] = tg.Population(
                    len(self.recipe.sizes), size, cost, domain
                )
            elif form == "cost":
                cost = partial(self._player_cost, *data, scale, i)
                players[name] = tg.Player(size, cost, domain)
            else:
                gradient = partial(self._player_gradient, *data, scale, i)
                players[name] = tg.Player(size, domain=domain, gradient=gradient)
        return tg.Game(players, constraints, batch_shape=self.batch)

    def _draw_shared(self, draw: Draw) -> dict[str, PlantedRows]:
        recipe, n = self.recipe, self.x.shape[-1]
        inward = _join([own.inner for own in self.sets.values()]) - self.x
        shared = {}
        if recipe.inequalities != "none":
            is_crowded = recipe.degeneracy == "crowded"
            m = n + 3 if is_crowded else int(draw.uniform(1, 2 + n / 2))
            tight = draw.chance(0.9 if is_crowded else 0.5, self.batch, m)
            if recipe.infeasible:
                tight[:, 0] = True
                tight = torch.cat([tight, ~tight[:, :1]], -1)
            kind = recipe.inequalities
            shared["inequalities"] = PlantedRows(draw, kind, tight, self.x, inward)
        if recipe.equalities != "none":
            tight = draw.chance(1, self.batch, int(draw.uniform(1, 1 + n / 4)))
            shared["equalities"] = PlantedRows(draw, "equality", tight, self.x, inward)
        if recipe.degeneracy == "redundant":
            for rows in shared.values():
                rows.add_redundant(draw)
        return shared

    def _plant_prices(self, draw: Draw) -> None:
        tight, prices = [], []
        parts: list[PlantedSet | PlantedRows] = [
            *self.sets.values(),
            *self.shared.values(),
        ]
        for part in parts:
            shape = part.tight.shape
            price = draw.uniform(0.1, 1, *shape) * part.tight
            if self.recipe.degeneracy == "weak":
                price *= draw.chance(0.5, *shape)
            if isinstance(part, PlantedRows):
                signed = shape[-1] if part.kind == "equality" else 0
            else:
                signed = part.equalities
            price[..., shape[-1] - signed :] = draw.normal(*shape[:-1], signed)
            tight.append(part.tight)
            prices.append(price)
        self.tight, self.prices = _join(tight), _join(prices)

    def _contradict(self, draw: Draw) -> None:
        # No feasible point lies beyond x along a positive sum of tight rows' normals.
        weights = draw.uniform(0.1, 1, *self.tight.shape) * self.tight
        normal = pull(partial(self.rows, t=self.zero()), self.x, weights)
        self.feasible = torch.arange(self.batch) % 2 == 0
        least = -3 if self.dtype == torch.float64 else -2
        gap = 10 ** draw.uniform(least, 0, self.batch)
        self.shared["inequalities"].contradict(normal, gap.where(~self.feasible, -gap))

    def _draw_scales(self, draw: Draw) -> None:
        scaling, players = self.recipe.scaling, len(self.sets)
        reach = 0 if scaling == "none" else 6
        exponents = draw.uniform(-reach, reach, self.batch, 1).expand(players, -1, 1)
        if scaling == "players":
            exponents = draw.uniform(-3, 3, players, self.batch, 1)
        self._cost_scales = 10**exponents
        for rows in self.shared.values():
            factors = 10 ** draw.uniform(-reach, reach, *rows.mix.shape[:2], 1)
            rows.mix = factors * rows.mix

    def _constraint(self, name: str, t: Tensor) -> Constraint:
        rows, scales, weights = self.shared[name], self._cost_scales, None
        if self.recipe.scaling == "players":
            ratios = self._cast(scales / scales[0])[..., 0]
            weights = dict(zip(self.sets, ratios, strict=True))
        is_equality = rows.kind == "equality"
        if rows.kind in BENDS or (is_equality and self.recipe.equalities == "function"):
            mix, function = self._cast(rows.mix), rows.function(t, self.dtype)
            return (tg.Equality if is_equality else tg.Inequality)(
                lambda x: times(mix, function(self._flat(x))), weights=weights
            )
        A, b = rows.linear_part(t)
        return (tg.LinearEquality if is_equality else tg.LinearInequality)(
            self._cast(rows.mix @ A / self.recipe.length),
            self._cast(times(rows.mix, b)),
            weights=weights,
        )

    def _costs(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        M = self._M * (1 + t[..., None])
        return M, self._q + t * self._q_slope, self._curve * (1 + t)

    def _field(self, M: Tensor, q: Tensor, curve: Tensor, x: Tensor) -> Tensor:
        # A population's M couples members, alike for each of their variables.
        linear = (M @ x.reshape(self.batch, M.shape[-1], -1)).flatten(1)
        return linear + q + curve * CURVES[self.recipe.curve][1](x)

    def _player_gradient(
        self, M: Tensor, q: Tensor, curve: Tensor, scale: Tensor, i: int, x: tg.Profile
    ) -> Tensor:
        return scale * self._field(M, q, curve, self._flat(x))[:, self._own(i)]

    def _player_cost(
        self, M: Tensor, q: Tensor, curve: Tensor, scale: Tensor, i: int, x: tg.Profile
    ) -> Tensor:
        flat, own = self._flat(x), self._own(i)
        v = flat[:, own]
        price = times(M[:, own], flat) - times(M[:, own, own], v) / 2 + q[:, own]
        terms = v * price + curve[:, own] * CURVES[self.recipe.curve][0](v)
        return self.recipe.length * (scale * terms).sum(-1)

    def _member_costs(
        self, M: Tensor, q: Tensor, curve: Tensor, scale: Tensor, x: tg.Profile
    ) -> Tensor:
        length = self.recipe.length
        v, weights = x["0"] / length, M - M.diagonal(0, 1, 2).diag_embed() / 2
        price = x.total("0", weights) / length + q.reshape_as(v)
        terms = v * price + curve.reshape_as(v) * CURVES[self.recipe.curve][0](v)
        return length * scale * terms.sum(-1)

    def _own(self, i: int) -> slice:
        return slice(sum(self.recipe.sizes[:i]), sum(self.recipe.sizes[: i + 1]))

    def _flat(self, x: tg.Profile) -> Tensor:
        return _join(list(x.values())) / self.recipe.length

    def _for_sets(self, column: Tensor) -> Tensor:
        return column[..., None] if self._members else column

    def _cast(self, value: Tensor) -> Tensor:
        return value.to(self.dtype)


def pull(function: Function, x: Tensor, weights: Tensor) -> Tensor:
    """Return ``J.T @ weights`` with the Jacobian J of ``function`` at ``x``."""
    result: Tensor = torch.func.vjp(function, x)[1](weights)[0]
    return result


def _join(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], -1)


def _monotone_matrix(draw: Draw, recipe: Recipe, batch: int) -> Tensor:
    """Return a semidefinite part plus a skew part, each of norm 1 at most."""
    sizes = torch.tensor(recipe.sizes)
    owner = torch.arange(len(sizes))
    if recipe.form != "population":
        owner = owner.repeat_interleave(sizes)
    n = len(owner)
    # A player's own block is the Hessian of its cost, so the skew part leaves it out.
    skew: Tensor = draw.normal(batch, n, n) * (owner[:, None] != owner)
    skew = skew - skew.mT
    skew = skew / torch.linalg.matrix_norm(skew, 2, keepdim=True)
    if recipe.monotone in ("skew", "linear"):
        return skew if recipe.monotone == "skew" else torch.zeros_like(skew)
    if recipe.monotone == "strong":
        spectrum: Tensor = recipe.condition ** -torch.linspace(
            0, 1, n, dtype=skew.dtype
        )
    else:
        spectrum = draw.uniform(0.1, 1, n) * (torch.arange(n) < max(n // 3, 1))
    basis: Tensor = torch.linalg.qr(draw.normal(batch, n, n)).Q
    # Half are potential games, in which no skew part hides the conditioning.
    share = draw.uniform(0, 1, batch, 1, 1) * draw.chance(0.5, batch, 1, 1)
    return (basis * spectrum) @ basis.mT + share * skew
