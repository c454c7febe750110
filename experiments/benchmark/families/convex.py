"""Convex games. Each has a potential, which its peer minimises as a program."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark.families.base import Family
from experiments.benchmark.families.programs import (
    Program,
    Sparse,
    clarabel,
    daqp,
    highs,
)
from experiments.benchmark.timing import Run
from experiments.benchmark.workloads import Draw


def _sums(rows: int, columns: int) -> tuple[Sparse, Sparse]:
    """Return the maps from a flattened table to its row sums and its column sums."""
    return (
        sp.kron(sp.eye(rows), np.ones((1, columns))),
        sp.kron(np.ones((1, rows)), sp.eye(columns)),
    )


@dataclass(frozen=True)
class Transport(Family):
    """The cheapest plans that carry all supplies to the demands."""

    costs: Tensor
    supplies: Tensor
    demands: Tensor

    @classmethod
    def draw(cls, draw: Draw, batch: int = 50, places: int = 25) -> "Transport":
        """Draw whole supplies, and demands that are the same in another order."""
        supplies = draw.uniform(1, 9, batch, places).floor()
        demands = supplies.gather(1, draw.normal(batch, places).argsort())
        return cls(draw.uniform(0, 1, batch, 1, places, places), supplies, demands)

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games, with one shipper each."""
        return tg.games.transport(learned, self.supplies, self.demands)

    def programs(self) -> list[Program]:
        """Return each sample's linear program."""
        E = sp.vstack(_sums(*self.costs.shape[-2:]), format="csr")
        totals = torch.cat([self.supplies, self.demands], 1).numpy()
        return [
            Program.of(q, E=E, e=e, lower=0)
            for q, e in zip(self.costs.flatten(1).numpy(), totals, strict=True)
        ]

    def peer(self) -> Run:
        """Return HiGHS."""
        return highs(self.programs())

    def errors(self, x: Tensor, theirs: Tensor) -> Tensor:
        """Compare the costs, since plans may tie, and check the totals and signs."""
        plans = x.view_as(self.costs[:, 0])
        faults = [
            ((x - theirs) * self.costs.flatten(1)).sum(1, keepdim=True),
            plans.sum(2) - self.supplies,
            plans.sum(1) - self.demands,
            x.clamp(max=0),
        ]
        return torch.cat(faults, 1).abs().amax(1)


