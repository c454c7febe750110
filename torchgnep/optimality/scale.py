"""The game's own scale, against which steps are sized and residuals are judged.

Scaling changes the metric in which points are projected, never the game, so it cannot
change which equilibrium is selected.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.optimality.batched import PerSample, largest
from torchgnep.optimality.field import AffineField
from torchgnep.optimality.problem import Problem
from torchgnep.optimality.rows import MAX_SLACK


@dataclass(frozen=True)
class Precision:
    """The constants that depend on the dtype.

    Attributes:
        tol: The default tolerance.
        least_size: A point smaller than this is judged as if it had this size.
        rounding: The share of a large term below which a scale never falls, so that
            the term's rounding error stays under the default tolerance.
        probe: The relative length of a finite difference.
        ridge: What the linear solves add to a diagonal of size 1.
        backward_tol: The relative residual allowed in the backward solve.
    """

    tol: float
    least_size: float
    rounding: float
    probe: float
    ridge: float
    backward_tol: float


PRECISION = {
    torch.float64: Precision(1e-8, 1e-4, 1e-6, 1e-3, 1e-13, 1e-8),
    torch.float32: Precision(1e-5, 1e-1, 1e-1, 1e-2, 1e-6, 1e-3),
}

# A point that has run off further than this many natural lengths earns no looser
# tolerance: else a game without a solution would pass the test far enough away.
_MAX_GROWTH = 1e3
# Rows get less room, since the natural length already includes their distances.
_MAX_GROWTH_FOR_ROWS = 30.0
# Variables within this factor of their player's stiffest one share its step.
_SAME_STEP_RANGE = 100.0
# The constraints' forces count up to this many times the cost's own stiffness.
_MAX_FORCE = 10.0


@dataclass
class Scale(PerSample):
    """Sizes measured near one point.

    Attributes:
        metric: (B, n + m), the step of each entry of z. A step of this size along the
            operator moves a point by about its own length at most.
        unit: (B, n + m), the change of each entry that counts as 1 in x.
        row_factor: (B, n + m), ``metric / unit``.
        reach: (B, 1), the natural length of the game, as seen from the start.
        anchor: (B, n + m), where it was measured.
        leniency: (B, 1), the most by which a scale measured anywhere else can raise a
            residual; infinite if that is not known.
    """

    metric: Tensor
    unit: Tensor
    row_factor: Tensor
    reach: Tensor
    anchor: Tensor
    leniency: Tensor

    def size(self, x: Tensor) -> Tensor:
        """Return the length, (B, 1), to which residuals at ``x`` are relative."""
        return self.bounded(largest(x))

    def bounded(self, extent: Tensor) -> Tensor:
        """Return ``size`` for a point whose largest entry is ``extent``."""
        size = torch.minimum(extent, _MAX_GROWTH * self.reach)
        return size.clamp_(min=PRECISION[extent.dtype].least_size)

    def length(self, x: Tensor) -> Tensor:
        """Return the length, (B, 1), of the moves to expect from ``x``."""
        return working_length(self.size(x))


def working_length(size: Tensor) -> Tensor:
    """Return ``size``, or 1 for a point at zero, which says nothing about lengths."""
    return size.masked_fill(size <= PRECISION[size.dtype].least_size, 1.0)


def measure(
    problem: Problem, z: Tensor, operator: Tensor, earlier: Scale | None = None
) -> Scale:
    """Measure the scale at ``z``, where ``problem.operator`` gives ``operator``."""
    (x, multipliers), (slope, slack) = problem.split(z), problem.split(operator)
    length = working_length(largest(x)) if earlier is None else earlier.length(x)
    if earlier is not None and problem.m:
        # The point has at least as far to go as it is from being feasible.
        violation = (-slack).clamp_(min=problem.rows.floor)
        violation *= problem.split(earlier.row_factor)[1]
        length = torch.fmax(length, torch.minimum(largest(violation), earlier.reach))
    gradient, forces = _row_forces(problem, x, multipliers, slope)
    curvature = _curvature(problem, x, multipliers, slope, length)
    step = _steps(problem, x, gradient, forces, curvature, length)

    plain, weighted = problem.rows.squared_norms(x, step)
    mean_step, gap = weighted / plain, slack.abs()
    if not problem.rows.is_linear:
        # What matters is a row's slope where it is zero, not here.
        plain = plain + 2.0 * _row_curvature(problem, x, -slack, length) * gap
    inverse_norms = plain.rsqrt()
    norms, dual_step = _row_scales(slack, inverse_norms, mean_step, step, length)
    if earlier is None:
        travel = gradient.abs().div_(_player_max(problem, curvature))
        distance = (gap * inverse_norms).masked_fill_(slack >= MAX_SLACK, 0.0)
        moves = torch.cat([travel, distance, length], dim=-1)
        reach = moves.nan_to_num_(0.0, 0.0).amax(-1, keepdim=True)
    else:
        reach = earlier.reach
    unit = problem.join(torch.ones_like(x), norms * dual_step)
    metric = problem.join(step, dual_step)
    if problem.is_affine:  # No step is ever longer than the curvature allows.
        ratios = problem.join((step * curvature).reciprocal_(), norms * inverse_norms)
        leniency = largest(ratios).nan_to_num_(math.inf, math.inf)
    else:
        leniency = torch.full_like(reach, math.inf)
    return Scale(metric, unit, metric / unit, reach, z, leniency)


def _row_forces(
    problem: Problem, x: Tensor, multipliers: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Return the pseudo-gradient, and the size of the rows' forces if there are any."""
    if not multipliers.any():
        return slope, None
    pull = problem.rows.linearize(x)[1]
    force = pull(multipliers, True)
    # With random signs, forces that cancel each other still show.
    scattered = pull(multipliers * problem.noise(0, problem.m), True)
    return slope - force, torch.maximum(force.abs(), scattered.abs()).nan_to_num_(0, 0)


