"""Compares an explicit matrix with autograd, by one product with a random vector."""

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg.matrices import Matrix
from torchgnep.structure.graph import LiftedJacobian

# How far an error may exceed an estimate of rounding.
_MARGIN = 16
# Callbacks lose digits to cancellation. A third of them may go without a second look.
_DIGITS_KEPT = 2 / 3
# Irrational multiples of a vector round differently. One of so many will show it.
_MULTIPLES = tuple(prime**0.5 for prime in (2, 3, 5, 7, 11, 13, 17, 19))


class Check:
    """What ``A.T @ v`` should be, and the size of the terms in each of its entries.

    If ``entrywise``, v scales the rows alike and each entry is judged by its own
    terms, so that small rows and columns count as much as large ones. Otherwise half
    of the digits of a sample's largest entry must be right.

    Attributes:
        products: The number of products that ``is_complete`` used.
    """

    def __init__(self, matrix: Matrix, template: Tensor, entrywise: bool) -> None:
        batch, (height, width) = len(matrix.values), matrix.shape
        sizes = matrix.with_values(matrix.values.abs())
        limits = torch.finfo(template.dtype)
        # Samples get different vectors, which shows if a lifted sum mixes them.
        random = np.random.default_rng(0).random((batch, height), dtype=np.float32)
        v = torch.from_numpy(random).to(template).sub_(0.5)
        v += torch.copysign(v.new_tensor(0.5), v)
        if entrywise:
            norms = sizes.product(template.new_ones(batch, width))
            # The bound keeps the backward pass from overflowing.
            v /= norms.masked_fill_(norms == 0, 1).clamp_min_(limits.tiny**0.5)
        self._v, self._expected = v, matrix.transposed(v)
        self._terms, self._eps = sizes.transposed(v.abs()), limits.eps
        self._entrywise = entrywise
        self.products = 0

    def is_unchanged(self, graph: LiftedJacobian) -> bool:
        """Tell whether the matrix is that of ``graph`` too, to rounding."""
        error = graph.transposed(self._v).nan_to_num(0, 0, 0) - self._expected
        return bool((error.abs_() <= _MARGIN * self._eps * self._terms).all())

    def is_complete(self, graph: LiftedJacobian, is_finite: Tensor) -> bool:
        """Tell whether no entry is missed in the samples that are finite, (B, 1)."""
        self.products = 1
        product = graph.transposed(self._v)
        error = (product - self._expected).abs_()
        # A constant Jacobian will repeat this product with all its rounding.
        self._expected = product.nan_to_num(0, 0, 0)
        error.masked_fill_(~(is_finite & error.sum(-1, keepdim=True).isfinite()), 0)
        if self._entrywise:
            is_wrong = error > self._eps**_DIGITS_KEPT * self._terms
        else:
            is_wrong = error > self._eps**0.5 * self._terms.amax(-1, keepdim=True)
        # A missed entry's error is linear in v, and that of rounding is not.
        for multiple in _MULTIPLES:
            if not is_wrong.any():
                return True
            self.products += 1
            rounding = graph.transposed(multiple * self._v) / multiple - product
            is_wrong &= error > _MARGIN * rounding.abs_()
        return not is_wrong.any()
