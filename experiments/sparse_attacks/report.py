"""The table and the figure of the experiment on sparse attacks."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from experiments.adversarial_report import seed_table

# The test attacks have these multiples of the radius that training expects.
SCALES = (0.0, 0.5, 1.0, 2.0)


@dataclass
class Result:
    """One seed's run.

    Attributes:
        accuracies: In percent on the test split, by method and then by ``SCALES``.
        losses: The validation loss under attack, before and after each step.
        changed: How many features the game's attackers change, on average.
    """

    accuracies: dict[str, list[float]] = field(default_factory=dict)
    losses: list[float] = field(default_factory=list)
    changed: float = 0.0


def table(results: list[Result], radius: float) -> str:
    """Return the test accuracies: mean and standard deviation over seeds."""
    header = ["Training", "Clean", *(f"Radius {s * radius:g}" for s in SCALES[1:])]
    return seed_table(header, [r.accuracies for r in results], [1] * len(SCALES))


def figure(results: list[Result], radius: float) -> Figure:
    """Draw each seed's training curve, and the test accuracies' mean and range."""
    drawing = Figure(figsize=(7.2, 3), layout="constrained")
    curves, tests = drawing.subplots(1, 2)
    radii = radius * np.array(SCALES)
    for index, name in enumerate(results[0].accuracies):
        seeds, color = np.array([r.accuracies[name] for r in results]), f"C{index}"
        tests.plot(radii, seeds.mean(0), ".-", color=color, label=name)
        tests.fill_between(
            radii, seeds.min(0), seeds.max(0), color=color, alpha=0.15, lw=0
        )
    tests.set(title="Test accuracy, %", xlabel="L1 radius of the attack", xticks=radii)
    tests.legend(loc="lower left", fontsize="small")
    for result in results:
        curves.plot(result.losses, color=color, alpha=0.8)
    curves.set(title="Validation loss under attack", xlabel="training step")
    curves.locator_params(axis="x", integer=True)
    return drawing
