"""The Arrow-Debreu economies A.10a to A.10e.

The players are the firms, the consumers and the market, in that order. Each has one
variable for each good, at least 0:

    firm j      maximises p . y_j                      with |y_j|**2 <= 10 j
    consumer i  maximises u_i(z_i)                     with p . z_i <= p . w_i
    the market  maximises p . (sum z - sum y - sum w)  with sum p == 1

The numbers in ``economies.json`` follow the GitHub repository andrespty/GNEProblems,
their only source here. Where it leaves doubt, costs have their usual signs, logarithms
are natural, and the second matrix of A.10c, which it never uses, goes to consumers 16
to 30. Its budgets hold no share of the firms' profits. So these models may differ from
Facchinei and Kanzow's.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchgnep as tg

ECONOMIES = ("A.10a", "A.10b", "A.10c", "A.10d", "A.10e")


class Economy:
    """One record of ``economies.json``. Firms and consumers count from 0."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._data = {
            key: torch.tensor(value, dtype=torch.float64)
            for key, value in record.items()
        }
        self._matrix_of = record.get("Q_index")
        firms, consumers = record["firms"], len(record["endowment"])
        self._goods = len(record["endowment"][0])
        names = [str(index + 1) for index in range(firms + consumers + 1)]
        self._firms, self._consumers = names[:firms], names[firms:-1]
        self._market = names[-1]

    def game(self, batch_shape: tuple[int, ...]) -> tg.Game:
        """Return the game. A budget reads the prices, and binds its consumer alone."""
        costs, constraints = {}, {}
        for j, name in enumerate(self._firms):
            costs[name] = partial(self._loss, j)
            excess = partial(self._excess_output, j)
            constraints[f"firm{j + 1}"] = tg.Inequality(excess, binds=name)
        for i, name in enumerate(self._consumers):
            costs[name] = partial(self._disutility, i)
            debt = partial(self._debt, i)
            constraints[f"budget{i + 1}"] = tg.Inequality(debt, binds=name)
        players = {n: tg.Player(self._goods, c, tg.Box(0)) for n, c in costs.items()}
        players[self._market] = tg.Player(self._goods, self._surplus, tg.Simplex())
        return tg.Game(
            players, constraints, batch_shape=batch_shape, dtype=torch.float64
        )

    def start(self) -> Tensor:
        """Return the point with no output, no trade and equal prices."""
        endowment = self._data["endowment"]
        output = endowment.new_zeros(len(self._firms) * self._goods)
        prices = endowment.new_full((self._goods,), 1 / self._goods)
        return torch.cat([output, endowment.flatten(), prices])

    def _worth(self, goods: Tensor, x: tg.Profile) -> Tensor:
        return (x[self._market] * goods).sum(-1)

    def _loss(self, firm: int, x: tg.Profile) -> Tensor:
        return -self._worth(x[self._firms[firm]], x)

    def _excess_output(self, firm: int, x: tg.Profile) -> Tensor:
        return x[self._firms[firm]].square().sum(-1) - 10 * (firm + 1)

    def _disutility(self, i: int, x: tg.Profile) -> Tensor:
        data, bundle = self._data, x[self._consumers[i]]
        if self._matrix_of is None:
            return -(data["weight"][i] * (bundle + data["shift"][i]).log()).sum(-1)
        Q: Tensor = data["Q"][self._matrix_of[i]]
        return (bundle * (bundle @ Q / 2 - data["b"][i])).sum(-1)

    def _debt(self, i: int, x: tg.Profile) -> Tensor:
        return self._worth(x[self._consumers[i]] - self._data["endowment"][i], x)

    def _surplus(self, x: tg.Profile) -> Tensor:
        output = torch.stack([x[name] for name in self._firms]).sum(0)
        demand = torch.stack([x[name] for name in self._consumers]).sum(0)
        return self._worth(output + self._data["endowment"].sum(0) - demand, x)
