"""A large population whose equilibrium bisection finds."""

from dataclasses import dataclass

import torch
from torch import Tensor

import torchgnep as tg


@dataclass(frozen=True)
class Cournot:
    """Firms that pay ``x (c + h x / 2 - a + b total)`` in each of 10 markets."""

    c: Tensor
    h: Tensor
    a: Tensor
    b: float
    capacities: Tensor

    @classmethod
    def draw(cls, draw, firms):
        c, h = draw.uniform(1, 3, firms, 10), draw.uniform(0.5, 1.5, firms, 10)
        capacities = firms * draw.uniform(0.5, 1.2, 10)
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
