"""The families in which a curvature, or the play itself, has no bound."""

import numpy as np
import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.extreme.curves import Array
from experiments.stress.extreme.model import times
from experiments.stress.pitfalls.base import Pitfall

_BISECTIONS = 80


class Steep(Pitfall):
    """A convex term whose curvature has no bound at 0, with answers at and near 0.

    "entropy" is written with ``xlogy``, on a simplex that is an equality over
    ``Box(0)``. The others add a power between 1 and 2 to the distance from a wish:
    "halved" is ``(abs(u) / 2) ** p``, and "fee" has a plain ``abs`` beside the power.
    """

    def _draw(self) -> None:
        batch, rng = self.recipe.batch, self._rng
        self._rate = self._uniform(0.5, 1)
        self._weight = self._rounded(10 ** rng.uniform(-1.3, 0.7, (batch, 1)))
        self._data = self._uniform(-2, 2)
        if self.recipe.variant == "entropy":
            return
        self._p = rng.uniform(1.2, 1.9)
        self._fee = 0.5 * (self.recipe.variant == "fee")
        # A fifth of the wishes are 0, where the solver starts, and a fifth are small.
        shape = (batch, 1) if self.recipe.variant == "norm" else self._shape
        scale = rng.choice([0, 0.01, 1, 1, 1], shape)
        self._data = self._rounded(scale * self._data)
        self._rate = self._rate * (scale > 0)

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        data = t.new_tensor(self._data) + t * t.new_tensor(self._rate)
        weight, variant = t.new_tensor(self._weight), self.recipe.variant

        def free_energy(u: Tensor) -> Tensor:
            return (data * u + weight * torch.xlogy(u, u)).sum(-1)

        def cost(u: Tensor) -> Tensor:
            if variant == "norm":
                power: Tensor = u.norm(dim=-1, keepdim=True) ** self._p
            elif variant == "relu":
                power = u.relu().pow(self._p)
            elif variant == "halved":
                power = 2**self._p * (u.abs() / 2) ** self._p
            else:
                power = torch.pow(u.abs(), self._p)
            rest = (u - data) ** 2 / 2
            if self._fee:
                rest = rest + self._fee * u.abs()
            return rest.sum(-1) + (weight * power).sum(-1)

        if variant != "entropy":
            return self._alone(cost)
        total = tg.Equality(lambda x: x["u"].sum(-1) - 1)
        return self._alone(free_energy, tg.Box(0), {"total": total})

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium, (B, n)."""
        data, variant = self._data + t * self._rate, self.recipe.variant
        if variant == "entropy":
            odds = np.exp(-data / self._weight)
            return odds / odds.sum(-1, keepdims=True)
        if variant == "norm":
            size = np.sqrt((data**2).sum(-1, keepdims=True))
        else:
            size = data * np.sign(data.real)
        x = data / np.where(size == 0, 1, size) * self._shrunk(size - self._fee)
        return np.where(data.real < 0, data, x) if variant == "relu" else x

    def _shrunk(self, pull: Array) -> Array:
        """Return the r >= 0 with ``r + weight * p * r ** (p - 1) = max(pull, 0)``."""
        # In s = r ** (p - 1) the equation is smooth.
        q, slope = 1 / (self._p - 1), self._weight * self._p
        low, high = 0 * pull.real, abs(pull.real) / slope
        for _ in range(_BISECTIONS):
            s = (low + high) / 2
            is_over = s**q + slope * s > pull.real
            low, high = np.where(is_over, low, s), np.where(is_over, s, high)
        # The implicit derivative carries the imaginary part.
        rise = q * low ** (q - 1)
        return low**q + (pull - pull.real) * rise / (rise + slope)


class Adrift(Pitfall):
    """Half of the samples have one equilibrium, and the others have none.

    "ahead" has two players, who each want to lead a share of the other's variable, or
    all of it. "matrix" and "cost" have a monotone M, which may be singular with q
    outside its range. "rows" holds a sum between two bounds, which may cross. "ratio"
    is the Sharpe ratio of weights that add up to 1, which may be best at infinity.
    """

    lack = "there is no equilibrium"

    def _draw(self) -> None:
        (batch, size), variant, rng = self._shape, self.recipe.variant, self._rng
        self._is_lost = lost = rng.permutation(batch)[:, None] < batch // 2
        self._rate = self._uniform(0.5, 1)
        if variant == "ahead":
            self._share = np.where(lost, 1, self._uniform(0.2, 0.9, batch, 1))
            self._data = self._uniform(0.5, 2)
        elif variant == "rows":
            self._data, self._low = self._uniform(-2, 2), self._uniform(-2, 2, batch, 1)
            gap = 10 ** rng.uniform(-2, 0, (batch, 1))
            self._high = self._rounded(self._low + np.where(lost, -gap, gap))
            self.feasible = ~lost[:, 0]
        elif variant == "ratio":
            # The ratio is stationary at these weights, and best if they add up to 1.
            weights = self._uniform(-1, 1)
            weights += (np.where(lost, -1, 1) - weights.sum(-1, keepdims=True)) / size
            self._M = self._positive_definite(size)
            self._data = self._rounded(times(self._M, weights))
            self.start = np.full(self._shape, 1 / size)
        else:
            # Whole numbers keep M exactly singular: M @ null = null @ M = 0.
            null = rng.choice([-1.0, 1.0], self._shape)
            across = size * np.eye(size) - null[:, :, None] * null[:, None, :]
            turn = rng.integers(-1, 2, (batch, size, size)) * (variant == "matrix")
            core = np.eye(size) * rng.integers(1, 4, (batch, size, 1))
            M = across @ (core + turn - turn.swapaxes(1, 2)) @ across
            M = M / 2 ** np.ceil(2 * np.log2(size))
            self._M = M + np.eye(size) * ~lost[..., None] / 4
            inside = times(M, self._uniform(-2, 2))
            self._data = self._rounded(inside + null * self._uniform(0.1, 1, batch, 1))

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        data = t.new_tensor(self._data) + t * t.new_tensor(self._rate)
        size, variant = self.recipe.size, self.recipe.variant
        if variant == "ahead":
            return self._race(data)
        if variant == "rows":
            low, high = t.new_tensor(self._low), t.new_tensor(self._high)
            rows = {
                "low": tg.Inequality(lambda x: low - x["u"].sum(-1, keepdim=True)),
                "high": tg.Inequality(lambda x: x["u"].sum(-1, keepdim=True) - high),
            }
            return self._alone(lambda u: ((u - data) ** 2).sum(-1), constraints=rows)
        M = t.new_tensor(self._M)
        if variant == "matrix":
            return tg.QuadraticGame(M, data, [1] * size)

        def form(u: Tensor) -> Tensor:
            return (u * (M @ u[..., None])[..., 0]).sum(-1)

        if variant == "cost":
            return self._alone(lambda u: form(u) / 2 + (data * u).sum(-1))
        total = tg.Equality(lambda x: x["u"].sum(-1) - 1)
        return self._alone(
            lambda u: -(data * u).sum(-1) / form(u).sqrt(), constraints={"sum": total}
        )

    def _race(self, lead: Tensor) -> tg.Game:
        share = lead.new_tensor(self._share)

        def player(own: str, rival: str) -> tg.Player:
            def cost(x: tg.Profile) -> Tensor:
                return ((x[own] - share * x[rival] - lead) ** 2).sum(-1)

            return tg.Player(self.recipe.size, cost)

        players = {"first": player("first", "second")}
        players["second"] = player("second", "first")
        return tg.Game(players, batch_shape=len(lead), dtype=lead.dtype)

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium, (B, n). It is NaN where there is none."""
        data, lost = self._data + t * self._rate, self._is_lost
        size, variant = self.recipe.size, self.recipe.variant
        if variant == "ahead":
            x = np.tile(data / (1 - self._share + lost), 2)
        elif variant == "rows":
            total = data.sum(-1, keepdims=True)
            x = (
                data
                + (np.minimum(np.maximum(total, self._low), self._high) - total) / size
            )
        else:
            M = self._M + np.eye(size) * lost[..., None]
            x = np.linalg.solve(M, data[..., None])[..., 0]
            x = x / x.sum(-1, keepdims=True) if variant == "ratio" else -x
        return np.where(lost, np.nan * x, x)
