"""Run the code of docs/tutorial.md, and draw its pictures and the README's."""

import contextlib
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from docs.manual import ROOT, run_page
from experiments.common import announce_logs, argument_parser, save_figure

Names = dict[str, Any]


def draw_equilibrium(axes: Axes, page: Names) -> None:
    """Draw the best responses, the pipeline, and the points that the solver finds."""
    costs = torch.tensor([1.0, 2.0])
    games = page["market"](costs.expand(2, 2), torch.tensor([6.0, 4.0]))
    free, limited = page["solver"](games).x.tolist()
    rival = torch.tensor([0.0, 5.0])
    north, south = (9 - costs[:, None] - rival) / 2
    axes.fill([0, 4, 0], [0, 0, 4], color="0.92")
    axes.text(0.15, 0.2, "fits in the pipeline", color="0.35")
    axes.plot(north, rival, label="north's best response")
    axes.plot(rival, south, label="south's best response")
    # Here each firm would sell more if the pipeline allowed it.
    axes.plot([1, 4], [3, 0], "C2", lw=4, alpha=0.5, label="generalized equilibria")
    axes.plot(*free, "ko", mfc="white", label="solution, no pipeline")
    axes.plot(*limited, "ko", label="solution")
    axes.set(xlim=(0, 5), ylim=(0, 5), xlabel="north sells", ylabel="south sells")
    axes.legend(fontsize=8, loc="upper right")


def draw_gradient(axes: Axes, page: Names) -> None:
    """Draw the solution against the capacity, with autograd's slopes as tangents."""
    capacity = torch.linspace(0, 7, 71, requires_grad=True)
    costs = torch.tensor([1.0, 2.0]).expand(len(capacity), 2)
    solution = page["solver"](page["market"](costs, capacity))
    (slope,) = torch.autograd.grad(solution["north"].sum(), capacity)
    at, sales = capacity.detach(), solution.x.detach()
    axes.plot(at, sales, label=["north", "south"])
    chosen, span = [5, 40, 60], torch.tensor([[-0.4], [0.4]])
    north = sales[chosen, 0]
    tangents = axes.plot(at[chosen] + span, north + span * slope[chosen], "k", lw=2.5)
    tangents[0].set_label("slope from backward()")
    axes.plot(at[chosen], north, "ko")
    axes.set(xlabel="capacity of the pipeline", ylabel="sales")
    axes.legend(fontsize=8, loc="lower right")


@torch.no_grad()
def draw_training(axes: Axes, page: Names) -> None:
    """Draw the records, the fit, and the forecast for a capacity that was not seen."""
    weather = torch.linspace(-1, 1, 60)[:, None]
    for firm, records in enumerate(page["records"].T):
        axes.plot(page["weather"], records, f"C{firm}.", alpha=0.4)
    for capacity, style in ((5.0, "-"), (2.0, "--")):
        axes.set_prop_cycle(color=["tab:blue", "tab:orange"])
        sales = page["layer"](page["network"](weather), capacity)
        axes.plot(weather, sales, style)
    truth = page["layer"](page["true_costs"](weather), 2.0)
    axes.plot(weather, truth, "k:", lw=1)
    legend = {".": "records", "-": "fit", "--": "forecast, capacity 2", ":": "truth"}
    for style, label in legend.items():
        axes.plot([], [], f"k{style}", label=label)
    axes.set(xlabel="weather", ylabel="sales", ylim=(0, 4.3))
    axes.legend(fontsize=8, ncols=2, loc="upper center")


def main(argv: list[str] | None = None) -> None:
    """Write each picture alone, and all three side by side."""
    args = argument_parser("tutorial", __doc__).parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(args.out):
        _, page = run_page(ROOT / "docs" / "tutorial.md")
    announce_logs(args.out / "runs" / "tutorial")

    pictures = {
        "solve": draw_equilibrium,
        "differentiate": draw_gradient,
        "train": draw_training,
    }
    overview = Figure(figsize=(10.5, 3.2), layout="constrained")
    for panel, (name, draw) in enumerate(pictures.items(), 1):
        alone = Figure(figsize=(5.2, 3.6), layout="constrained")
        draw(alone.add_subplot(), page)
        save_figure(alone, args.out / f"{name}.png")
        draw(overview.add_subplot(1, 3, panel, title=name.capitalize()), page)
    save_figure(overview, args.out / "overview.png")


if __name__ == "__main__":
    main()
