"""The operator of a quadratic game with dense linear rows, as one matrix."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data, pick, times
from torchgnep.problem.field import AffineField
from torchgnep.problem.row_groups import DenseRows
from torchgnep.problem.rows import MAX_SLACK, Rows

# Beyond this many entries, the matrix may hold only so many times those of the data.
_FREE_ENTRIES, _MAX_FILL = 2**26, 8


class AffineOperator:
    """``matrix @ z + offset``, with ``matrix = [[M, A.T], [-A, 0]]``.

    Attributes:
        offset: (B or 1, n + m), q and b with their graph.
    """

    def __init__(
        self, field: AffineField, rows: DenseRows | None, floor: Tensor
    ) -> None:
        self._field, self._rows, self.offset = field, rows, field.q
        self._ceiling: Tensor | None = None
        if rows is None:
            return
        self.offset = join_data([field.q, rows.b], -1)
        if (rows.b >= MAX_SLACK).any():
            unlimited = floor.new_full(field.q.shape[-1:], torch.inf)
            self._ceiling = torch.cat([unlimited, MAX_SLACK - floor])

    @classmethod
    def of(cls, field: AffineField, rows: Rows) -> "AffineOperator | None":
        """Return the operator, unless it is not dense or its matrix far too large."""
        if not rows.groups:
            return cls(field, None, rows.floor)
        group, *others = rows.groups
        if others or not isinstance(group, DenseRows):
            return None
        M, A = field.M, group.weighted
        entries = max(M.shape[0], A.shape[0]) * (A.shape[1] + A.shape[2]) ** 2
        if entries > max(_FREE_ENTRIES, _MAX_FILL * (M.numel() + A.numel())):
            return None
        return cls(field, group, rows.floor)

    def is_ready_for(self, z: Tensor) -> bool:
        """Tell whether the matrix is assembled, and needs no place in a graph."""
        parts = [z, self._field.M] + ([self._rows.weighted] if self._rows else [])
        is_recorded = torch.is_grad_enabled() and any(p.requires_grad for p in parts)
        return "matrix" in vars(self) and not is_recorded

    def __call__(self, z: Tensor) -> Tensor:
        """Return the operator at z, (B, n + m)."""
        return self.capped(times(z, self.matrix.mT) + self.offset)

    def capped(self, value: Tensor) -> Tensor:
        """Cut off huge slacks, as ``Rows`` does."""
        return value if self._ceiling is None else value.clamp(max=self._ceiling)

    @cached_property
    def matrix(self) -> Tensor:
        """(B or 1, n + m, n + m), detached."""
        M = self._field.M.detach()
        if self._rows is None:
            return M.contiguous()
        A, weighted = self._rows.A.detach(), self._rows.weighted.detach()
        sizes = A.shape[2], A.shape[1]
        batch = max(M.shape[0], weighted.shape[0])
        matrix = M.new_empty(batch, sum(sizes), sum(sizes))
        top, bottom = (
            part.split_with_sizes(sizes, 2)
            for part in matrix.split_with_sizes(sizes, 1)
        )
        top[0].copy_(M)
        top[1].copy_(weighted.mT)
        bottom[0].copy_(A).neg_()
        bottom[1].zero_()
        return matrix

    def select(self, index: Tensor) -> "AffineOperator":
        """Return the operator of the samples in ``index``."""
        chosen = copy.copy(self)
        chosen.matrix, chosen.offset = (
            pick(self.matrix, index),
            pick(self.offset, index),
        )
        return chosen
