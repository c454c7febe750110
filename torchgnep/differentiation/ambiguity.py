"""Finds gradients that rest on an arbitrary choice among multipliers.

If the slopes of tight rows are linearly dependent, many multipliers fit the solution.
Where those rows are curved, each choice bends the Lagrangian in its own way, and so
gives another gradient, although every linear solve succeeds.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.differentiation.base import Equilibrium
from torchgnep.linalg.batched import largest
from torchgnep.optimality.system import NormalSystem
from torchgnep.problem.scale import PRECISION

# A solve that grows by this share of one over the ridge was held up by the ridge alone.
_SINGULAR = 0.03


def is_ambiguous(equilibrium: Equilibrium, system: NormalSystem, y: Tensor) -> Tensor:
    """Tell, (B, 1), where other multipliers would change the backward solution ``y``.

    ``y``, (B, N), solves ``system`` transposed, for a right side of size 1. Only dense
    systems are checked, and only rows that all players feel alike.
    """
    problem, scale = equilibrium.problem, equilibrium.scale
    rows, precision = problem.rows, PRECISION[y.dtype]
    if rows.is_linear or not rows.has_potential or not equilibrium.plan.is_dense:
        return torch.zeros_like(equilibrium.solved)
    size = largest(problem.split(equilibrium.z / scale.unit)[1])
    adjoint = pad(problem.split(y * scale.row_factor)[0], (0, problem.m))

    def bends(change: Tensor) -> Tensor:
        """Tell where a change of the multipliers, as large as they are, matters."""
        change = pad(change * size / largest(change), (problem.n, 0)) * scale.unit
        force = system.slope.second_product(change.nan_to_num_(0, 0, 0), adjoint)
        return largest(system.projected(force)) > math.sqrt(precision.backward_tol)

    probe = pad(problem.noise(0, problem.m), (problem.n, 0)) * ~system.is_pinned
    if not (curved := bends(problem.split(probe)[1])).any():
        return curved
    response = system.solve_with_ridge(probe, curved)
    idle = problem.split(system.projected(response))[1]  # They exert no force.
    is_dependent = largest(idle) > _SINGULAR / precision.ridge
    return is_dependent & bends(idle) if is_dependent.any() else is_dependent
