"""Private sets drawn around a planted point, and described twice.

The library gets a ``Domain``. The judge gets smooth rows and a projection that share
no code with it. All data moves with a parameter ``t``, one number a sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torchgnep as tg

Cast = Callable[[Tensor], Tensor]


class Draw:
    """Seeded float64 tensors."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 1])

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal numbers."""
        return torch.from_numpy(self._rng.normal(size=shape))

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """Return numbers between ``low`` and ``high``."""
        return torch.from_numpy(self._rng.uniform(low, high, size=shape))

    def chance(self, probability: float, *shape: int) -> Tensor:
        """Return booleans."""
        return self.uniform(0, 1, *shape) < probability

    def direction(self, *shape: int) -> Tensor:
        """Return vectors of length 1."""
        return unit(self.normal(*shape))


def unit(v: Tensor) -> Tensor:
    """Return ``v`` divided by its length along the last axis."""
    return torch.nn.functional.normalize(v, dim=-1)


def dot(u: Tensor, v: Tensor) -> Tensor:
    """Return the inner product along the last axis, which is kept."""
    return (u * v).sum(-1, keepdim=True)


class PlantedSet(ABC):
    """A set with a known point. Variables are (B, k), or (B, members, k).

    Attributes:
        x: The planted point.
        inner: A point of the relative interior.
        tight: Which of the ``rows`` are zero at ``x``.
        equalities: How many of the last ``rows`` are equalities.
    """

    x: Tensor
    inner: Tensor
    tight: Tensor
    equalities = 0

    @abstractmethod
    def __init__(self, draw: Draw, *shape: int) -> None: ...

    @abstractmethod
    def domain(
        self, t: Tensor, length: float, cost: Tensor, cast: Cast
    ) -> tg.Domain | None:
        """Return the set stretched by ``length``, for a cost scaled by ``cost``."""

    @abstractmethod
    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the smooth functions that are at most zero on the set."""

    @abstractmethod
    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        """Return the move of a projected step along ``-force``, at t = 0."""

    def own_gradient(self, x: Tensor, t: Tensor) -> Tensor:
        """Return the gradient of what the set adds to its player's cost."""
        return torch.zeros_like(x)


class _Free(PlantedSet):
    def __init__(self, draw: Draw, *shape: int) -> None:
        self.x, self.inner = draw.normal(2, *shape)
        self.tight = draw.chance(0, *shape[:-1], 0)

    def domain(self, t: Tensor, length: float, cost: Tensor, cast: Cast) -> None:
        return None

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        return x[..., :0]

    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        return force


class _Box(PlantedSet):
    def __init__(self, draw: Draw, *shape: int) -> None:
        self.x, side = draw.normal(*shape), draw.uniform(0, 1, *shape)
        tight = torch.stack([side < 0.25, side > 0.85])
        below, above = draw.uniform(0.1, 1, 2, *shape) * ~tight
        self.inner = self.x + (above - below) / 2
        self.tight = torch.cat([*tight], -1)
        self._bounds = torch.stack([self.x - below, self.x + above])
        self._slopes = draw.normal(2, *shape)
        self._is_open = draw.chance(0.3, 2, *shape) & ~tight

    def _limits(self, t: Tensor | float) -> tuple[Tensor, Tensor]:
        lower, upper = self._bounds + t * self._slopes
        return (
            lower.masked_fill(self._is_open[0], -torch.inf),
            upper.masked_fill(self._is_open[1], torch.inf),
        )

    def domain(self, t: Tensor, length: float, cost: Tensor, cast: Cast) -> tg.Domain:
        return tg.Box(*(cast(length * limit) for limit in self._limits(t)))

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        lower, upper = self._bounds + t * self._slopes
        return torch.cat([lower - x, x - upper], -1)

    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        return x - (x - force).clamp(*self._limits(0))


