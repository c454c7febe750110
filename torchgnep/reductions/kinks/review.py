"""Whether a stationary point that lies on kinks is a solution, and on which it lies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.judge.verdict import Slopes, judge
from torchgnep.linalg.batched import largest, length
from torchgnep.reductions.kinks.rounding import rounded
from torchgnep.reductions.kinks.supports import Power
from torchgnep.reductions.kinks.survey import PROBE, Pooled, Survey, anywhere

# A point within this share of the tolerance of a kink lies on it.
_ON = 0.1
# So does one whose slope is this far from that of its own side.
_BETWEEN = 1e-3
# A force has jumped if it changes by this share of what a kink could do.
_JUMP = 1e-2
# A point on a concave kink is left once to either side before it is believed.
_SIDES = (1, -1)


@dataclass
class Review:
    """What the kinks say of a point. All masks but the first are (B, 1).

    Attributes:
        is_tight: (B, kinks, 1), those on which it lies, and at which a force jumps.
        lacks_slope: Where the test or the gradient needs the slope of one not lifted.
        descends: Where a player can do better.
        is_nudged: Where one is concave, and bounds may hide a way down from the test.
        x: (B, n), the point from which to go on in those cases.
    """

    is_tight: Pooled
    lacks_slope: Tensor
    descends: Tensor
    is_nudged: Tensor
    x: Tensor


def review(
    survey: Survey,
    is_lifted: Pooled,
    solved: Tensor,
    residuals: Tensor,
    is_tested: Tensor,
    nudges: Tensor,
    tol: float,
) -> Review:
    """Examine the ``solved`` samples of a survey that holds their slopes.

    Args:
        survey: At the point.
        is_lifted: (B, kinks, 1), the slopes that were variables.
        solved: (B, 1).
        residuals: (B, 3), with those slopes.
        is_tested: (B, 1), where no player's cost curves down at fixed slopes.
        nudges: (B, 1), how often each sample has been nudged.
        tol: The solver's.
    """
    tight, x = _tight(survey, is_lifted, solved, tol), survey.x
    lacks_slope = is_on_ridge = descends = torch.zeros_like(solved)
    if anywhere(tight).any():
        weights = survey.weights
        if survey.problem.has_learned_data:
            lacks_slope = anywhere(
                {p: tight[p] & (w > 0) & ~is_lifted[p] for p, w in weights.items()}
            )
        concave = {pool: tight[pool] & (w < 0) for pool, w in weights.items()}
        if anywhere(concave).any():
            is_on_ridge = _is_felt(survey, concave, tol)
    for pool in (pool for pool in is_lifted if isinstance(pool.support, Power)):
        # Near 0, a power's huge curvature has loosened the test of its neighbours.
        is_steep = (survey.distances[pool] < PROBE) & (survey.weights[pool] > 0)
        lacks_slope = lacks_slope | (solved & (is_steep & ~is_lifted[pool]).any(1))
    was_lifted = solved & anywhere(is_lifted)
    if (wanted := was_lifted | (solved & (is_on_ridge | ~is_tested))).any():
        slopes = Slopes(rounded(survey, tight), residuals, is_on_ridge | ~is_tested)
        verdict = judge(survey.problem, survey.z, tol, wanted, slopes)
        x, descends = verdict.better, verdict.can_descend
    is_nudged = is_on_ridge & ~descends & (nudges < len(_SIDES))
    for count, side in enumerate(_SIDES if is_nudged.any() else ()):
        x = survey.nudged(0, side * PROBE).where(is_nudged & (nudges == count), x)
    return Review(tight, lacks_slope & ~descends & ~is_nudged, descends, is_nudged, x)


def _tight(survey: Survey, is_lifted: Pooled, solved: Tensor, tol: float) -> Pooled:
    tight = {}
    for pool, side in survey.sides.items():
        is_between = is_lifted[pool] & (largest(survey.solved[pool] - side) > _BETWEEN)
        is_between &= survey.distances[pool] < PROBE
        is_near = survey.distances[pool] <= _ON * tol
        tight[pool] = solved[..., None] & (is_near | is_between)
    if anywhere(tight).any():
        for pool, jump in survey.jumps.items():
            # Units that have died by weight decay leave only rounding error behind.
            least = torch.finfo(jump.dtype).eps * jump.amax(1, keepdim=True)
            tight[pool] &= jump > least.nan_to_num(0, 0)
    return tight


def _is_felt(survey: Survey, kinks: Pooled, tol: float) -> Tensor:
    """Tell where some of ``kinks`` may make the forces jump within the domains.

    One that only guards a bound, as ``clamp(min=0)`` does, is never crossed.
    """
    problem, (x, multipliers) = survey.problem, survey.problem.split(survey.z)
    jumps = [survey.jumps[p].masked_fill(~m, torch.inf) for p, m in kinks.items()]
    least = torch.cat(jumps, 1).amin(1)
    here = problem.forces(x, multipliers)[0]
    changes = [
        length(problem.forces(survey.nudged(0, side * tol), multipliers)[0] - here)
        for side in _SIDES
    ]
    is_even = torch.maximum(*changes) * survey.length <= _JUMP * least
    return anywhere(kinks) & ~is_even
