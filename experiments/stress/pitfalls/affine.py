"""The families with two players and an affine pseudo-gradient, judged by regret."""

import numpy as np
import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.extreme.curves import Array
from experiments.stress.extreme.model import times
from experiments.stress.pitfalls.base import Pitfall

# The powers of ten by which an offset may exceed the spread.
_RATIOS = {"float64": (4, 10), "float32": (2.5, 4.5)}
# No regret is expected to be less than this many roundings of the offset.
_ROUNDINGS = 8
# A probability or a loss is firmly positive at this many tolerances.
_FIRM = 10


class Offsets(Pitfall):
    """Two players on simplices, with a large constant added to all payoffs.

    "zero-sum" and "general-sum" are matrix games. The first is zero-sum up to a
    payment for each action. "matrix" and "cost" state a strongly monotone game.
    """

    def _draw(self) -> None:
        (batch, size), variant, rng = self._shape, self.recipe.variant, self._rng
        self._own = own = np.kron(np.eye(2), np.ones((size, size)))
        self._is_bimatrix = variant.endswith("-sum")
        M = rng.normal(size=(batch, 2 * size, 2 * size)) * (1 - own)
        if variant != "general-sum":
            M = (M - M.swapaxes(1, 2)) / 2
        if not self._is_bimatrix:
            M = M + self._positive_definite(2 * size) * own
        is_played = np.arange(size) < rng.integers(1, size + 1, (batch, 1, 1))
        x = self._uniform(0.5, 1, batch, 2, size) * is_played
        self._x = x = (x / x.sum(-1, keepdims=True)).reshape(batch, -1)
        q = self._uniform(0.5, 1, *x.shape) * (x == 0) - times(M, x)

        self._spread = 10 ** rng.uniform(-2, 1, (batch, 1))
        ratio = 10 ** rng.uniform(*_RATIOS[self.recipe.dtype], (batch, 1))
        sign = rng.choice([-1, 1], (batch, 1))
        self._offset = self._rounded(sign * ratio * self._spread)
        M, q = self._spread[..., None] * M, self._spread * q + self._offset
        if self._is_bimatrix:  # The rival's probabilities add up to 1.
            M, q = M + q[..., None] * (1 - own), 0 * q
        self._M, self._q = self._rounded(M), self._rounded(q)
        self._rate = self._rounded(self._spread * rng.normal(size=x.shape))
        self._noise = _ROUNDINGS * np.finfo(self.recipe.dtype).eps * ratio[:, 0]

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        size, M = self.recipe.size, t.new_tensor(self._M)
        q = t.new_tensor(self._q) + t * t.new_tensor(self._rate)
        if self._is_bimatrix:
            A = -(M + q[..., None])
            return tg.games.matrix_game(A[:, :size, size:], A[:, size:, :size].mT)
        if self.recipe.variant == "matrix":
            return tg.QuadraticGame(M, q, [size, size], tg.Simplex())
        halved = M * t.new_tensor(1 - self._own / 2)

        def player(own: slice) -> tg.Player:
            def cost(x: tg.Profile) -> Tensor:
                z = torch.cat([x["first"], x["second"]], -1)
                return (z * ((halved @ z[..., None])[..., 0] + q))[:, own].sum(-1)

            return tg.Player(size, cost, tg.Simplex())

        players = {"first": player(slice(size)), "second": player(slice(size, None))}
        return tg.Game(players, batch_shape=len(t), dtype=t.dtype)

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium that was planted at t = 0, (B, n)."""
        return self._x

    def errors(self, x: Array) -> Array:
        """Return the regret over the spread, or the distance from the simplex, (B,)."""
        mixed = x.reshape(len(x), 2, -1)
        regret = (mixed * self._losses(x).reshape(mixed.shape)).sum(-1)
        outside = np.maximum(abs(mixed.sum(-1) - 1), -mixed.min(-1))
        return np.maximum(regret.max(-1) - self._noise, outside.max(-1))

    def slope(self, x: Array) -> Array:
        """Return dx/dt at the equilibrium ``x``, (B, n); NaN where it is not fixed."""
        slopes, losses, M = np.full_like(x, np.nan), self._losses(x), self._plain()[0]
        for i, noise in enumerate(self._noise):
            firm = _FIRM * self.limits.point + noise
            is_played = x[i] > firm
            if not (is_played ^ (losses[i] > firm)).all():
                continue
            # All actions that are played stay equally good.
            sums = self._own[[0, -1]][:, is_played]
            block = M[i][np.ix_(is_played, is_played)]
            matrix = np.block([[block, sums.T], [sums, np.zeros((2, 2))]])
            error = max(noise, self.limits.point / 100)
            if np.linalg.cond(matrix) * error <= self.limits.gradient:
                push = np.append(self._rate[i, is_played] / self._spread[i], [0, 0])
                slopes[i] = 0
                slopes[i, is_played] = -np.linalg.solve(matrix, push)[:-2]
        return slopes

    def _plain(self) -> tuple[Array, Array]:
        """Return M and q without the offset, over the spread."""
        M, q = self._M, self._q
        if self._is_bimatrix:
            M = M - self._offset[..., None] * (1 - self._own)
        else:
            q = q - self._offset
        return M / self._spread[..., None], q / self._spread

    def _losses(self, x: Array) -> Array:
        """Return by how much each action is worse than the best, over the spread."""
        M, q = self._plain()
        force = (times(M, x) + q).reshape(len(x), 2, -1)
        return (force - force.min(-1, keepdims=True)).reshape(x.shape)


class Concave(Pitfall):
    """Two players with one strictly concave cost on a box, stated by ``from_costs``.

    The forces balance at a maximum: the box's center, or a point "shifted" from it.
    The equilibria are the corners at which all forces point outwards.
    """

    def _draw(self) -> None:
        batch, n = self.recipe.batch, 2 * self.recipe.size
        self._Q = -self._positive_definite(n)
        top = self._uniform(-0.5, 0.5, batch, n) * (self.recipe.variant == "shifted")
        self._c = self._rounded(-times(self._Q, top))
        self._radius = self._uniform(1, 2, batch, n)
        self._rate = self._uniform(0.5, 1, batch, n)

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        Q, c = t.new_tensor(self._Q), t.new_tensor(self._c)
        radius = t.new_tensor(self._radius) + t * t.new_tensor(self._rate)
        sizes, box = [self.recipe.size] * 2, tg.Box(-radius, radius)
        return tg.QuadraticGame.from_costs([Q, Q], [c, c], sizes, box)

    def answer(self, t: complex = 0) -> Array:
        """Return one of the equilibria at t = 0, (B, n)."""
        x = self._radius
        # Each jump lowers the common cost, so they end.
        while (is_wrong := x * self._force(x) > 0).any():
            x = np.where(is_wrong, -x, x)
        return x

    def errors(self, x: Array) -> Array:
        """Return the distance from a corner, or the force that points inwards, (B,)."""
        inwards = np.sign(x) * self._force(x)
        return np.maximum(abs(abs(x) / self._radius - 1), inwards).max(-1)

    def slope(self, x: Array) -> Array:
        """Return dx/dt at the equilibrium ``x``, (B, n); NaN where it is not fixed."""
        is_firm = abs(self._force(x)) > _FIRM * self.limits.point
        return np.where(is_firm, np.sign(x) * self._rate, np.nan)

    def _force(self, x: Array) -> Array:
        return times(self._Q, x) + self._c
