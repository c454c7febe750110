"""Pseudo-transient continuation: Newton's method for large games with networks.

Far from a solution their matrix is indefinite, and GMRES does not converge on it. So
each step is an implicit Euler step of the players' projected gradient flow,

    (K + shift) change = -G        on the entries that no bound holds,

whose shift falls with the residual (Kelley and Keyes, 1998). It is solved only roughly,
and near a solution it becomes a full step.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, length
from torchgnep.problem.linearization import LARGE
from torchgnep.solvers.newton.active_set import pressed, projected
from torchgnep.solvers.newton.workspace import Workspace, iterate

_MAX_STEPS = 200
# Each linear system is solved to this share of its residual.
_FORCING = 0.1
# Full steps take over at this relative residual.
_HANDOVER = 1e-5
# The flow is given up after so many steps that fail to cut the residual to this share.
_PATIENCE, _PROGRESS = 20, 0.9
# A step that raises the residual by this factor is taken back, and the shift raised.
_BLOWUP, _SHIFT_FACTOR = 3.0, 4.0


@dataclass
class _Flow(PerSample):
    """The point and its free entries, (B, N), and how the steps went, (B, 1).

    Attributes:
        u: Its projection is the point.
        caution: The shift over the relative residual.
        record: The residual when it last fell much, and ``failures`` the steps since.
    """

    u: Tensor
    w: Tensor
    free: Tensor
    caution: Tensor
    record: Tensor
    failures: Tensor
    steps: Tensor


def needs_continuation(space: Workspace, w: Tensor) -> bool:
    """Tell whether a network plays, and K is known only by its products."""
    conditions = space.conditions
    has_network = bool(conditions.problem.game._modules)
    return has_network and conditions.size > LARGE and space.at(w).matrix is None


def follow_flow(space: Workspace, u: Tensor, going: Tensor) -> tuple[Tensor, Tensor]:
    """Step from the projection of ``u``; return the new u, and the steps, (B, 1)."""
    one, count = torch.ones_like(u[:, :1]), torch.zeros_like(going, dtype=torch.long)
    flow = _Flow(u, *projected(space, u), one, torch.inf * one, count, count)
    flow = iterate(_step, space, flow, going)
    return flow.u, flow.steps


def _step(space: Workspace, flow: _Flow, going: Tensor) -> tuple[_Flow, Tensor]:
    conditions, at = space.conditions, space.at(flow.w)
    residual = length(space.natural_residual(at))
    relative = residual / torch.maximum(length(flow.w / space.scaling.right), residual)
    progressed = residual < _PROGRESS * flow.record
    flow = replace(
        flow,
        record=torch.where(progressed, residual, flow.record),
        failures=(flow.failures + going).masked_fill_(progressed, 0),
    )
    going = going & (relative > _HANDOVER)
    going &= (flow.failures <= _PATIENCE) & (flow.steps < _MAX_STEPS)
    if space.budget.is_spent() or not going.any():
        return flow, torch.zeros_like(going)

    shift = (flow.caution * relative).nan_to_num_(0) / space.scaling.step
    shift[:, sum(conditions.sizes[:2]) :] = 0
    free = flow.free & going
    system = space.system(at, shift, free, torch.zeros_like(residual), going)
    change = system.solve(at.force.neg().masked_fill_(~free, 0), _FORCING).y
    u = pressed(space, at, flow.free, flow.w + change, system.response(change))
    w, free = projected(space, u)

    there = space.at(w)
    is_taken = going & (length(space.natural_residual(there)) < _BLOWUP * residual)
    space.tell(there, is_taken)
    caution = torch.where(is_taken, flow.caution / 2, _SHIFT_FACTOR * flow.caution)
    flow = replace(flow, caution=caution.clamp_(min=1), steps=flow.steps + going)
    moved = replace(flow, u=u, w=w, free=free)
    # The same tensor w lets the workspace keep its linearisation.
    return moved if is_taken.all() else flow.merge(is_taken, moved), going
