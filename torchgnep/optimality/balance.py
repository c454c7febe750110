"""A diagonal preconditioner for populations whose members differ in curvature.

A population's Jacobian is a block for each member, plus terms through its totals. Where
the blocks are nearly diagonal, dividing by them leaves GMRES only the totals to learn.
"""

import torch
from torch import Tensor

from torchgnep.optimality.batched import length
from torchgnep.optimality.derivatives import GraphJacobian
from torchgnep.optimality.field import AutogradField
from torchgnep.optimality.problem import Problem

# Two estimates of a diagonal may differ by this share, or it is no good stand-in.
_AGREEMENT = 0.3
# The largest factor. A softer variable is likely held in place by something else.
_MAX_FACTOR = 1e3


def balance(problem: Problem, z: Tensor, row_factor: Tensor) -> Tensor | None:
    """Return factors, (B, N), that make each population's variables equally stiff.

    The stiffest variable keeps a factor of 1. Without populations there are none.
    """
    game, field = problem.game, problem.field
    names = [n for n in game._populations if game.players[n].cost is not None]
    if not names or not isinstance(field, AutogradField):
        return None
    problem.work.gradient_evaluations += 1
    factors = torch.ones_like(z)
    for name, block in field.own_blocks(problem.split(z)[0], names).items():
        own = problem.layout.slices[name]
        diagonal = _diagonal(problem, block, own, z) * row_factor[:, own]
        relative = diagonal.amax(-1, keepdim=True) / diagonal
        factors[:, own] = relative.nan_to_num_(1.0, 1.0, 1.0).clamp_(1.0, _MAX_FACTOR)
    return factors


def _diagonal(problem: Problem, block: GraphJacobian, own: slice, z: Tensor) -> Tensor:
    """Estimate the diagonal from two products; it is zero where they disagree."""
    probes = (problem.noise(seed)[:, own].expand(len(z), -1) for seed in (0, 1))
    first, second = (
        (block.transposed(probe) / probe).nan_to_num_(0.0, 0.0, 0.0) for probe in probes
    )
    problem.work.jacobian_products += 2
    agrees = length(first - second) <= _AGREEMENT * length(first)
    return torch.maximum(first, second).mul_(agrees)
