"""From an outcome to the user's solution: its audit, its derivatives and its shapes."""

import torch
from torch import Tensor

from torchgnep.differentiation.ambiguity import chosen_by_start
from torchgnep.differentiation.attach import attach
from torchgnep.differentiation.base import Differentiation
from torchgnep.differentiation.dense import attach_dense
from torchgnep.judge.audit import audit_answer
from torchgnep.model.solution import Residuals, Solution, Stats
from torchgnep.model.status import Status, is_answer
from torchgnep.problem.shares import named_multipliers
from torchgnep.pytorch.settings import plain_numerics
from torchgnep.solvers.driver import Driver
from torchgnep.solvers.outcome import Outcome
from torchgnep.solvers.reporting import BackwardReport


def differentiated(
    outcome: Outcome, method: Differentiation, driver: Driver, report: BackwardReport
) -> tuple[Tensor, Tensor]:
    """Return x and the multipliers, with their derivatives if autograd is on.

    The adjoint is chosen here, after the stages, and so has no say in the answer.
    """
    problem, found, z = outcome.problem, outcome.proposal, outcome.z
    form = problem.dense if found else None
    if not (found and form and method._is_exact and method._order == 1):
        z = _in_general(outcome, method, driver, report)
    elif problem.keeps_graphs and form.learned:
        if found.regular.all():
            return attach_dense(form, found, report)
        z = _in_two_parts(outcome, method, driver, report)
    # Slices, since the parts of a split may not be changed in place.
    return z[:, : problem.n].contiguous(), z[:, problem.n :]


def _in_general(
    outcome: Outcome, method: Differentiation, driver: Driver, report: BackwardReport
) -> Tensor:
    """Audit the answer, and join it to the graph of the data."""
    problem, z = outcome.problem, outcome.z
    if not problem.is_exact:
        return _approximate(outcome, method, driver, report)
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


def _approximate(
    outcome: Outcome, method: Differentiation, driver: Driver, report: BackwardReport
) -> Tensor:
    """Treat the point as if it were a solution, which takes second derivatives."""
    problem, z, is_finite = outcome.problem, outcome.z, is_answer(outcome.status)
    with plain_numerics():
        if not (problem.keeps_graphs and problem.has_learned_data):
            audit_answer(problem, z, is_finite)
            return z
        problem = problem.rewritten(problem.game).excusing(frozenset())
        if fault := audit_answer(problem, z, is_finite):
            raise ValueError(fault)
        linearizer = driver.linearizer(problem.as_approximate())
        return attach(method, linearizer, z, is_finite, report, [], outcome.scale)


def _in_two_parts(
    outcome: Outcome, method: Differentiation, driver: Driver, report: BackwardReport
) -> Tensor:
    """Use the kernel's adjoint where it is regular, and else the general one."""
    problem, z, found = outcome.problem, outcome.z, outcome.proposal
    assert problem.dense is not None and found is not None
    is_regular = found.regular[:, None]
    index = (~is_regular & (outcome.status == Status.SOLVED))[:, 0].nonzero()[:, 0]
    if not is_regular.any():
        return _in_general(outcome, method, driver, report)
    own, others = report.split(index, len(z))
    found = found._replace(free=found.free & is_regular)
    whole = torch.cat(attach_dense(problem.dense, found, others), 1).where(
        is_regular, z
    )
    if not len(index) or not (fewer := problem.select(index)):
        return whole
    solved = torch.ones_like(is_regular[index])
    rest = attach(method, driver.linearizer(fewer), z[index], solved, own, [])
    return whole.index_copy(0, index, rest)


def solution_of(outcome: Outcome, x: Tensor, flat: Tensor) -> Solution:
    """Return x, the ``flat`` multipliers and the outcome in the game's own shapes."""
    problem, shape = outcome.problem, outcome.problem.layout.batch_shape
    if outcome.proposal is not None and problem.dense is not None:
        spans = problem.dense.rows.slices
        is_whole = len(spans) == 1
        multipliers = {
            n: flat if is_whole else flat[:, own] for n, own in spans.items()
        }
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
