"""The table and the figure of the experiment on sparse attacks."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from experiments.adversarial_report import seed_table
from experiments.sparse_attacks.attacker import equal_accuracy, shared_accuracy
from experiments.sparse_attacks.task import SIDE, Examples

_IMAGES_SHOWN = 6


@dataclass
class Result:
    """One seed's run.

    Attributes:
        test: The test split.
        changes: By method, the smallest change found that makes each example an error.
        prices: By method, those changes' L1 norms; infinite where none was found.
        updates: By method, the number of training steps.
    """

    test: Examples
    changes: dict[str, Tensor] = field(default_factory=dict)
    prices: dict[str, Tensor] = field(default_factory=dict)
    updates: dict[str, int] = field(default_factory=dict)

    def accuracies(self, name: str, radius: float) -> tuple[float, float]:
        """Return a method's accuracy with equal shares, and with a shared budget."""
        prices, total = self.prices[name], radius * self.test.attackers()
        return equal_accuracy(prices, radius), shared_accuracy(prices, total)


def table(results: list[Result], radius: float) -> str:
    """Return the test accuracies: mean and standard deviation over seeds."""
    header = ["Training", "Clean", "Equal shares", "Shared budget", "Updates"]
    seeds = [
        {
            name: [r.accuracies(name, 0)[0], *r.accuracies(name, radius), updates]
            for name, updates in r.updates.items()
        }
        for r in results
    ]
    return seed_table(header, seeds, (1, 1, 1, 0))


def figure(results: list[Result], radius: float, has_images: bool) -> Figure:
    """Draw the test accuracies' mean and range, and some attacked images."""
    widths = [2, 2, 2.5] if has_images else [2, 2]
    drawing = Figure(figsize=(1.6 * sum(widths), 3), layout="constrained")
    axes = drawing.subplots(1, len(widths), width_ratios=widths)
    radii = np.linspace(0, 1.5 * radius, 16)
    for index, name in enumerate(results[0].prices):
        values = np.array([[r.accuracies(name, s) for s in radii] for r in results])
        for panel, seeds in zip(axes[:2], values.transpose(2, 0, 1), strict=True):
            color = f"C{index}"
            panel.plot(radii, seeds.mean(0), color=color, label=name)
            low, high = seeds.min(0), seeds.max(0)
            panel.fill_between(radii, low, high, color=color, alpha=0.2, lw=0)
    for panel, title in zip(axes[:2], ["Equal shares", "Shared budget"], strict=True):
        panel.axvline(radius, color="0.7", ls=":")
        panel.set(title=title, xlabel="L1 budget for each attacker", ylim=(0, 100))
    axes[0].set(ylabel="test accuracy, %")
    axes[0].legend(loc="lower left", fontsize="small")
    if has_images:
        _draw_images(axes[2], results[0])
    return drawing


def _draw_images(axes: Axes, result: Result) -> None:
    """Draw the first test images, with the changes that fool each network."""
    is_fooled = np.all([p.isfinite().numpy() for p in result.prices.values()], axis=0)
    shown = np.argsort(~is_fooled, kind="stable")[:_IMAGES_SHOWN]
    changes = np.stack([c.numpy()[shown] for c in result.changes.values()])[..., None]
    paper = 1 - 0.6 * result.test.features.numpy()[shown, :, None]
    color = np.where(changes > 0, [0.9, 0, 0], [0, 0.3, 1])
    pixels = (paper + np.abs(changes) * (color - paper)).clip(0, 1)
    images = pixels.reshape(len(changes), len(shown), SIDE, SIDE, 3)
    sheet = np.vstack([np.hstack(list(row)) for row in images])
    axes.imshow(sheet, extent=(0, len(shown), len(images), 0), interpolation="nearest")
    axes.set_yticks(np.arange(len(images)) + 0.5, list(result.changes))
    axes.set(title="Errors: ink added (red), erased (blue)", xticks=[])
