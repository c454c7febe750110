"""Diagonal scaling, after which each row and column of a matrix has a size near 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample
from torchgnep.linalg.matrices import DenseMatrix, Matrix, take

# Each pass halves the logarithm of the imbalance, so these mend a factor of 1e100.
_MAX_PASSES = 10
# Rows and columns within this factor of 1 are balanced well enough.
_BALANCED = 8.0


@dataclass
class Scaling(PerSample):
    """Positive factors, each (B, N), for the matrix ``diag(left) K diag(right)``.

    ``w / right`` and ``left * (K @ w)`` are then comparable, entry by entry.
    """

    left: Tensor
    right: Tensor

    @property
    def step(self) -> Tensor:
        """What turns a residual into a move of about the right length."""
        return self.left * self.right


Measure = Callable[[Scaling], tuple[Tensor, Tensor]]


def equilibrated(
    measure: Measure, scaling: Scaling, free: Tensor | None, slack: float = _BALANCED
) -> Scaling:
    """Improve ``scaling`` by Ruiz's method (2001), for the entries that are ``free``.

    ``measure(scaling)`` returns the sizes of the rows of ``K diag(right)`` and of the
    columns of ``diag(left) K``. A sample is left alone if all are within ``slack`` of
    1.
    """
    for _ in range(_MAX_PASSES):
        seen = (
            scaling
            if free is None
            else Scaling(scaling.left * free, scaling.right * free)
        )
        rows, columns = measure(seen)
        found = (
            torch.stack([rows * scaling.left, columns * scaling.right])
            .log_()
            .nan_to_num_(0, 0, 0)
        )
        is_off = (found if free is None else found * free).abs().amax((0, 2))[
            :, None
        ] > math.log(slack)
        if not is_off.any():
            break
        left, right = found.mul_(-0.5 * is_off).exp_()
        scaling = Scaling(scaling.left * left, scaling.right * right)
    return scaling


def largest_entries(sizes: Matrix, scaling: Scaling) -> tuple[Tensor, Tensor]:
    """Measure a matrix of absolute values, which may be ``bordered``."""
    size, scaling = scaling.left.shape[1], bordered(sizes, scaling)
    rows = maxima(sizes, scaling.right, False)
    columns = maxima(sizes, scaling.left, True)
    return rows[:, :size], columns[:, :size]


def bordered(sizes: Matrix, scaling: Scaling) -> Scaling:
    """Extend ``scaling`` to unknowns t = V w, whose rows are [V, -I].

    Each gets the size of its largest term. ``sizes`` holds absolute values.
    """
    size = scaling.left.shape[1]
    if not (extra := sizes.shape[0] - size):
        return scaling
    pad = torch.nn.functional.pad
    right = maxima(sizes, pad(scaling.right, (0, extra)), False)[:, size:]
    left = maxima(sizes, pad(scaling.left, (0, extra)), True)[:, size:]
    left = torch.where(right > 0, right.reciprocal(), left.masked_fill_(left == 0, 1))
    return Scaling(
        torch.cat([scaling.left, left], -1),
        torch.cat([scaling.right, left.reciprocal()], -1),
    )


def maxima(sizes: Matrix, factors: Tensor, transpose: bool) -> Tensor:
    """Return the largest entry in each row of ``sizes @ diag(factors)``."""
    if isinstance(sizes, DenseMatrix):
        if transpose:
            return (sizes.values * factors[:, :, None]).amax(1)
        return (sizes.values * factors[:, None]).amax(2)
    rows, columns = sizes.pattern.rows, sizes.pattern.columns
    rows, columns = (columns, rows) if transpose else (rows, columns)
    terms = sizes.values * take(factors, columns)
    zeros = terms.new_zeros(len(terms), sizes.shape[transpose])
    return zeros.scatter_reduce_(1, rows.expand_as(terms), terms, "amax")
