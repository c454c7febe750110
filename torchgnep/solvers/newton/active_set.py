"""Full Newton steps on a guess of the active set, for as long as they contract.

This is the semismooth Newton method on Robinson's normal map, or for a quadratic game
the primal-dual active set method (Hintermüller, Ito and Kunisch, 2002). Where the
matrix proves singular it takes the ridge of Levenberg and Marquardt, as large as the
residual, with which it still converges quadratically (Yamashita and Fukushima, 2001).
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.model.projections import entropic_relu
from torchgnep.problem.linearization import Linearization
from torchgnep.problem.precision import negligible
from torchgnep.solvers.newton.workspace import Workspace, iterate

_MAX_STEPS = 40
# A step succeeds if it, or the residual after it, is below this share of the least.
_CONTRACTION = 0.9
# Steps in a row that may fail: a change of the active set often does.
_PATIENCE = 2
# A step this many times as long as the point leaves where its linearisation holds.
_MAX_GROWTH = 10.0
# A step this many times as long as the residual may come from a singular matrix.
_SINGULAR = 1e4
# The ridge is for residuals below this. Further out, the interior path does better.
_MAX_RIDGE = 1e-3
# It stays above this many eps, or rounding error would move the point.
_LEAST_RIDGE = 1e3
# What a step cancels to less than this share is zero.
_CANCELLED = 1e-11
# So is, after each failure at the limit of precision, this many times more noise.
_NOISE = 100.0
# An entry crawls if its steps go less than this share of the way, steadily within this.
_CRAWL, _STEADY = 0.6, 0.2
# Its stretch then grows by at most this factor a step.
_MAX_STRETCH = 3.0
# The backward error is measured once the relative distance is this many tolerances.
NEAR = 1e3


@dataclass
class Best(PerSample):
    """The best point of an attempt so far.

    Attributes:
        w: (B, N).
        distance: (B, 1), the largest scaled natural residual.
        error: (B, 1), the componentwise backward error; 1 unless the distance is small.
        steps: (B, 1), the Newton steps so far.
        is_monotone: (B, 1), false once a step has shown that the game is not.
    """

    w: Tensor
    distance: Tensor
    error: Tensor
    steps: Tensor
    is_monotone: Tensor

    @classmethod
    def none(cls, w: Tensor) -> "Best":
        """Return a record that any finite point beats."""
        one = torch.ones_like(w[:, :1])
        return cls(
            w, torch.inf * one, one, torch.zeros_like(one, dtype=torch.long), one > 0
        )


@dataclass
class _Pace(PerSample):
    """Lengthens the steps of entries that crawl, as on high powers and exponentials.

    Towards a root of multiplicity p, a step is 1 / p of the way. The secant method on
    the steps estimates that share, and where two estimates agree they are used. All are
    (B, N).
    """

    step: Tensor
    share: Tensor
    stretch: Tensor

    def after(self, step: Tensor) -> "_Pace":
        """Return the pace once Newton's method has proposed ``step``."""
        share = (1 - step / self.step).div_(self.stretch)
        is_steady = (
            (share - self.share).abs_() <= _STEADY * (share.abs() + _STEADY)
        ) & (share.abs() < _CRAWL)
        stretch = torch.minimum(
            share.clamp(min=0).reciprocal_(), _MAX_STRETCH * self.stretch
        )
        return _Pace(step, share, stretch.masked_fill_(~is_steady, 1))


@dataclass
class _State(PerSample):
    """The point, which of its entries are free, and how the last steps went."""

    w: Tensor
    free: Tensor
    best: Best
    is_exact: Tensor  # The last step solved a linear system that is the whole game.
    is_damped: Tensor
    is_contracting: Tensor
    least_stride: Tensor
    failures: Tensor
    taken: Tensor
    pace: "_Pace"


