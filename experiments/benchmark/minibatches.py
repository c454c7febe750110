"""Train a rate-constrained classifier with optim.AMPAL, beside cooper.

A ReLU network tells scikit-learn's digits 5 to 9 from 0 to 4, with a limit on its
smoothed rate of false positives. Both libraries get the same weights, minibatches and
Adam. cooper runs simultaneous descent-ascent on the Lagrangian, at five step sizes for
its multiplier. The last weights are judged on the training set, since that is the
problem which both solve. Figures are medians over the seeds, on one thread.

It needs cooper-optim, from the extra `benchmark`.
"""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim import Optimizer

import torchgnep as tg
from experiments.benchmark.timing import two_digits
from experiments.common import at_least

# Takes a minibatch's loss, and by how much its rate exceeds the limit.
Step = Callable[[Tensor, Tensor], None]
Method = Callable[[Optimizer], Step]

OURS = "optim.AMPAL"
DUAL_STEP_SIZES = (0.05, 0.1, 0.2, 0.5, 1.0)
_LIMIT, _WEIGHT_DECAY, _MINIBATCHES = 0.01, 2e-3, 14
# A rate within this share of the limit meets it, and such losses are a tie.
_MARGIN = 0.05


class Outcome(NamedTuple):
    """The loss with its weight decay, the rate over its limit, and the CPU time."""

    loss: float
    rate: float
    seconds: float

    @property
    def rank(self) -> tuple[float, float]:
        """Smaller is better: first meet the limit, then have a low loss."""
        return max(self.rate, 1 + _MARGIN), self.loss


def by_ampal(adam: Optimizer) -> Step:
    """Return the training step of ``optim.AMPAL``."""
    play = tg.optim.AMPAL({"net": adam})

    def step(loss: Tensor, excess: Tensor) -> None:
        play.zero_grad()
        play.backward({"net": loss}, {"rate": excess})
        play.step()

    return step


def by_cooper(dual_step_size: float, adam: Optimizer) -> Step:
    """Return the training step of cooper."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__()
            self.rate = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY,
                multiplier=cooper.multipliers.DenseMultiplier(1),
            )

        def compute_cmp_state(self, loss: Tensor, excess: Tensor) -> cooper.CMPState:
            return cooper.CMPState(loss, {self.rate: cooper.ConstraintState(excess)})

    problem = Problem()
    ascent = torch.optim.SGD(problem.dual_parameters(), dual_step_size, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, adam, ascent)

    def step(loss: Tensor, excess: Tensor) -> None:
        optimizer.roll({"loss": loss, "excess": excess})

    return step


def train(method: Method, epochs: int, seed: int) -> Outcome:
    """Train the classifier on a cosine schedule, and judge its last weights."""
    pixels, digits = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels / 16).float(), torch.tensor(digits > 4).float()
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
    adam = torch.optim.Adam(net.parameters(), 1e-2, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, epochs)

    def loss_and_rate(rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        scores = net(images[rows])
        loss = binary_cross_entropy_with_logits(scores, labels[rows])
        return loss, scores[labels[rows] == 0].sigmoid().mean()

    step, began = method(adam), time.process_time()
    for _ in range(epochs):
        for rows in torch.randperm(len(images)).chunk(_MINIBATCHES):
            loss, rate = loss_and_rate(rows)
            step(loss, rate - _LIMIT)
        schedule.step()
    seconds = time.process_time() - began
    with torch.no_grad():
        loss, rate = loss_and_rate(slice(None))
        loss += _WEIGHT_DECAY / 2 * sum(p.square().sum() for p in net.parameters())
    return Outcome(float(loss), float(rate) / _LIMIT, seconds)


def report(outcomes: Mapping[str, Outcome]) -> str:
    """Return a table of the outcomes, and who wins: ours, or the best other one."""
    lines = ["| Method | Loss | Rate over its limit | CPU seconds |", "|---" * 4 + "|"]
    lines += [
        f"| {name} | {two_digits(loss)} | {rate:.2f} | {two_digits(seconds)} |"
        for name, (loss, rate, seconds) in outcomes.items()
    ]
    best = min((k for k in outcomes if k != OURS), key=lambda k: outcomes[k].rank)
    ours, theirs = outcomes[OURS], outcomes[best]
    loss, seconds = ours.loss / theirs.loss, ours.seconds / theirs.seconds
    if max(ours.rate, theirs.rate) <= 1 + _MARGIN and abs(loss - 1) <= _MARGIN:
        verdict = "It is a tie."
    else:
        verdict = f"The winner is {OURS if ours.rank < theirs.rank else best}."
    lines += [
        "",
        f"The best peer is {best}. {OURS} has {loss:.2f} times its loss, in "
        f"{two_digits(seconds)} times the time of one run. {verdict}",
    ]
    return "\n".join(lines)


def main(argv: list[str] | None = None) -> None:
    """Run the benchmark, and print its report."""
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmark.minibatches",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for name, least, default, meaning in [
        ("--epochs", 1, 60, "of each run"),
        ("--seeds", 1, 3, "the runs of each method"),
        ("--seed", 0, 0, "the first seed"),
    ]:
        text = f"{meaning} (default: {default})"
        parser.add_argument(name, type=at_least(least), default=default, help=text)
    options = parser.parse_args(argv)
    if importlib.util.find_spec("cooper") is None:
        parser.exit(1, "error: This benchmark needs `pip install cooper-optim`.\n")
    methods: dict[str, Method] = {OURS: by_ampal}
    methods |= {f"cooper at {s:g}": partial(by_cooper, s) for s in DUAL_STEP_SIZES}
    runs: dict[str, list[Outcome]] = {name: [] for name in methods}
    for seed in range(options.seed, options.seed + options.seeds):
        for name, method in methods.items():
            runs[name].append(train(method, options.epochs, seed))
    medians = {
        name: Outcome(*map(statistics.median, zip(*outcomes, strict=True)))
        for name, outcomes in runs.items()
    }
    print(report(medians))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
