"""From an outcome to the user's solution: its audit, its derivatives and its shapes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgnep.differentiation.ambiguity import chosen_by_start
from torchgnep.differentiation.attach import attach
from torchgnep.differentiation.base import Differentiation
from torchgnep.differentiation.dense import attach_dense
from torchgnep.judge.audit import audit_answer
from torchgnep.model.solution import Residuals, Solution, Stats
from torchgnep.model.status import Status
from torchgnep.problem.shares import named_multipliers
from torchgnep.solvers.driver import Driver
from torchgnep.solvers.outcome import Outcome
from torchgnep.solvers.reporting import BackwardReport


def differentiated(
    outcome: Outcome, method: Differentiation, driver: Driver, report: BackwardReport
) -> Tensor:
    """Audit the answer, and return z with its derivatives if autograd is on.

    The adjoint is chosen here, after the stages, and so has no say in the answer.
    """
    problem, z, found = outcome.problem, outcome.z, outcome.proposal
    if found is not None and method._is_exact and method._order == 1:
        return _by_kernel(outcome, method, driver, report)
    solved = outcome.status == Status.SOLVED
    fault = audit_answer(problem, z, solved)
    is_learned = problem.has_learned_data or (problem.trace.may_miss_data and not fault)
    if not (problem.keeps_graphs and is_learned):
        return z
    if fault:
        raise ValueError(fault)
    doubts = chosen_by_start(problem, z, solved, outcome.follows_start)
    if outcome.holds and (lifting := outcome.holds.lifting(problem, z)):
        linearizer = driver.linearizer(lifting.problem)
        raised = lifting.raised(z, outcome.holds.slopes)
        return lifting.lowered(
            attach(method, linearizer, raised, solved, report, doubts)
        )
    linearizer = (outcome.linearizer or driver.linearizer(problem)).for_same(problem)
    return attach(
        method, linearizer, z, solved, report, doubts, outcome.scale, outcome.model
    )


def _by_kernel(
    outcome: Outcome, method: Differentiation, driver: Driver, report: BackwardReport
) -> Tensor:
    """Use the kernel's adjoint where it is regular, and else the general one."""
    problem, z, found = outcome.problem, outcome.z, outcome.proposal
    assert problem.dense is not None and found is not None
    if not (problem.keeps_graphs and problem.dense.learned):
        return z
    if found.regular.all():
        return attach_dense(problem.dense, found, z, report)
    is_left = ~found.regular & (outcome.status[:, 0] == Status.SOLVED)
    if not found.regular.any() or 2 * is_left.sum() > len(z):
        return differentiated(replace(outcome, proposal=None), method, driver, report)
    found = found._replace(free=found.free & found.regular[:, None])
    if not len(index := is_left.nonzero()[:, 0]):
        return attach_dense(problem.dense, found, z, report)
    fewer, (own, others) = problem.select(index), report.split(index, len(z))
    assert fewer is not None
    whole = attach_dense(problem.dense, found, z, others)
    solved = torch.ones_like(index, dtype=torch.bool)[:, None]
    rest = attach(method, driver.linearizer(fewer), z[index], solved, own, [])
    return whole.index_copy(0, index, rest)


def solution_of(outcome: Outcome, z: Tensor) -> Solution:
    """Return ``z`` and the outcome's numbers in the shapes of the user's game."""
    problem, shape = outcome.problem, outcome.problem.layout.batch_shape
    # Slices, since the parts of a split may not be changed in place.
    x, flat = z[:, : problem.n].contiguous(), z[:, problem.n :]
    if outcome.proposal is not None and problem.dense is not None:
        spans = problem.dense.rows.slices
        multipliers = {name: flat[:, own] for name, own in spans.items()}
    else:
        named = named_multipliers(problem, flat)
        multipliers = {name: named[name] for name in problem.game.constraints}
    solution = Solution(
        x,
        multipliers,
        outcome.status[:, 0],
        Residuals(*outcome.residuals.unbind(1)),
        Stats(**vars(outcome.counts), penalty=outcome.step_sizes[:, 0]),
        problem.layout.shapes,
        outcome.step_sizes,
        dict(problem.game._modules),
    )
    if len(shape) == 1:
        return solution
    return solution._map(lambda tensor: tensor.reshape(shape + tensor.shape[1:]))
