"""Batched dense LU with partial pivoting, cut down to the free entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep import kernel
from torchgnep.kernel.costs import MOST_FACTORED
from torchgnep.linalg.batched import in_safe_parts
from torchgnep.linalg.factors import (
    PIVOTED_RIDGE,
    Factorizer,
    Factors,
    pivot_scale,
    sign_of_product,
)
from torchgnep.linalg.kernel_lu import KernelLU
from torchgnep.linalg.matrices import Matrix

# So many entries fit in a core's cache.
_CACHED_ENTRIES = 2**17
# Below this many entries in a batch, cutting costs more than it saves.
_LEAST_CUT_ENTRIES = 2**13
# Dependent rows make a Schur complement singular once its sums have rounded the ridge
# away. Growing its diagonal by this many rounding units keeps the pivots from 0.
_ROUNDING_UNITS = 8


@dataclass
class LU(Factors):
    """The factors of ``(K diag(scale))'``, which lies in LAPACK's column order.

    Attributes:
        values: (B, ..., k, k), the factors, transposed.
        pivots: (B, ..., k).
        scale: (B, ..., k).
    """

    values: Tensor
    pivots: Tensor
    scale: Tensor

    @classmethod
    def overwrite(cls, scaled: Tensor, scale: Tensor) -> "LU":
        """Factor ``scaled``, a contiguous ``K diag(scale)``, in place."""
        pivots = scale.new_empty(scale.shape, dtype=torch.int32)
        size = scale.shape[-1]
        if size:
            stack, orders = scaled.view(-1, size, size).mT, pivots.view(-1, size)
            for part in in_safe_parts(stack):
                out = stack[part], orders[part], pivots.new_empty(0)
                torch.linalg.lu_factor_ex(out[0], out=out)
        return cls(scaled, pivots, scale)

    def solve(self, rhs: Tensor, transpose: bool = False) -> Tensor:
        """Solve for ``rhs``, (B, ..., k)."""
        if transpose:
            return self._solve((rhs * self.scale).unsqueeze(-1), False).squeeze(-1)
        return self._solve(rhs.unsqueeze(-1), True).squeeze(-1).mul_(self.scale)

    def solve_columns(self, rhs: Tensor) -> Tensor:
        """Return ``K^-1 rhs`` for ``rhs`` of shape (B, ..., k, r)."""
        return self._solve(rhs, True).mul_(self.scale.unsqueeze(-1))

    def _solve(self, rhs: Tensor, adjoint: bool) -> Tensor:
        x: Tensor = torch.linalg.lu_solve(
            self.values.mT, self.pivots, rhs, adjoint=adjoint
        )
        return x

    def sign(self) -> Tensor:
        """Return the sign of the product of each sample's determinants, (B, 1)."""
        places = torch.arange(1, self.pivots.shape[-1] + 1, device=self.pivots.device)
        return sign_of_product(
            (self.pivots != places) ^ (self.values.diagonal(0, -2, -1) < 0)
        )


@dataclass
class _Restricted(Factors):
    """The factors of some entries of each sample.

    Attributes:
        inner: The factors, in which entries that are not free form an identity.
        fixed: (B, N), which entries are not free.
        entries: (B, k), the entries that ``inner`` holds, or None for all.
    """

    inner: Factors
    fixed: Tensor
    entries: Tensor | None

    def solve(self, rhs: Tensor, transpose: bool = False) -> Tensor:
        rhs = rhs.masked_fill(self.fixed, 0)
        if self.entries is None:
            x = self.inner.solve(rhs, transpose)
        else:
            x = self.inner.solve(rhs.gather(1, self.entries), transpose)
            x = rhs.scatter_(1, self.entries, x)
        return x.masked_fill_(self.fixed, 0)

    def sign(self) -> Tensor:
        return self.inner.sign()


def restricted(factors: Factors, free: Tensor | None) -> Factors:
    """Make factors ignore the entries that are not free, and return 0 there."""
    return factors if free is None else _Restricted(factors, ~free, None)


class DenseLU(Factorizer):
    """Factors as many rows as the sample with the most free entries has."""

    least_ridge = PIVOTED_RIDGE

    def factor(
        self, matrix: Matrix, diagonal: Tensor, free: Tensor | None, scale: Tensor
    ) -> Factors:
        """See ``Factorizer.factor``."""
        values = matrix.dense()
        is_small = values.shape[-1] <= MOST_FACTORED
        if (
            is_small
            and type(values) is Tensor
            and values.is_cpu
            and kernel.is_enabled()
        ):
            return KernelLU.of(values, diagonal, free, scale)
        diagonal = diagonal + values.diagonal(0, 1, 2)
        scale = pivot_scale(scale, diagonal)
        if free is None or free.all():
            scaled = (values * scale.unsqueeze(1)).contiguous()
            torch.mul(diagonal, scale, out=scaled.diagonal(0, 1, 2))
            return LU.overwrite(scaled, scale)
        fixed, entries = ~free, None
        if free.numel() * free.shape[1] < _LEAST_CUT_ENTRIES:
            scale = scale.where(free, 1)
            scaled = (values * scale.unsqueeze(1)).contiguous()
            scaled.masked_fill_(fixed.unsqueeze(1) | fixed.unsqueeze(2), 0)
        else:
            free, entries = free.sort(dim=1, descending=True, stable=True)
            count = max(int(free.any(0).sum()), 1)
            free, entries = free[:, :count], entries[:, :count]
            diagonal = diagonal.gather(1, entries)
            scale = scale.gather(1, entries).where(free, 1)
            scaled = _submatrix(values, entries, free, scale)
        scaled.diagonal(0, 1, 2).copy_((diagonal * scale).where(free, 1))
        return _Restricted(LU.overwrite(scaled, scale), fixed, entries)


def _submatrix(values: Tensor, entries: Tensor, free: Tensor, scale: Tensor) -> Tensor:
    """Return the rows and scaled columns in ``entries``, with 0 where not ``free``."""
    size, (batch, count) = values.shape[-1], entries.shape
    # Fillers repeat a free entry, so that no infinity meets the zeros below.
    rows = entries = entries.where(free, entries[:, :1])
    if len(values) > 1:
        rows = (
            entries + torch.arange(0, batch * size, size, device=rows.device)[:, None]
        )
    columns = entries.unsqueeze(1).expand(-1, count, -1)
    all_rows, result = values.reshape(-1, size), values.new_empty(batch, count, count)
    left, right = free.to(scale.dtype).unsqueeze(2), (scale * free).unsqueeze(1)
    step = max(_CACHED_ENTRIES // (count * size), 1)
    for start in range(0, batch, step):
        part = slice(start, start + step)
        chosen = all_rows.index_select(0, rows[part].flatten()).view(-1, count, size)
        torch.gather(chosen, 2, columns[part], out=result[part])
        result[part].mul_(left[part]).mul_(right[part])
    return result


def rounding_ridge(diagonal: Tensor) -> Tensor:
    """Return the shift that keeps a Schur complement with this diagonal regular."""
    return diagonal * (_ROUNDING_UNITS * torch.finfo(diagonal.dtype).eps)
