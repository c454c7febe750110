"""Finds the distinct equilibria of one game, from many starts."""

import copy

import numpy as np
import torch
from torch import Tensor

from torchgnep.certificates.copies import copies
from torchgnep.certificates.inputs import examined
from torchgnep.certificates.starts import Starts, as_warm, player_sizes
from torchgnep.model.game import Game
from torchgnep.model.solution import Solution
from torchgnep.model.status import SolveError
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem
from torchgnep.solvers.modules import AMPAL, AMPQP
from torchgnep.solvers.reporting import complain
from torchgnep.solvers.solver import Solver
from torchgnep.solvers.textbook.checks import check_count

# A start that needs more AMP steps than this is worth less than another start.
_MAX_ITERATIONS = 300
# The starts come in so many batches, each of which builds on what the others found.
_ROUNDS = 4
# In the first, the players adjust for so many AMP steps before Newton's method begins.
_ADJUSTMENTS = 20
# Points that agree to this many tolerances are one equilibrium.
_SAME = 100.0


def equilibria(
    game: Game, starts: int = 64, seed: int = 0, *, solver: AMPAL | AMPQP | None = None
) -> Solution:
    """Return the distinct equilibria of one game that many starts lead to.

    At most starts Newton's method begins at once, so it also finds unstable equilibria,
    from which the players' own adjustments lead away. There is no claim that all are
    found. Of a continuum of equilibria it returns a sample.

    Args:
        game: One game: its ``batch_shape`` is ``()``, or has only ones.
        starts: How many. The first is the solver's default, and the others are random.
        seed: Fixes them. Torch's own generator is left alone.
        solver: It solves from each start, and gives the gradients. By default
            ``AMPAL(max_iterations=300)``.

    Returns:
        A differentiable ``Solution`` with the ``batch_shape`` ``(found,)``, in which
        every sample is solved. Their order does not depend on which start found them.

    Warns:
        SolveWarning: If none was found, unless the solver's ``on_failure`` differs.
    """
    check_count("starts", starts, least=1)
    check_count("seed", seed, least=0)
    solver = AMPAL(max_iterations=_MAX_ITERATIONS) if solver is None else solver
    if not isinstance(solver, AMPAL | AMPQP):
        raise TypeError(f"solver is {solver!r}. Pass AMPAL(...) or AMPQP(...).")
    quiet = copy.copy(solver)
    quiet.on_failure, quiet.monitor = "ignore", None
    adjusting = copy.copy(quiet)
    adjusting.polish, adjusting.max_iterations = False, _ADJUSTMENTS
    with examined(game) as problem:
        if problem.batch != 1:
            raise ValueError(
                f"The game has the batch_shape {game.batch_shape}, but equilibria "
                "takes one game, as their number varies. Call it for each sample."
            )
        runs, tol = _Runs(problem), solver.tol or TOLERANCE[problem.template.dtype]
        first = quiet(game)._map(lambda t: t[None])
        found, source = _distinct(problem, first, tol), Starts(problem, first, seed)
        counts = np.diff(np.linspace(1, starts, _ROUNDS + 1).astype(int)).tolist()
        for index, count in enumerate(filter(None, counts)):
            points = source.draw(found, count)
            if not index:  # Newton's method is no likelier to find a stable one.
                points = as_warm(runs.solve(adjusting, points))
            found = _distinct(problem, _joined([found, runs.solve(quiet, points)]), tol)
        # Along a direction without ties, so that small changes of the data keep it.
        places = found.x.reshape(-1, problem.n) @ problem.noise(0)[0].abs()
        found = _chosen(found, places.argsort())
    if not len(found.x):
        complain(
            solver.on_failure,
            f"No equilibrium was found from {starts} starts. Solve the game with "
            "AMPAL() to see why, or pass a solver with more max_iterations.",
        )
    elif torch.is_grad_enabled():
        found = runs.solve(solver, found)  # It ends at once, and adds the graph.
    dims = len(game.batch_shape)
    return found._map(lambda t: t.flatten(0, dims))


class _Runs:
    """Solves one game from many starts: in one batch if its callbacks allow it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # Kinks are handled by replacing operations, which vmap would hide.
        self._may_batch = not problem.kinks

    def solve(self, solver: Solver, starts: Solution) -> Solution:
        """``starts`` and the result have one more batch axis than the game."""
        game, count = self._problem.game, len(starts.x)
        if self._may_batch:
            try:
                many: Solution = solver(
                    copies(game, count, self._problem.template), starts
                )
                return many
            except SolveError:
                raise
            except RuntimeError:  # A fault of the game's own shows again in the loop.
                self._may_batch = False
        each = [solver(game, _chosen(starts, index)) for index in range(count)]
        return _joined([one._map(lambda t: t[None]) for one in each])


def _chosen(solutions: Solution, index: Tensor | int) -> Solution:
    return solutions._map(lambda t: t[index])


def _joined(solutions: list[Solution]) -> Solution:
    """Concatenate along the first batch axis."""

    def tensors(solution: Solution) -> list[Tensor]:
        seen: list[Tensor] = []

        def note(tensor: Tensor) -> Tensor:
            seen.append(tensor)
            return tensor

        solution._map(note)
        return seen

    columns = zip(*map(tensors, solutions), strict=True)
    return solutions[0]._map(lambda _: torch.cat(next(columns)))


def _distinct(problem: Problem, found: Solution, tol: float) -> Solution:
    """Return the first solved sample of each equilibrium."""
    index = found.converged.flatten().nonzero()[:, 0]
    if not len(index):
        return _chosen(found, index)
    x = found.x.reshape(-1, problem.n)[index]
    sizes = player_sizes(problem, x)
    # An entry that should be 0 is only as exact as the game's lengths.
    blur = tol * (_SAME * sizes + sizes.median().clamp(min=1e-2))
    left, kept = torch.ones_like(index, dtype=torch.bool), []
    while left.any():
        kept.append(first := int(left.nonzero()[0]))
        left &= ((x - x[first]).abs() > torch.maximum(blur, blur[first])).any(-1)
    return _chosen(found, index[kept])
