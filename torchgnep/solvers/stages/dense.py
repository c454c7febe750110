"""The kernel's stage: it solves a dense quadratic game on its own."""

import torch
from torch import Tensor

from torchgnep.differentiation.face import WEAK
from torchgnep.judge.verdict import judge
from torchgnep.model.status import Status
from torchgnep.problem.dense_form import DenseForm
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.start import Point, read_start
from torchgnep.solvers.driver import Driver, Task
from torchgnep.solvers.outcome import Counts, Outcome


def kernel_stage(tol: float | None, driver: Driver, task: Task) -> Outcome:
    """Solve the problem's ``dense`` form."""
    problem, budget, form = task.problem, driver.budget, task.problem.dense
    assert form is not None
    data, usual = form.data, TOLERANCE[form.data.M.dtype]
    weak = WEAK * usual * (problem.keeps_graphs and bool(form.learned))
    found = data.solve(*_first_point(form, problem.given), weak, budget.seconds_left())
    steps, factorizations, products = found.counts.unbind(1)
    most_steps, most_factors, most_products = found.counts.amax(0).tolist()
    finished = found.finished
    if most_steps > budget.iterations_left or most_factors > budget.newton_steps:
        # The kernel knows no limit, so what took it too many steps does not count.
        is_within = steps <= budget.iterations_left
        finished = finished & is_within & (factorizations <= budget.newton_steps)
    count = form.rows.size
    z = (
        torch.cat([found.x, found.y[:, :count] if form.sets else found.y], 1)
        if count
        else found.x
    )
    verdict = judge(problem, z, tol or usual, finished[:, None], found)
    if not (is_done := verdict.is_unanimous):
        solved = verdict.solved[:, 0]
        found = found._replace(regular=found.regular & solved)
        steps, factorizations = steps * solved, factorizations * solved
        most_steps = int(steps.max())
    budget.iterations += most_steps
    problem.work.gradient_evaluations += most_products
    if driver.observe is not None:
        running = int((~verdict.solved).sum())
        driver.report(len(z), running, verdict.residuals[verdict.solved[:, 0]])
    none = torch.zeros_like(steps)
    return Outcome(
        problem,
        z,
        verdict.residuals,
        none[:, None] if is_done else ~verdict.solved * int(Status.ITERATION_LIMIT),
        Counts(steps.sign(), steps, products, factorizations, none),
        torch.ones_like(verdict.residuals),
        proposal=found,
        is_all_solved=is_done,
    )


def _first_point(
    form: DenseForm, given: Point | None
) -> tuple[Tensor | float, Tensor | bool]:
    """Return the kernel's start, and where it is warm."""
    if given is None:
        return 0.0, False
    start = read_start(form.game, form.rows, form.data.M, given)
    # A solution does not hold the multipliers of the sets.
    unknown = start.x.new_full((len(start.x), len(form.sets)), torch.nan)
    return torch.cat([start.x, start.multipliers, unknown], 1), start.is_warm
