"""Wardrop's user equilibrium on a road network."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.games._data import GameData, as_indices, nonnegative, positive, real
from torchgnep.games._pickling import picklable
from torchgnep.model.constraints import (
    Constraint,
    Inequality,
    LinearEquality,
)
from torchgnep.model.data import Data
from torchgnep.model.domains import Box
from torchgnep.model.game import Game
from torchgnep.model.players import Player
from torchgnep.model.profile import Profile
from torchgnep.pytorch.wrappers import all_samples

# The conservation rows go by node number while that adds at most so many empty rows.
_MOST_EMPTY_ROWS = 100_000


@picklable
def traffic(
    links: Data,
    demand: Data,
    free_flow_time: Data,
    capacity: Data,
    *,
    b: Data = 0.15,
    power: Data = 4.0,
    tolls: Data = 0.0,
    limits: Data | None = None,
    dispersion: Data = 0.0,
    first_through_node: int = 0,
) -> Game:
    """Drivers take the cheapest routes, and slow each other down.

    A link that carries the flow f costs each driver its toll and the BPR time

        free_flow_time * (1 + b * (f / capacity) ** power).

    The player ``"flows"``, ``(origins, links)``, holds each origin's flow on each
    link. Its sum over origins is unique where the times rise strictly; the split
    among origins is not. The constraint ``"conservation"`` has the shape
    ``(origins, nodes)``, flattened. Along a route in use, its multipliers rise by the
    cost of each link. A number that no link or zone uses has an empty entry. If there
    would be over 100,000 of them, all are left out, and ``nodes`` runs over the
    numbers in use, in rising order.

    Args:
        links: ``(links, 2)``, the node that each link leaves and the node that it
            enters, counted from 0. One network serves the whole batch.
        demand: ``(*batch, origins, destinations)``, the trips from node i to node j.
            Origins and destinations are the first nodes. The diagonal is ignored.
        free_flow_time: ``(*batch, links)``, as are the next five. A number stands for
            all links.
        capacity: The flow that scales the BPR time. It is no bound.
        b: The relative delay at capacity.
        power: The exponent of the delay.
        tolls: In units of time.
        limits: Bounds on the links' flows, which all drivers share as the constraint
            ``"limits"``. Its multipliers are the tolls that would enforce them.
        dispersion: ``(*batch,)``, a time. Each link costs an origin's drivers this
            much more, times the share of their trips that use it. This makes the
            split among origins unique, and keeps some drivers on routes that are
            nearly the cheapest, so that gradients take those routes into account.
        first_through_node: No route passes through a node below this one, nor
            returns to its origin.
    """
    ends = as_indices(links, "links")
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise ValueError(
            f"links has shape {tuple(ends.shape)}. Pass (links, 2): a row (from, to) "
            "for each link."
        )
    data = GameData(
        {"links": len(ends)},
        demand=nonnegative(demand, "origins", "destinations"),
        free_flow_time=nonnegative(free_flow_time, "links"),
        capacity=positive(capacity, "links"),
        b=nonnegative(b, "links"),
        power=nonnegative(power, "links"),
        tolls=real(tolls, "links"),
        limits=nonnegative(limits, "links"),
        dispersion=nonnegative(dispersion),
    )
    ends = ends.to(data.device)
    origins, destinations = data.sizes["origins"], data.sizes["destinations"]
    nodes = max(int(ends.max()) + 1, origins, destinations)
    if not isinstance(first_through_node, int) or not 0 <= first_through_node <= nodes:
        raise ValueError(
            f"first_through_node is {first_through_node!r}. Pass an int from 0 to "
            f"{nodes}, the number of nodes."
        )
    may_pass = ends[:, 0] >= first_through_node
    ends, nodes = _node_rows(ends, max(origins, destinations), origins)
    tails, heads = ends.unbind(-1)
    home = torch.eye(origins, nodes, dtype=torch.bool, device=data.device)
    # Where links cost nothing, only these bounds keep cars from driving in circles.
    is_open = (may_pass | home[:, tails]) & ~home[:, heads] & (tails != heads)
    trips = pad(data["demand"], (0, nodes - destinations)).masked_fill(home, 0)
    _check_routes(trips, home, is_open, tails, heads)

    departures = trips.sum(-1, keepdim=True)
    crowding = data["dispersion"][..., None, None] / departures.where(departures > 0, 1)

    def link_costs(x: Profile) -> Tensor:
        # A trial point may dip below zero, where a fractional power is undefined.
        load = x["flows"].sum(-2).clamp_min(0) / data["capacity"]
        time = data["free_flow_time"] * (1 + data["b"] * load ** data["power"])
        return torch.addcmul((time + data["tolls"]).unsqueeze(-2), crowding, x["flows"])

    supply = home * departures - trips
    incidence = _incidence(tails, heads, origins, nodes, data.dtype)
    constraints: dict[str, Constraint] = {
        "conservation": LinearEquality(incidence, supply.flatten(-2))
    }
    if "limits" in data:
        constraints["limits"] = Inequality(
            lambda x: x["flows"].sum(-2) - data["limits"]
        )
    upper = trips.new_zeros(is_open.shape).masked_fill(is_open, math.inf)
    return Game(
        {"flows": Player(is_open.shape, domain=Box(0, upper), gradient=link_costs)},
        constraints,
        batch_shape=data.batch_shape,
    )


def _node_rows(ends: Tensor, zones: int, origins: int) -> tuple[Tensor, int]:
    """Return the links' ends as rows of one origin's conservation, and their count."""
    numbers = torch.cat([torch.arange(zones, device=ends.device), ends.flatten()])
    used, ranks = numbers.unique(return_inverse=True)
    nodes = int(used[-1]) + 1
    if origins * (nodes - len(used)) <= _MOST_EMPTY_ROWS:
        return ends, nodes
    return ranks[zones:].view(ends.shape), len(used)


def _incidence(
    tails: Tensor, heads: Tensor, origins: int, nodes: int, dtype: torch.dtype
) -> Tensor:
    """Return the sparse map from flows to each origin's net outflow at each node."""
    offsets = nodes * torch.arange(origins, device=tails.device)[:, None]
    rows = torch.cat([(offsets + tails).flatten(), (offsets + heads).flatten()])
    columns = torch.arange(origins * len(tails), device=tails.device)
    ones = torch.ones_like(columns, dtype=dtype)
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns.repeat(2)]),
        torch.cat([ones, -ones]),
        (origins * nodes, len(columns)),
        check_invariants=False,
    ).coalesce()


def _check_routes(
    trips: Tensor, home: Tensor, is_open: Tensor, tails: Tensor, heads: Tensor
) -> None:
    """Refuse trips that no route serves, by a search from all origins at once."""
    reached = frontier = home
    while frontier.any():
        entering = (frontier[:, tails] & is_open).int()
        arrivals = entering.new_zeros(home.shape).index_add(1, heads, entering)
        frontier = (arrivals > 0) & ~reached
        reached = reached | frontier
    stranded = all_samples((trips > 0) & ~reached).nonzero()
    if len(stranded):
        origin, destination = stranded[0, -2:].tolist()
        raise ValueError(
            f"There is demand from node {origin} to node {destination}, but no route. "
            "Links are one-way, nodes count from 0, and no route passes through a "
            "node below first_through_node: check these, or remove the demand."
        )
