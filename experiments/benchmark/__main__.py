"""Time a training step (build, forward, backward) beside other solvers.

All run in turn in this process. In the first table all answers must agree to 1e-5. The
second has structured games, whose samples are judged one by one. Peers that are not
installed are left out; the extra `benchmark` has them.
"""

import argparse
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark import peers, structured
from experiments.benchmark.families.programs import Program
from experiments.benchmark.timing import (
    Measurement,
    Run,
    megabytes,
    milliseconds,
    race,
    two_digits,
)
from experiments.benchmark.workloads import Auction, Cournot, Draw, Quadratic, moved
from experiments.common import at_least
from torchgnep import kernel

AGREEMENT = 1e-5
Step = Callable[[], tg.Solution]
Row = tuple[str, str, Measurement, Measurement, float]


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first[: len(second)] - second).abs().max())


def _against(
    name: str,
    ours: Run,
    rivals: Mapping[str, Callable[[], Run]],
    turns: int,
) -> Iterator[Row]:
    """Race the installed ``rivals``, scaling the time of one with fewer games."""
    contestants = {"ours": ours}
    for rival, set_up in rivals.items():
        try:
            contestants[rival] = set_up()
        except ImportError as error:
            print(f"{name}: {rival} is left out ({error}).", file=sys.stderr)
    results = race(contestants, turns)
    own = results.pop("ours")
    for rival, result in results.items():
        seconds = result.seconds * len(own.answer) / len(result.answer)
        scaled = Measurement(result.answer, seconds, result.peak_bytes)
        yield name, rival, own, scaled, _distance(own.answer, result.answer)


def quadratic(options: argparse.Namespace) -> Iterator[Row]:
    """Batches of quadratic games against a C solver."""
    shapes = [(4, 3, 6, 256), (10, 5, 25, 256), (20, 10, 100, 64), (4, 3, 6, 1)]
    games = {
        f"Q{shape}": Quadratic.draw(Draw(options.seed), *shape) for shape in shapes
    }
    games[f"Q{shapes[1]}, shared M and A"] = games[
        f"Q{shapes[1]}"
    ].with_shared_matrices()
    for name, game in games.items():
        rivals = {"DAQP": partial(peers.daqp, game)}
        yield from _against(name, _point(game.step), rivals, options.turns)


def layers(options: argparse.Namespace) -> Iterator[Row]:
    """Quadratic programs against differentiable layers."""
    game = Quadratic.draw(Draw(options.seed), 10, 5, 25, 256, skew=False)
    rivals = {
        "ProxQP": partial(peers.proxqp, game),
        "ProxQP, all cores": partial(peers.proxqp, game, all_cores=True),
        "qpth": partial(peers.qpth, game),
        "cvxpylayers": partial(peers.cvxpylayers, game),
    }
    yield from _against(
        "Q(10, 5, 25, 256), no skew", _point(game.step), rivals, options.turns
    )


def auction(options: argparse.Namespace) -> Iterator[Row]:
    """Nonlinear games with autograd costs against NashOpt."""
    game = Auction.draw(Draw(options.seed), 256)
    rivals = {"NashOpt": partial(peers.nashopt, game, options.nashopt_games)}
    yield from _against("Auction", _point(game.step), rivals, options.turns)


def cournot(options: argparse.Namespace) -> Iterator[Row]:
    """A million variables against one evaluation of the pseudo-gradient."""
    for kind in ("mild", "stiff"):
        game, small = (
            Cournot.draw(Draw(options.seed), n, kind == "stiff")
            for n in (100_000, 10_000)
        )
        exact = game.exact()
        contestants: dict[str, Run] = {
            "unit": partial(game.pseudo_gradient, exact.view_as(game.c)),
            "small": _point(small.step),
            "": _point(game.step),
            ", compiled": _point(partial(game.step, compiled=True)),
        }
        results = race(contestants, options.turns)
        unit, smaller = results.pop("unit"), results.pop("small")
        for variant, own in results.items():
            yield (
                f"Cournot, {kind}{variant}",
                "the unit",
                own,
                unit,
                _distance(own.answer, exact),
            )
        error = _distance(smaller.answer, small.exact())
        yield f"Cournot, {kind}", "10,000 firms", results[""], smaller, error


