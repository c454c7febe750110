"""The options and the table of an experiment that compares methods over seeds."""

import argparse
import statistics

from experiments.common import at_least

# For each seed, each method's measures by name.
Scores = list[dict[str, dict[str, float]]]


def add_counts(parser: argparse.ArgumentParser, **counts: tuple[int, str]) -> None:
    """Add ``--seeds``, and a positive option for each ``name=(default, meaning)``."""
    counts["seeds"] = 3, "how many seeds, from --seed on"
    for name, (default, meaning) in counts.items():
        parser.add_argument(
            f"--{name}",
            type=at_least(1),
            default=default,
            help=f"{meaning} (default: %(default)s)",
        )


def print_table(runs: Scores) -> None:
    """Print each measure's mean over the seeds, and its range."""
    lines = [["", *next(iter(runs[0].values()))]]
    for method, measures in runs[0].items():
        columns = ([run[method][name] for run in runs] for name in measures)
        lines.append([method, *map(_summary, columns)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("   ".join(map(str.ljust, line, widths)).rstrip())


def _summary(values: list[float]) -> str:
    return f"{statistics.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"
