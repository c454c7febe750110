"""Which stages an exact solve takes, from the game and the forward settings."""

from collections.abc import Iterator
from functools import partial

from torchgnep import kernel
from torchgnep.judge.audit import audit_start
from torchgnep.kernel.costs import is_worthwhile
from torchgnep.problem.problem import Problem
from torchgnep.reductions.kinks.sites import find_sites
from torchgnep.solvers.driver import Driver, Stage, Task
from torchgnep.solvers.stages.adaptive import Settings, adaptive_stage
from torchgnep.solvers.stages.dense import kernel_stage
from torchgnep.solvers.stages.first_order import network_stage
from torchgnep.solvers.stages.kinks import kinks_stage
from torchgnep.solvers.stages.models import models_stage
from torchgnep.solvers.stages.own_multipliers import own_multipliers_stage


def plan(settings: Settings, driver: Driver, problem: Problem) -> Iterator[Stage]:
    """Yield the stages, cheapest first. Each gets the samples that are still unsolved.

    It is lazy, so a game that the kernel solves builds no other view of its problem.
    """
    may_factor = settings.polish and driver.linear_solver != "krylov"
    form = problem.dense if may_factor else None
    if form is not None and is_worthwhile(form.data) and kernel.is_enabled():
        yield partial(kernel_stage, settings.tol)

    may_model = may_factor and not driver.compiled
    sites, is_flat = (
        find_sites(problem),
        problem.is_affine and not problem.region.has_curves,
    )
    chooses = bool(problem.rows.unshared) and not problem.has_shares
    if may_model and not (is_flat or sites or chooses):
        yield partial(models_stage, settings.tol)

    yield audit_stage
    last: Stage = partial(adaptive_stage, settings)
    if sites:
        last = partial(kinks_stage, sites, settings, may_model)
    if chooses:
        yield partial(own_multipliers_stage, partial(plan, settings, driver))
    elif problem.has_large_network and (sites or not problem.game._modules):
        # A smooth network that plays is better left to Newton's continuation.
        yield partial(network_stage, settings.tol, [last])
    else:
        yield last


def audit_stage(_: Driver, task: Task) -> None:
    """Refuse faulty callbacks before a stage that could spend long on them."""
    audit_start(task.problem)