class _Simplex(PlantedSet):
    equalities = 1

    def __init__(self, draw: Draw, *shape: int) -> None:
        at_zero = draw.chance(0.4, *shape)
        at_zero[..., 0] = False
        self.x = draw.uniform(0.1, 1, *shape) * ~at_zero
        is_spent = draw.chance(1 if self.equalities else 0.6, *shape[:-1], 1)
        unspent = draw.uniform(0.1, 1, *is_spent.shape) * ~is_spent
        self._total = self.x.sum(-1, keepdim=True) + unspent
        self.tight = torch.cat([at_zero, is_spent], -1)
        shares = draw.uniform(0.5, 1, *shape)
        whole = shares.sum(-1, keepdim=True) + (0 if self.equalities else 1)
        self.inner = self._total * shares / whole

    def domain(self, t: Tensor, length: float, cost: Tensor, cast: Cast) -> tg.Domain:
        kind = tg.Simplex if self.equalities else tg.Budget
        return kind(cast(length * (self._total + t))[..., 0])

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        return torch.cat([-x, x.sum(-1, keepdim=True) - self._total - t], -1)

    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        u = x - force
        high = u.amax(-1, keepdim=True)
        low = high - self._total
        for _ in range(50):  # Bisection, where the library sorts.
            level = (low + high) / 2
            too_much = (u - level).relu().sum(-1, keepdim=True) > self._total
            low, high = level.where(too_much, low), high.where(too_much, level)
        return x - (u - (level if self.equalities else level.relu())).relu()


class _Budget(_Simplex):
    equalities = 0


class _Ball(PlantedSet):
    def __init__(self, draw: Draw, *shape: int) -> None:
        self.tight = draw.chance(0.6, *shape[:-1], 1)
        self.inner, self._drift = draw.normal(2, *shape)
        self._radius = draw.uniform(0.5, 2, *self.tight.shape)
        depth = draw.uniform(0, 0.9, *self.tight.shape).masked_fill(self.tight, 1)
        self.x = self.inner + depth * self._radius * draw.direction(*shape)

    def domain(self, t: Tensor, length: float, cost: Tensor, cast: Cast) -> tg.Domain:
        radius, center = self._radius + t, self.inner + t * self._drift
        return tg.Ball(cast(length * radius)[..., 0], cast(length * center))

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        offset = x - self.inner - t * self._drift
        return (dot(offset, offset) - (self._radius + t) ** 2) / 2

    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        offset = x - force - self.inner
        distance = dot(offset, offset).sqrt().minimum(self._radius)
        return x - self.inner - distance * unit(offset)


class _Logit(PlantedSet):
    equalities = 1

    def __init__(self, draw: Draw, *shape: int) -> None:
        self.x = (2 * draw.normal(*shape)).softmax(-1)
        self.inner = draw.uniform(0, 1, *shape).softmax(-1)
        self.tight = draw.chance(1, *shape[:-1], 1)
        self._temperature = 10 ** draw.uniform(-2, 0, *self.tight.shape)

    def domain(self, t: Tensor, length: float, cost: Tensor, cast: Cast) -> tg.Domain:
        return tg.LogitSimplex(cast(cost * self._temperature * (1 + t))[..., 0])

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True) - 1

    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        # Times the temperature, since the response magnifies a force by its inverse.
        return self._temperature * (x - (-force / self._temperature).softmax(-1))

    def own_gradient(self, x: Tensor, t: Tensor) -> Tensor:
        return self._temperature * (1 + t) * (x.log() + 1)


class HalfSpace(tg.Domain):
    """The set ``normal @ x <= offset`` with a unit normal: a user's own domain."""

    def __init__(self, normal: Tensor, offset: Tensor) -> None:
        self.normal, self.offset = normal, offset

    def project(self, x: Tensor) -> Tensor:
        """Remove the excess along the normal."""
        return x - (dot(self.normal, x) - self.offset).relu() * self.normal


class _Custom(PlantedSet):
    def __init__(self, draw: Draw, *shape: int) -> None:
        self.x, self._normal = draw.normal(*shape), draw.direction(*shape)
        self.tight = draw.chance(0.6, *shape[:-1], 1)
        slack = draw.uniform(0.1, 1, *self.tight.shape) * ~self.tight
        self._offset = dot(self._normal, self.x) + slack
        self.inner = self.x - self._normal + draw.direction(*shape) / 2

    def domain(self, t: Tensor, length: float, cost: Tensor, cast: Cast) -> tg.Domain:
        return HalfSpace(cast(self._normal), cast(length * (self._offset + t)))

    def rows(self, x: Tensor, t: Tensor) -> Tensor:
        return dot(self._normal, x) - self._offset - t

    def residual(self, x: Tensor, force: Tensor) -> Tensor:
        return x - HalfSpace(self._normal, self._offset).project(x - force)


SETS: dict[str, type[PlantedSet]] = {
    "free": _Free,
    "box": _Box,
    "simplex": _Simplex,
    "budget": _Budget,
    "ball": _Ball,
    "logit": _Logit,
    "custom": _Custom,
}
