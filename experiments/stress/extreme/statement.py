"""States extreme games to the library, as a user would."""

from functools import partial

import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.extreme.curves import CURVES, network_loss
from experiments.stress.extreme.model import Model, times

# One player, or all members of a population.
Who = int | slice


class Statement:
    """A model's data at the parameter ``t``, (B, 1), as tensors of its dtype."""

    def __init__(self, model: Model, t: Tensor) -> None:
        self._model, self._recipe = model, model.recipe
        self._data = {name: t.new_tensor(value) for name, value in model.data.items()}
        for name, slope in model.slopes.items():
            shift = t.reshape(-1, *[1] * (slope.ndim - 1)) * t.new_tensor(slope)
            self._data[name] = self._data[name] + shift

    def game(self) -> tg.Game:
        """Return the games. Their shared constraint, if any, is named "rows"."""
        recipe, data, size = self._recipe, self._data, self._recipe.size
        if recipe.form == "matrix_game":
            temperature = data["temperature"][:, 0] if "temperature" in data else None
            payoffs = -data["M"][:, :size, size:]
            return tg.games.matrix_game(payoffs, temperature=temperature)
        kind = tg.LinearEquality if recipe.rows == "equalities" else tg.LinearInequality
        rows = {} if recipe.rows == "none" else {"rows": kind(data["A"], data["b"])}
        everyone = range(recipe.players)
        if recipe.form == "matrix":
            domains, sizes = [self._domain(i) for i in everyone], [size] * len(everyone)
            return tg.QuadraticGame(data["M"], data["q"], sizes, domains, rows)
        players: dict[str, tg.Player]
        if recipe.form == "population":
            domain = self._domain(slice(None))
            players = {"all": tg.Population(len(everyone), size, self._members, domain)}
        else:
            players = {str(i): self._player(i) for i in everyone}
        return tg.Game(players, rows, batch_shape=len(data["q"]))

    def _own(self, name: str, who: Who) -> Tensor:
        own: Tensor = self._model.by_player(self._data[name])[:, who]
        return own

    def _domain(self, who: Who) -> tg.Domain | None:
        match self._recipe.domain:
            case "box":
                return tg.Box(self._own("lower", who), self._own("upper", who))
            case "ball":
                return tg.Ball(self._data["radius"][:, who], self._own("middle", who))
            case "simplex":
                return tg.Simplex()
            case "budget":
                return tg.Budget(self._data["total"][:, who])
            case "logit":
                return tg.LogitSimplex(self._data["temperature"][:, who])
        return None

    def _player(self, i: int) -> tg.Player:
        size, domain = self._recipe.size, self._domain(i)
        if self._recipe.form == "gradient":
            return tg.Player(size, domain=domain, gradient=partial(self._gradient, i))
        return tg.Player(size, partial(self._cost, i), domain)

    def _pressures(self, i: int, x: tg.Profile) -> tuple[Tensor, Tensor]:
        """Return player i's rows of ``M x`` and of the shift r."""
        data, size = self._data, self._recipe.size
        flat, own = torch.cat([*x.values()], -1), slice(i * size, (i + 1) * size)
        shift = times(data["S"][:, own], flat / data["length"])
        return times(data["M"][:, own], flat), shift

    def _gradient(self, i: int, x: tg.Profile) -> Tensor:
        linear, shift = self._pressures(i, x)
        gradient = linear + self._own("q", i)
        if self._model.curve is None:
            return gradient
        u = (x[str(i)] - self._own("center", i)) / self._own("length", i)
        slope: Tensor = CURVES[self._model.curve].slope(u, shift, self._own("k", i))
        return gradient + self._own("weight", i) / self._own("length", i) * slope

    def _cost(self, i: int, x: tg.Profile) -> Tensor:
        v, (linear, shift) = x[str(i)], self._pressures(i, x)
        cost = self._total(i, v, linear - times(self._hessians()[:, i], v) / 2, shift)
        if self._recipe.variant == "network":
            cost = cost + network_loss(v, self._data["inputs"], self._data["targets"])
        return cost

    def _members(self, x: tg.Profile) -> Tensor:
        # Members weigh each other alike in every variable, up to that variable's scale.
        v, size, who = x["all"], self._recipe.size, slice(None)
        rivals = 1 - torch.eye(self._recipe.players, dtype=v.dtype, device=v.device)
        length = self._own("length", who)
        scale = self._own("weight", who) / length**2
        weights = self._data["M"][:, ::size, ::size] * rivals / scale[..., :1]
        price = scale * x.total("all", weights) + times(self._hessians(), v) / 2
        shift = x.total("all", self._data["S"][:, ::size, ::size]) / length
        return self._total(who, v, price, shift)

    def _hessians(self) -> Tensor:
        """Return the players' own blocks of M, (B, players, size, size)."""
        shape = (self._recipe.players, self._recipe.size)
        blocks = self._data["M"].reshape(-1, *shape, *shape)
        return blocks.diagonal(0, 1, 3).movedim(-1, 1)

    def _total(self, who: Who, v: Tensor, price: Tensor, shift: Tensor) -> Tensor:
        terms = v * (price + self._own("q", who))
        if self._model.curve is not None:
            u = (v - self._own("center", who)) / self._own("length", who)
            curved = CURVES[self._model.curve].value(u, shift, self._own("k", who))
            terms = terms + self._own("weight", who) * curved
        return terms.sum(-1)
