"""The numbers of a batch of extreme games, and their equations in NumPy."""

from dataclasses import dataclass, field

import numpy as np

from experiments.stress.extreme.curves import CURVES, Array, network_slope
from experiments.stress.extreme.recipes import ExtremeRecipe


def times(matrix: Array, vector: Array) -> Array:
    """Return the product of batched matrices and vectors."""
    return (matrix @ vector[..., None])[..., 0]


@dataclass
class Model:
    """B games with n variables.

    Their pseudo-gradient is

        F(x) = M x + q + weight / length * slope(u, r, k),
        u = (x - center) / length,    r = S (x / length).

    A network adds its loss's gradient. The shared rows are ``A x - b``. A point has
    the shape (..., B, n), and its dtype sets the precision of the result.

    Attributes:
        recipe: The traits.
        data: The arrays of the formula and of the sets, by name.
        slopes: For some of them, the derivative in a parameter t, which is 0.
        x: (B, n), a planted stationary point. It is an equilibrium, except in the
            family "nonconvex", where it is mostly a saddle or a maximum.
        prices: (B, rows), the shared rows' multipliers there.
        unit: (B, n), the size against which an error in each variable is measured.
        start: (B, n), or None for the solver's own.
        curve: A key of ``CURVES``, or None.
    """

    recipe: ExtremeRecipe
    data: dict[str, Array]
    x: Array
    prices: Array
    unit: Array
    slopes: dict[str, Array] = field(default_factory=dict)
    start: Array = None
    curve: str | None = None

    def rounded(self, values: Array) -> Array:
        """Return the nearest numbers of the games' dtype, as float64."""
        return np.asarray(values).astype(self.recipe.dtype).astype(float)

    def by_player(self, values: Array) -> Array:
        """Reshape (..., n) to (..., players, size)."""
        return values.reshape(*values.shape[:-1], self.recipe.players, self.recipe.size)

    def at(self, t: complex) -> dict[str, Array]:
        """Return the data at the parameter ``t``."""
        moved = {name: self.data[name] + t * s for name, s in self.slopes.items()}
        return self.data | moved if t else self.data

    def arguments(self, x: Array, t: complex = 0) -> tuple[Array, Array, Array]:
        """Return the curve's u, r and k, each (..., B, players, size)."""
        data = self.at(t)
        u, r = (
            (x - data["center"]) / data["length"],
            times(data["S"], x / data["length"]),
        )
        return self.by_player(u), self.by_player(r), self.by_player(data["k"])

    def force(self, x: Array, t: complex = 0) -> Array:
        """Return F(x), with the entropy's part on a logit simplex."""
        data = self.at(t)
        force = times(data["M"], x) + data["q"] + self._curved(x, t)
        if self.recipe.domain == "logit":
            tiny = np.finfo(x.dtype).tiny
            force = force + self._temperatures() * np.log(np.where(x.real > 0, x, tiny))
        return force

    def terms(self, x: Array) -> Array:
        """Return the summed sizes of the terms of each entry of F(x)."""
        data = self.data
        terms = times(abs(data["M"]), abs(x)) + abs(data["q"]) + abs(self._curved(x, 0))
        if self.recipe.variant == "network":
            terms = terms + abs(data["targets"]).mean(-1, keepdims=True)
        return terms + (self._temperatures() if self.recipe.domain == "logit" else 0)

    def own_rows(self, x: Array) -> tuple[Array, Array]:
        """Return the row that joins each player's variables, and its gradient.

        The shapes are (..., B, players) and (..., B, n). A box has a slack row.
        """
        if self.recipe.domain == "ball":
            offset = x - self.data["middle"]
            squares = self.by_player(offset**2).sum(-1)
            return (squares - self.data["radius"] ** 2) / 2, offset
        if self.recipe.domain in ("free", "box"):
            return self.by_player(0 * x).sum(-1) - 1, 0 * x
        return self.by_player(x).sum(-1) - self.data["total"], np.ones_like(x)

    def rows(self, x: Array, t: complex = 0) -> tuple[Array, Array]:
        """Return the players' own rows and then the shared ones, and their Jacobian."""
        values, normal = self.own_rows(x)
        data = self.at(t)
        owns = np.eye(self.recipe.players).repeat(self.recipe.size, -1)
        A = np.broadcast_to(data["A"], (*x.shape[:-1], *data["A"].shape[1:]))
        return (
            np.concatenate([values, times(A, x) - data["b"]], -1),
            np.concatenate([owns * normal[..., None, :], A], -2),
        )

    def equalities(self) -> Array:
        """Return which of the ``rows`` are equalities."""
        own = [self.recipe.domain in ("simplex", "logit")] * self.recipe.players
        shared = [self.recipe.rows == "equalities"] * self.prices.shape[-1]
        return np.array(own + shared)

    def _curved(self, x: Array, t: complex) -> Array:
        data = self.at(t)
        if self.recipe.variant == "network":
            return network_slope(x, data["inputs"], data["targets"])
        if self.curve is None:
            return 0
        slope = CURVES[self.curve].slope(*self.arguments(x, t)).reshape(x.shape)
        return data["weight"] / data["length"] * slope

    def _temperatures(self) -> Array:
        return self.data["temperature"].repeat(self.recipe.size, -1)
