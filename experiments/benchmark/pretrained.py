"""Attack a pretrained image classifier with AMPAL.fixed, beside a hand-written loop.

Each of two photos, at 224 x 224, may change every pixel by --radius, to raise the loss
of the class that the clean photo gets. The loop takes as many steps along the sign of
the gradient. Each run has a process of its own, on one thread.

It needs transformers, from the extra `benchmark`, and downloads the model once.
"""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate

import torchgnep as tg
from experiments.benchmark.timing import megabytes, peak_bytes, two_digits
from experiments.common import at_least

Loss = Callable[[Tensor], Tensor]
Attack = Callable[[Loss, Tensor, Tensor, int], Tensor]

_SIDE = 224
_IMAGENET_MEAN, _IMAGENET_SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# The loop's steps add up to this many radii, so that it can cross the box.
_REACH = 2.5
_TIME_TARGET, _MEMORY_TARGET = 1.3, 1.5


class Outcome(NamedTuple):
    """An attack's CPU time, peak memory over the loaded model's, and mean losses."""

    seconds: float
    peak_bytes: float
    clean_loss: float
    loss: float


def by_fixed_steps(loss: Loss, lower: Tensor, upper: Tensor, steps: int) -> Tensor:
    """Return the changes that ``AMPAL.fixed`` finds within the bounds."""
    attacker = tg.Player(
        lower.shape[1:], lambda x: -loss(x["change"]), tg.Box(lower, upper)
    )
    game = tg.Game({"change": attacker}, batch_shape=lower.shape[:1])
    solution: tg.Solution = tg.AMPAL.fixed(steps)(game)
    return solution["change"]


def by_hand(loss: Loss, lower: Tensor, upper: Tensor, steps: int) -> Tensor:
    """Return the changes after projected steps along the gradient's sign."""
    changes, size = torch.zeros_like(lower), _REACH * upper.max() / steps
    for _ in range(steps):
        (slope,) = torch.autograd.grad(loss(changes.requires_grad_()).sum(), changes)
        changes = (changes.detach() + size * slope.sign()).clamp(lower, upper)
    return changes


def photos() -> Tensor:
    """Return the middle squares of scikit-learn's photos, ``(2, 3, 224, 224)``."""
    images = torch.tensor(np.stack(load_sample_images().images)).permute(0, 3, 1, 2)
    height, width = images.shape[2:]
    squares = images.narrow(3, (width - height) // 2, height) / 255
    small: Tensor = interpolate(squares, _SIDE, mode="bilinear", antialias=True)
    return small.clamp(0, 1).contiguous()


def measure(attack: Attack, model_name: str, radius: float, steps: int) -> Outcome:
    """Load the model, warm the attack up, and run it once."""
    from transformers import AutoModelForImageClassification

    torch.set_num_threads(1)
    model = AutoModelForImageClassification.from_pretrained(model_name)
    model.eval().requires_grad_(False)
    clean = photos()
    mean, spread = torch.tensor([_IMAGENET_MEAN, _IMAGENET_SPREAD])[..., None, None]

    def scores(images: Tensor) -> Tensor:
        logits: Tensor = model((images - mean) / spread).logits
        return logits

    labels = scores(clean).argmax(1)

    def loss(changes: Tensor) -> Tensor:
        return cross_entropy(scores(clean + changes), labels, reduction="none")

    bounds = (-clean).clamp(min=-radius), (1 - clean).clamp(max=radius)
    changes = attack(loss, *bounds, 1)
    began = time.process_time()
    peak = peak_bytes(lambda: changes.copy_(attack(loss, *bounds, steps)))
    seconds = time.process_time() - began
    before, after = (float(loss(share * changes).mean()) for share in (0, 1))
    return Outcome(seconds, peak, before, after)


def report(ours: Outcome, theirs: Outcome) -> str:
    """Return the table of both attacks, with our figures over the loop's."""
    rows = [["", "AMPAL.fixed", "Loop", "Ours over the loop's", "Target"], ["---"] * 5]
    for name, own, other, text, target in [
        ("CPU time, s", ours.seconds, theirs.seconds, two_digits, _TIME_TARGET),
        ("Peak, MB", ours.peak_bytes, theirs.peak_bytes, megabytes, _MEMORY_TARGET),
        ("Loss (higher is stronger)", ours.loss, theirs.loss, two_digits, None),
    ]:
        limit = f"at most {target}" if target else ""
        rows.append([name, text(own), text(other), two_digits(own / other), limit])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{lines}\n\nThe clean loss is {two_digits(ours.clean_loss)}."


def main(argv: list[str] | None = None) -> None:
    """Run both attacks in turn, and print their medians."""
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmark.pretrained", description=__doc__
    )
    parser.add_argument(
        "--model",
        default="microsoft/resnet-50",
        help="on Hugging Face, or a folder (default: %(default)s)",
    )
    for name, kind, default, meaning in [
        ("--steps", at_least(1), 20, "of each attack"),
        ("--radius", at_least(1e-3), 4.0, "in grey levels out of 255"),
        ("--turns", at_least(1), 3, "the runs of each attack"),
    ]:
        text = f"{meaning} (default: {default})"
        parser.add_argument(name, type=kind, default=default, help=text)
    options = parser.parse_args(argv)
    if importlib.util.find_spec("transformers") is None:
        parser.exit(1, "error: This benchmark needs `pip install transformers`.\n")
    settings = options.model, options.radius / 255, options.steps
    runs: dict[Attack, list[Outcome]] = {by_fixed_steps: [], by_hand: []}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for _ in range(options.turns):
            for attack, outcomes in runs.items():
                try:
                    outcomes.append(pool.submit(measure, attack, *settings).result())
                except OSError as error:
                    parser.exit(1, f"error: {error}\n")
    ours, theirs = (
        Outcome(*map(statistics.median, zip(*outcomes, strict=True)))
        for outcomes in runs.values()
    )
    print(report(ours, theirs))


if __name__ == "__main__":
    main()
