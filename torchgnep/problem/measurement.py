"""Measures a game's scale from its curvature, its forces and its rows."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.problem.field import AffineField
from torchgnep.problem.problem import Problem
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.scale import MAX_GROWTH, Scale, working_length

# Variables within this factor of their player's stiffest one share its step.
_SAME_STEP_RANGE = 100.0
# The constraints' forces count up to this many times the cost's own stiffness.
_MAX_FORCE = 10.0
# The length of a finite difference, as a share of the point's.
_PROBE = 3e-3
# No variable counts as softer than this share of a force, or of another variable of its
# player, as a measured zero may be chance.
_SOFTEST = 1e-6
# A force this many times another is of a different order.
_HUGE = 100.0


def measure(
    problem: Problem, z: Tensor, operator: Tensor, earlier: Scale | None = None
) -> Scale:
    """Measure the scale at ``z``, where ``problem.operator`` gives ``operator``."""
    (x, multipliers), (slope, slack) = problem.split(z), problem.split(operator)
    length = working_length(largest(x)) if earlier is None else earlier.length(x)
    if earlier is not None and problem.m:
        # The point has at least as far to go as it is from being feasible.
        violation = problem.rows.violation(-slack)
        violation *= problem.split(earlier.row_factor)[1]
        length = torch.fmax(length, torch.minimum(largest(violation), earlier.reach))
    gradient, forces = _row_forces(problem, x, multipliers, slope)
    held = _held(problem, x, slope)
    curvature = _curvature(problem, x, multipliers, slope, length, held)
    if held is not None:
        gradient = gradient.masked_fill(held, 0)
    stiffness, is_curved = curvature, torch.zeros_like(length, dtype=torch.bool)
    if problem.is_affine:
        # Its curvature is exact. Over lengths above `needed`, that alone sizes steps.
        pushes = gradient.abs() if forces is None else gradient.abs().add_(forces)
        needed = pushes.div_(curvature).amax(-1, keepdim=True).div_(_MAX_FORCE)
        if earlier is None and (is_short := needed >= length).any():
            room = _room(problem, x, gradient / curvature, slack)
            length = torch.where(is_short & (needed < room), room, length)
        is_curved = needed < length
    if not is_curved.all():
        stiffness = _with_forces(problem, x, gradient, forces, curvature, length)
        stiffness = torch.where(is_curved, curvature, stiffness)
    step = _share_steps(problem, stiffness).reciprocal()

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
    return Scale(metric, unit, metric / unit, reach, z)


def _held(problem: Problem, x: Tensor, slope: Tensor) -> Tensor | None:
    """Return the variables that a huge force holds on a bound, as a mask does, if any.

    They will not move, so neither their force nor their effect on others may size
    steps.
    """
    size = slope.abs().nan_to_num_(0, 0)
    smallest = size.masked_fill(size == 0, math.inf).amin(-1, keepdim=True)
    if not (size > _HUGE * smallest).any():
        return None
    lower, upper = problem.region.bounds()
    is_pressed = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
    held = is_pressed & (size > _HUGE * _typical(problem, size))
    return held if held.any() else None


def _typical(problem: Problem, size: Tensor) -> Tensor:
    """Return each player's geometric mean of ``size``, kept near its least."""
    is_present = size > 0
    logs = _per_player(problem, size.log().masked_fill_(~is_present, 0), torch.sum)
    mean = (logs / _per_player(problem, is_present, torch.sum)).exp_().nan_to_num_(0)
    least = _per_player(problem, size.masked_fill(~is_present, math.inf), torch.amin)
    return torch.minimum(mean, _HUGE * least)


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


def _room(problem: Problem, x: Tensor, descent: Tensor, slack: Tensor) -> Tensor:
    """Return how far, (B, 1), the domains and the farthest row let ``x`` descend."""
    room = largest(problem.region.project(x - descent.nan_to_num(0, 0, 0)) - x)
    if not problem.m:
        return room
    norms = problem.rows.norms(x)
    distances = (slack / norms).nan_to_num_(0, 0, 0).masked_fill_(slack >= MAX_SLACK, 0)
    return torch.minimum(room, largest(distances))


