"""The judge's tests, where the game's derivatives are dense matrices.

They take a few operations, and are stricter than the full ones: nothing is forgiven as
dust or rounding, and only a bound that a variable lies exactly on absorbs a force. So
what passes here is solved, and what does not may still be. Their sums are compiled, in
the kernel's errors.h, which is given the game and the point alone.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.kernel import Proposal
from torchgnep.problem.problem import Problem

# The share of the tolerance that is kept for the rounding of ``balance``, whose sums
# are in the game's dtype. With a tolerance of fewer eps, that rounding would decide.
_MARGIN, _LEAST_TOLERANCE = 0.5, 16
# These sums include what a simplex absorbs, so there they must be all but exact: to
# this many eps, or this share of the tolerance.
_ROUNDING, _SHARE_WITH_SETS = 4, 1e-4


def _limit(has_sets: bool, dtype: torch.dtype, tol: float) -> float:
    """Return the largest error that shows a point to pass ``balance``."""
    eps = torch.finfo(dtype).eps
    if tol < _LEAST_TOLERANCE * eps:
        return -math.inf
    if not has_sets:
        return _MARGIN * tol
    return max(_ROUNDING * eps, _SHARE_WITH_SETS * tol)


def passes_dense(
    problem: Problem, found: Proposal, tol: float
) -> tuple[Tensor, Tensor]:
    """Return the residuals, (B, 3), and the samples that are solved, (B, 1)."""
    assert problem.dense is not None
    residuals = problem.dense.data.errors(found.x, found.y)
    return residuals, residuals.amax(1, True) <= _limit(
        bool(problem.dense.sets), found.x.dtype, tol
    )


def passes_model(model: LinearModel, tol: float) -> Tensor:
    """Judge the point of ``model``, (B, 1)."""
    conditions, w, problem = model.conditions, model.at.w, model.conditions.problem
    limit = _limit(conditions.sets is not None, problem.template.dtype, tol)
    is_balanced = model.errors.amax(-1, keepdim=True) <= limit
    if conditions.has_curved_domains:  # Their tangents say too little of them.
        return torch.zeros_like(is_balanced)
    _, H, _, lower, upper, *_ = model.inequalities
    x, force = w[:, : problem.n], model.at.value[:, : problem.n]
    info = torch.finfo(problem.template.dtype)
    terms = torch.bmm(x.abs().unsqueeze(1), H.abs().mT.expand(len(x), -1, -1))[:, 0]
    is_pinned = ((x == lower) | (x == upper)) & (force.abs() > tol * terms)
    is_flat = torch.add(force.abs(), terms, alpha=tol) <= info.tiny / info.eps
    passes = is_balanced & ~(is_flat & ~is_pinned).any(-1, keepdim=True)
    if not problem.has_costs:
        return passes
    players = problem.game.players.values()
    owners = tuple(
        (np.prod(p._members, dtype=int), np.prod(p.shape, dtype=int), bool(p.cost))
        for p in players
    )
    return passes & _is_convex(H, is_pinned, _own_variables(owners), tol)


def _is_convex(H: Tensor, is_pinned: Tensor, own: Tensor, tol: float) -> Tensor:
    """Tell, (B, 1), where no owner's block of H, less what is pinned, curves down."""
    n = H.shape[-1]
    movable = torch.nn.functional.pad(~is_pinned, (0, 1))[:, own]
    own = own.clamp(max=n - 1)
    blocks = H.flatten(1)[:, own[:, :, None] * n + own[:, None]]
    blocks = blocks * (movable.unsqueeze(-1) & movable.unsqueeze(-2))
    blocks.diagonal(0, -2, -1).mul_(1 + tol).add_(torch.finfo(H.dtype).tiny)
    faults: Tensor = torch.linalg.cholesky_ex(blocks).info
    return ~faults.any(-1, keepdim=True)


@lru_cache(maxsize=32)
def _own_variables(players: tuple[tuple[int, int, bool], ...]) -> Tensor:
    """Return the variables of each owner with a cost, filled up with n.

    ``players`` holds the count of members, their size, and whether they have a cost.
    """
    n = sum(count * size for count, size, _ in players)
    widest = max(size for _, size, has_cost in players if has_cost)
    rows, first = [], 0
    for count, size, has_cost in players:
        if has_cost:
            own = np.arange(first, first + count * size).reshape(count, size)
            rows.append(np.pad(own, ((0, 0), (0, widest - size)), constant_values=n))
        first += count * size
    return torch.from_numpy(np.concatenate(rows))