def _steps(
    problem: Problem,
    x: Tensor,
    gradient: Tensor,
    forces: Tensor | None,
    curvature: Tensor,
    length: Tensor,
) -> Tensor:
    """Return one over the stiffness of each variable, (B, n)."""
    is_curved = None
    if problem.is_affine:  # Its curvature is exact, and no step can go too far.
        pushes = gradient.abs() if forces is None else gradient.abs().add_(forces)
        share = pushes.div_(curvature).amax(-1, keepdim=True)
        is_curved = share < _MAX_FORCE * length
        if is_curved.all():
            return _share_steps(problem, curvature).reciprocal()

    # Forces matter where curvature is missing, as with linear costs.
    own = _effective_gradient(problem, x, gradient, length).div_(length)
    stiffness = torch.maximum(curvature, own)
    if problem.m:
        # Alone, a force may be mere rounding error in a multiplier that should be 0.
        has_own = _player_max(problem, stiffness) > 0
        stiffness = torch.where(has_own, stiffness, _sample_max(stiffness))
    if forces is not None:
        # Huge multipliers that cancel, or press on a bound, must not loosen the test.
        forces, most = forces.div_(length), _MAX_FORCE * _player_max(problem, stiffness)
        forces = torch.minimum(forces, most + PRECISION[x.dtype].rounding * forces)
        stiffness = torch.maximum(stiffness, forces)
    if is_curved is not None:
        stiffness = torch.where(is_curved, curvature, stiffness)
    return _share_steps(problem, stiffness).reciprocal()


def _curvature(
    problem: Problem, x: Tensor, multipliers: Tensor, slope: Tensor, length: Tensor
) -> Tensor:
    """Estimate how fast each entry of the Lagrangian's gradient, ``slope``, changes."""
    if isinstance(problem.field, AffineField) and problem.rows.is_linear:
        return problem.field.row_norms.nan_to_num(0, 0).expand_as(x)
    precision = PRECISION[x.dtype]

    def secant(target: Tensor) -> Tensor:
        moved = problem.region.project(target)
        changed = problem.gradient(moved)
        if problem.m:
            changed = changed + problem.rows.linearize(moved)[1](multipliers, True)
        return ((changed - slope).abs_() / largest(moved - x)).nan_to_num_(0, 0)

    # Random moves cancel in a long sum; shrinking x shows the size of its terms, and
    # with it their rounding error.
    curvature = secant(x * (1 - precision.probe)).mul_(precision.rounding)
    move = precision.probe * length
    # Both signs, as a bound may block one of them.
    for seed, sign in ((0, 1), (0, -1), (1, 1)):
        target = torch.addcmul(x, problem.noise(seed), sign * move)
        curvature = torch.maximum(curvature, secant(target))
    return curvature


def _effective_gradient(
    problem: Problem, x: Tensor, gradient: Tensor, length: Tensor
) -> Tensor:
    """Return |F| without what the domains absorb, which may be huge and harmless."""
    precision = PRECISION[x.dtype]
    size = gradient.abs().nan_to_num_(0, 0)
    strongest = _player_max(problem, size).clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
    step = length / strongest
    moved = problem.region.project(x - step * gradient.nan_to_num(0, 0, 0))
    effective = ((moved - x).abs_() / step).nan_to_num_(0, 0)
    # A typical entry counts even if absorbed: a constraint may soon pull it loose.
    is_present = size > 0
    logs = _per_player(problem, size.log().masked_fill_(~is_present, 0), torch.sum)
    typical = (logs / _per_player(problem, is_present, torch.sum)).exp_().nan_to_num_(0)
    effective = torch.maximum(effective, torch.minimum(size, typical))
    return torch.maximum(effective, size.mul_(precision.rounding))


