"""The short way for dense quadratic games: the kernel proposes, and the judge decides.

Samples that are left, or whose gradient needs care, go on in the general solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.differentiation.dense import attach_dense, learned
from torchgnep.differentiation.face import WEAK
from torchgnep.judge.affine import can_judge, judge_dense
from torchgnep.linalg import kernel
from torchgnep.linalg.kernel.costs import is_worthwhile
from torchgnep.model.game import Game
from torchgnep.model.solution import Residuals, Solution, Stats
from torchgnep.monitors.base import Progress
from torchgnep.problem.dense_form import DenseForm
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.handover import Causes, PartReport, merged, spread
from torchgnep.solvers.reporting import BackwardReport
from torchgnep.solvers.start import Point, Start, read_start

Observe = Callable[[Progress], None] | None
# The solution, and the causes of its failures if they are to be told.
Result = tuple[Solution, Causes | None]
General = Callable[
    [Game, Point | Start | None, Budget, Observe, BackwardReport], Result
]

# The kernel takes no more steps of any kind, so it cannot overrun a limit this high.
_LEAST_ITERATIONS = 250


@dataclass
class Shortcut:
    """One solve of a game in dense form."""

    form: DenseForm
    tol: float
    budget: Budget

    @classmethod
    def of(cls, game: Game, tol: float | None, budget: Budget) -> "Shortcut | None":
        """Return the solve, or None if the general solver is to do all of it."""
        if budget.max_iterations < _LEAST_ITERATIONS:
            return None
        form = DenseForm.of(game)
        if form is None or not is_worthwhile(form.data) or not kernel.is_enabled():
            return None
        tol = tol or TOLERANCE[form.data.M.dtype]
        return cls(form, tol, budget) if can_judge(form.data.M.dtype, tol) else None

    def solve(
        self,
        start: Point | None,
        observe: Observe,
        report: BackwardReport,
        general: General,
    ) -> Result:
        """Solve the batch, with ``general`` for the samples that the kernel leaves."""
        data, first = self.form.data, None if start is None else self._read(start)
        is_learned = bool(learned(data))
        weak = WEAK * TOLERANCE[data.M.dtype] * is_learned
        w, is_warm = (0.0, False) if first is None else self._for_kernel(first)
        found = data.solve(w, is_warm, weak, self.budget.seconds_left())
        residuals, solved = judge_dense(self.form, found.x, found.y, self.tol)
        done = solved & (found.regular if is_learned else found.finished)
        if done.all():
            solution = self._solution(found, residuals, report if is_learned else None)
            if observe is not None:
                observe(self._progress(found, residuals))
            return self._shaped(solution), None
        solved &= found.finished
        if not solved.any():
            return general(self.form.game, start, self.budget, observe, report)

        index = (~done).nonzero()[:, 0]
        part = PartReport.of(report, index, data.batch)
        found = found._replace(free=found.free & done[:, None], regular=done)
        solution = self._solution(found, residuals, part.others if is_learned else None)
        rest, causes = general(
            self.form.select(index),
            self._handed_over(first, found, solved, index),
            self.budget,
            observe and (lambda now: observe(replace(now, samples=data.batch))),
            part,
        )
        if causes is not None:
            causes = [(spread(mask, index, data.batch), text) for mask, text in causes]
        return self._shaped(merged(solution, rest, index, solved)), causes

    def _read(self, start: Point) -> Start:
        """Return the start. One in the game's own shape needs no ``Problem``."""
        form, layout, M = self.form, self.form.game._layout, self.form.data.M
        shape = layout.batch_shape
        wanted = {
            name: (*shape, r.stop - r.start) for name, r in form.constraints.items()
        }
        if not (
            isinstance(start, Solution)
            and start.x.shape == (*shape, layout.size)
            and list(start._shapes.items()) == list(layout.shapes.items())
            and {name: v.shape for name, v in start.multipliers.items()} == wanted
        ):
            with torch.no_grad():
                return read_start(Problem(form.game), start)
        parts = [start.x, *(start.multipliers[name] for name in wanted)]
        is_warm = start.converged.to(M.device).reshape(layout.batch, 1)
        z = torch.cat(parts, -1).detach().to(M).reshape(layout.batch, -1)
        x, multipliers = z.where(is_warm, 0).tensor_split([layout.size], 1)
        return Start(x, multipliers, z.new_ones(layout.batch, 3), is_warm)

    def _for_kernel(self, start: Start) -> tuple[Tensor, Tensor]:
        # A solution does not hold the multipliers of the sets.
        unknown = start.x.new_full((len(start.x), len(self.form.sets)), torch.nan)
        return torch.cat([start.x, start.multipliers, unknown], 1), start.is_warm

    def _handed_over(
        self, first: Start | None, found: kernel.Proposal, solved: Tensor, index: Tensor
    ) -> Start:
        """Return the kernel's point where it is solved, and else the user's start."""
        count = found.y.shape[1] - len(self.form.sets)
        is_warm = solved[index, None]
        x, multipliers = found.x[index], found.y[index, :count]
        x, multipliers = (
            own.where(is_warm, 0 if first is None else getattr(first, name)[index])
            for own, name in ((x, "x"), (multipliers, "multipliers"))
        )
        is_signed = x.new_tensor([not k for k in self.form.data.is_equality[:count]])
        multipliers = multipliers.masked_fill(is_signed * multipliers < 0, 0)
        if first is not None:
            is_warm = is_warm | first.is_warm[index]
        return Start(x, multipliers, x.new_ones(len(index), 3), is_warm)

    def _solution(
        self, found: kernel.Proposal, residuals: Tensor, report: BackwardReport | None
    ) -> Solution:
        """Return all samples as solved, on one batch axis; with a report, attached."""
        form, x, y = self.form, found.x, found.y
        if report is not None:
            x, y = attach_dense(form.data, found, report)
        whole = slice(0, y.shape[1])
        steps, factorizations, products = found.counts.unbind(1)
        none, penalty = torch.zeros_like(steps), x.new_ones(len(steps))
        return Solution(
            x,
            {
                name: y if r == whole else y[:, r]
                for name, r in form.constraints.items()
            },
            torch.zeros_like(steps),
            Residuals(*residuals.unbind(1)),
            Stats(steps.sign(), steps, products, factorizations, none, penalty),
            form.game._layout.shapes,
            torch.ones_like(residuals),
            {},
        )

    def _shaped(self, solution: Solution) -> Solution:
        shape = self.form.game.batch_shape
        if len(shape) == 1:
            return solution
        return solution._map(lambda tensor: tensor.view(shape + tensor.shape[1:]))

    def _progress(self, found: kernel.Proposal, residuals: Tensor) -> Progress:
        steps, limit = int(found.counts[:, 0].max()), self.budget.max_iterations
        feasibility, optimality, complementarity = residuals.amax(0).tolist()
        # The kernel has no penalty, and its steps are scaled to about 1.
        return Progress(
            steps,
            limit,
            len(residuals),
            0,
            feasibility,
            optimality,
            complementarity,
            1.0,
            1.0,
        )
