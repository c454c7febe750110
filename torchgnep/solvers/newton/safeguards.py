"""What keeps the interior path on course in a game that is not affine.

As in IPOPT (Wächter and Biegler, 2006), steps are cut back, and the variables' diagonal
is shifted until each step is one on which the players descend. The shift is found from
the curvature along the step (Chiang and Zavala, 2016) and the determinant's sign.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.linalg.batched import dot, largest, length
from torchgnep.linalg.systems import FactoredSystem, System
from torchgnep.problem.linearization import Linearization
from torchgnep.problem.own_hessian import Owners, OwnHessian
from torchgnep.problem.scale import working_length
from torchgnep.solvers.newton.damping import Damping
from torchgnep.solvers.newton.pace import is_on_a_tail
from torchgnep.solvers.newton.path import Direction, PathPoint
from torchgnep.solvers.newton.workspace import Workspace

# The shift, in scaled units, is raised or lowered by this factor; the first is this.
SHIFT_FACTOR, FIRST_SHIFT = 4.0, 1e-4
# A step is halved at most so often. It must give this share of the fall it promised.
_MAX_HALVINGS, _ARMIJO = 10, 0.1
# A step that keeps less than this share of its length calls for a larger shift.
_SHORT = 0.2
# A step is at most this many times as long as the point, scaled and in the user's
# units.
_MAX_GROWTH, _MAX_LEAP = 4.0, 100.0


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


class Trial(NamedTuple):
    """A step that has been cut back, and the safeguards for the next one.

    Attributes:
        is_downhill: (B, 1), where it is progress even if the residual has not fallen.
    """

    point: PathPoint
    shift: Tensor
    damping: Tensor
    is_downhill: Tensor


def cut_back(
    space: Workspace,
    at: Linearization,
    point: PathPoint,
    direction: Direction,
    step: Tensor,
    shift: Tensor,
    damping: Tensor,
    curvature: Tensor,
    unit: Tensor,
    leeway: Tensor,
    is_concave: Tensor,
) -> Trial:
    """Halve ``step`` until the shifted residual falls, or is no larger than mu.

    Args:
        space: The workspace.
        at: The linearisation of ``point``.
        point: Where the step begins.
        direction: Where it leads.
        step: (B, 1), its length; 0 for samples that stay.
        shift: (B, 1), the shift with which the direction was found.
        damping: (B, N), likewise.
        curvature: (B, 1), that of K and the barrier along the direction.
        unit: (B, 1), the scaled residual that counts as 1.
        leeway: (B, 1), the factor by which the residual may rise all the same.
        is_concave: (B, 1), where it is also enough that the costs fall.
    """
    left, n = space.scaling.left, space.conditions.n
    first = point.residual(at.force)
    before = length(first * left)
    reach = torch.maximum(space.size(point.w), torch.minimum(before, unit))
    move = space.size(space.conditions.padded(direction.w[:, :n]))
    share = (_MAX_GROWTH * reach / (step * move)).nan_to_num_(1).clamp_(max=1)
    mu, extent, stride = (
        point.mu(),
        largest(point.w[:, :n]),
        largest(direction.w[:, :n]),
    )
    share = share.fmin(_MAX_LEAP * working_length(extent) / (step * stride))
    pull, slope = (
        (shifted(space, shift) + damping) * direction.w,
        dot(first, direction.w),
    )
    may_descend = is_concave & (slope < 0) & (space.conditions.size == n)
    damped = Damping(damping, direction.w, first, curvature, n)
    foreseen = curvature.abs() + dot(direction.w, pull)
    for halvings in range(_MAX_HALVINGS + 1):
        taken = share * step
        moved = point.advanced(space, direction, taken)
        there = space.at(moved.w)
        last = moved.residual(there.force)
        residual = torch.addcmul(last, taken, pull)
        error = residual - (1 - taken) * first
        if space.conditions.problem.rows.is_linear:
            damped.note(error, taken)
        allowed = torch.maximum(
            (leeway - _ARMIJO * taken) * before, torch.minimum(mu, moved.mu()) * unit
        )
        # Armijo's test, with the trapezoid rule for the change of the costs.
        descends = may_descend & (slope + dot(last, direction.w) < 2 * _ARMIJO * slope)
        # Forces that level off show no overshoot by their size, but by their work.
        passes = torch.where(
            damped.matters,
            dot(direction.w, error) <= taken * foreseen,
            length(residual * left) <= allowed,
        )
        passes |= descends
        if passes.any() and space.is_fitted(at):
            passes &= ~is_on_a_tail(space, at, there).any(-1, keepdim=True)
        if not (failed := (taken > 0) & ~passes).any():
            break
        share = torch.where(failed, share / 2 * (halvings < _MAX_HALVINGS - 1), share)
    raised = (SHIFT_FACTOR * shift).clamp(min=FIRST_SHIFT)
    kept = torch.where(share < _SHORT, raised, shift)
    lower = torch.where((share == 1) | damped.matters, shift / SHIFT_FACTOR, kept)
    is_freer = is_concave & (shift > FIRST_SHIFT) & (lower < shift)
    has_moved = taken * stride > space.tol * extent
    return Trial(
        moved,
        lower,
        damped.next(moved.w),
        is_freer | (has_moved & (descends | damped.is_closing_in)),
    )
