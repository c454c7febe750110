"""The table and the pictures of the adversarial experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_DIGIT_SIDE = 8
_DIGITS_SHOWN = 8


class Measures(NamedTuple):
    """How one classifier does on one split. Accuracies are in percent."""

    clean_accuracy: float
    attacked_accuracy: float
    attacked_loss: float
    worst_accuracy: float


@dataclass
class Result:
    """One seed's run.

    Attributes:
        clean: The positive test examples.
        attacked: The same after the attack, by classifier.
        measures: On the test split, by classifier.
        losses: The validation loss under attack, before and after each step.
    """

    clean: np.ndarray
    attacked: dict[str, np.ndarray] = field(default_factory=dict)
    measures: dict[str, Measures] = field(default_factory=dict)
    losses: list[float] = field(default_factory=list)


def table(results: list[Result]) -> str:
    """Return the test results in Markdown: mean and standard deviation over seeds."""
    header = ["Classifier", "Clean, %", "Attacked, %", "Attacked loss", "Worst case, %"]
    return seed_table(header, [result.measures for result in results], (1, 1, 3, 1))


def seed_table(
    header: list[str],
    seeds: Sequence[Mapping[str, Sequence[float]]],
    digits: Sequence[int],
) -> str:
    """Return a Markdown table with a line for each name, and ``digits`` by column."""
    rows = [header, ["-" * 13] * len(header)]
    for name in seeds[0]:
        columns = np.array([seed[name] for seed in seeds]).T
        rows.append([name, *map(_spread, columns, digits)])
    return "\n".join(f"| {' | '.join(c.ljust(13) for c in row)} |" for row in rows)


def _spread(values: np.ndarray, digits: int) -> str:
    mean = f"{values.mean():.{digits}f}"
    return f"{mean} ± {values.std(ddof=1):.{digits}f}" if len(values) > 1 else mean


def figure(results: list[Result], has_images: bool) -> Figure:
    """Draw each seed's training curve and test accuracies, and some attacked digits."""
    widths = [2, 2, 2.5] if has_images else [2, 2]
    drawing = Figure(figsize=(1.8 * sum(widths), 3), layout="constrained")
    axes = drawing.subplots(1, len(widths), width_ratios=widths)
    for result in results:
        axes[0].plot(result.losses, color="C0", alpha=0.8)
    axes[0].set(title="Validation loss under attack", xlabel="training step")
    axes[0].locator_params(axis="x", integer=True)
    _draw_accuracies(axes[1], results)
    if has_images:
        first = results[0]
        names = ["clean", *first.attacked]
        sheet = digit_sheet(first.clean, list(first.attacked.values()))
        width = len(names) * sheet.shape[1] / sheet.shape[0]
        axes[2].imshow(sheet, extent=(0, width, len(names), 0))
        axes[2].set_yticks(np.arange(len(names)) + 0.5, names)
        axes[2].set(title="Ink added (red) to pass as even", xticks=[])
    return drawing


def _draw_accuracies(axes: Axes, results: list[Result]) -> None:
    names = list(results[0].measures)
    values = np.array([list(result.measures.values()) for result in results])
    for index, (kind, color) in enumerate({"clean": "C0", "attacked": "C3"}.items()):
        places, seeds = np.arange(len(names)) + 0.3 * index - 0.15, values[..., index]
        axes.plot(places, seeds.T, ".", color=color, alpha=0.4)
        axes.plot(places, seeds.mean(0), "_", color=color, ms=14, mew=2, label=kind)
    axes.set_xticks(range(len(names)), names)
    axes.set(title="Test accuracy, %", xlim=(-0.5, len(names) - 0.5))
    axes.legend(loc="lower right")


def digit_sheet(clean: np.ndarray, attacks: list[np.ndarray]) -> np.ndarray:
    """Return ``(height, width, RGB)``: a row of clean digits, and one for each attack.

    Added ink is red, and drawn three times as strong, since it is spread thin.
    """
    rows = np.stack([clean, *attacks])[:, :_DIGITS_SHOWN]
    paper, added = 1 - rows[:1], np.clip(3 * (rows - rows[:1]), 0, 1)
    red, rest = paper + (1 - paper) * added, paper * (1 - added)
    digits = np.stack([red, rest, rest], -1).reshape(
        *rows.shape[:2], _DIGIT_SIDE, -1, 3
    )
    framed = np.pad(digits, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)], constant_values=1)
    sheet = np.vstack([np.hstack(list(row)) for row in framed])
    # Browsers blur a small picture when they enlarge it.
    return sheet.repeat(6, 0).repeat(6, 1)
