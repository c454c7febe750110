"""Train a ReLU network against attackers who share a budget for sparse changes.

Compares it, at equal CPU time, with adversarial training that gives each example an
equal share of that budget. An attacker outside the game tests both. The examples are
5,000 images of MNIST, or your own table.
"""

import argparse
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from experiments.adversarial import data_parser, load_or_exit
from experiments.common import announce_logs, at_least, save_figure
from experiments.sparse_attacks import task
from experiments.sparse_attacks.attacker import cheapest_errors, equal_attack
from experiments.sparse_attacks.game import game_attack
from experiments.sparse_attacks.report import Result, figure, table
from experiments.sparse_attacks.task import Examples
from experiments.sparse_attacks.training import Attack, Trainer

_FEWEST_IMAGES = 10


def _no_attack(network: nn.Module, batch: Examples) -> Tensor:
    return torch.zeros_like(batch.features)


def run(
    train: Examples,
    test: Examples,
    options: argparse.Namespace,
    writer: SummaryWriter,
    seed: int,
) -> Result:
    """Train by each method from the same start and on the same batches, and test it."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        if options.data is None:
            start = task.image_network(options.hidden)
        else:
            start = task.table_network(train.features.shape[1], options.hidden)
    trainer = Trainer(
        start,
        train,
        options.seconds,
        options.learning_rate,
        options.inertia,
        seed,
        writer,
    )
    result = Result(test)

    def compete(name: str, attack: Attack, updates: int | None) -> None:
        network, result.updates[name] = trainer.train(name, attack, updates)
        found = cheapest_errors(network, test, options.radius)
        result.changes[name], result.prices[name] = found

    limits = {"radius": options.radius, "steps": options.attack_steps}
    game = partial(game_attack, **limits, effort=options.effort)
    compete("game", game, options.steps)
    compete("adversarial", partial(equal_attack, **limits), options.updates)
    compete("plain", _no_attack, result.updates["adversarial"])
    return result


def _parser() -> argparse.ArgumentParser:
    parser = data_parser("sparse_attacks", __doc__, default_data="images of MNIST")
    add, positive = parser.add_argument, at_least(1e-12)
    for name, kind, default, meaning in [
        ("--seeds", at_least(1), 3, "the number of splits, from --seed on"),
        ("--seconds", positive, 50.0, "the CPU time of a training under attack"),
        ("--hidden", at_least(1), 64, "the ReLU units of the last hidden layer"),
        ("--attack-steps", at_least(1), 10, "the steps of each attack in training"),
        ("--learning-rate", at_least(0.0), 0.01, "Adam's first"),
        ("--effort", at_least(0.0), 0.025, "what a change costs its attacker"),
        ("--inertia", at_least(0.0), 0.0, "what a network pays to leave its start"),
    ]:
        add(name, type=kind, default=default, help=f"{meaning} (default: {default})")
    add(
        "--radius",
        type=positive,
        help="the L1 budget for each attacker (default: 5 for images, 1 for --data)",
    )
    for name, least, whose in (
        ("--steps", 0, "the game"),
        ("--updates", 1, "a baseline"),
    ):
        add(
            name,
            type=at_least(least),
            help=f"updates of {whose}, in place of --seconds",
        )
    add(
        "--validate",
        action="store_true",
        help="report on the validation split, to choose settings by it",
    )
    return parser


def main(argv: list[str] | None = None) -> list[Result]:
    """Run the experiment, print its table and save its figure."""
    parser = _parser()
    options = parser.parse_args(argv)
    has_images = options.data is None
    if options.radius is None:
        options.radius = 5.0 if has_images else 1.0
    if not has_images:
        split = partial(task.split_table, *load_or_exit(parser, options))
    elif options.rows is None or options.rows >= _FEWEST_IMAGES:
        split = partial(task.split_images, *task.load_images(options.rows))
    else:
        parser.exit(1, f"error: The splits need --rows {_FEWEST_IMAGES} or more.\n")
    results = []
    for seed in range(options.seed, options.seed + options.seeds):
        train, validation, test = split(seed)
        held_out = validation if options.validate else test
        with SummaryWriter(options.out / f"seed_{seed}") as writer:
            results.append(run(train, held_out, options, writer, seed))
    print(f"\nAccuracy in percent, with a budget of {options.radius:g} an attacker:")
    print(f"\n{table(results, options.radius)}\n")
    drawing = figure(results, options.radius, has_images)
    save_figure(drawing, options.out / "sparse_attacks.png")
    announce_logs(options.out)
    return results


if __name__ == "__main__":
    main()
