"""Learn tolls that cut the total travel time, by descent through the equilibrium.

First every link may be tolled, and then only a few. Progress is the share of the gap
between the user equilibrium and the system optimum that the tolls close.
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchgnep as tg
from experiments.common import announce_logs, argument_parser, at_least, save_figure
from experiments.readers.tntp import Network
from experiments.road_networks import (
    add_network_options,
    chosen_network,
    game,
    total_time,
)

# Below this share of the total time, a gap is no more than the solver's error.
_LEAST_GAP = 1e-6


class Study:
    """A network, with the two totals between which tolls can move it.

    Attributes:
        selfish: The user equilibrium without tolls.
        selfish_time: Its total travel time.
        slopes: ``(links,)``, the derivative of that time in each link's toll.
        best_flows: ``(links,)``, the system optimum.
        best_time: Its total travel time.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        solver = tg.AMPAL(on_failure="raise")
        tolls = torch.zeros(len(network.links), dtype=torch.float64, requires_grad=True)
        solution = solver(game(network, tolls))
        time = total_time(network, solution["flows"].sum(0))
        (self.slopes,) = torch.autograd.grad(time, tolls)
        self.selfish, self.selfish_time = solution.detach(), time.item()
        # The optimum is the equilibrium in marginal costs, again of the BPR form.
        marginal = network._replace(b=network.b * (1 + network.power))
        self.best_flows = solver(game(marginal))["flows"].sum(0)
        self.best_time = total_time(network, self.best_flows).item()

    def share_closed(self, flows: Tensor) -> Tensor:
        """Return 0 for the selfish link flows, and 1 for the best."""
        saved = self.selfish_time - total_time(self.network, flows)
        return saved / (self.selfish_time - self.best_time)


class Outcome(NamedTuple):
    """The share closed at each step, and the tolls and link flows at the end."""

    shares: list[float]
    tolls: Tensor
    flows: Tensor


def learn_tolls(
    study: Study, is_tolled: Tensor, options: argparse.Namespace, writer: SummaryWriter
) -> Outcome:
    """Run Adam on the tolls of the links in ``is_tolled``, keeping them at least 0."""
    network, name = study.network, f"{int(is_tolled.sum())}_links"
    monitor = tg.TensorBoardMonitor(writer, name=f"solver_{name}")
    solver, solution = tg.AMPAL(monitor=monitor), study.selfish
    tolls = torch.zeros_like(study.slopes, requires_grad=True)
    mean_time = study.selfish_time / solution["flows"].sum().item()
    # A short memory, or the large first gradients would stifle all later steps.
    optimizer = torch.optim.Adam([tolls], options.learning_rate * mean_time, (0.7, 0.9))
    # The loss has kinks where routes come into use, so the steps must shrink.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    shares = []

    for step in (bar := trange(options.steps, desc=name.replace("_", " "))):
        # A route that nobody takes has no gradient, however useful it would be. So
        # drivers are dispersed over more routes at first, and then less and less.
        dispersion = options.dispersion * mean_time * (1 - step / options.steps) ** 2
        solution = solver(game(network, tolls * is_tolled, dispersion), solution)
        share = study.share_closed(solution["flows"].sum(0))
        optimizer.zero_grad()
        (-share).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            tolls.clamp_(min=0)
        shares.append(share.item())
        writer.add_scalar(f"gap_closed/{name}", shares[-1], step)
        bar.set_postfix(gap_closed=f"{shares[-1]:.1%}", refresh=False)

    # The result is judged at the true equilibrium, without dispersion.
    final = tg.AMPAL(on_failure="raise")(game(network, tolls.detach()), solution)
    flows = final["flows"].sum(0)
    return Outcome([*shares, study.share_closed(flows).item()], tolls.detach(), flows)


def plot(study: Study, outcomes: dict[str, Outcome]) -> Figure:
    """Draw the learning curves, and how far each link's flow is from the optimum."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    best, selfish = study.best_flows, study.selfish["flows"].sum(0)
    right.plot(best, selfish - best, "x", color="gray", markersize=4, label="no tolls")
    for name, outcome in outcomes.items():
        left.plot([100 * share for share in outcome.shares], label=name)
        right.plot(best, outcome.flows - best, ".", label=name)
    left.axhline(100, color="gray", linestyle=":", label="system optimum")
    left.set(title=study.network.name, xlabel="gradient step", ylabel="gap closed (%)")
    right.set(xlabel="optimal link flow", ylabel="difference from it")
    right.locator_params(nbins=5)
    left.legend()
    right.legend(loc="lower right", fontsize=8)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Outcome]:
    """Run the experiment, and return its outcomes."""
    parser = argument_parser("tolls", __doc__)
    add_network_options(parser)
    add = parser.add_argument
    add("--steps", type=at_least(1), default=40, help="default: %(default)s")
    add(
        "--links",
        type=at_least(1),
        help="how many links to toll in the second run (default: 10, or a fifth of "
        "the links if that is fewer)",
    )
    add(
        "--learning-rate",
        type=at_least(0.0),
        default=0.3,
        help="as a share of the mean time on a link (default: %(default)s)",
    )
    add(
        "--dispersion",
        type=at_least(0.0),
        default=2.0,
        help="at the first step, in the same unit (default: %(default)s)",
    )
    options = parser.parse_args(argv)
    network = chosen_network(parser, options)
    links = len(network.links)
    few = options.links or max(min(10, links // 5), 1)
    if few >= links:
        parser.error(f"--links must be below {links}, the number of links")

    study = Study(network)
    print(
        f"{network.name}: total travel time {study.selfish_time:,.7g} at the user "
        f"equilibrium, {study.best_time:,.7g} at the system optimum"
    )
    if study.selfish_time - study.best_time <= _LEAST_GAP * study.selfish_time:
        print("The equilibrium is optimal already, so tolls can gain nothing.")
        return {}
    # The few are those where a first small toll helps most.
    rank = study.slopes.argsort().argsort()
    choices = {"all links": rank < links, f"{few} of {links} links": rank < few}
    with SummaryWriter(options.out) as writer:
        outcomes = {
            name: learn_tolls(study, is_tolled, options, writer)
            for name, is_tolled in choices.items()
        }
    for name, outcome in outcomes.items():
        print(
            f"Tolls on {name}: total travel time "
            f"{total_time(network, outcome.flows):,.7g}, "
            f"{study.share_closed(outcome.flows):.1%} of the gap closed"
        )
    numbers = network.node_numbers
    ends = network.links + 1 if numbers is None else numbers[network.links]
    for link in (rank < few).nonzero()[:, 0].tolist():
        tail, head = ends[link]
        print(f"  toll from node {tail} to node {head}: {outcome.tolls[link]:.2f}")
    save_figure(plot(study, outcomes), options.out / "tolls.png")
    announce_logs(options.out)
    return outcomes


if __name__ == "__main__":
    main()
