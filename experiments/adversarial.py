"""Train a classifier through its equilibrium with attackers.

Compares plain logistic regression, the equilibrium classifier, and the equilibrium
classifier with per-feature ridge weights learned on a validation loss under attack.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchgnep as tg
from experiments.adversarial_report import Measures, Result, digit_sheet, figure, table
from experiments.common import announce_logs, argument_parser, at_least, save_figure
from experiments.readers.table import FORMAT, read_table

_SMALLEST_CLASS = 10


class Examples(NamedTuple):
    """``features`` is ``(examples, features)``; ``labels`` is True where positive."""

    features: Tensor
    labels: Tensor

    def scores(self, classifier: Tensor) -> Tensor:
        """Return each example's logit; the classifier's bias is its last entry."""
        return self.features @ classifier[:-1] + classifier[-1]

    def accuracy(self, classifier: Tensor) -> float:
        """Return the percentage classified rightly."""
        is_right = (self.scores(classifier) > 0) == self.labels
        return 100 * int(is_right.sum()) / len(is_right)

    def worst_accuracy(self, classifier: Tensor, budget: float) -> float:
        """Return the accuracy if the budget bought the most errors, at no effort.

        All of it goes into the most negative weight, for the cheapest examples first.
        """
        scores = self.scores(classifier)
        is_right = (scores > 0) == self.labels
        funds = budget * self.labels.sum() * -classifier[:-1].min()
        bought = scores[is_right & self.labels].sort().values.cumsum(0) <= funds
        return 100 * int(is_right.sum() - bought.sum()) / len(scores)

    def loss(self, classifier: Tensor) -> Tensor:
        """Return the mean logistic loss."""
        scores = self.scores(classifier)
        return binary_cross_entropy_with_logits(scores, self.labels.to(scores))


class Contest(nn.Module):
    """The game on one set of examples, solved each time from its last solution."""

    def __init__(
        self, examples: Examples, effort: float, budget: float, solver: nn.Module
    ) -> None:
        super().__init__()
        self.examples, self.solver = examples, solver
        self.effort, self.budget = effort, budget
        self.last: tg.Solution | None = None

    def forward(
        self, ridge: Tensor | float = 0.0, classifier: Tensor | None = None
    ) -> tg.Solution:
        """Solve against a learner with a ``ridge``, or a fixed ``classifier``."""
        game = tg.games.adversarial_classification(
            *self.examples, ridge, self.effort, self.budget, classifier=classifier
        )
        solution: tg.Solution = self.solver(game, self.last)
        self.last = solution.detach()
        return solution

    def attacked(self, classifier: Tensor) -> Examples:
        """Return the examples after the best response to ``classifier``."""
        features, labels = self.examples
        changes = self(classifier=classifier)["attackers"]
        return Examples(features.index_put((labels,), changes, accumulate=True), labels)

    def measure(self, classifier: Tensor, attacked: Examples) -> Measures:
        """Judge ``classifier`` on these examples, clean and as ``attacked``."""
        return Measures(
            self.examples.accuracy(classifier),
            attacked.accuracy(classifier),
            attacked.loss(classifier).item(),
            self.examples.worst_accuracy(classifier, self.budget),
        )


def load(options: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and labels of the user's table, or of the digits."""
    if options.data is None:
        digits = load_digits()
        features, labels = digits.data / 16, digits.target % 2 == 1
    else:
        features, labels, _ = read_table(
            options.data,
            label=options.label,
            positive=options.positive,
            decimal=options.decimal,
            header=options.header,
        )
        features = np.sign(features) * np.log1p(np.abs(features))
    kept = np.random.default_rng(0).permutation(len(labels))[: options.rows]
    if (smallest := np.bincount(labels[kept], minlength=2).min()) < _SMALLEST_CLASS:
        raise ValueError(
            f"One class has {smallest} examples. Training, validation and test need at "
            f"least {_SMALLEST_CLASS} of each between them."
        )
    return features[kept], labels[kept]


