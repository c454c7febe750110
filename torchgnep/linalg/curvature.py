"""Directions in which symmetric matrices are negative, by conjugate gradients."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

# The residual polynomial of CG is at least 1 on negative eigenvalues. So once the
# residual is this short, the start, whose entries are near 1, had no part along them.
_SOLVED = 1e-3


class Blocks(Protocol):
    """A partition of the entries of a vector."""

    def sums(self, v: Tensor) -> Tensor:
        """Add up each block: (B, n) to (B, blocks)."""

    def spread(self, v: Tensor) -> Tensor:
        """Give each entry the value of its block."""


def negative_direction(
    product: Callable[[Tensor], Tensor],
    start: Tensor,
    blocks: Blocks,
    margin: float,
    max_steps: int,
) -> Tensor:
    """Find p with ``p @ A @ p < -margin * p @ p``, in each diagonal block of A.

    A is block diagonal and symmetric, and ``start`` is random.

    Returns:
        p, (B, n). It is zero in the blocks where none was found.
    """
    residual, p, found = start, start, torch.zeros_like(start)
    square = blocks.sums(residual.square())
    going = square > _SOLVED**2
    for _ in range(max_steps):
        if not going.any():
            break
        response = torch.add(product(p), p, alpha=margin)
        curvature = blocks.sums(p * response)
        if (is_negative := going & (curvature < 0)).any():
            found = torch.where(blocks.spread(is_negative), p, found)
        going = going & (curvature > 0)
        step = (square / curvature).masked_fill_(~going, 0)
        residual = torch.addcmul(residual, blocks.spread(step), response, value=-1)
        last, square = square, blocks.sums(residual.square())
        going &= square > _SOLVED**2
        p = torch.addcmul(
            residual, blocks.spread((square / last).masked_fill_(~going, 0)), p
        )
    return found