@dataclass(frozen=True)
class Safety(Family):
    """A control-barrier filter: agents in the plane stay near their wished velocities.

    With d the offset between two agents, their velocities in [-1, 1] must meet
    ``-2 d . (u_i - u_j) <= |d|**2 - 0.25``. ``A`` holds these rows as a matrix.
    """

    wishes: Tensor
    offsets: Tensor
    room: Tensor
    A: Tensor
    as_callbacks: bool

    @classmethod
    def draw(
        cls, draw: Draw, as_callbacks: bool, batch: int = 128, agents: int = 32
    ) -> "Safety":
        """Draw agents near the points of a grid, who all head for its middle."""
        side, index = math.isqrt(agents) + 1, torch.arange(agents)
        grid = torch.stack([index // side, index % side], 1).double()
        places = grid - grid.mean(0) + draw.uniform(-0.2, 0.2, batch, agents, 2)
        wishes = 0.3 * draw.normal(batch, agents, 2) - (2 * places).tanh()
        first, second = torch.triu_indices(agents, agents, 1)
        offsets, pairs = places[:, first] - places[:, second], torch.arange(len(first))
        A = offsets.new_zeros(batch, len(pairs), agents, 2)
        A[:, pairs, first], A[:, pairs, second] = -2 * offsets, 2 * offsets
        room = offsets.square().sum(-1) - 0.25
        return cls(wishes, offsets, room, A.flatten(2), as_callbacks)

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games, from matrices or as a population."""
        (batch, agents, _), box = learned.shape, tg.Box(-1, 1)
        if not self.as_callbacks:
            M = torch.eye(2 * agents, dtype=learned.dtype)
            rows = {"barrier": tg.LinearInequality(self.A, self.room)}
            return tg.QuadraticGame(M, -learned.flatten(1), [2] * agents, box, rows)
        first, second = torch.triu_indices(agents, agents, 1)

        def regret(x: tg.Profile) -> Tensor:
            return (x["agents"] - learned).square().sum(-1) / 2

        def barrier(x: tg.Profile) -> Tensor:
            relative = x["agents"][:, first] - x["agents"][:, second]
            return -2 * (self.offsets * relative).sum(-1) - self.room

        return tg.Game(
            {"agents": tg.Population(agents, 2, regret, box)},
            {"barrier": tg.Inequality(barrier)},
            batch_shape=(batch,),
        )

    def programs(self) -> list[Program]:
        """Return each sample's projection."""
        data = (-self.wishes.flatten(1)).numpy(), self.A.numpy(), self.room.numpy()
        return [
            Program.of(q, P=sp.eye(len(q)), G=sp.csr_array(A), g=g, lower=-1, upper=1)
            for q, A, g in zip(*data, strict=True)
        ]

    def peer(self) -> Run:
        """Return DAQP."""
        return daqp(self.programs())


@dataclass(frozen=True)
class Charging(Family):
    """Cars each charge their need while plugged in, under a limit on the grid.

    A car pays ``x (wear x + price + 0.2 mean load)`` in each hour.
    """

    prices: Tensor
    needs: Tensor
    wear: Tensor
    rates: Tensor

    tolerance = 1e-4  # Clarabel's own loads are off by more than 1e-5.
    _SLOPE, _LIMIT = 0.2, 1.1  # Both refer to the mean load.

    @classmethod
    def draw(cls, draw: Draw, batch: int = 8, cars: int = 1000) -> "Charging":
        """Draw days of 24 hours. The cars are the same on all, their needs are not."""
        hours = torch.arange(24, dtype=torch.float64)
        arrival = draw.uniform(0, 8, cars, 1).floor()
        departure = draw.uniform(16, 25, cars, 1).floor()
        tariff = 0.2 + 0.12 * (math.tau * hours / 24).cos()
        return cls(
            prices=tariff + 0.01 * draw.normal(batch, 1, 24),
            needs=draw.uniform(8, 22, batch, cars),
            wear=draw.uniform(0.02, 0.05, cars, 1),
            rates=draw.uniform(3, 7, cars, 1)
            * (arrival <= hours)
            * (hours < departure),
        )

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games."""
        cars, hours = self.rates.shape

        def bill(x: tg.Profile) -> Tensor:
            price = learned + self._SLOPE / cars * x.total("cars")
            return (x["cars"] * (self.wear * x["cars"] + price)).sum(-1)

        return tg.Game(
            {"cars": tg.Population(cars, hours, bill, tg.Box(0, self.rates))},
            {
                "grid": tg.Inequality(lambda x: x["cars"].sum(1) - self._LIMIT * cars),
                "needs": tg.Equality(lambda x: x["cars"].sum(2) - self.needs),
            },
            batch_shape=(len(learned),),
        )

    def programs(self) -> list[Program]:
        """Return the potentials, kept sparse by the hourly loads as last variables."""
        (cars, hours), n = self.rates.shape, self.rates.numel()
        own = 2 * self.wear.expand(cars, hours).flatten().numpy()
        P = sp.diags(np.r_[own, np.zeros(hours)] + self._SLOPE / cars)
        by_car, by_hour = _sums(cars, hours)
        E = sp.bmat([[by_car, None], [by_hour, -sp.eye(hours)]])
        lower = np.r_[np.zeros(n), np.full(hours, -np.inf)]
        upper = np.r_[self.rates.flatten().numpy(), np.full(hours, self._LIMIT * cars)]
        return [
            Program.of(
                np.r_[np.zeros(n), prices.ravel()],
                P=P,
                E=E,
                e=np.r_[needs, np.zeros(hours)],
                lower=lower,
                upper=upper,
            )
            for prices, needs in zip(
                self.prices.numpy(), self.needs.numpy(), strict=True
            )
        ]

    def peer(self) -> Run:
        """Return Clarabel."""
        return clarabel(self.programs())

    def errors(self, x: Tensor, theirs: Tensor) -> Tensor:
        """Compare the mean loads, and check each car's need."""
        cars, hours = self.rates.shape
        charges = x.unflatten(1, (cars, hours))
        faults = [
            charges.mean(1) - theirs[:, -hours:] / cars,
            charges.sum(2) / self.needs - 1,
        ]
        return torch.cat(faults, 1).abs().amax(1)


@dataclass(frozen=True)
class MeanField(Family):
    """A crowd on a ring steps left, stays or steps right, and dislikes company.

    The variable is the mass at each time, place and action. An action costs its fee,
    plus 5 times the mass at its place and half of its own. A quarter of the steps fail.
    """

    fees: Tensor
    initial: Tensor
    moves: Tensor
    steps: int

    tolerance = 1e-3  # Where a mass is nearly zero, Clarabel's is this far off.
    _CROWDING, _OWN = 5.0, 0.5

    @classmethod
    def draw(
        cls, draw: Draw, batch: int = 8, steps: int = 10, places: int = 20
    ) -> "MeanField":
        """Draw one landscape, and initial crowds that are uniform on the simplex."""
        stay = torch.eye(places, dtype=torch.float64)
        aims = torch.stack([stay.roll(shift, 1) for shift in (-1, 0, 1)], 1)
        fees = stay.new_tensor([0.1, 0, 0.1]) - draw.normal(places, 1) / 2
        masses = -draw.uniform(0, 1, batch, 1, places).log()
        initial = masses / masses.sum(-1, keepdim=True)
        return cls(fees, initial, aims.lerp(stay[:, None], 0.25), steps)

    def game(self, learned: Tensor) -> tg.Game:
        """Return the games, with the flow of mass as a callback."""

        def costs(x: tg.Profile) -> Tensor:
            company = x["crowd"].sum(-1, keepdim=True)
            return learned + self._CROWDING * company + self._OWN * x["crowd"]

        def imbalance(x: tg.Profile) -> Tensor:
            moved = torch.einsum("ktpa,paq->ktq", x["crowd"][:, :-1], self.moves)
            return x["crowd"].sum(-1) - torch.cat([self.initial, moved], 1)

        crowd = tg.Player(
            (self.steps, *learned.shape), domain=tg.Box(0), gradient=costs
        )
        return tg.Game(
            {"crowd": crowd},
            {"flow": tg.Equality(imbalance)},
            batch_shape=(len(self.initial),),
        )

    def programs(self) -> list[Program]:
        """Return the potentials."""
        places, actions = self.fees.shape
        present, _ = _sums(self.steps * places, actions)
        arriving = sp.kron(sp.eye(self.steps, k=-1), self.moves.flatten(0, 1).numpy().T)
        q = self.fees.flatten().repeat(self.steps).numpy()
        P = self._CROWDING * present.T @ present + self._OWN * sp.eye(len(q))
        later = np.zeros((self.steps - 1) * places)
        return [
            Program.of(q, P=P, E=present - arriving, e=np.r_[initial, later], lower=0)
            for initial in self.initial[:, 0].numpy()
        ]

    def peer(self) -> Run:
        """Return Clarabel."""
        return clarabel(self.programs())
