"""Full Newton steps on a guess of the active set, for as long as they contract.

This is the semismooth Newton method on Robinson's normal map, or for a quadratic game
the primal-dual active set method (Hintermüller, Ito and Kunisch, 2002). Where the
matrix proves singular it takes the ridge of Levenberg and Marquardt, as large as the
residual, with which it still converges quadratically (Yamashita and Fukushima, 2001).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization
from torchgnep.linalg.batched import PerSample
from torchgnep.model.projections import entropic_relu
from torchgnep.solvers.newton.entrance import is_linear
from torchgnep.solvers.newton.pace import Pace, restrained
from torchgnep.solvers.newton.record import CONTRACTION, NEAR, Best
from torchgnep.solvers.newton.safeguards import lacking_curvature
from torchgnep.solvers.newton.workspace import Workspace, iterate

_MAX_STEPS = 40
# Steps go on to this share of the tolerance: one more is cheap, and gradients profit.
TARGET = 1e-4
# The same where a step takes dozens of products with a large Jacobian.
_COSTLY_TARGET = 1e-1
# Or to the rounding error of a force, in units of eps times its terms.
ROUNDING = 4.0
# Steps in a row that may fail, as a change of the active set often does. At the limit
# of precision there are twice as many, each of which takes this much more noise for
# zero.
_PATIENCE, _NOISE = 2, 100.0
# A step this many times as long as the point leaves where its linearisation holds.
_MAX_GROWTH = 10.0
# A step this many times as long as the residual may come from a singular matrix.
_SINGULAR = 1e4
# Below this relative residual a point is close: the ridge is no larger.
_CLOSE = 1e-3
# The ridge stays above this many eps, or rounding error would move the point.
_LEAST_RIDGE = 1e3
# What a step cancels to less than this share is zero.
_CANCELLED = 1e-11


@dataclass
class _State(PerSample):
    """The point and its free entries, (B, N), and how the steps went, (B, 1).

    Attributes:
        is_settled: The last step kept the active set.
        is_contracting: It was the shortest so far, or stretched.
    """

    w: Tensor
    free: Tensor
    best: Best
    pace: Pace
    is_settled: Tensor
    is_damped: Tensor
    is_contracting: Tensor
    is_stretched: Tensor
    least_stride: Tensor
    failures: Tensor
    taken: Tensor


def full_steps(
    space: Workspace, u: Tensor, best: Best, going: Tensor, is_damped: bool
) -> Best:
    """Step from the projection of ``u``, (B, N), where ``going``, (B, 1)."""
    no, count = torch.zeros_like(going), torch.zeros_like(best.steps)
    pace = Pace.unknown(u[:, :0] if space.conditions.is_affine else u)
    never = torch.full_like(best.error, torch.inf)
    state = _State(
        *projected(space, u),
        best,
        pace,
        no,
        no | is_damped,
        no,
        no,
        never,
        count,
        count,
    )
    del u
    return iterate(_step, space, state, going).best


def _step(space: Workspace, state: _State, going: Tensor) -> tuple[_State, Tensor]:
    at, tol = space.at(state.w), space.tol
    is_exact = state.is_settled & ~state.is_damped & space.trusts_one_step
    best, distance, improved = state.best.considering(space, at, going, is_exact)
    if space.report is not None and state.taken.any():
        space.tell(at, going)
    size = torch.maximum(space.size(state.w), distance)
    residual = distance / size
    # A change of the active set swells the residual. While steps shrink, all is well.
    is_bold = state.is_stretched & (distance < NEAR * best.distance)
    is_excused = (is_bold | (state.is_contracting & (residual > tol))) & (
        best.error > tol
    )
    failures = (state.failures + 1).masked_fill_(improved | is_excused, 0)
    patience = torch.where(best.error <= tol, 1, _PATIENCE * (1 + (residual <= tol)))
    share = TARGET if space.linearizer.affords_path else _COSTLY_TARGET
    going = going & (best.error > max(share * tol, ROUNDING * space.eps))
    going &= failures < patience
    going &= (distance < torch.inf) & (state.taken < _MAX_STEPS)
    state = replace(state, best=best, failures=failures)
    if space.budget.is_spent() or not going.any():
        return state, torch.zeros_like(going)

    change, response = _newton(space, at, state, going, residual)
    stride = space.size(change)
    if (is_endless := going & (stride > _SINGULAR * size)).any():
        best = replace(best, ray=torch.where(is_endless, change, best.ray))
    # An exact step on a poorly conditioned game is long too, but does not follow a
    # failure.
    is_long = ~(stride < _SINGULAR * distance) & ~((stride < size) & (failures == 0))
    if (is_singular := going & is_long & (residual < _CLOSE) & ~state.is_damped).any():
        state = replace(state, is_damped=state.is_damped | is_singular)
        change, response = _newton(space, at, state, going, residual)
        stride = space.size(change)
    bends_down = going & space.bends_down(change, response)
    best = replace(
        best, steps=best.steps + going, is_monotone=best.is_monotone & ~bends_down
    )
    growth = _SINGULAR if space.conditions.is_affine else _MAX_GROWTH
    is_long = going & ~(stride < growth * size)
    if at.matrix is None and is_long.any():  # The path would cost dozens of solves.
        is_long &= ~((stride < _SINGULAR * size) & is_linear(space, state.w, stride))
    going = going & ~is_long

    if not space.conditions.is_affine:
        going = going & ~_climbs(space, at, change, bends_down)
        pace = state.pace.after(
            change.masked_fill(bends_down | ~state.is_settled, torch.nan)
        )
        change = change * pace.stretch
        is_stretched = (pace.stretch > 1).any(-1, keepdim=True)
        state = replace(state, pace=pace, is_stretched=is_stretched)
    # Rounding keeps entries from the exact zero that a row of zeros needs.
    noise = (
        (_NOISE**failures * residual)
        .clamp_(max=tol)
        .mul_(size * (failures > 0) * (residual < tol))
    )
    moved = state.w + change
    zero = torch.maximum(_CANCELLED * state.w.abs(), noise * space.scaling.right)
    moved.masked_fill_(moved.abs() < zero, 0)
    u = pressed(space, at, state.free, moved, response)
    w, free = projected(space, u)
    if space.conditions.has_curved_domains:
        # A step along a ball leaves it, which must not revive a price that has gone.
        is_gone = state.free & (u < space.conditions.lower)
        is_gone[:, : space.conditions.n] = False
        w, free = torch.where(is_gone, space.conditions.lower, w), free & ~is_gone
    w = torch.where(going, w, state.w)
    if space.is_fitted(at) and space.conditions.problem.rows.is_linear:
        reached, w = w, restrained(space, at, w, state.pace.stretch <= 1)
        free |= w != reached
    return replace(
        state,
        w=w,
        free=free,
        best=best,
        is_settled=(free == state.free).all(-1, keepdim=True),
        is_contracting=stride < CONTRACTION * state.least_stride,
        least_stride=stride.fmin(state.least_stride),
        taken=state.taken + 1,
    ), going


def _climbs(
    space: Workspace, at: Linearization, change: Tensor, bends_down: Tensor
) -> Tensor:
    """Tell where a step leads up to a saddle, or out along a flat tail.

    With rows or sets, a good step may bend down too, on its way back to them.
    """
    conditions = space.conditions
    if (
        conditions.size > conditions.n
        or not conditions.problem.has_costs
        or not bends_down.any()
    ):
        return torch.zeros_like(bends_down)
    return bends_down & (
        lacking_curvature(space, at, change, torch.zeros_like(change)) > 0
    )


def _newton(
    space: Workspace, at: Linearization, state: _State, going: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the step that makes G vanish on the free entries, and its effect on G."""
    ridge = (
        residual.clamp(_LEAST_RIDGE * space.eps, _CLOSE)
        .mul_(state.is_damped)
        .nan_to_num_(0)
    )
    # A first guess of the active set often has no solution, and is not worth much help.
    free, persists = state.free & going, going & (residual < _CLOSE) & (state.taken > 0)
    system = space.system(at, None, free, ridge, persists)
    # A solve is asked for no more than its step can use.
    accuracy = 10 * torch.finfo(residual.dtype).eps / residual
    if at.matrix is None:
        accuracy = torch.maximum(accuracy, residual).clamp(min=space.eps**0.5)
    elif not space.conditions.is_affine:
        accuracy = torch.maximum(accuracy, _CLOSE * residual)
    change = system.solve(
        at.force.neg().masked_fill_(~free, 0), accuracy.clamp(1e-13, 1e-2)
    ).y
    return change, system.response(change)


