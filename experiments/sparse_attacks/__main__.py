"""Train a network through its equilibrium with attackers who change few features.

Compares it with plain training, and with adversarial training by projected gradient
steps. An attacker outside the game tunes and tests them all.
"""

import argparse
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm, trange

import torchgnep as tg
from experiments.adversarial import Examples, data_parser, load_or_exit, split
from experiments.common import announce_logs, at_least, save_figure
from experiments.sparse_attacks import baselines
from experiments.sparse_attacks.attacker import Classifier, accuracy, attacked, loss
from experiments.sparse_attacks.game import Sparring
from experiments.sparse_attacks.report import SCALES, Result, figure, table

# The baselines try these weight decays, and these multiples of the radius.
_PLAIN_DECAYS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
_ADVERSARIAL_DECAYS, _ADVERSARIAL_RADII = (3e-4, 2e-3, 1e-2), (1.0, 1.5)
# A game that takes more iterations than this has most likely no equilibrium nearby.
_MAX_ITERATIONS = 100


def attacked_loss(classifier: Classifier, examples: Examples, radius: float) -> Tensor:
    """Return the loss under attack.

    At a worst case, the change's own gradient does not count (Danskin's theorem).
    """
    return loss(classifier, attacked(classifier, examples, radius))


def train_baselines(
    splits: list[Examples], options: argparse.Namespace, seed: int
) -> tuple[dict[str, nn.Module], float]:
    """Return each baseline's best on the validation split, and the tuned decay."""
    train, validation, _ = splits

    def harm(network: nn.Module) -> float:
        return attacked_loss(network, validation, options.radius).item()

    start = baselines.new_network(train.features.shape[1], options.hidden, seed)
    by_decay = {
        decay: baselines.plain_training(start, train, decay, options.updates)
        for decay in _PLAIN_DECAYS
    }
    plain = min(by_decay.values(), key=lambda n: loss(n, validation).item())
    tuned = min(by_decay, key=lambda decay: harm(by_decay[decay]))
    grid = list(product(_ADVERSARIAL_DECAYS, _ADVERSARIAL_RADII))
    candidates = (
        baselines.adversarial_training(
            plain, train, decay, scale * options.radius, options.updates
        )
        for decay, scale in tqdm(grid, desc=f"seed {seed}, baselines")
    )
    networks = {"plain": plain, "plain, tuned": by_decay[tuned]}
    return networks | {"adversarial": min(candidates, key=harm)}, tuned


def run(
    splits: list[Examples],
    options: argparse.Namespace,
    writer: SummaryWriter,
    seed: int,
) -> Result:
    """Train by each method, and test it."""
    (train, validation, test), result = splits, Result()
    networks, decay = train_baselines(splits, options, seed)
    sparring = Sparring(
        networks["plain, tuned"],
        train,
        decay,
        options.radius,
        options.inertia,
        options.effort,
    )
    monitor = tg.TensorBoardMonitor(writer, name="solver")
    solver = tg.AMPAL(
        max_iterations=_MAX_ITERATIONS, on_failure="raise", monitor=monitor
    )
    optimizer = torch.optim.Adam(sparring.parameters(), lr=options.learning_rate)
    classifiers: dict[str, Classifier] = dict(networks)
    last = None

    for step in trange(options.steps + 1, desc=f"seed {seed}, game"):
        try:
            solution = solver(sparring(), last)
        except tg.SolveError:
            if last is None:
                raise
            tqdm.write(f"Seed {seed} stops at step {step}, whose game was not solved.")
            break
        last = solution.detach()
        value = attacked_loss(
            partial(solution.call, "learner"), validation, options.radius
        )
        result.losses.append(value.item())
        classifiers.setdefault("equilibrium", partial(last.call, "learner"))
        changed = (last["attackers"] != 0).sum(-1).double().mean().item()
        if result.losses[-1] == min(result.losses):
            classifiers["trained"], result.changed = (
                partial(last.call, "learner"),
                changed,
            )

        writer.add_scalar("game/attacked_loss", value.item(), step)
        writer.add_scalar("game/radius", sparring.log_radius.exp().item(), step)
        writer.add_scalar("game/features_changed", changed, step)
        writer.add_histogram("game/log10_decay", sparring.log_decay.exp().log10(), step)
        if step < options.steps:
            optimizer.zero_grad()
            value.backward()
            optimizer.step()

    for name, classifier in classifiers.items():
        result.accuracies[name] = [
            accuracy(
                classifier,
                attacked(classifier, test, s * options.radius) if s else test,
            )
            for s in SCALES
        ]
    return result


def _parser() -> argparse.ArgumentParser:
    parser = data_parser("sparse_attacks", __doc__)
    add, positive = parser.add_argument, at_least(1e-12)
    for name, kind, default, meaning in [
        ("--seeds", at_least(1), 3, "the number of splits, from --seed on"),
        ("--hidden", at_least(1), 8, "the network's tanh units"),
        ("--updates", at_least(1), 200, "the optimizer's steps in each baseline"),
        ("--steps", at_least(0), 4, "training steps through the game"),
        (
            "--learning-rate",
            at_least(0.0),
            0.15,
            "Adam's, on the logs of decay and radius",
        ),
        ("--radius", positive, 1.0, "the L1 norm of an attack"),
        ("--inertia", positive, 0.02, "what the learner pays to leave its start"),
    ]:
        add(name, type=kind, default=default, help=f"{meaning} (default: {default})")
    add(
        "--effort",
        type=positive,
        help="what a change costs its attacker (default: 8 for digits, 2 for --data)",
    )
    return parser


def main(argv: list[str] | None = None) -> list[Result]:
    """Run the experiment, print its table and save its figure."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.effort is None:
        options.effort = 8.0 if options.data is None else 2.0
    features, labels = load_or_exit(parser, options)
    results = []
    for seed in range(options.seed, options.seed + options.seeds):
        splits = split(features, labels, seed, rescale=options.data is not None)
        with SummaryWriter(options.out / f"seed_{seed}") as writer:
            try:
                results.append(run(splits, options, writer, seed))
            except tg.SolveError as error:
                parser.exit(1, f"error: {error}\nTry a larger --inertia or --effort.\n")
    changed = sum(result.changed for result in results) / len(results)
    print(f"\n{table(results, options.radius)}\n")
    print(f"The game's attackers change {changed:.1f} of {features.shape[1]} features.")
    save_figure(figure(results, options.radius), options.out / "sparse_attacks.png")
    announce_logs(options.out)
    return results


if __name__ == "__main__":
    main()
