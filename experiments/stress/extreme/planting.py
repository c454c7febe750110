"""The steps that all families share: sets, rows and forces around a chosen point."""

import numpy as np

from experiments.stress.extreme.curves import Array
from experiments.stress.extreme.model import Model, times
from experiments.stress.extreme.recipes import ExtremeRecipe


class Planter:
    """Draws a point, and the sets and rows around it, all at size 1.

    A family changes what it needs to, and ends with ``balance``.

    Attributes:
        model: The games so far.
        inner: (B, n), a point strictly inside the sets and the inequalities.
        push: (B, n), with which the bounds hold the point: -1, 0 or 1 times a size.
        levels: (B, players), the multipliers of the players' own rows.
    """

    def __init__(self, recipe: ExtremeRecipe, batch: int) -> None:
        self.recipe, self.rng = recipe, np.random.default_rng([recipe.seed, 3])
        n = recipe.players * recipe.size
        self.shape, self._by_player = (batch, n), (batch, recipe.players)
        owner = np.arange(n) // recipe.size
        self.is_own = owner[:, None] == owner
        zeros, ones = np.zeros(self.shape), np.ones(self.shape)
        self.data = {
            **dict.fromkeys(("M", "S"), np.zeros((batch, n, n))),
            **dict.fromkeys(("q", "center"), zeros),
            **dict.fromkeys(("weight", "length", "k"), ones),
            "lower": -np.inf * ones,
            "upper": np.inf * ones,
        }
        self.model = Model(recipe, self.data, self.normal(), zeros[:, :0], ones)
        self.inner, self.push = self.normal(), zeros
        self.levels = np.zeros(self._by_player)
        if recipe.domain == "box":
            self._draw_box()
        elif recipe.domain == "ball":
            self._draw_ball()
        elif recipe.domain != "free":
            self._draw_simplex()
        self._draw_rows()

    def normal(self) -> Array:
        """Return a standard normal number for each variable."""
        return self.rng.normal(size=self.shape)

    def uniform(self, low: float, high: float) -> Array:
        """Return a number between ``low`` and ``high`` for each variable."""
        return self.rng.uniform(low, high, self.shape)

    def each(self, low: float, high: float) -> Array:
        """Return a number between ``low`` and ``high`` for each game, (B, 1)."""
        return self.rng.uniform(low, high, (self.shape[0], 1))

    def coupling(self) -> Array:
        """Return random (B, n, n) matrices that the recipe's form can state."""
        (batch, n), recipe = self.shape, self.recipe
        matrix = self.rng.normal(size=(batch, n, n))
        if recipe.form == "population":
            weights = matrix[:, :: recipe.size, :: recipe.size]
            matrix = np.where(
                self.is_own, matrix, np.kron(weights, np.eye(recipe.size))
            )
        return matrix * recipe.coupled

    def symmetric(self) -> Array:
        """Return symmetric matrices of norm 1, or zeros if nothing is coupled."""
        matrix = self.coupling()
        return _normalised(matrix + matrix.swapaxes(1, 2))

    def monotone(self) -> Array:
        """Return matrices whose symmetric part has eigenvalues from 0.2 to 1.8."""
        matrix = self.coupling() * ~self.is_own
        skew = _normalised(matrix - matrix.swapaxes(1, 2))
        return np.eye(self.shape[1]) + 0.8 * self.symmetric() + skew

    def rescale(self, weight: Array, length: Array) -> None:
        """Give each variable its own size of cost and its own length.

        Two variables are coupled as strongly as the lighter one allows. That keeps
        the game monotone and every entry well determined.
        """
        model, data = self.model, self.data
        lighter = np.minimum(weight[:, :, None], weight[:, None, :])
        data["M"] = data["M"] * lighter / (length[:, :, None] * length[:, None, :])
        data["A"] = data["A"] / length[:, None, :]
        for name in ("lower", "upper", "center"):
            data[name] = data[name] * length
        data["weight"], data["length"] = weight, length
        lightest = model.by_player(weight).min(-1)
        if "temperature" in data:
            data["temperature"] = data["temperature"] * lightest
        self.push, self.levels = self.push * weight / length, self.levels * lightest
        model.prices = model.prices * lightest.min(-1, keepdims=True)
        model.x, model.unit = model.x * length, model.unit * length
        self.inner = self.inner * length

    def balance(self) -> Model:
        """Choose q so that the point is stationary, and let q, M and b move with t."""
        model, data = self.model, self.data
        self.round()
        prices = np.concatenate([self.levels, model.prices], -1)
        held = times(model.rows(model.x)[1].swapaxes(1, 2), prices)
        data["q"] = model.rounded(self.push - held - model.force(model.x))
        model.slopes = {
            "q": self.normal() * data["weight"] / data["length"],
            "M": data["M"],
            "b": self.rng.normal(size=data["b"].shape),
            "center": self.normal() * data["length"],
        }
        return model

    def round(self) -> Model:
        """Round the point and the data to the games' dtype."""
        model = self.model
        self.data.update({name: model.rounded(v) for name, v in self.data.items()})
        model.x = model.rounded(model.x)
        return model

    def _draw_box(self) -> None:
        x, side = self.model.x, self.uniform(0, 1)
        at_lower, at_upper = side < 0.25, side > 0.85
        below, above = (
            self.uniform(0.1, 1) * ~at_lower,
            self.uniform(0.1, 1) * ~at_upper,
        )
        self.inner = x + (above - below) / 2
        self.push = self.uniform(0.1, 1) * (1.0 * at_lower - at_upper)
        if self.recipe.family != "nonconvex":
            below[(self.uniform(0, 1) < 0.4) & ~at_lower] = np.inf
            above[(self.uniform(0, 1) < 0.4) & ~at_upper] = np.inf
        self.data.update(lower=x - below, upper=x + above)

    def _draw_ball(self) -> None:
        is_tight = self.rng.random(self._by_player) < 0.6
        radius = self.rng.uniform(0.5, 2, self._by_player)
        depth = np.where(is_tight, 1, self.rng.uniform(0, 0.9, self._by_player))
        way = self.model.by_player(self.normal())
        way *= (depth * radius / np.linalg.norm(way, axis=-1))[..., None]
        self.model.x = self.inner + way.reshape(self.shape)
        self.levels = self.rng.uniform(0.1, 1, self._by_player) * is_tight
        self.data.update(middle=self.inner, radius=radius)

    def _draw_simplex(self) -> None:
        recipe, size = self.recipe, self.recipe.size
        is_unused = self.model.by_player(self.uniform(0, 1) < 0.4)
        is_unused[..., 0] = False
        if recipe.family == "mask":
            is_unused[..., -1] = True
        elif recipe.domain == "logit":
            is_unused[:] = False
        if recipe.variant == "payoffs":  # Equal supports make the equilibrium unique.
            is_unused[:, 1] = is_unused[:, 0]
        shares = self.model.by_player(self.uniform(0.1, 1)) * ~is_unused
        self.model.x = (shares / shares.sum(-1, keepdims=True)).reshape(self.shape)
        self.push = self.uniform(0.1, 1) * is_unused.reshape(self.shape)
        self.inner = np.full(self.shape, 1 / size)
        if recipe.domain == "logit":  # Rows must hold without the masked actions.
            self.inner = (~is_unused / (~is_unused).sum(-1)[..., None]).reshape(
                self.shape
            )
            self.data["temperature"] = 10 ** self.rng.uniform(-1.5, 0, self._by_player)
        self.levels, total = self.rng.normal(size=self._by_player), 1 + self.levels
        if recipe.domain == "budget":
            is_spent = self.rng.random(self._by_player) < 0.6
            self.levels = (0.1 + abs(self.levels)) * is_spent
            self.inner, total = self.inner / 2, total + ~is_spent / 2
        self.data.update(lower=np.zeros(self.shape), total=total)

    def _draw_rows(self) -> None:
        (batch, n), kind = self.shape, self.recipe.rows
        count = {"none": 0, "equalities": 1, "inequalities": 1 + n // 4}[kind]
        A, inward = self.rng.normal(size=(batch, count, n)), self.inner - self.model.x
        along = times(A, inward)[..., None]
        is_tight = self.rng.random((batch, count)) < 0.6
        prices = self.rng.uniform(0.1, 1, (batch, count))
        if kind == "equalities":
            squares = (inward**2).sum(-1)[:, None, None]
            A = A - along * inward[:, None] / np.maximum(squares, np.finfo(float).tiny)
            is_tight[:] = True
        else:
            A = np.where(along > 0, -A, A)
        self.model.prices = prices * is_tight
        self.data.update(A=A, b=times(A, self.model.x) + prices * ~is_tight)


def _normalised(matrix: Array) -> Array:
    norm = np.linalg.norm(matrix, 2, axis=(1, 2), keepdims=True)
    return matrix / np.where(norm > 0, norm, 1)