def full_steps(
    space: Workspace, u: Tensor, best: Best, going: Tensor, tol: float, is_damped: bool
) -> Best:
    """Step from the projection of ``u``, (B, N), where ``going``, (B, 1)."""
    no, one = torch.zeros_like(going), torch.ones_like(best.error)
    count, ones = (
        torch.zeros_like(best.steps),
        one[:, :0] if space.conditions.is_affine else one.expand_as(u),
    )
    unknown = (torch.nan * one).expand(-1, ones.shape[1])
    state = _State(
        *_projected(space, u),
        best,
        no,
        no | is_damped,
        no,
        torch.inf * one,
        count,
        count,
        _Pace(unknown, unknown, ones),
    )
    del u
    return iterate(partial(_step, tol=tol), space, state, going).best


def considered(
    space: Workspace,
    at: Linearization,
    best: Best,
    going: Tensor,
    tol: float,
    is_exact: Tensor | None = None,
) -> tuple[Best, Tensor, Tensor]:
    """Keep the point of ``at`` where it is the best so far.

    Returns:
        The new record, the point's distance, and where it is clearly better.
    """
    distance = largest(space.natural_residual(at))
    size = tol * space.size(at.w)
    is_near, error = going & (distance <= NEAR * size), torch.ones_like(distance)
    if is_exact is not None:
        is_exact = is_exact & (distance <= size)
        error, is_near = error.masked_fill_(is_exact, 0), is_near & ~is_exact
    if is_near.any():
        error = torch.where(is_near, _backward_error(space, at), error)

    def beats(share: float) -> Tensor:
        is_closer = (distance < share * best.distance) & (error < 2 * best.error)
        is_far_closer = (distance < best.distance / NEAR) & (best.error > tol)
        is_sounder = (error < share * best.error) & (
            (distance < NEAR * best.distance) | (error <= tol)
        )
        return going & (is_closer | is_far_closer | is_sounder)

    return (
        best.merge(beats(1.0), replace(best, w=at.w, distance=distance, error=error)),
        distance,
        beats(_CONTRACTION),
    )


def _backward_error(space: Workspace, at: Linearization) -> Tensor:
    """Return the largest share of its terms that is left of any entry of G."""
    conditions, w, force, n = space.conditions, at.w, at.force, space.conditions.n
    near = negligible(w[:, :n]) * (torch.arange(w.shape[1], device=w.device) < n)
    absorbed = ((w - conditions.lower <= near) & (force > 0)) | (
        (conditions.upper - w <= near) & (force < 0)
    )
    sizes = at.force_sizes + force.abs()
    parts = [
        v.abs() * (v.abs() <= negligible(v)) for v in w.split([n, w.shape[1] - n], -1)
    ]
    if (dust := torch.cat(parts, -1)).any():
        absorbed |= force.abs() <= at.term_sizes(dust)
    if conditions.size > n:
        absorbed[:, n:] |= sizes[:, n:] <= at.term_sizes(near)[:, n:]
    return largest((force / sizes).masked_fill_(absorbed | (force == 0), 0))