def training(options: argparse.Namespace) -> Iterator[Row]:
    """Warm starts and infeasible samples against the plain solve."""
    draw = Draw(options.seed)
    game = Quadratic.draw(draw, 10, 5, 25, 256)
    auctions = Auction.draw(Draw(options.seed), 256)
    near, near_auctions = moved(game, draw, 0.01), moved(auctions, draw, 0.01)
    bad = torch.arange(256) % 20 == 0
    broken = game.with_infeasible(bad)
    if not torch.equal(broken.step().status, bad * tg.Status.INFEASIBLE):
        raise RuntimeError("The infeasible samples were not recognised.")
    pairs: dict[tuple[str, str], tuple[Step, Step]] = {
        ("Warm start, Q", "a cold start"): (partial(near.step, game.step()), near.step),
        ("Warm start, Q not moved", "a cold start"): (
            partial(game.step, game.step()),
            game.step,
        ),
        ("Warm start, Auction", "a cold start"): (
            partial(near_auctions.step, auctions.step()),
            near_auctions.step,
        ),
        ("5% infeasible samples", "the clean batch"): (broken.step, game.step),
    }
    for (name, rival), steps in pairs.items():
        own, plain = race(
            {name: _point(steps[0]), rival: _point(steps[1])}, options.turns
        ).values()
        same = ~bad if steps[0] == broken.step else slice(None)
        yield (
            name,
            rival,
            own,
            plain,
            _distance(own.answer[same], plain.answer[same]),
        )


def _point(step: Step) -> Run:
    return lambda: step().x


GROUPS = {
    group.__name__: group for group in (quadratic, training, cournot, layers, auction)
}


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmark", description=__doc__
    )
    add, names = parser.add_argument, [*GROUPS, *structured.FAMILIES, "programs"]
    add(
        "--only",
        nargs="+",
        choices=names,
        default=names,
        metavar="NAME",
        help=", ".join(names),
    )
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--turns", type=at_least(1), default=3, help="default: %(default)s")
    add(
        "--nashopt-games",
        type=at_least(1),
        default=8,
        help="how many of the 256 games NashOpt solves (default: %(default)s)",
    )
    add(
        "--float32",
        action="store_true",
        help="solve the structured games in float32, apart from the programs",
    )
    add(
        "--programs",
        type=_read_programs,
        metavar="PATH",
        help="a Maros-Meszaros program as a .mat file, or a folder of them",
    )
    return parser.parse_args(argv)


def _read_programs(text: str) -> dict[str, Program]:
    path = Path(text)
    if not (files := [path] if path.is_file() else sorted(path.glob("*.mat"))):
        raise argparse.ArgumentTypeError(f"{path} holds no .mat file")
    try:
        return {file.stem: Program.read(file) for file in files}
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _print_header(*columns: str) -> None:
    print()
    _print_row(*columns)
    print("|---" * len(columns) + "|")


def _first_table(groups: list[str], options: argparse.Namespace) -> Iterator[Row]:
    _print_header(*structured.COLUMNS[:6], "Difference")
    shown: set[str] = set()
    for group in groups:
        for row in GROUPS[group](options):
            name, rival, own, other, distance = row
            ratio = two_digits(own.seconds / other.seconds)
            ours = [milliseconds(own.seconds), megabytes(own.peak_bytes)]
            if name in shown:
                ours = ["", ""]
            shown.add(name)
            theirs = megabytes(other.peak_bytes)
            _print_row(name, rival, ratio, *ours, theirs, f"{distance:.0e}")
            yield row


def _second_table(
    names: list[str], options: argparse.Namespace
) -> Iterator[structured.Result]:
    _print_header(*structured.COLUMNS)
    for name in names:
        try:
            for result in _results(name, options):
                _print_row(*result.cells())
                yield result
        except ImportError as error:
            print(f"{name} is left out ({error}).", file=sys.stderr)


# A workload that takes longer has failed.
_MOST_SECONDS = 300


def _results(name: str, options: argparse.Namespace) -> Iterator[structured.Result]:
    solver = tg.AMPAL(on_failure="ignore", time_limit=_MOST_SECONDS)
    if name != "programs":
        dtype = torch.float32 if options.float32 else torch.float64
        yield structured.family(name, solver, dtype, options.seed, options.turns)
    elif options.programs:
        yield from structured.programs(options.programs, solver, options.turns)
    else:
        print("programs is left out: pass --programs PATH.", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> list[Row | structured.Result]:
    """Print the tables, and return their rows. Exits with an error on wrong answers."""
    options = _options(argv)
    path = "with" if kernel.is_enabled() else "without"
    threads = torch.get_num_threads()
    print(f"torch {torch.__version__}, {threads} threads, {path} the kernel")
    groups = [name for name in options.only if name in GROUPS]
    names = [name for name in options.only if name not in GROUPS]
    rows = list(_first_table(groups, options)) if groups else []
    results = list(_second_table(names, options)) if names else []
    wrong = [f"{row[0]} against {row[1]}" for row in rows if not row[-1] <= AGREEMENT]
    if wrong := wrong + [result.name for result in results if not result.enough]:
        sys.exit(f"Answers are wrong or missing: {'; '.join(wrong)}.")
    return [*rows, *results]


if __name__ == "__main__":
    main()
