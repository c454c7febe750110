"""The benchmark's games, and one training step on each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

import torchgnep as tg

Games = TypeVar("Games", "Quadratic", "Auction")


class Draw:
    """Seeded float64 random numbers."""

    def __init__(self, seed: int) -> None:
        self._generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal numbers."""
        return torch.randn(shape, generator=self._generator, dtype=torch.float64)

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """Return uniform numbers."""
        unit = torch.rand(shape, generator=self._generator, dtype=torch.float64)
        return low + (high - low) * unit


def training_step(
    build: Callable[[Tensor], tg.Game],
    learned: Tensor,
    solver: tg.AMPAL,
    start: tg.Solution | Tensor | None = None,
) -> tg.Solution:
    """Build the game, solve it, and differentiate ``|x|**2`` in ``learned``."""
    solution: tg.Solution = solver(build(learned.detach().requires_grad_()), start)
    solution.x.square().sum().backward()
    return solution.detach()


def moved(games: Games, draw: Draw, share: float) -> Games:
    """Return ``games`` with every number changed by about ``share`` of itself."""
    data = {k: v for k, v in vars(games).items() if isinstance(v, Tensor)}
    changed: dict[str, Any] = {
        name: v * (1 + share * draw.normal(*v.shape)) for name, v in data.items()
    }
    return replace(games, **changed)


@dataclass(frozen=True)
class Quadratic:
    """Games with pseudo-gradient M x + q, subject to A x <= b and -1 <= x <= 1."""

    M: Tensor
    q: Tensor
    A: Tensor
    b: Tensor
    sizes: list[int]

    @classmethod
    def draw(
        cls,
        draw: Draw,
        players: int,
        size: int,
        rows: int,
        batch: int,
        skew: bool = True,
    ) -> "Quadratic":
        """Draw M = C C' + 0.1 I + (K - K') / sqrt(2), without skew in own blocks."""
        n = players * size
        C, K = draw.normal(2, batch, n, n) / n**0.5
        M = C @ C.mT + 0.1 * torch.eye(n, dtype=C.dtype)
        if skew:
            rivals = 1 - torch.block_diag(*[torch.ones(size, size)] * players)
            M = M + rivals * (K - K.mT) / 2**0.5
        A, b = (
            draw.normal(batch, rows, n) / n**0.5,
            draw.uniform(0.05, 0.5, batch, rows),
        )
        return cls(M, draw.normal(batch, n), A, b, [size] * players)

    def game(self, q: Tensor) -> tg.Game:
        """Return the batch of games."""
        shared = {"shared": tg.LinearInequality(self.A, self.b)}
        return tg.QuadraticGame(self.M, q, self.sizes, tg.Box(-1, 1), shared)

    def step(self, start: tg.Solution | None = None) -> tg.Solution:
        """Take one training step."""
        return training_step(self.game, self.q, tg.AMPAL(on_failure="ignore"), start)

    def with_shared_matrices(self) -> "Quadratic":
        """Return the games with the first one's M and A."""
        return replace(self, M=self.M[0], A=self.A[0])

    def with_infeasible(self, samples: Tensor) -> "Quadratic":
        """Return the games, with two rows that conflict in ``samples``."""
        A, b = self.A.clone(), self.b.clone()
        A[samples, 1], b[samples, 1] = -A[samples, 0], -b[samples, 0] - 0.1
        return replace(self, A=A, b=b)


@dataclass(frozen=True)
class Auction:
    """Resource auctions with 10 bidders and 5 resources."""

    gains: Tensor
    amounts: Tensor
    barriers: Tensor
    budgets: Tensor
    capacities: Tensor

    @classmethod
    def draw(cls, draw: Draw, batch: int) -> "Auction":
        """Draw ``batch`` auctions."""
        return cls(
            gains=draw.uniform(2, 6, batch, 10),
            amounts=draw.uniform(1, 3, batch, 5),
            barriers=draw.uniform(0.5, 1.5, batch, 5),
            budgets=draw.uniform(0.5, 1.5, batch, 10),
            capacities=draw.uniform(1, 2.5, batch, 5),
        )

    def game(self, gains: Tensor) -> tg.Game:
        """Return the batch of games."""
        return tg.games.auction(
            gains, self.amounts, self.barriers, self.budgets, self.capacities
        )

    def step(self, start: tg.Solution | None = None) -> tg.Solution:
        """Take one training step."""
        return training_step(self.game, self.gains, tg.AMPAL(), start)


@dataclass(frozen=True)
class Cournot:
    """Firms that pay ``x (c + h x / 2 - a + b total)`` in each of 10 markets."""

    c: Tensor
    h: Tensor
    a: Tensor
    b: float
    capacities: Tensor

    @classmethod
    def draw(cls, draw: Draw, firms: int, stiff: bool) -> "Cournot":
        """Draw one game. A stiff one has a condition number near ``firms``."""
        c, h = draw.uniform(1, 3, firms, 10), draw.uniform(0.5, 1.5, firms, 10)
        capacities = firms * draw.uniform(0.5, 1.2, 10)
        if stiff:
            return cls(c, h, firms * draw.uniform(0.5, 1.2, 10), 1.0, capacities)
        return cls(c, h, draw.uniform(3, 5, 10), 1 / firms, capacities)

    def game(self, a: Tensor) -> tg.Game:
        """Return the game."""

        def cost(x: tg.Profile) -> Tensor:
            own = x["firms"]
            return (
                own * (self.c + self.h * own / 2 - a + self.b * x.total("firms"))
            ).sum(-1)

        return tg.Game(
            {"firms": tg.Population(len(self.c), 10, cost, tg.Box(0, 2))},
            {"capacity": tg.Inequality(lambda x: x["firms"].sum(0) - self.capacities)},
        )

    def step(self, compiled: bool = False) -> tg.Solution:
        """Take one training step."""
        return training_step(self.game, self.a, tg.AMPAL(compiled=compiled))

    def pseudo_gradient(self, x: Tensor) -> Tensor:
        """Evaluate it by hand: the unit of time."""
        return self.c + self.h * x - self.a + self.b * (x.sum(0) + x)

    def exact(self) -> Tensor:
        """Return the equilibrium, flat, by bisection on each market's net price."""

        def supply(price: Tensor) -> Tensor:
            return ((price - self.c) / (self.h + self.b)).clamp(0, 2)

        low = torch.zeros_like(self.a)
        high = low + (self.c + 2 * (self.h + self.b)).max()
        for _ in range(60):
            price = (low + high) / 2
            total = supply(price).sum(0)
            too_high = (total > self.capacities) | (price > self.a - self.b * total)
            low, high = (
                torch.where(too_high, low, price),
                torch.where(too_high, price, high),
            )
        return supply(low).flatten()