def _step(
    space: Workspace, state: _State, going: Tensor, tol: float
) -> tuple[_State, Tensor]:
    at, is_affine = space.at(state.w), space.conditions.is_affine
    best, distance, improved = considered(
        space, at, state.best, going, tol, state.is_exact
    )
    if state.taken.any():
        space.tell(at, going)
    # A change of the active set swells the residual. While steps shrink, all is well.
    is_excused = state.is_contracting & (distance < torch.inf) & (best.error > tol)
    is_excused &= (distance > tol * space.size(state.w)) | (state.pace.stretch > 1).any(
        -1, keepdim=True
    )
    failures = (state.failures + 1).masked_fill_(improved | is_excused, 0)
    going = (
        going & (best.error > max(1e-4 * tol, 2 * space.eps)) & (distance < torch.inf)
    )
    is_near = distance <= tol * space.size(state.w)
    going &= (failures < torch.where(best.error <= tol, 1, _PATIENCE + 2 * is_near)) & (
        state.taken < _MAX_STEPS
    )
    if space.budget.is_spent() or not going.any():
        return replace(state, best=best), torch.zeros_like(going)

    size = torch.maximum(space.size(state.w), distance)
    residual, is_damped = distance / size, state.is_damped
    change, response = _newton(space, at, state.free, going, residual, is_damped)
    stride = space.size(change)
    is_singular = (
        going & ~is_damped & ~(stride < _SINGULAR * distance) & (residual < _MAX_RIDGE)
    )
    # An exact step on a poorly conditioned game is long too, but not after a failure.
    if (is_singular := is_singular & ~((stride < size) & (failures == 0))).any():
        is_damped = is_damped | is_singular
        change, response = _newton(space, at, state.free, going, residual, is_damped)
        stride = space.size(change)
    bends_down = going & space.bends_down(change, response)
    best = replace(
        best, steps=best.steps + going, is_monotone=best.is_monotone & ~bends_down
    )
    going = going & (stride < (_SINGULAR if is_affine else _MAX_GROWTH) * size)

    pace, is_stretched = state.pace, torch.zeros_like(going)
    if not is_affine:
        pace = pace.after(change.masked_fill(bends_down, torch.nan))
        change, is_stretched = (
            change * pace.stretch,
            (pace.stretch > 1).any(-1, keepdim=True),
        )
    moved = state.w + change
    # Rounding keeps entries from the exact zero that a row of zeros needs.
    noise = (
        (_NOISE**failures * distance)
        .clamp_(max=tol * size)
        .mul_((failures > 0) & (residual < tol))
    )
    moved.masked_fill_(
        moved.abs()
        < torch.maximum(_CANCELLED * state.w.abs(), noise * space.scaling.right),
        0,
    )
    w, free = _projected(
        space, moved - space.scaling.step * _pressure(space, at, state.free, response)
    )
    is_exact = (
        (free == state.free).all(-1, keepdim=True) & ~is_damped & space.trusts_one_step
    )
    is_contracting = (stride < _CONTRACTION * state.least_stride) | is_stretched
    return _State(
        torch.where(going, w, state.w),
        free,
        best,
        is_exact,
        is_damped,
        is_contracting,
        stride.fmin(state.least_stride),
        failures,
        state.taken + 1,
        pace,
    ), going


def _newton(
    space: Workspace,
    at: Linearization,
    free: Tensor,
    going: Tensor,
    residual: Tensor,
    is_damped: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the step that makes G vanish on the free entries, and its effect on G."""
    ridge = (
        residual.clamp(_LEAST_RIDGE * space.eps, _MAX_RIDGE)
        .mul_(is_damped)
        .nan_to_num_(0)
    )
    free = free & going
    system = space.system(at, None, free, ridge)
    # GMRES is asked for no more than the step can use.
    accuracy = 1e-15 if at.matrix is not None else residual.clamp(space.eps**0.5, 1e-2)
    change = system.solve(at.force.neg().masked_fill_(~free, 0), accuracy).y
    return change, system.response(change)


def _pressure(
    space: Workspace, at: Linearization, free: Tensor, response: Tensor
) -> Tensor:
    """Return the force that the bounds, or the entropy, must balance after a step."""
    temperature = space.conditions.temperature
    is_balanced = free if temperature is None else free & (temperature == 0)
    return (at.value + response).masked_fill_(is_balanced, 0)


def _projected(space: Workspace, u: Tensor) -> tuple[Tensor, Tensor]:
    """Return the point of the domains that ``u`` stands for, and its free entries."""
    conditions = space.conditions
    if conditions.temperature is not None:
        weight = space.scaling.step * conditions.temperature
        u = torch.where(weight > 0, entropic_relu(u, weight), u)
    w = conditions.retracted(u.clamp(conditions.lower, conditions.upper))
    # A multiplier of 0 is pinned, as its row is slack; a variable on its bound is not.
    n, lower, upper = conditions.n, conditions.lower, conditions.upper
    free = (u >= lower) & (u <= upper) & (lower < upper)
    free[:, n:] = w[:, n:] > lower[:, n:]
    return w, free
