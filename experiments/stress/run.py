"""Solve random games with known answers, and judge every status and gradient.

Games come in batches of 16. Each seed from --seed on gives a batch of the family
"planted" and one of the group "extreme", and every fourth seed one of the group
"pitfalls". So a batch is replayed alone by --seed S --games 16 --only family=NAME.
A batch of the family "statistics" has 100 games, which count as 16 towards --games.
"""

import itertools
import math
import multiprocessing
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torchgnep as tg
from experiments.common import argument_parser, at_least, save_figure
from experiments.stress.extreme.recipes import FAMILIES, ExtremeRecipe
from experiments.stress.pitfalls.recipes import PERIOD, PITFALLS, PitfallRecipe
from experiments.stress.planted.games import BATCH
from experiments.stress.planted.recipes import Recipe
from experiments.stress.report import family_table, plot, table
from experiments.stress.results import (
    LIMITS,
    RAISED,
    SILENT,
    AnyRecipe,
    Finding,
    Result,
)
from experiments.stress.trials import ExtremeTrial, PitfallTrial, PlantedTrial


def run_batch(recipe: AnyRecipe, **limits: Any) -> list[Result]:
    """Solve one batch within ``limits``, differentiate it, and judge both."""
    try:
        return _run_batch(recipe, limits)
    except Exception as error:
        error.add_note(f"Raised for the seed {recipe.seed}: {recipe}")
        raise


def _run_batch(recipe: AnyRecipe, limits: dict[str, Any]) -> list[Result]:
    trial = _trial(recipe)
    solver = tg.AMPAL(linear_solver=recipe.linear_solver, **limits)
    try:
        with warnings.catch_warnings(action="ignore", category=tg.SolveWarning):
            solution = solver(trial.game, trial.start)
        losses = (trial.weights * solution.x).sum(-1)
        gradient, warned = differentiate(losses.sum(), trial.t)
    except (RuntimeError, ValueError) as error:
        # Some pitfalls have costs that raise at points which a solver must avoid.
        if not isinstance(recipe, PitfallRecipe):
            raise
        finding = Finding(flaw=f"{type(error).__name__}: {error}".splitlines()[0])
        return [Result(recipe, i, RAISED, 0, 0, finding) for i in range(recipe.batch)]
    results = []
    for i, finding in enumerate(trial.judge(solution)):
        status = tg.Status(int(solution.status[i])).name
        iterations = int(solution.stats.inner_iterations[i])
        result = Result(recipe, i, status, iterations, float(gradient[i]), finding)
        # A warning about another game of the batch excuses nothing.
        if warned and result.fault == SILENT:
            result = replace(result, warned=differentiate(losses[i], trial.t)[1])
        results.append(result)
    return results


def _trial(recipe: AnyRecipe) -> PlantedTrial | ExtremeTrial | PitfallTrial:
    if isinstance(recipe, PitfallRecipe):
        return PitfallTrial(recipe)
    return PlantedTrial(recipe) if isinstance(recipe, Recipe) else ExtremeTrial(recipe)


def differentiate(loss: Tensor, t: Tensor) -> tuple[Tensor, bool]:
    """Return the gradient in ``t``, (B,), and whether it came with a SolveWarning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        (gradient,) = torch.autograd.grad(loss, t, retain_graph=True)
    return gradient[:, 0], any(issubclass(w.category, tg.SolveWarning) for w in caught)


def run_batches(
    recipes: Sequence[AnyRecipe], workers: int, **limits: Any
) -> Iterator[list[Result]]:
    """Yield the results of each batch, in order."""
    run = partial(run_batch, **limits)
    if workers == 1:
        yield from map(run, recipes)
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(run, recipes)


def select(seed: int, batches: int, traits: Sequence[str] = ()) -> list[AnyRecipe]:
    """Return the first recipes from ``seed`` on that have all the traits."""
    candidates = (
        kind.from_seed(s)
        for s in range(seed, seed + 1000 * batches)
        for kind in (Recipe, ExtremeRecipe, PitfallRecipe)
        if kind is not PitfallRecipe or s % PERIOD == 0
    )
    wanted = (recipe for recipe in candidates if set(traits) <= set(recipe.traits()))
    return list(itertools.islice(wanted, batches))


def main(argv: Sequence[str] | None = None) -> list[Result]:
    """Run the experiment, and return the result of every game."""
    parser = argument_parser("stress", __doc__)
    count = at_least(1)
    parser.add_argument("--games", type=count, default=400, help="default: %(default)s")
    parser.add_argument(
        "--workers", type=count, default=1, help="processes; default: 1"
    )
    parser.add_argument(
        "--max-iterations",
        type=count,
        default=tg.AMPAL().max_iterations,
        help="default: the solver's",
    )
    parser.add_argument(
        "--time-limit", type=at_least(0.0), help="seconds for each batch; default: none"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="TRAIT",
        help="keep batches with all these traits, such as dtype=float64 domain=ball "
        f"family=planted. The families {', '.join(FAMILIES)} are group=extreme, and "
        f"{', '.join(PITFALLS)} are group=pitfalls",
    )
    options = parser.parse_args(argv)
    recipes = select(options.seed, math.ceil(options.games / BATCH), options.only)
    if not recipes:
        examples = " or ".join(map(str, select(0, 2)))
        parser.error(f"no batch has {options.only}; traits read {examples}")

    results: list[Result] = []
    total = sum(r.batch if isinstance(r, PitfallRecipe) else BATCH for r in recipes)
    with tqdm(total=total, unit="game", disable=None) as bar:
        limits = {
            name: vars(options)[name] for name in ("max_iterations", "time_limit")
        }
        for batch in run_batches(recipes, options.workers, **limits):
            results += batch
            bar.update(len(batch))
            if faults := [f"  {result}" for result in batch if result.fault]:
                recipe = batch[0].recipe
                bar.write("\n".join([f"--seed {recipe.seed}: {recipe}", *faults]))

    by_dtype = {name: [r for r in results if r.recipe.dtype == name] for name in LIMITS}
    print(f"\n{family_table(results)}\n\n{table(by_dtype)}")
    save_figure(plot(by_dtype), options.out / "stress.png")
    return results
