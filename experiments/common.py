"""What every experiment needs: its command line, its folder and its figure."""

import argparse
import math
import os
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure


class _Paragraphs(argparse.HelpFormatter):
    """Wraps each paragraph of a description by itself."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        fill = super()._fill_text
        return "\n\n".join(fill(part, width, indent) for part in text.split("\n\n"))


def argument_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that all experiments share."""
    parser = argparse.ArgumentParser(
        f"python -m experiments.{name}",
        description=description,
        formatter_class=_Paragraphs,
    )
    parser.add_argument(
        "--seed", type=at_least(0), default=0, help="default: %(default)s"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs", name),
        help="folder for the logs and the figure (default: %(default)s)",
    )
    return parser


def at_least(least: float) -> Callable[[str], float]:
    """Return an option's ``type``: a finite number like ``least``, or larger."""

    def number(text: str) -> float:
        value = type(least)(text)
        if not least <= value < math.inf:
            raise argparse.ArgumentTypeError(f"pass {least} or more, not {text}")
        return value

    number.__name__ = type(least).__name__  # argparse names it when parsing fails.
    return number


def save_figure(figure: Figure, path: Path) -> None:
    """Write ``figure`` as a small PNG, and say where."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"Figure: {path}")


def announce_logs(folder: Path) -> None:
    """Print the command that opens ``folder`` in TensorBoard."""
    program = "tensorboard"
    # The scripts use their virtual environment without activating it.
    own = shutil.which(program, path=Path(sys.executable).parent)
    if own and own != shutil.which(program):
        program = min(own, os.path.join(".", os.path.relpath(own)), key=len)
    print(f"Logs:   {shlex.join([program, '--logdir', str(folder)])}")
    # The default smoothing hides how fast a solve ends.
    print("        then open http://localhost:6006/?smoothing=0")
