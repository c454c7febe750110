"""The test of ``balance`` for a game in dense form, without its allowances.

Nothing is forgiven as dust or rounding, and a force is absorbed only by a bound that
its variable lies exactly on. So this accepts no point that ``verdict`` would refuse,
and what it refuses may still be solved. Its sums are compiled, in the kernel's
errors.h, which is given the game and the point alone.
"""

import math

import torch
from torch import Tensor

from torchgnep.problem.dense_form import DenseForm

# The share of the tolerance that is kept for the rounding of ``balance``, whose sums
# are in the game's dtype.
_MARGIN = 0.5
# Below this many eps, that rounding would decide.
_LEAST_TOLERANCE = 16


def can_judge(dtype: torch.dtype, tol: float) -> bool:
    """Tell whether ``tol`` is clear of the rounding error in ``dtype``."""
    return tol >= _LEAST_TOLERANCE * torch.finfo(dtype).eps


def judge_dense(
    form: DenseForm, x: Tensor, y: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """Return the residuals, (B, 3), and the samples that are solved, (B,).

    ``y``, (B, m), has the multipliers of the sets too.
    """
    residuals = form.data.errors(x, y)
    # ``balance`` fits a set's multiplier anew, and the errors of its entries add up.
    widest = max((form.game._layout.sizes[name] for name in form.sets), default=1)
    return residuals, residuals.amax(1) <= _MARGIN * tol / math.sqrt(widest)
