"""Dense factors of the Newton matrix, cut down to free variables and active rows."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, in_safe_parts, times
from torchgnep.optimality.linearization import OperatorSlope, ProjectionSlope

_CACHED_ENTRIES = 2**18


@dataclass
class ReducedMatrix(PerSample):
    """``(left * H * right + ridge) @ D + I - D`` on the free entries of some samples.

    All have as many rows, k, as the one with most free entries. Pinned entries fill up
    the others, with rows and columns of the identity.

    Attributes:
        samples: (S,), their indices in the batch.
        places: (S, k), the indices of the entries in a flattened (B, N) tensor.
        left: (S, k), the scale of the rows.
        right: (S, k), the scale of the columns.
        values: (S, k, k), the transposed matrix, or its LU factors.
        pivots: (S, k), once it is factored.
    """

    samples: Tensor
    places: Tensor
    left: Tensor
    right: Tensor
    values: Tensor
    pivots: Tensor | None = None

    @classmethod
    def gather(
        cls,
        operator: OperatorSlope,
        projection: ProjectionSlope,
        scales: tuple[Tensor, Tensor],
        ridge: Tensor,
        wanted: Tensor,
    ) -> "ReducedMatrix":
        """Cut the matrix out of H, ``operator``, for the samples in ``wanted``."""
        samples = wanted.nonzero()[:, :1]
        index = samples.squeeze(1)
        is_free = projection.is_free.index_select(0, index)
        kept, entries = is_free.sort(dim=-1, descending=True, stable=True)
        count = max(int(kept.any(0).sum()), 1)
        kept, entries = kept[:, :count].to(ridge.dtype), entries[:, :count]
        places = torch.add(entries, samples, alpha=is_free.shape[-1])
        left, right = (scale.take(places) for scale in scales)
        ridge = ridge.index_select(0, index)

        matrix = _submatrix(operator.matrix, places, entries)
        if operator.may_be_infinite and not matrix.sum().isfinite():
            # A slope may be infinite at a bound, where it does not matter.
            matrix.masked_fill_(kept[:, :, None] * kept[:, None] == 0, 0)
        matrix.mul_((left * kept).unsqueeze(2))
        slope = kept if projection.is_binary else projection.diagonal
        if slope is not None:
            slope = slope if projection.is_binary else slope.take(places)
            matrix.mul_((right * slope).unsqueeze(1))
            matrix.diagonal(0, 1, 2).add_(torch.addcmul(1.0 - slope, ridge, slope))
        else:
            matrix *= right[:, None]
            matrix.diagonal(0, 1, 2).add_(ridge)
            numbers = torch.arange(len(index), device=index.device)[:, None]
            rows = torch.add(entries, numbers, alpha=is_free.shape[-1])
            slope = _submatrix(projection.matrix(index), rows, entries)
            matrix = matrix @ slope
            # I - D is formed first: adding 1 to a tiny entry would round it away.
            slope.neg_().diagonal(0, 1, 2).add_(1)
            matrix += slope
        # The transpose is in the column order that LAPACK needs.
        return cls(index, places, left, right, matrix.mT)

    def select(self, index: Tensor) -> Self:
        """Return the matrices in ``index``, still in column order."""
        chosen = PerSample.select(replace(self, values=self.values.mT), index)
        return replace(chosen, values=chosen.values.mT)

    def within(self, places: Tensor | None, size: int) -> "ReducedMatrix":
        """Renumber the samples, which lie at ``places`` in a larger batch."""
        if places is None:
            return self
        samples = places.index_select(0, self.samples)
        shifted = self.places + size * (samples - self.samples)[:, None]
        return replace(self, samples=samples, places=shifted)

    def factor(self) -> Self:
        """Overwrite the matrix with its LU factors, and return it.

        A singular matrix gives infinities, not an error.
        """
        self.pivots = self.places.new_empty(self.places.shape, dtype=torch.int32)
        for part in in_safe_parts(self.values):
            values, pivots = self.values[part], self.pivots[part]
            torch.linalg.lu_factor_ex(values, out=(values, pivots, pivots.new_empty(0)))
        return self

    def solve(self, rhs: Tensor) -> Tensor:
        """Return the solution for ``rhs``, (B, N), by the LU factors."""
        y = self._solve(rhs.take(self.places), False)
        return self._put(rhs.new_zeros(rhs.shape), y)

    def solve_unscaled(self, rhs: Tensor, out: Tensor, transpose: bool) -> None:
        """Solve without ``left`` and ``right``; overwrite the samples in ``out``."""
        first, last = (self.right, self.left) if transpose else (self.left, self.right)
        y = self._solve(rhs.take(self.places).mul_(first), transpose)
        self._put(out.index_fill_(0, self.samples, 0.0), y.mul_(last))

    def _solve(self, rhs: Tensor, transpose: bool) -> Tensor:
        y: Tensor = torch.linalg.lu_solve(
            self.values, self.pivots, rhs.unsqueeze(-1), adjoint=not transpose
        )
        return y.squeeze(-1)

    def least_squares(self, rhs: Tensor, transpose: bool) -> Tensor:
        """Return the shortest least-squares solution for ``rhs``, (B, N)."""
        matrix = (self.values.mT if transpose else self.values).nan_to_num(0, 0, 0)
        inverse = torch.linalg.pinv(matrix, rtol=100 * torch.finfo(rhs.dtype).eps)
        y = times(rhs.take(self.places), inverse)
        return self._put(rhs.new_zeros(rhs.shape), y)

    def _put(self, out: Tensor, y: Tensor) -> Tensor:
        # Not put_, which torch refuses where algorithms must be deterministic.
        out.view(-1).index_copy_(0, self.places.flatten(), y.flatten())
        return out


def _submatrix(matrix: Tensor, places: Tensor, entries: Tensor) -> Tensor:
    """Return ``matrix[sample][entries][:, entries]`` for each sample."""
    size, (batch, count) = matrix.shape[-1], entries.shape
    rows = entries if matrix.shape[0] == 1 else places
    columns = entries.unsqueeze(1).expand(-1, count, -1)
    all_rows, result = matrix.view(-1, size), matrix.new_empty(batch, count, count)
    # In parts whose rows fit in the cache.
    step = max(_CACHED_ENTRIES // (count * size), 1)
    parts = [v.split(step) if step < batch else (v,) for v in (rows, columns, result)]
    for own_rows, own_columns, out in zip(*parts, strict=True):
        chosen = all_rows.index_select(0, own_rows.flatten())
        torch.gather(chosen.view(-1, count, size), 2, own_columns, out=out)
    return result