def pressed(
    space: Workspace, at: Linearization, free: Tensor, moved: Tensor, response: Tensor
) -> Tensor:
    """Return u: the new point, pushed by what bounds or entropy must balance."""
    conditions, temperature = space.conditions, space.conditions.temperature
    is_balanced = free if temperature is None else free & (temperature == 0)
    u = moved - space.scaling.step * (at.value + response).masked_fill_(is_balanced, 0)
    # A variable that its bound lets go stays there, until a Newton step moves it.
    is_released = ~free & torch.where(moved == conditions.lower, u > moved, u < moved)
    is_released[:, conditions.n :] = False
    return torch.where(is_released, moved, u)


def projected(space: Workspace, u: Tensor) -> tuple[Tensor, Tensor]:
    """Return the point of the domains that ``u`` stands for, and its free entries."""
    conditions = space.conditions
    if conditions.temperature is not None:
        weight = space.scaling.step * conditions.temperature
        u = torch.where(weight > 0, entropic_relu(u, weight), u)
    n, lower, upper = conditions.n, conditions.lower, conditions.upper
    w = conditions.retracted(u.clamp(lower, upper))
    # A multiplier of 0 is pinned, as its row is slack; a variable on its bound is not.
    free = (u >= lower) & (u <= upper) & (lower < upper)
    if conditions.sets is not None:
        # To reach its total, a capped simplex may have taken variables off bounds.
        free |= (w > lower) & (w < upper)
    free[:, n:] = w[:, n:] > lower[:, n:]
    if conditions.problem.rows.cap is not None:
        free[:, n:] &= w[:, n:] < upper[:, n:]
    return w, free
