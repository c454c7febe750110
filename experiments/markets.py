"""Draw how three firms share two pipelines as demand grows."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchgnep as tg
from experiments.common import argument_parser, save_figure

FIRMS = ("Uses the first pipeline", "Uses both", "Uses the second")


def main(argv: list[str] | None = None) -> Tensor:
    """Save the figure, and return the quantities, of shape (markets, firms)."""
    options = argument_parser("markets", __doc__).parse_args(argv)
    intercepts = torch.linspace(0, 16, 129, dtype=torch.float64)
    game = tg.games.cournot(
        costs=[1.0, 1.0, 2.0],
        intercept=intercepts,
        slope=1.0,
        groups=[[1, 1, 0], [0, 1, 1]],
        group_capacities=[3.0, 4.0],
    )
    quantities: Tensor = tg.AMPAL()(game)["quantities"]
    figure = Figure(figsize=(6, 3))
    axes = figure.subplots()
    for name, style, sold in zip(FIRMS, ("-", "--", ":"), quantities.T, strict=True):
        axes.plot(intercepts, sold, style, label=name)
    axes.set(xlabel="Demand (the price when nothing is sold)", ylabel="Quantity")
    axes.legend()
    save_figure(figure, options.out / "markets.png")
    return quantities


if __name__ == "__main__":
    main()
