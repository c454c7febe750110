"""Damped Newton steps with rounded corners, while the rounding shrinks.

This is a non-interior continuation (Chen and Harker, 1993). It needs no guess of the
active set, so it copes with linear costs and poor conditioning.
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest, length
from torchgnep.solvers.amp.subproblem import Candidate
from torchgnep.solvers.polish.newton import Newton

_MAX_STEPS = 80
# Steps in a row that may fail to get back to the path.
_MAX_CORRECTIONS = 15
_MAX_BACKTRACKS = 8
# Line searches that may fail altogether.
_MAX_JAMS = 2


def follow_path(
    newton: Newton, start: Candidate, going: Tensor, seed: int, least: float
) -> tuple[Tensor, Tensor]:
    """Follow the path where ``going``, down to the relative rounding ``least``.

    Returns:
        The last u, and its rounded projection, which is strictly inside the domains.
    """
    problem, scale, u = newton.problem, newton.scale, newton.shifted(start)
    extent = scale.length(problem.split(start.z)[0])
    blur = (10 * newton.distance(start) / extent).clamp(1e-3, 0.3).nan_to_num_(0.3)
    # Uneven, or copies of a row for several players would keep equal multipliers, for
    # which such a game may have no equilibrium.
    uneven = problem.noise(seed, problem.m).square()
    width = extent * scale.unit * problem.join(u.new_ones(1, problem.n), uneven)

    jams = off_path = torch.zeros_like(newton.steps)
    for _ in range(_MAX_STEPS):
        u, remainder, going, is_jammed = _damped_step(
            newton, u, going, blur, blur * width
        )
        distance = largest(remainder) / (blur * extent)
        on_path = distance < 1
        is_jammed &= ~on_path
        jams, off_path = jams + is_jammed, (off_path + 1) * ~on_path
        is_stuck = (jams > _MAX_JAMS) | (off_path > _MAX_CORRECTIONS)
        going = going & ~(on_path & (blur <= least)) & ~is_stuck
        if not going.any() or newton.is_exhausted:
            break
        blur = torch.where(
            on_path & going, distance.sqrt().clamp(0.05, 0.3) * blur, blur
        )
        blur = torch.where(is_jammed & going, (5 * blur).clamp(max=1), blur)
    return u, problem.project(u, scale.metric, blur * width)


def _damped_step(
    newton: Newton, u: Tensor, going: Tensor, blur: Tensor, softness: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the next u, its remainder, who goes on, and whose line search failed."""
    problem, scale, system = newton.problem, newton.scale, newton.system(u, softness)
    remainder = newton.remainder(u, system.point, system.operator)
    stride, merit = torch.ones_like(blur), length(remainder)
    change, going = newton.step(system, remainder, going, 1e-2 * blur * blur, stride)
    del system  # Its graph is large.

    searching = going.clone()
    for _ in range(_MAX_BACKTRACKS):
        trial = torch.addcmul(u, stride * change, scale.unit)
        z = problem.project(trial, scale.metric, softness)
        trial_remainder = newton.remainder(trial, z, problem.operator(z))
        passed = searching & (length(trial_remainder) <= (1 - 1e-2 * stride) * merit)
        u = torch.where(passed, trial, u)
        remainder = torch.where(passed, trial_remainder, remainder)
        searching &= ~passed
        if not searching.any():
            break
        stride = torch.where(searching, 0.4 * stride, stride)
    return u, remainder, going, searching
