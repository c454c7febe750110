"""Compares an explicit matrix with autograd, by one product with a random vector."""

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg.matrices import Matrix
from torchgnep.problem.structure.graph import LiftedJacobian

# In units of the precision: what two ways to add up the same terms may differ by.
_ROUNDING = 16
# Callbacks lose digits to cancellation. A third of them may go before it is an alarm.
_DIGITS_KEPT = 2 / 3


class Check:
    """What ``A.T @ v`` should be, and the size of the terms in each of its entries.

    If ``entrywise``, v scales the rows alike and each entry is judged by its own
    terms, so that small rows and columns count as much as large ones.
    """

    def __init__(self, matrix: Matrix, template: Tensor, entrywise: bool) -> None:
        batch, (height, width) = len(matrix.values), matrix.shape
        sizes, limits = (
            matrix.with_values(matrix.values.abs()),
            torch.finfo(template.dtype),
        )
        # Samples get different vectors, which shows if a lifted sum mixes them.
        random = np.random.default_rng(0).random((batch, height), dtype=np.float32)
        v = torch.from_numpy(random).to(template).sub_(0.5)
        v = v.add_(v.sign(), alpha=0.5)
        if entrywise:
            norms = sizes.product(template.new_ones(batch, width))
            # The bound keeps the backward pass from overflowing.
            v /= norms.masked_fill_(norms == 0, 1).clamp_min_(limits.tiny**0.5)
        self._v, self._expected = v, matrix.transposed(v)
        self._terms, self._eps = sizes.transposed(v.abs()), limits.eps
        self._entrywise = entrywise

    def is_unchanged(self, graph: LiftedJacobian) -> bool:
        """Tell whether the matrix is that of ``graph`` too, to rounding."""
        error = graph.transposed(self._v).nan_to_num(0, 0, 0) - self._expected
        return bool((error.abs_() <= _ROUNDING * self._eps * self._terms).all())

    def is_complete(self, graph: LiftedJacobian, is_finite: Tensor) -> bool:
        """Tell whether no entry is missed in the samples that are finite, (B, 1)."""
        error = (graph.transposed(self._v) - self._expected).abs_()
        terms = self._terms if self._entrywise else self._terms.amax(-1, keepdim=True)
        is_wrong = (error > self._eps**_DIGITS_KEPT * terms).any(-1, keepdim=True)
        is_finite = is_finite & error.sum(-1, keepdim=True).isfinite()
        return not (is_wrong & is_finite).any()
