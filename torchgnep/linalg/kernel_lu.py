"""The kernel's LU, on each sample's own free entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.kernel.library import MOST_ENTRIES, Call, native, written
from torchgnep.linalg.factors import Factors

# Up to this size, room for all entries costs less than counting the free ones.
_MOST_UNCOUNTED = 64


@dataclass
class KernelLU(Factors):
    """Factors in the layout of ``Stored`` in systems.h.

    Attributes:
        values: (B, any), in float64.
        order: (B, any), in int32. It begins with the determinant's sign.
        size: N.
        capacity: The most free entries of any sample.
    """

    values: Tensor
    order: Tensor
    size: int
    capacity: int

    @classmethod
    def of(
        cls, matrix: Tensor, diagonal: Tensor, free: Tensor | None, scale: Tensor
    ) -> "KernelLU":
        """Factor ``matrix``, (B or 1, N, N), as ``Factorizer.factor`` says."""
        batch, size = diagonal.shape
        if (capacity := size) > MOST_ENTRIES:
            raise ValueError(f"The kernel factors at most {MOST_ENTRIES} entries.")
        if batch and free is not None and size > _MOST_UNCOUNTED:
            capacity = int(free.sum(1).max())
        doubles, integers = native().storage(capacity), 2 + size + capacity
        values = matrix.new_empty(batch, doubles, dtype=torch.float64)
        order = matrix.new_empty(batch, integers, dtype=torch.int32)
        call = Call(batch, matrix.dtype)
        call.run(
            "factor",
            size,
            capacity,
            call.vector(matrix, size * size),
            call.vector(diagonal, size),
            call.vector(True if free is None else free, size, torch.bool),
            call.vector(scale, size),
            written(values, doubles),
            written(order, integers),
        )
        return cls(values, order, size, capacity)

    def solve(self, rhs: Tensor, transpose: bool = False) -> Tensor:
        """See ``Factors.solve``."""
        batch, doubles = self.values.shape
        call, result = Call(batch, rhs.dtype), rhs.new_empty(batch, self.size)
        call.run(
            "substitute",
            self.size,
            self.capacity,
            transpose,
            written(self.values, doubles),
            written(self.order, self.order.shape[1]),
            call.vector(rhs, self.size),
            written(result, self.size),
        )
        return result

    def sign(self) -> Tensor:
        """See ``Factors.sign``."""
        return self.order[:, :1].long()
