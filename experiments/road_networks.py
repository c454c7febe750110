"""What the traffic experiments share: the network, its game and its measures."""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

import torchgnep as tg
from experiments.common import at_least
from experiments.readers.tntp import FORMAT, Network, read_network

# Published flows have gaps near rounding; this leaves room for shortened digits.
_LARGEST_KNOWN_GAP = 1e-6

# Six drivers go from node 0 to node 1, on links that take 10 f, 50 + f, 50 + f,
# 10 + f and 10 f. The BPR form has no time of zero, so a tiny one stands in.
_TINY = 1e-12
BRAESS = Network(
    name="Braess",
    links=np.array([[0, 2], [0, 3], [2, 1], [2, 3], [3, 1]]),
    demand=np.array([[0.0, 6.0]]),
    free_flow_time=np.array([_TINY, 50, 50, 10, _TINY]),
    capacity=np.ones(5),
    b=np.array([10 / _TINY, 1 / 50, 1 / 50, 1 / 10, 10 / _TINY]),
    power=np.ones(5),
    first_through_node=0,
    known_flows=np.array([4.0, 2.0, 2.0, 2.0, 4.0]),
)


def add_network_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that ``chosen_network`` reads."""
    group = parser.add_argument_group("a network in TNTP files", FORMAT)
    group.add_argument(
        "--network",
        type=Path,
        metavar="PATH",
        help="a file NAME_net.tntp, beside NAME_trips.tntp (default: Braess's network)",
    )
    for name, unit in (("distance", "length"), ("toll", "toll")):
        group.add_argument(
            f"--{name}-factor",
            type=at_least(0.0),
            help=f"the time that a unit of {unit} is worth, as the network's README "
            f"may say (default: the file's <{name.upper()} FACTOR>, or 0)",
        )


def chosen_network(
    parser: argparse.ArgumentParser, options: argparse.Namespace
) -> Network:
    """Return the network that the options name, or exit with the fault."""
    if options.network is None:
        if options.distance_factor or options.toll_factor:
            parser.error("Braess's network has no lengths or tolls. Pass --network.")
        return BRAESS
    try:
        network = read_network(
            options.network,
            distance_factor=options.distance_factor,
            toll_factor=options.toll_factor,
        )
        game(network)  # It refuses trips that no route serves.
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if not np.any(network.demand - np.diag(network.demand.diagonal())):
        parser.error(f"{options.network} has no trips between its zones")
    if network.known_flows is not None:
        gap = relative_gap(network, torch.tensor(network.known_flows))
        if not abs(gap) <= _LARGEST_KNOWN_GAP:
            warnings.warn(
                f"The known flows of {network.name} are no equilibrium of these costs: "
                f"their relative gap is {gap:.1e}. If the network's README weighs "
                "lengths or tolls, pass --distance-factor and --toll-factor.",
                stacklevel=2,
            )
    return network


def game(
    network: Network, tolls: Tensor | float = 0.0, dispersion: float = 0.0
) -> tg.Game:
    """Return the drivers' game."""
    return tg.games.traffic(
        network.links,
        network.demand,
        network.free_flow_time,
        network.capacity,
        b=network.b,
        power=network.power,
        tolls=tolls + torch.tensor(network.fixed_cost, dtype=torch.float64),
        dispersion=dispersion,
        first_through_node=network.first_through_node,
    )


def link_times(network: Network, flows: Tensor) -> Tensor:
    """Return each link's time, with its fixed cost, under the flows ``(links,)``."""
    time, capacity, b, power = map(
        torch.tensor,
        (network.free_flow_time, network.capacity, network.b, network.power),
    )
    fixed = torch.tensor(network.fixed_cost, dtype=torch.float64)
    return fixed + time * (1 + b * (flows / capacity) ** power)


def total_time(network: Network, flows: Tensor) -> Tensor:
    """Return the time that all drivers spend."""
    return flows @ link_times(network, flows)


def relative_gap(network: Network, flows: Tensor) -> float:
    """Return the share of the total time that exceeds that of the shortest routes.

    It is zero just at an equilibrium, and needs nothing from the solver.
    """
    times = link_times(network, flows).numpy()
    # Of parallel links only the quickest counts; a sparse matrix would add them up.
    order = times.argsort()
    links, first = np.unique(network.links[order], axis=0, return_index=True)
    times, (tails, heads) = times[order][first], links.T
    nodes = max(links.max() + 1, *network.demand.shape)
    least = 0.0
    for origin, trips in enumerate(network.demand):
        usable = (tails >= network.first_through_node) | (tails == origin)
        ends = tails[usable], heads[usable]
        graph = csr_matrix((times[usable], ends), shape=(nodes, nodes))
        (destinations,) = trips.nonzero()
        least += trips[destinations] @ dijkstra(graph, indices=origin)[destinations]
    spent = float(total_time(network, flows))
    if not spent:
        return -math.inf if least else 0.0
    return 1 - least / spent