def load_or_exit(
    parser: argparse.ArgumentParser, options: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """Do as ``load`` does, but end the program with the reason if that fails."""
    try:
        return load(options)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


def split(
    features: np.ndarray, labels: np.ndarray, seed: int, rescale: bool
) -> list[Examples]:
    """Return 70% for training and 15% each for validation and test, class by class."""
    train, rest = train_test_split(
        np.arange(len(labels)), train_size=0.7, stratify=labels, random_state=seed
    )
    halves = train_test_split(
        rest, train_size=0.5, stratify=labels[rest], random_state=seed
    )
    if rescale:
        varies = np.ptp(features[train], axis=0) > 0
        features = features / np.where(varies, features[train].std(0), 1)
    return [
        Examples(torch.tensor(features[rows]), torch.tensor(labels[rows]))
        for rows in (train, *halves)
    ]


def plain_classifier(train: Examples, ridge: float) -> Tensor:
    """Return ridge logistic regression that expects no attack."""
    model = LogisticRegression(
        C=1 / (ridge * len(train.labels)), solver="newton-cholesky", tol=1e-10
    ).fit(train.features.numpy(), train.labels.numpy())
    return torch.tensor([*model.coef_[0], *model.intercept_])


def run(
    splits: list[Examples],
    options: argparse.Namespace,
    writer: SummaryWriter,
    title: str,
) -> Result:
    """Learn the ridge weights, then test the three classifiers."""

    def contest(examples: Examples, name: str | None = None) -> Contest:
        monitor = name and tg.TensorBoardMonitor(writer, name=name, curve_every=10)
        solver = tg.AMPAL(on_failure="raise", monitor=monitor or None)
        return Contest(examples, options.effort, options.budget, solver)

    train, validation, test = splits
    game, attack = contest(train, "solver"), contest(validation, "validation_attack")
    log_ridge = nn.Parameter(torch.full_like(train.features[0], options.ridge).log())
    optimizer = torch.optim.Adam([log_ridge], lr=options.learning_rate)
    classifiers = {"plain": plain_classifier(train, options.ridge)}
    result = Result(clean=_positives(test))

    for step in (bar := trange(options.steps + 1, desc=title)):
        classifier = game(ridge=log_ridge.exp())["learner"]
        attacked = attack.attacked(classifier)
        loss = attacked.loss(classifier)
        classifiers.setdefault("equilibrium", classifier.detach())
        classifiers["trained"] = classifier.detach()

        result.losses.append(loss.item())
        bar.set_postfix(validation_loss=f"{loss.item():.4f}", refresh=False)
        measures = attack.measure(classifier.detach(), attacked)
        for name, value in measures._asdict().items():
            writer.add_scalar(f"classifier/{name}", value, step)
        writer.add_histogram("classifier/log10_ridge", log_ridge.exp().log10(), step)
        if options.data is None:
            sheet = digit_sheet(_positives(validation), [_positives(attacked)])
            writer.add_image(
                "classifier/attacked_digits", sheet, step, dataformats="HWC"
            )
        if step < options.steps:
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    for name, classifier in classifiers.items():
        fresh = contest(test)
        attacked = fresh.attacked(classifier)
        result.measures[name] = fresh.measure(classifier, attacked)
        result.attacked[name] = _positives(attacked)
    return result


def _positives(examples: Examples) -> np.ndarray:
    return examples.features[examples.labels].detach().numpy()


def data_parser(
    name: str, description: str | None, default_data: str = "odd against even digits"
) -> argparse.ArgumentParser:
    """Return an experiment's parser, with the options that ``load`` reads."""
    parser = argument_parser(name, description)
    add = parser.add_argument_group("your own table", FORMAT).add_argument
    add("--data", type=Path, help=f"a CSV file (default: {default_data})")
    add("--label", help="its labels' column, by name or from 1 (default: the last)")
    add("--positive", help="the label that attacks (default: the larger number)")
    add("--decimal", choices=[".", ","], help="its decimal mark (default: detected)")
    add("--header", action="store_true", help="it has a header, even if of numbers")
    add("--rows", type=at_least(1), help="use a sample of this size (default: all)")
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = data_parser("adversarial", __doc__)
    add = parser.add_argument
    add(
        "--budget",
        type=at_least(0.0),
        help="on the mean change (default: 2 for digits, 4 for --data)",
    )
    for name, kind, default, meaning in [
        ("--seeds", at_least(1), 1, "the number of splits, from --seed on"),
        ("--steps", at_least(0), 15, "training steps"),
        ("--learning-rate", at_least(0.0), 0.3, "Adam's, on the log of the ridge"),
        ("--ridge", at_least(1e-12), 0.01, "the ridge weight before training"),
        ("--effort", at_least(1e-12), 0.3, "what a change costs its attacker"),
    ]:
        add(name, type=kind, default=default, help=f"{meaning} (default: {default})")
    return parser


def main(argv: list[str] | None = None) -> list[Result]:
    """Run the experiment, print its table and save its figure."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.budget is None:
        options.budget = 2.0 if options.data is None else 4.0
    features, labels = load_or_exit(parser, options)
    print(
        f"{len(labels)} examples with {features.shape[1]} features; "
        f"{labels.sum()} are positive, and attack."
    )
    results = []
    for seed in range(options.seed, options.seed + options.seeds):
        splits = split(features, labels, seed, rescale=options.data is not None)
        with SummaryWriter(options.out / f"seed_{seed}") as writer:
            try:
                results.append(run(splits, options, writer, f"seed {seed}"))
            except tg.SolveError as error:
                parser.exit(1, f"error: {error}\nTry a larger --ridge or --effort.\n")
    print(f"\n{table(results)}\n")
    save_figure(figure(results, options.data is None), options.out / "adversarial.png")
    announce_logs(options.out)
    return results


if __name__ == "__main__":
    main()
