"""What keeps the interior path on course in a game that is not affine.

As in IPOPT (Wächter and Biegler, 2006), steps are cut back, and the variables' diagonal
is shifted until each step is one on which the players descend. The shift is found from
the curvature along the step (Chiang and Zavala, 2016) and the determinant's sign.
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot, length
from torchgnep.linalg.systems import FactoredSystem, System
from torchgnep.problem.linearization import Linearization
from torchgnep.problem.own_hessian import Owners, OwnHessian
from torchgnep.solvers.newton.path import Direction, PathPoint
from torchgnep.solvers.newton.workspace import Workspace

# The shift, in scaled units, is raised or lowered by this factor; the first is this.
SHIFT_FACTOR, FIRST_SHIFT = 4.0, 1e-4
# A step is halved at most so often. It must give this share of the fall it promised.
_MAX_HALVINGS, _ARMIJO = 10, 0.1
# A step that keeps less than this share of its length calls for a larger shift.
_SHORT = 0.2
# A step is at most this many times as long as the point.
_MAX_GROWTH = 4.0


def shifted(space: Workspace, shift: Tensor) -> Tensor:
    """Return the scaled ``shift``, (B, 1), as a diagonal on the variables, (B, N)."""
    diagonal = shift / space.scaling.step
    diagonal[:, space.conditions.n :] = 0
    return diagonal


def lacking_curvature(
    space: Workspace, at: Linearization, change: Tensor, diagonal: Tensor
) -> Tensor:
    """Return the shift, (B, 1), that the players' Hessians lack along ``change``."""
    conditions, problem = space.conditions, space.conditions.problem
    owners, n = Owners(problem), conditions.n
    hessian = OwnHessian(problem, owners, conditions.spread(conditions.point(at.w)))
    move = change[:, :n] * owners.has_cost
    v = conditions.spread(move.to(problem.template), 0.0)
    response = conditions.gathered(hessian.of_costs(v) + hessian.of_rows_jointly(v))
    own = (diagonal + at.domain_curvature)[:, :n]
    curvature = dot(move, torch.addcmul(response, own, move))
    return (curvature / -dot(move, move / space.scaling.step[:, :n])).nan_to_num_(0)


def has_wrong_sign(system: System) -> Tensor | bool:
    """Tell where an odd number of eigenvalues is negative, if factors can show it."""
    return isinstance(system, FactoredSystem) and system.sign() < 0


def cut_back(
    space: Workspace,
    point: PathPoint,
    direction: Direction,
    step: Tensor,
    shift: Tensor,
    unit: Tensor,
    leeway: Tensor,
) -> tuple[PathPoint, Tensor]:
    """Halve ``step`` until the shifted residual falls, or is no larger than mu.

    Args:
        space: The workspace.
        point: Where the step begins.
        direction: Where it leads.
        step: (B, 1), its length; 0 for samples that stay.
        shift: (B, 1), the shift with which the direction was found.
        unit: (B, 1), the scaled residual that counts as 1.
        leeway: (B, 1), the factor by which the residual may rise all the same.

    Returns:
        The new point, and the shift for the next step.
    """
    left, n = space.scaling.left, space.conditions.n
    before = length(point.residual(space.at(point.w).force) * left)
    reach = torch.maximum(space.size(point.w), torch.minimum(before, unit))
    move = space.size(space.conditions.padded(direction.w[:, :n]))
    share = (_MAX_GROWTH * reach / (step * move)).nan_to_num_(1).clamp_(max=1)
    pull = shifted(space, shift) * direction.w
    for halvings in range(_MAX_HALVINGS + 1):
        taken = share * step
        moved = point.advanced(space, direction, taken)
        residual = torch.addcmul(moved.residual(space.at(moved.w).force), taken, pull)
        allowed = torch.maximum((leeway - _ARMIJO * taken) * before, moved.mu() * unit)
        if not (failed := (taken > 0) & ~(length(residual * left) <= allowed)).any():
            break
        share = torch.where(failed, share / 2 * (halvings < _MAX_HALVINGS - 1), share)
    raised = (SHIFT_FACTOR * shift).clamp(min=FIRST_SHIFT)
    kept = torch.where(share < _SHORT, raised, shift)
    return moved, torch.where(share == 1, shift / SHIFT_FACTOR, kept)