def _with_forces(
    problem: Problem,
    x: Tensor,
    gradient: Tensor,
    forces: Tensor | None,
    curvature: Tensor,
    length: Tensor,
) -> Tensor:
    """Return each variable's stiffness, (B, n), where curvature may be missing."""
    own = _effective_gradient(problem, x, gradient, length).div_(length)
    stiffness = torch.maximum(curvature, own)
    if problem.m:
        # Alone, a force may be mere rounding error in a multiplier that should be 0.
        has_own = _player_max(problem, stiffness) > 0
        stiffness = torch.where(has_own, stiffness, _sample_max(stiffness))
    if forces is not None:
        # Huge multipliers that cancel, or press on a bound, must not freeze the point.
        forces, most = forces.div_(length), _MAX_FORCE * _player_max(problem, stiffness)
        forces = torch.minimum(forces, most + _SOFTEST * forces)
        stiffness = torch.maximum(stiffness, forces)
    return stiffness


def _curvature(
    problem: Problem,
    x: Tensor,
    multipliers: Tensor,
    slope: Tensor,
    length: Tensor,
    held: Tensor | None,
) -> Tensor:
    """Estimate how fast each entry of the Lagrangian's gradient, ``slope``, changes."""
    if isinstance(problem.field, AffineField) and problem.rows.is_linear:
        if held is None:
            return problem.field.row_norms.nan_to_num(0, 0).expand_as(x)
        squares = problem.field.M.squared.product((~held).to(x))
        return squares.sqrt_().nan_to_num_(0, 0).masked_fill_(held, 0)

    def secant(target: Tensor) -> Tensor:
        moved = problem.region.project(target)
        changed = problem.gradient(moved)
        if problem.m:
            changed = changed + problem.rows.linearize(moved)[1](multipliers, True)
        return ((changed - slope).abs_() / largest(moved - x)).nan_to_num_(0, 0)

    curvature, move = torch.zeros_like(x), _PROBE * length
    # Both signs, as a bound may block one of them.
    for seed, sign in ((0, 1), (0, -1), (1, 1)):
        target = torch.addcmul(x, problem.noise(seed), sign * move)
        if held is not None:
            target = torch.where(held, x - slope.sign() * length, target)
        curvature = torch.maximum(curvature, secant(target))
    return curvature if held is None else curvature.masked_fill_(held, 0)


def _effective_gradient(
    problem: Problem, x: Tensor, gradient: Tensor, length: Tensor
) -> Tensor:
    """Return |F| without what the domains absorb, which may be huge and harmless."""
    size = gradient.abs().nan_to_num_(0, 0)
    strongest = _player_max(problem, size).clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
    step = length / strongest
    moved = problem.region.project(x - step * gradient.nan_to_num(0, 0, 0))
    effective = ((moved - x).abs_() / step).nan_to_num_(0, 0)
    # A typical entry counts even if absorbed: a constraint may soon pull it loose.
    return torch.minimum(size, torch.maximum(effective, _typical(problem, size)))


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
    floor = _SOFTEST * shared
    own = (_SAME_STEP_RANGE * stiffness).clamp_(floor, shared)
    is_separate = stiffness > 0
    if problem.region.coupled:
        is_separate &= ~problem.region.mask(problem.region.coupled)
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
    far = (slack.abs() / (MAX_GROWTH * length)).nan_to_num_(0.0, 0.0)
    if not (norms > far).all():
        far = torch.where((slack < 0) & (norms > 0), far / MAX_GROWTH, far)
        norms = torch.maximum(norms, far)
        norms.masked_fill_(norms == 0, 1)
    is_known = mean_step.nan_to_num_(0.0, 0.0) > 0.0
    mean_step = torch.where(is_known, mean_step, step.amax(-1, keepdim=True))
    return norms, (norms * mean_step * norms).reciprocal_()
