"""Pseudo-transient continuation: Newton's method for large games with networks.

Far from a solution their matrix is indefinite, and GMRES does not converge on it. So
each step is an implicit Euler step of the players' projected gradient flow,

    (K + shift) change = -G        on the entries that no bound holds,

whose shift falls with the residual (Kelley and Keyes, 1998). It is solved only roughly,
and near a solution it becomes a full step. Among thousands of members a few always
sit where their cost curves down, so those get shorter time steps of their own.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import LARGE
from torchgnep.jacobian.own_hessian import Owners, OwnHessian
from torchgnep.linalg.batched import PerSample, length
from torchgnep.solvers.newton.active_set import pressed, projected
from torchgnep.solvers.newton.workspace import Workspace, iterate

_MAX_STEPS = 200
# Each linear system is solved to this share of its residual.
_FORCING = 0.1
# Full steps go to saddles too, so they take over only at this relative residual.
_HANDOVER = 2e-6
# The flow is given up after so many steps that fail to cut the residual to this share.
_PATIENCE, _PROGRESS = 20, 0.9
# A step that raises the residual by this factor is taken back, and the shift raised.
_BLOWUP, _SHIFT_FACTOR = 3.0, 4.0
# It may always reach this share of the point, as it does when a member leaves a saddle.
_HARMLESS = 3e-3
# Extra shifts fall by this factor a step.
_RELEASE = 2.0


@dataclass
class _Flow(PerSample):
    """The point and its free entries, (B, N), and how the steps went, (B, 1).

    Attributes:
        u: Its projection is the point.
        caution: The shift over the relative residual.
        local: (B, n), the further shift of each variable's owner.
        move: (B, n), the last step. It and the shifts are scaled.
        record: The residual when it last fell much, and ``failures`` the steps since.
    """

    u: Tensor
    w: Tensor
    free: Tensor
    caution: Tensor
    local: Tensor
    move: Tensor
    record: Tensor
    failures: Tensor
    steps: Tensor


def needs_continuation(space: Workspace, w: Tensor) -> bool:
    """Tell whether a network plays, and K is known only by its products."""
    conditions = space.conditions
    has_network = bool(conditions.problem.game._modules)
    return has_network and conditions.size > LARGE and space.at(w).matrix is None


def follow_flow(
    space: Workspace, w: Tensor, u: Tensor, going: Tensor
) -> tuple[Tensor, Tensor]:
    """Step from AMP's w and u; return the u for full steps, and the steps, (B, 1)."""
    if space.conditions.sets is not None:
        u = _onto_faces(space, w)
    one, count = torch.ones_like(u[:, :1]), torch.zeros_like(going, dtype=torch.long)
    zeros = torch.zeros_like(u[:, : space.conditions.n])
    flow = _Flow(
        u, *projected(space, u), one, zeros, zeros, torch.inf * one, count, count
    )
    flow = iterate(_step, space, flow, going)
    return flow.u, flow.steps


def _onto_faces(space: Workspace, w: Tensor) -> Tensor:
    """Return ``w`` after a projected gradient step of the variables in sets.

    After a ball has grown, a warm start lies inside it, where it would have no price.
    """
    conditions, problem = space.conditions, space.conditions.problem
    owners, z = Owners(problem), conditions.point(w)
    x, multipliers = problem.split(z)
    step = 1 / owners.spread(owners.maxima(1 / space.scaling.step[:, : problem.n]))
    target = x - step.to(x) * problem.split(problem.operator(z))[0]
    moved = problem.region.project(target, step.to(x))
    z = problem.join(
        moved.where(problem.region.mask(problem.region.coupled), x), multipliers
    )
    return conditions.extended(z, problem.operator(z))


def _step(space: Workspace, flow: _Flow, going: Tensor) -> tuple[_Flow, Tensor]:
    conditions, at = space.conditions, space.at(flow.w)
    residual = length(space.natural_residual(at))
    size = torch.maximum(length(flow.w / space.scaling.right), residual)
    relative = residual / size
    progressed = residual < _PROGRESS * flow.record
    flow = replace(
        flow,
        record=torch.where(progressed, residual, flow.record),
        failures=(flow.failures + going).masked_fill_(progressed, 0),
    )
    going = going & (relative > max(space.tol, _HANDOVER))
    going &= (flow.failures <= _PATIENCE) & (flow.steps < _MAX_STEPS)
    if space.budget.is_spent() or not going.any():
        return flow, torch.zeros_like(going)

    shift = conditions.padded(flow.local) + (flow.caution * relative).nan_to_num_(0)
    shift /= space.scaling.step
    shift[:, sum(conditions.sizes[:2]) :] = 0
    free = flow.free & going
    system = space.system(at, shift, free, torch.zeros_like(residual), going)
    change = system.solve(at.force.neg().masked_fill_(~free, 0), _FORCING).y
    u = pressed(space, at, flow.free, flow.w + change, system.response(change))
    w, free = projected(space, u)

    there = space.at(w)
    allowed = _BLOWUP * torch.maximum(residual, _HARMLESS * size)
    is_taken = going & (length(space.natural_residual(there)) < allowed)
    space.tell(there, is_taken)
    caution = torch.where(
        is_taken, flow.caution / _RELEASE, _SHIFT_FACTOR * flow.caution
    )
    move = ((w - flow.w) / space.scaling.right)[:, : conditions.n]
    local = _local_shift(space, flow, move)
    flow = replace(
        flow, caution=caution.clamp_(min=1), local=local, steps=flow.steps + going
    )
    moved = replace(flow, u=u, w=w, free=free, move=move)
    # The same tensor w lets the workspace keep its linearisation.
    return moved if is_taken.all() else flow.merge(is_taken, moved), going


def _local_shift(space: Workspace, flow: _Flow, move: Tensor) -> Tensor:
    """Raise the shift of owners whose cost curves down along ``move``, or who swing.

    It then outweighs the negative curvature, or halves the next step.
    """
    conditions, problem = space.conditions, space.conditions.problem
    owners, right = Owners(problem), space.scaling.right[:, : conditions.n]
    hessian = OwnHessian(problem, owners, conditions.spread(conditions.point(flow.w)))
    response = conditions.gathered(
        hessian.of_costs(conditions.spread(move * right, 0.0))
    )
    response *= space.scaling.left[:, : conditions.n]
    bend = (owners.sums(move * response) / owners.sums(move.square())).nan_to_num_(0)
    swings = 2 * owners.sums(move * flow.move) < -owners.sums(flow.move.square())
    old = owners.maxima(flow.local)
    shift = torch.where(swings, 2 * old + bend.abs(), old / _RELEASE)
    return owners.spread(torch.maximum(shift, -2 * bend))
