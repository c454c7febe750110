"""What keeps the interior path on course in a game that is not affine.

As in IPOPT (Wächter and Biegler, 2006), steps are cut back, and the variables' diagonal
is shifted until each step is one on which the players descend. The shift is found from
the curvature along the step (Chiang and Zavala, 2016) and the determinant's sign.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization
from torchgnep.jacobian.own_hessian import Owners, OwnHessian
from torchgnep.linalg.batched import PerSample, dot, largest, length
from torchgnep.linalg.systems import FactoredSystem, System
from torchgnep.problem.scale import working_length
from torchgnep.solvers.newton.damping import Damping
from torchgnep.solvers.newton.pace import is_on_a_tail
from torchgnep.solvers.newton.path import Direction, PathPoint
from torchgnep.solvers.newton.workspace import Workspace

# The shift, in scaled units, is raised or lowered by this factor; the first is this.
_SHIFT_FACTOR, _FIRST_SHIFT = 4.0, 1e-4
# A step is halved at most so often. It must give this share of the fall it promised.
_MAX_HALVINGS, _ARMIJO = 10, 0.1
# A step that keeps less than this share of its length calls for a larger shift.
_SHORT = 0.2
# A step is at most this many times as long as the point, scaled and in the user's
# units.
_MAX_GROWTH, _MAX_LEAP = 4.0, 100.0
# Curved rows swell the residual of a good step by up to this (the Maratos effect).
_LEEWAY = 10.0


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


@dataclass
class Guards(PerSample):
    """What the safeguards carry from one step to the next.

    Attributes:
        shift: (B, 1), in scaled units.
        damping: (B, N), see ``Damping``.
        is_concave: (B, 1), true once a player's cost has been seen to curve down.
        is_downhill: (B, 1), where the last step was progress, whatever its residual.
        unit: (B, 1), the scaled residual that counts as 1.
    """

    shift: Tensor
    damping: Tensor
    is_concave: Tensor
    is_downhill: Tensor
    unit: Tensor

    def diagonal(self, space: Workspace) -> Tensor:
        """Return what they add to the Newton matrix, (B, N)."""
        diagonal = self.shift / space.scaling.step
        diagonal[:, space.conditions.n :] = 0
        return diagonal.add_(self.damping)

    def raised(self, lacking: Tensor, is_uphill: Tensor) -> "Guards":
        """Return the guards with more shift where a direction ``is_uphill``."""
        shift = torch.maximum(self.shift + 2 * lacking, _SHIFT_FACTOR * self.shift)
        shift = torch.where(is_uphill, shift.clamp_(min=10 * _FIRST_SHIFT), self.shift)
        return replace(self, shift=shift, is_concave=self.is_concave | (lacking > 0))


def cut_back(
    space: Workspace,
    point: PathPoint,
    direction: Direction,
    response: Tensor,
    step: Tensor,
    guards: Guards,
    is_lenient: Tensor,
) -> tuple[PathPoint, Guards]:
    """Halve ``step`` until the shifted residual falls, or is no larger than mu.

    Args:
        space: The workspace.
        point: Where the step begins.
        direction: Where it leads.
        response: (B, N), K times that direction.
        step: (B, 1), its length; 0 for samples that stay.
        guards: Those with which the direction was found.
        is_lenient: (B, 1), where curved rows may raise the residual.
    """
    conditions, at, change = space.conditions, space.at(point.w), direction.w
    left, n, has_linear_rows = (
        space.scaling.left,
        conditions.n,
        conditions.problem.rows.is_linear,
    )
    is_curved = conditions.has_curved_domains or not has_linear_rows
    is_rolling = guards.is_concave & (conditions.problem.m == 0)
    leeway = torch.where(is_lenient & is_curved & ~is_rolling, _LEEWAY, 1.0)
    first, mu = point.residual(at.force), point.mu()
    before, slope = length(first * left), dot(first[:, :n], change[:, :n])
    pull = guards.diagonal(space) * change
    curvature = dot(
        change, torch.addcmul(response, point.barrier() + at.domain_curvature, change)
    )
    foreseen = curvature.abs() + dot(change, pull)
    damping = Damping(guards.damping, change, first, curvature, n)
    may_descend = is_rolling & (slope < 0)

    share = _first_share(
        space, point.w, step * change, torch.minimum(before, guards.unit)
    )
    for halvings in range(_MAX_HALVINGS + 1):
        taken = share * step
        moved = point.advanced(space, direction, taken)
        there = space.at(moved.w)
        if conditions.problem.trace.may_have_poles:
            bend = there.force - at.force - taken * response
            moved = moved.absorbing(conditions.padded(bend[:, :n]))
        last = moved.residual(there.force)
        residual = torch.addcmul(last, taken, pull)
        error = residual - (1 - taken) * first
        if has_linear_rows:
            damping.note(error, taken)
        floor = torch.minimum(mu, moved.mu()) * guards.unit * ~is_rolling
        allowed = torch.maximum((leeway - _ARMIJO * taken) * before, floor)
        # Armijo's test, with the trapezoid rule for the change of the costs.
        ahead = dot(last[:, :n], change[:, :n])
        descends = may_descend & (slope + ahead < 2 * _ARMIJO * slope)
        # Forces that level off show no overshoot by their size, but by their work.
        passes = descends | torch.where(
            damping.matters,
            dot(change, error) <= taken * foreseen,
            length(residual * left) <= allowed,
        )
        if passes.any() and space.is_fitted(at):
            passes &= ~is_on_a_tail(space, at, there).any(-1, keepdim=True)
        if not (failed := (taken > 0) & ~passes).any():
            break
        share = torch.where(failed, share / 2 * (halvings < _MAX_HALVINGS - 1), share)

    old = guards.shift
    shift = torch.where(
        share < _SHORT, (_SHIFT_FACTOR * old).clamp(min=_FIRST_SHIFT), old
    )
    shift = torch.where((share == 1) | damping.matters, old / _SHIFT_FACTOR, shift)
    # On the way down from a saddle the residual rises, and that is no jam.
    is_freer = guards.is_concave & (old > _FIRST_SHIFT) & (shift < old)
    has_moved = taken * largest(change[:, :n]) > space.tol * largest(point.w[:, :n])
    is_downhill = is_freer | (has_moved & (descends | damping.is_closing_in))
    return moved, replace(
        guards, shift=shift, damping=damping.next(moved.w), is_downhill=is_downhill
    )


def _first_share(space: Workspace, w: Tensor, move: Tensor, residual: Tensor) -> Tensor:
    """Return the share of ``move``, (B, 1), that does not dwarf the point."""
    n = space.conditions.n
    reach = torch.maximum(space.size(w), residual)
    scaled = _MAX_GROWTH * reach / space.size(space.conditions.padded(move[:, :n]))
    plain = _MAX_LEAP * working_length(largest(w[:, :n])) / largest(move[:, :n])
    return scaled.nan_to_num_(1).clamp_(max=1).fmin(plain)
