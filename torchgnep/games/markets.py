"""The four example games of Jordan, Lin and Zampetakis."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.games._data import GameData, nonnegative, positive, real
from torchgnep.games._pickling import picklable
from torchgnep.model.constraints import (
    Constraint,
    Equality,
    Inequality,
    LinearInequality,
)
from torchgnep.model.data import Data
from torchgnep.model.domains import Box, Budget
from torchgnep.model.game import Game
from torchgnep.model.players import Population
from torchgnep.model.profile import Profile
from torchgnep.pytorch.wrappers import all_samples


@picklable
def market(
    prices: Data,
    costs: Data,
    capacities: Data,
    demands: Data,
    *,
    quadratic: Data = 0.0,
) -> Game:
    """Price-taking firms divide their output among price categories.

    The population ``"sales"`` is ``(firms, categories)``. Firm i minimises

        sum_k (costs[i] - prices[i, k]) * x[i, k] + quadratic / 2 * x[i, k] ** 2

    over ``x[i] >= 0`` with ``x[i].sum() <= capacities[i]``. All share the constraint
    ``"demand"``, ``x.sum(0) <= demands``.

    Args:
        prices: ``(*batch, firms, categories)``.
        costs: ``(*batch, firms)``, the cost of a unit.
        capacities: ``(*batch, firms)``.
        demands: ``(*batch, categories)``.
        quadratic: ``(*batch,)``. At 0 the game is linear, and its equilibrium has no
            gradient in the prices and costs. Above 0 it has one, and is unique.
    """
    data = GameData(
        prices=real(prices, "firms", "categories"),
        costs=real(costs, "firms"),
        capacities=nonnegative(capacities, "firms"),
        demands=nonnegative(demands, "categories"),
        quadratic=nonnegative(quadratic),
    )
    unit_loss = data["costs"][..., None] - data["prices"]
    curvature = data["quadratic"][..., None, None]

    def cost(x: Profile) -> Tensor:
        return (x["sales"] * (unit_loss + curvature / 2 * x["sales"])).sum(-1)

    firms, categories = data.sizes["firms"], data.sizes["categories"]
    return Game(
        {"sales": Population(firms, categories, cost, Budget(data["capacities"]))},
        {"demand": Inequality(lambda x: x["sales"].sum(-2) - data["demands"])},
        batch_shape=data.batch_shape,
    )


@picklable
def transport(
    costs: Data, supplies: Data, demands: Data, *, quadratic: Data = 0.0
) -> Game:
    """Competing shippers carry all goods from the sources to the customers.

    The population ``"shipments"`` is ``(shippers, sources, customers)``. Shipper i
    minimises ``(costs[i] * x[i] + quadratic / 2 * x[i] ** 2).sum()`` over
    ``x[i] >= 0``. All share the equalities ``"supply"``, ``x.sum((0, 2)) == supplies``,
    and ``"demand"``, ``x.sum((0, 1)) == demands``.

    Args:
        costs: ``(*batch, shippers, sources, customers)``.
        supplies: ``(*batch, sources)``.
        demands: ``(*batch, customers)``, with the same sum as the supplies. Gradients
            hold for the changes that keep the two sums equal.
        quadratic: ``(*batch,)``, as in ``market``.
    """
    data = GameData(
        costs=real(costs, "shippers", "sources", "customers"),
        supplies=nonnegative(supplies, "sources"),
        demands=nonnegative(demands, "customers"),
        quadratic=nonnegative(quadratic),
    )
    _check_balance(data["supplies"].detach(), data["demands"].detach())
    curvature = data["quadratic"][..., None, None, None]

    def cost(x: Profile) -> Tensor:
        load = x["shipments"]
        return (load * (data["costs"] + curvature / 2 * load)).sum((-2, -1))

    routes = (data.sizes["sources"], data.sizes["customers"])
    return Game(
        {"shipments": Population(data.sizes["shippers"], routes, cost, Box(0))},
        {
            "supply": Equality(
                lambda x: x["shipments"].sum((-3, -1)) - data["supplies"]
            ),
            "demand": Equality(
                lambda x: x["shipments"].sum((-3, -2)) - data["demands"]
            ),
        },
        batch_shape=data.batch_shape,
    )


def _check_balance(supplies: Tensor, demands: Tensor) -> None:
    totals = torch.broadcast_tensors(supplies.sum(-1), demands.sum(-1))
    supply, demand = all_samples(torch.stack(totals, -1)).unbind(-1)
    rounding = 32 * torch.finfo(supply.dtype).eps * (supply + demand)
    uneven = (supply - demand).abs() > rounding
    if uneven.any():
        raise ValueError(
            f"The supplies add up to {supply[uneven][0].item()} and the demands to "
            f"{demand[uneven][0].item()}, so no plan meets both. Scale one to the "
            "other's sum, or add a customer who takes the surplus at no cost."
        )


@picklable
def cournot(
    costs: Data,
    intercept: Data,
    slope: Data,
    capacities: Data = math.inf,
    *,
    groups: Data | None = None,
    group_capacities: Data | None = None,
    extra_cost: Callable[[Tensor], Tensor] | None = None,
) -> Game:
    """Firms choose quantities, and the price falls with their total.

    The population ``"quantities"`` is ``(firms,)``. Firm i minimises

        costs[i] * x[i] + extra_cost(x)[i] - x[i] * (intercept - slope * x.sum())

    over ``0 <= x[i] <= capacities[i]``. With groups, which may overlap, all share the
    constraint ``"groups"``, ``groups @ x <= group_capacities``.

    Args:
        costs: ``(*batch, firms)``, the cost of a unit.
        intercept: ``(*batch,)``, the price at no output.
        slope: ``(*batch,)``, the fall in price for each unit.
        capacities: ``(*batch, firms)``.
        groups: ``(*batch, groups, firms)``: 1 for a member and 0 for the others, or
            how much of the group's capacity a unit takes.
        group_capacities: ``(*batch, groups)``.
        extra_cost: A convex function that acts on each entry of the quantities, for
            costs that are not linear.
    """
    if (groups is None) != (group_capacities is None):
        raise ValueError("groups and group_capacities go together. Pass both, or none.")
    data = GameData(
        costs=real(costs, "firms"),
        intercept=real(intercept),
        slope=positive(slope),
        capacities=nonnegative(capacities, "firms"),
        groups=real(groups, "groups", "firms"),
        group_capacities=nonnegative(group_capacities, "groups"),
    )
    unit_loss = data["costs"] - data["intercept"][..., None]
    price_fall = data["slope"][..., None]

    def cost(x: Profile) -> Tensor:
        output = x["quantities"]
        loss = output * (unit_loss + price_fall * x.total("quantities"))
        return loss if extra_cost is None else loss + extra_cost(output)

    constraints: dict[str, Constraint] = {}
    if "groups" in data:
        constraints["groups"] = LinearInequality(
            data["groups"], data["group_capacities"]
        )
    firms = Population(data.sizes["firms"], (), cost, Box(0, data["capacities"]))
    return Game({"quantities": firms}, constraints, batch_shape=data.batch_shape)


@picklable
def auction(
    gains: Data, amounts: Data, barriers: Data, budgets: Data, capacities: Data
) -> Game:
    """Bidders share resources in proportion to their bids.

    The population ``"bids"`` is ``(bidders, resources)``. Bidder i minimises

        sum_s x[i, s] - gains[i] * amounts[s] * x[i, s] / (barriers[s] + x[:, s].sum())

    over ``x[i] >= 0`` with ``x[i].sum() <= budgets[i]``. All share the constraint
    ``"capacity"``, ``x.sum(0) <= capacities``.

    Args:
        gains: ``(*batch, bidders)``, the worth of a unit of any resource.
        amounts: ``(*batch, resources)``, the units on offer.
        barriers: ``(*batch, resources)``, positive: the seller's own bid.
        budgets: ``(*batch, bidders)``.
        capacities: ``(*batch, resources)``, the limit on all bids for a resource.
    """
    data = GameData(
        gains=nonnegative(gains, "bidders"),
        amounts=nonnegative(amounts, "resources"),
        barriers=positive(barriers, "resources"),
        budgets=nonnegative(budgets, "bidders"),
        capacities=nonnegative(capacities, "resources"),
    )
    worth = data["gains"][..., None] * data["amounts"][..., None, :]
    barrier = data["barriers"][..., None, :]

    def cost(x: Profile) -> Tensor:
        return (x["bids"] * (1 - worth / (barrier + x.total("bids")))).sum(-1)

    bidders, resources = data.sizes["bidders"], data.sizes["resources"]
    return Game(
        {"bids": Population(bidders, resources, cost, Budget(data["budgets"]))},
        {"capacity": Inequality(lambda x: x["bids"].sum(-2) - data["capacities"])},
        batch_shape=data.batch_shape,
    )
