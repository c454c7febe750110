"""Cheap steps that bring a dense quadratic game within one Newton step of its end.

They are mirror-prox steps on variables and multipliers together, in Popov's form,
which reuses the last value and so needs one matrix product a step. The polish needs
only the active set from them, so they run in float32, and none is ever rejected.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearizer
from torchgnep.linalg.batched import dot, length, times
from torchgnep.linalg.matrices import DenseMatrix
from torchgnep.solvers.amp.mirror_prox import extragradient

# The most steps, here and in the compiled kernel.
_LONGEST_OPENING = 90
# The leading step's share of the step. Near this one, the longest steps are stable.
_LEAD = 0.7
# The most that the step times the slope may be: if the operator turns a move by a
# right angle, and if it merely stretches it. The limits of stability are 0.58 and 0.83.
_TURNING_STEP, _STRETCHING_STEP = 0.55, 0.8
# In the metric, in which each row of the matrix has a norm near 1.
_FIRST_STEP = 0.5
# The steps after which the slope is measured. Whatever is unstable dominates it.
_CHECKS = frozenset([2, 10, 26, 48, 70])


def opening_length(linearizer: Linearizer) -> int:
    """Return the number of steps, which is 0 for a game that they do not suit.

    The larger the game, the more steps one Newton step is worth.
    """
    conditions = linearizer.conditions
    if conditions.temperature is not None or not isinstance(
        linearizer.constant, DenseMatrix
    ):
        return 0
    return min(26 + conditions.size, _LONGEST_OPENING)


def guess(linearizer: Linearizer, w: Tensor, metric: Tensor, steps: int) -> Tensor:
    """Take ``steps`` steps from ``w``; return the u at which Newton's may begin.

    Shapes: ``w``, ``metric`` and the result are (B, N).
    """
    conditions, matrix = linearizer.conditions, linearizer.constant
    assert matrix is not None
    product = _rough_product(matrix.values)
    lower, upper = conditions.lower.float(), conditions.upper.float()
    offset, metric, base = linearizer.offset.float(), metric.float(), w.float()
    # Clamping is faster without broadcasting.
    lower, upper = (bound.expand_as(base).contiguous() for bound in (lower, upper))

    def operator(z: Tensor) -> Tensor:
        return product(z).add_(offset)

    def project(u: Tensor, step: Tensor) -> Tensor:
        return u.clamp_(lower, upper)

    value = operator(base)
    z, step, weight = base, _FIRST_STEP * metric, metric.rsqrt()
    for count in range(1, steps + 1):
        last, last_value = z, value
        z, value, base = extragradient(operator, project, base, value, step, _LEAD)
        if count in _CHECKS:
            move, change = (z - last).mul_(weight), (value - last_value).div_(weight)
            step = torch.fmin(step, _stable_step(move, change) * metric)
    conditions.problem.work.gradient_evaluations += steps
    # Overflow means a game far from monotone, or beyond the range of float32.
    u = torch.addcmul(z, metric, value, value=-1).nan_to_num_(0.0, 0.0, 0.0)
    return u.to(w)


def _stable_step(move: Tensor, change: Tensor) -> Tensor:
    """Return the longest step, (B, 1), if ``move`` makes the operator ``change``."""
    far, steep = length(move), length(change)
    stretch = dot(move, change).div_(steep).clamp_(min=0.0)
    extra = _STRETCHING_STEP - _TURNING_STEP
    return far.mul_(_TURNING_STEP).add_(stretch, alpha=extra).div_(steep)


def _rough_product(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the map from float32 rows v, (B, N), to the rows ``matrix @ v``."""
    batch, size, _ = matrix.shape
    transposed = matrix.mT.to(torch.float32, memory_format=torch.contiguous_format)
    if batch == 1 or matrix.device.type != "cpu":
        return lambda v: times(v, transposed)
    # As a weighted sum of columns: that kernel is three times as fast as bmm.
    columns = transposed.reshape(-1, size)
    indices = torch.arange(batch * size, device=matrix.device)
    firsts = indices[::size].contiguous()
    return lambda v: torch.embedding_bag(
        columns, indices, firsts, per_sample_weights=v.flatten()
    )[0]
