"""A diagonal preconditioner for populations whose members differ in curvature.

A population's Jacobian is often a diagonal plus terms through its totals. Dividing by
that diagonal leaves GMRES only the totals to learn.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.linalg.batched import length
from torchgnep.optimality.linearization import OperatorSlope
from torchgnep.problem.problem import Problem

# Two estimates of a diagonal may differ by this share, or it is no good stand-in.
_AGREEMENT = 0.3
# The largest factor. A softer variable is likely held in place by something else.
_MAX_FACTOR = 1e3


def balance(problem: Problem, slope: OperatorSlope, row_factor: Tensor) -> Tensor:
    """Return factors, (B, N), that make each population's variables equally stiff.

    The stiffest variable keeps a factor of 1, as do all outside of populations.
    """
    factors = torch.ones_like(row_factor)
    estimates = [_diagonal(problem, slope, row_factor, seed) for seed in (0, 1)]
    for name in problem.game._populations:
        own = problem.layout.slices[name]
        first, second = (estimate[:, own] for estimate in estimates)
        agrees = length(first - second) <= _AGREEMENT * length(first)
        diagonal = torch.maximum(first, second).mul_(agrees)
        relative = diagonal.amax(-1, keepdim=True) / diagonal
        factors[:, own] = relative.nan_to_num_(1.0, 1.0).clamp_(max=_MAX_FACTOR)
    return factors


def _diagonal(
    problem: Problem, slope: OperatorSlope, row_factor: Tensor, seed: int
) -> Tensor:
    """Estimate the scaled diagonal, (B, N), from a random vector with zero totals.

    All players move, so that coupling between them spoils the agreement of estimates.
    """
    probe = row_factor * pad(problem.noise(seed), (0, problem.m))
    for name in problem.game._populations:
        count = problem.layout.shapes[name][0]
        members = probe[:, problem.layout.slices[name]].unflatten(1, (count, -1))
        members -= members.mean(1, keepdim=True)
    response = slope.product(probe, True) / probe
    return response.mul_(row_factor).abs_().nan_to_num_(0.0, 0.0)
