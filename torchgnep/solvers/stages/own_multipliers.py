"""Solves a game with ``shared=False`` through the shares that its start suggests."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch

from torchgnep.model.status import Status
from torchgnep.problem.problem import Problem
from torchgnep.reductions.own_multipliers import candidates, merged_shares
from torchgnep.solvers.driver import Driver, Stage, Task
from torchgnep.solvers.outcome import Outcome

# The iterations of a trial, in which shares that work need about half, and of the fit,
# which is a convex problem.
_TRIAL, _FIT = 100, 200


def own_multipliers_stage(
    plan: Callable[[Problem], Iterable[Stage]], driver: Driver, task: Task
) -> Outcome:
    """Try the ``candidates`` in turn, each with the stages of its ``plan``."""

    def solve_fit(fit: Problem) -> torch.Tensor:
        quiet = replace(driver, compiled=False, observe=None)
        found = quiet.run(plan(fit), Task(fit), limit=_FIT)
        assert found is not None
        return fit.split(found.z)[1].where(found.status == Status.SOLVED, 0)

    problem, pending = task.problem, task.wanted
    shares: dict[str, torch.Tensor] = {}
    follows = torch.zeros_like(pending)
    outcome, has_had_all = None, False
    for candidate in candidates(problem, solve_fit):
        trial = problem.with_shares(candidate.shares)
        limit = None if candidate.is_even else _TRIAL
        if candidate.is_even and problem.given is None:  # A trial may follow.
            left = driver.budget.iterations_left
            limit = max(left - _TRIAL - _FIT, (left + 1) // 2)
        found = driver.run(
            plan(trial), Task(trial, pending, candidate.start), limit=limit
        )
        assert found is not None
        # A failure with the whole budget says more than that of a short trial.
        solved = found.status == Status.SOLVED
        taken = pending & solved if has_had_all else pending
        outcome = outcome.followed_by(found, taken) if outcome else found
        shares = merged_shares(taken, candidate.shares, shares)
        follows = follows.masked_fill(taken, candidate.is_fitted)
        pending = pending & ~solved & (found.status != Status.INFEASIBLE)
        has_had_all |= candidate.is_even
        if not pending.any():
            break
    assert outcome is not None
    if len(shares) or outcome.problem.game._shares:
        outcome = replace(outcome, linearizer=None, model=None, scale=None)
    problem = outcome.problem.with_shares(shares)
    return replace(outcome, problem=problem, follows_start=follows)
