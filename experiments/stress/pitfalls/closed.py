"""The families with one player, whose only equilibrium has a formula."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

import torchgnep as tg
from experiments.stress.extreme.curves import Array
from experiments.stress.pitfalls.base import Pitfall

# Each shrinks the error of a fixed point by a factor of 4 or more.
_CONTRACTIONS = 30


class Statistics(Pitfall):
    """A hinge that begins at a mean, which the cost takes of captured data.

    The mean runs over the batch ("columns"), or over a shared vector as long as the
    batch. "rows" adds as many shared caps as there are samples. Most samples end at
    the start, near which the hinge is off, and the means change if those are dropped.
    """

    def _draw(self) -> None:
        batch = self.recipe.batch
        is_idle = self._rng.permutation(batch)[:, None] < batch * 2 // 3
        self._wish = self._uniform(4, 7) * ~is_idle
        self._levels = self._uniform(1, 3, batch)
        self._caps = self._uniform(1.5, 4, batch)
        self._rate = self._uniform(0.5, 1)

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        wish, levels = t.new_tensor(self._wish), t.new_tensor(self._levels)
        moved = wish + t * t.new_tensor(self._rate)

        def cost(u: Tensor) -> Tensor:
            mean = wish.mean(0) if self.recipe.variant == "columns" else levels.mean()
            return ((u - moved) ** 2 / 2 + 5 * (u - mean).relu() ** 2).sum(-1)

        if self.recipe.variant != "rows":
            return self._alone(cost)
        A, b = t.new_tensor(np.eye(*self._shape)), t.new_tensor(self._caps)
        return self._alone(cost, constraints={"caps": tg.LinearInequality(A, b)})

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium, (B, n)."""
        variant, batch = self.recipe.variant, self.recipe.batch
        mean = self._wish.mean(0) if variant == "columns" else self._levels.mean()
        moved = self._wish + t * self._rate
        x = np.minimum(moved, (moved + 10 * mean) / 11)
        if variant == "rows":
            x[:, :batch] = np.minimum(x[:, :batch], self._caps)
        return x


class Kinks(Pitfall):
    """A convex and a concave kink at one place, whose sum is convex.

    Each variant is a way to write the slope ``left < 0`` before it and ``right > 0``
    after it.
    """

    def _draw(self) -> None:
        self._wish, self._rate = self._uniform(-8, 8), self._uniform(0.5, 1)
        # The solver starts at 0, so in half of the samples on the kinks.
        self._place = self._uniform(-1, 1) * (np.arange(self.recipe.batch) % 2)[:, None]
        self._left, self._right = self._uniform(-4, -3), self._uniform(1, 2)

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        wish = t.new_tensor(self._wish) + t * t.new_tensor(self._rate)
        place, left, right = map(t.new_tensor, (self._place, self._left, self._right))

        def cost(u: Tensor) -> Tensor:
            v = u - place
            if self.recipe.variant == "abs-relu":
                kinks = -left * v.abs() + (left + right) * v.relu()
            elif self.recipe.variant == "relu-clamp":
                kinks = (right - left + 1) * v.relu() + v.clamp(max=0) + (left - 1) * v
            else:
                kinks = torch.maximum((left - 1) * v, (right + 1) * v) - v.abs()
            return ((u - wish) ** 2 / 2 + kinks).sum(-1)

        return self._alone(cost)

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium, (B, n)."""
        pull = self._wish + t * self._rate - self._place
        above, below = pull - self._right, pull - self._left
        return self._place + np.maximum(above, 0) + np.minimum(below, 0)


class Poles(Pitfall):
    """A logarithm that is infinite on the domain's edge, where its terms are huge.

    "logdet" and "cholesky" are ``<C, P> - log det P`` over the semidefinite cone. The
    second raises on the edge, so it is given a start inside. The others are barriers.
    """

    def _draw(self) -> None:
        batch, size = self._shape
        self._is_matrix = self.recipe.variant in ("logdet", "cholesky")
        if self._is_matrix:
            self._c, self._rate = (self._positive_definite(size) for _ in range(2))
        else:
            self._c, self._rate = self._uniform(0.2, 5), self._uniform(0.5, 1)
        self._weight = self._uniform(0.2, 5)
        if self.recipe.variant == "cholesky":
            self.start = np.tile(np.eye(size).ravel(), (batch, 1))

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        t, variant = t[..., None] if self._is_matrix else t, self.recipe.variant
        c = t.new_tensor(self._c) + t * t.new_tensor(self._rate)
        weight = t.new_tensor(self._weight)

        def likelihood(P: Tensor) -> Tensor:
            if variant == "logdet":
                return (c * P).sum((1, 2)) - P.logdet()
            roots: Tensor = torch.linalg.cholesky(P).diagonal(0, 1, 2)
            return (c * P).sum((1, 2)) - 2 * roots.log().sum(-1)

        def barrier(u: Tensor) -> Tensor:
            push = u if variant == "orthant" else -(1 - u).log()
            return (c * push - weight * u.log()).sum(-1)

        if self._is_matrix:
            return self._alone(likelihood, tg.SemidefiniteCone(), axes=2)
        return self._alone(barrier, tg.Box(0) if variant == "orthant" else tg.Box(0, 1))

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium, (B, n)."""
        c, weight = self._c + t * self._rate, self._weight
        if self._is_matrix:
            return np.linalg.inv(c).reshape(len(c), -1)
        return weight / (c if self.recipe.variant == "orthant" else c + weight)


class Missing(Pitfall):
    """A quarter of the samples have a NaN in their data.

    A term of the cost, which does not read that data, raises if its input is NaN.
    """

    def _draw(self) -> None:
        batch, size = self._shape
        self._wish, self._rate = self._uniform(-2, 2), self._uniform(0.5, 1)
        self._target = self._uniform(0.1, 0.9)
        samples = self._rng.permutation(batch)[: batch // 4]
        self._wish[samples, self._rng.integers(size, size=len(samples))] = np.nan

    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""
        wish = t.new_tensor(self._wish) + t * t.new_tensor(self._rate)
        target = t.new_tensor(self._target)

        def cost(u: Tensor) -> Tensor:
            if self.recipe.variant == "cross-entropy":
                fit = binary_cross_entropy(u.sigmoid(), target, reduction="none")
            elif self.recipe.variant == "distribution":
                fit = -torch.distributions.Normal(u, 1.0).log_prob(target)
            else:
                variance = (1 + (u - target) ** 2 / 2)[..., None, None]
                fit = torch.linalg.cholesky(variance)[..., 0, 0] ** 2
            return ((u - wish) ** 2 / 2 + fit).sum(-1)

        return self._alone(cost)

    def answer(self, t: complex = 0) -> Array:
        """Return the equilibrium, (B, n). It is NaN where the data is."""
        total = self._wish + t * self._rate + self._target
        x = total / 2
        if self.recipe.variant == "cross-entropy":
            for _ in range(_CONTRACTIONS):
                x = total - 1 / (1 + np.exp(-x))
        return x
