"""Solve the user equilibrium of a road network, and compare it with the best known."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import torchgnep as tg
from experiments import road_networks
from experiments.common import announce_logs, argument_parser, at_least, save_figure
from experiments.readers.tntp import Network


class History(tg.Monitor):
    """Keeps the progress of a solve, for the figure."""

    def __init__(self) -> None:
        self.reviews: list[tg.Progress] = []

    def on_progress(self, progress: tg.Progress) -> None:
        """Keep one review."""
        self.reviews.append(progress)


def direct_game(network: Network) -> tg.Game:
    """State the same game from callbacks, without ``games.traffic``."""
    (origins, zones), (tails, heads) = network.demand.shape, network.links.T
    nodes = np.eye(max(network.links.max() + 1, zones))
    incidence = torch.tensor(nodes[tails] - nodes[heads])
    arrivals = network.demand @ nodes[:zones]
    supply = torch.tensor(arrivals.sum(1, keepdims=True) * nodes[:origins] - arrivals)
    homes = np.arange(origins)[:, None]
    may_leave = (tails == homes) | (tails >= network.first_through_node)
    upper = np.where(may_leave & (heads != homes) & (heads != tails), np.inf, 0)

    def times(x: tg.Profile) -> torch.Tensor:
        flows = x["flows"]
        return road_networks.link_times(network, flows.sum(0)).expand_as(flows)

    return tg.Game(
        {"flows": tg.Player(upper.shape, domain=tg.Box(0, upper), gradient=times)},
        {"conservation": tg.Equality(lambda x: x["flows"] @ incidence - supply)},
    )


def plot(network: Network, flows: np.ndarray, reviews: list[tg.Progress]) -> Figure:
    """Draw the residuals of the solve, and each link's error or load."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    iterations = [review.iterations for review in reviews]
    for name in ("feasibility", "optimality"):
        left.plot(iterations, [getattr(r, name) for r in reviews], ".-", label=name)
    left.set(title=network.name, xlabel="AMP steps", ylabel="residual")
    left.set_yscale("log", nonpositive="mask")
    right.locator_params(nbins=5)
    left.legend()
    if network.known_flows is None:
        right.plot(flows, flows / network.capacity, ".")
        right.set(xlabel="link flow", ylabel="flow / capacity")
    else:
        right.plot(network.known_flows, flows - network.known_flows, ".")
        right.set(xlabel="best known link flow", ylabel="difference from it")
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Run the experiment, and return what it prints."""
    parser = argument_parser("traffic", __doc__)
    road_networks.add_network_options(parser)
    parser.add_argument(
        "--direct",
        action="store_true",
        help="state the game with Player(gradient=) and Equality",
    )
    parser.add_argument(
        "--max-iterations",
        type=at_least(0),
        default=tg.AMPAL().max_iterations,
        help="default: the solver's, %(default)s",
    )
    options = parser.parse_args(argv)
    network, history = road_networks.chosen_network(parser, options), History()
    game = direct_game(network) if options.direct else road_networks.game(network)

    with SummaryWriter(options.out) as writer:
        monitors = [history, tg.ProgressBar(), tg.TensorBoardMonitor(writer)]
        solver = tg.AMPAL(max_iterations=options.max_iterations, monitor=monitors)
        solution = solver(game)
    flows = solution["flows"].sum(0)

    figures = {
        "variables": solution.x.numel(),
        "total travel time": float(road_networks.total_time(network, flows)),
        "relative gap": road_networks.relative_gap(network, flows),
        "feasibility residual": float(solution.residuals.feasibility),
        "gradient evaluations": int(solution.stats.gradient_evaluations),
        "Newton steps": int(solution.stats.newton_steps),
        "Jacobian products": int(solution.stats.jacobian_products),
    }
    if (known := network.known_flows) is not None:
        error = np.linalg.norm(flows.numpy() - known) / np.linalg.norm(known)
        figures["error of the link flows"] = float(error)
    print(f"{network.name}: {tg.Status(int(solution.status)).name}")
    for name, value in figures.items():
        print(f"  {name:<24}{value:{',.8g' if abs(value) >= 1 else '.2g'}}")
    figure = plot(network, flows.numpy(), history.reviews)
    save_figure(figure, options.out / "traffic.png")
    announce_logs(options.out)
    return figures


if __name__ == "__main__":
    main()
