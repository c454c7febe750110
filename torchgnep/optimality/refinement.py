"""Iterative refinement: exact solves from factors of a matrix nearby."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import length
from torchgnep.optimality.plan import Product

_MAX_REFINEMENTS = 8


def refine(
    multiply: Product,
    inverse: Product,
    rhs: Tensor,
    target: Tensor,
    going: Tensor,
) -> tuple[Tensor, Tensor]:
    """Apply an approximate ``inverse``, and correct by it while that helps.

    Shapes: rhs (B, N); target and going (B, 1).

    Returns:
        y, and the norm of its residual, (B, 1).
    """
    y = inverse(rhs)
    residual = rhs - multiply(y)
    error = length(residual)
    going = going & (error < length(rhs))
    for _ in range(_MAX_REFINEMENTS):
        going = going & (error > target)
        if not going.any():
            break
        trial = y + inverse(residual)
        residual = rhs - multiply(trial)
        trial_error = length(residual)
        better = going & (trial_error < error)
        going = better & (trial_error < error / 4)
        y, error = (
            torch.where(better, trial, y),
            torch.where(better, trial_error, error),
        )
    return y, error
