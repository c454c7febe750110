"""Learn the rules of 4 x 4 sudoku as linear equalities, from solved puzzles alone.

The task is that of Amos and Kolter (2017). A grid is 64 numbers, one for each cell and
digit, and the layer finds the grid that meets the equalities and fits the clues best.
Random equalities contradict each other, so they are soft, and have a gradient anyway.
"""

from itertools import permutations

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchgnep as tg
from experiments.common import announce_logs, argument_parser, at_least, save_figure

# The true rules have rank 40. Spare equalities make them easier to find.
EQUALITIES = 48
# The weight of |x|**2 / 2 beside the clues, and the price of a unit of violation.
CURVATURE, PRICE = 0.15, 0.05
LEARNING_RATE = 0.1
# So many of the 288 grids are never trained on.
HELD_OUT = 48
EVALUATIONS = 10


def all_grids() -> np.ndarray:
    """Return the 288 solved grids, (288, 16), with the digits 0 to 3."""
    lines, grids = list(permutations(range(4))), [[]]  # type: ignore[var-annotated]

    def suits(grid: list[tuple[int, ...]], line: tuple[int, ...]) -> bool:
        repeats = any(a == b for old in grid for a, b in zip(old, line, strict=True))
        return not repeats and not (len(grid) % 2 and {*grid[-1][:2]} & {*line[:2]})

    for _ in range(4):
        grids = [[*grid, line] for grid in grids for line in lines if suits(grid, line)]
    return np.array(grids).reshape(-1, 16)


def puzzles(
    grids: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Return clues and answers, each (count, 64) and one-hot.

    Cells of a random grid are shown in a random order, until no other grid fits.
    """
    answers, every = grids[rng.integers(len(grids), size=count)], all_grids()
    turns = rng.random((count, 16)).argsort(-1)
    # The turn at which each other grid is ruled out; the answer never is.
    ruled_out = np.where(every != answers[:, None], turns[:, None], 16).min(-1)
    is_shown = turns <= (ruled_out % 16).max(-1, keepdims=True)
    one_hot = torch.eye(4, dtype=torch.float64)[answers]
    return (one_hot * torch.tensor(is_shown)[..., None]).flatten(1), one_hot.flatten(1)


def fill_in(clues: Tensor, A: Tensor, b: Tensor, price: float | None) -> tg.Solution:
    """Minimise ``CURVATURE |x|**2 / 2 - clues @ x`` over x >= 0, under the rules.

    They are ``A (x - 1/4) = b``: centred, so that a step in A shifts them little.
    """
    rules = {"rules": tg.LinearEquality(A, b + A.sum(-1) / 4, soft=price)}
    M = CURVATURE * torch.eye(64, dtype=A.dtype)
    game = tg.QuadraticGame(M, -clues, [64], tg.Box(0), rules)
    solution: tg.Solution = tg.AMPAL(on_failure="ignore")(game)
    return solution


def share_solved(x: Tensor, answers: Tensor) -> float:
    """Return the share of puzzles in which every cell's largest entry is right."""
    digits = [v.unflatten(-1, (16, 4)).argmax(-1) for v in (x, answers)]
    return float((digits[0] == digits[1]).all(-1).double().mean())


def train(
    rules: tuple[Tensor, Tensor],
    data: tuple[Tensor, Tensor],
    test: tuple[Tensor, Tensor],
    steps: int,
    writer: SummaryWriter,
) -> tuple[list[float], dict[int, float]]:
    """Fit A and b; return each step's loss, and the test puzzles solved on the way."""
    optimizer = torch.optim.Adam(rules, LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    batches = [part.chunk(steps) for part in data]
    losses, solved = [], {}
    for step in trange(steps + 1, desc="sudoku"):
        if step == steps or not step % -(-steps // EVALUATIONS):
            with torch.no_grad():
                solved[step] = share_solved(fill_in(test[0], *rules, PRICE).x, test[1])
            writer.add_scalar("test puzzles solved", solved[step], step)
        if step == steps:
            break
        solution = fill_in(batches[0][step], *rules, PRICE)
        loss = (solution.x - batches[1][step]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
        writer.add_scalar("loss", losses[-1], step)
        writer.add_scalar("failed solves", int((~solution.converged).sum()), step)
    return losses, solved


def draw(losses: list[float], solved: dict[int, float]) -> Figure:
    """Plot the loss, and the share of test puzzles that are solved."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(losses)
    left.set(xlabel="step", ylabel="mean squared error")
    right.plot(list(solved), list(solved.values()), marker="o")
    right.set(xlabel="step", ylabel="test puzzles solved", ylim=(-0.02, 1.02))
    return figure


def main(argv: list[str] | None = None) -> dict[str, float]:
    """Run the experiment, and return the figures that it prints."""
    parser = argument_parser("sudoku", __doc__)
    for name, default in (("--steps", 600), ("--batch", 16), ("--tests", 200)):
        parser.add_argument(
            name, type=at_least(1), default=default, help="default: %(default)s"
        )
    args = parser.parse_args(argv)
    rng = np.random.default_rng(args.seed)
    grids = rng.permutation(all_grids())
    data = puzzles(grids[HELD_OUT:], args.steps * args.batch, rng)
    test = puzzles(grids[:HELD_OUT], args.tests, rng)
    A = torch.tensor(rng.standard_normal((EQUALITIES, 64)))
    b = torch.tensor(2 * rng.standard_normal(EQUALITIES))
    is_contradictory = fill_in(test[0][0], A, b, None).status == tg.Status.INFEASIBLE

    announce_logs(args.out)
    with SummaryWriter(args.out) as writer:
        rules = A.requires_grad_(), b.requires_grad_()
        losses, solved = train(rules, data, test, args.steps, writer)
    results = {
        "first rules contradictory": float(is_contradictory),
        "first loss": losses[0],
        "last loss": losses[-1],
        "test puzzles solved at first": solved[0],
        "test puzzles solved": solved[args.steps],
    }
    for name, figure in results.items():
        print(f"{name:29} {figure:.3g}")
    save_figure(draw(losses, solved), args.out / "sudoku.png")
    return results


if __name__ == "__main__":
    main()