def _player_max(problem: Problem, v: Tensor) -> Tensor:
    return _per_player(problem, v, torch.amax)


def _per_player(problem: Problem, v: Tensor, reduce: Callable[..., Tensor]) -> Tensor:
    """Reduce ``v`` over each player's entries. The result broadcasts to (B, n)."""
    sizes = list(problem.layout.sizes.values())
    if len(sizes) == 1:
        return reduce(v, -1, True)
    if len(set(sizes)) == 1:
        blocks = v.reshape(len(v), len(sizes), sizes[0])
        return reduce(blocks, -1, True).expand_as(blocks).reshape(v.shape)
    parts = v.split(sizes, dim=-1)
    return torch.cat([reduce(p, -1, True).expand_as(p) for p in parts], dim=-1)


def _sample_max(stiffness: Tensor) -> Tensor:
    strongest = stiffness.amax(-1, keepdim=True)
    return strongest.masked_fill(strongest == 0, 1)


def _share_steps(problem: Problem, stiffness: Tensor) -> Tensor:
    """Give a player's variables one stiffness, except far softer ones in a box.

    The estimates are noisy, and a projection onto a simplex or a ball is only valid
    with equal steps.
    """
    least = torch.finfo(stiffness.dtype).tiny ** 0.5
    shared = _player_max(problem, stiffness)
    if torch.add(shared, stiffness, alpha=-_SAME_STEP_RANGE).amax() < -least:
        return shared.expand_as(stiffness)
    shared = torch.where(
        shared > least, shared, _sample_max(stiffness).clamp(min=least)
    )
    floor = PRECISION[stiffness.dtype].rounding * shared
    own = (_SAME_STEP_RANGE * stiffness).clamp_(floor, shared)
    is_separate = stiffness > 0
    if (separable := problem.region.separable()) is not None:
        is_separate &= separable
    return torch.where(is_separate, own, shared)


def _row_curvature(
    problem: Problem, x: Tensor, values: Tensor, length: Tensor
) -> Tensor:
    """Estimate each row's second derivative along a random line, (B, m)."""
    end = problem.region.project(torch.addcmul(x, problem.noise(0), 0.3 * length))
    middle, last = problem.rows.values((x + end) / 2), problem.rows.values(end)
    rounding = 100 * torch.finfo(x.dtype).eps * (values.abs() + last.abs())
    bend = ((values + last - 2 * middle).abs() - rounding).clamp(min=0)
    return (4 * bend / (end - x).square().sum(-1, keepdim=True)).nan_to_num_(0, 0)


def _row_scales(
    slack: Tensor,
    inverse_norms: Tensor,
    mean_step: Tensor,
    step: Tensor,
    length: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return each row's norm, and the step of its multiplier."""
    norms = inverse_norms.reciprocal().nan_to_num_(0.0, 0.0)
    # A row may be flat here, or so far away that its slope here means nothing.
    far = (slack.abs() / (_MAX_GROWTH * length)).nan_to_num_(0.0, 0.0)
    if not (norms > far).all():
        far = torch.where((slack < 0) & (norms > 0), far / _MAX_GROWTH, far)
        norms = torch.maximum(norms, far)
        norms.masked_fill_(norms == 0, 1)
    is_known = mean_step.nan_to_num_(0.0, 0.0) > 0.0
    mean_step = torch.where(is_known, mean_step, step.amax(-1, keepdim=True))
    return norms, (norms * mean_step * norms).reciprocal_()


def residuals(problem: Problem, scale: Scale, z: Tensor, operator: Tensor) -> Tensor:
    """Return feasibility, optimality and complementarity at ``z``, (B, 3).

    Each is a distance in x, relative to ``scale.size``. All are 0 just at a solution.
    """
    (x, multipliers), (slope, slack) = problem.split(z), problem.split(operator)
    step, size = problem.split(scale.metric)[0], scale.size(x)
    # Clamping would hide an infinite slope against a bound; that is fine, NaN is not.
    moved = problem.region.project(torch.addcmul(x, step, slope, value=-1), step)
    optimality = largest(moved.sub_(x)).div_(size)
    if not problem.m:
        return pad(optimality, (1, 1))
    # Negative where a row is violated; positive where it is slack but has a price.
    slack = slack * problem.split(scale.row_factor)[1]
    gap = torch.minimum(slack, multipliers / problem.split(scale.unit)[1])
    if problem.rows.has_equalities:
        gap = torch.where(problem.rows.floor == 0.0, gap, -slack.abs())
    row_size = torch.minimum(size, _MAX_GROWTH_FOR_ROWS * scale.reach)
    feasibility = gap.amin(-1, keepdim=True).clamp_(max=0.0).div_(row_size)
    complementarity = gap.amax(-1, keepdim=True).clamp_(min=0.0).div_(size)
    return torch.cat([feasibility, optimality, complementarity], dim=-1).abs_()
