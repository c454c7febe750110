"""Batches of matrices, dense or sparse, behind one interface.

The first axis of the values runs over the samples, or has length 1 if all share them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import pick, times


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a batch of sparse matrices lie. Repeated places add up.

    Attributes:
        rows: (k,).
        columns: (k,).
        shape: The height and the width.
    """

    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    """Matrices of shape (B or 1, height, width)."""

    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        """The height and the width."""
        return self.values.shape[1], self.values.shape[2]

    def product(self, v: Tensor) -> Tensor:
        """Return ``A @ v``: (B, width) to (B, height)."""
        return times(v, self.values.mT)

    def transposed(self, v: Tensor) -> Tensor:
        """Return ``A.T @ v``: (B, height) to (B, width)."""
        return times(v, self.values)

    def with_values(self, values: Tensor) -> "DenseMatrix":
        """Return the matrix of the same form with other values."""
        return DenseMatrix(values)

    def select(self, index: Tensor) -> "DenseMatrix":
        """Return the matrices of the samples in ``index``."""
        return DenseMatrix(pick(self.values, index))

    def dense(self) -> Tensor:
        """Return all entries, (B or 1, height, width)."""
        return self.values


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Matrices with one ``pattern``, and ``values`` of shape (B or 1, k).

    Products use index operations alone, which support second derivatives and vmap.
    """

    pattern: Pattern
    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        """The height and the width."""
        return self.pattern.shape

    def product(self, v: Tensor) -> Tensor:
        """Return ``A @ v``: (B, width) to (B, height)."""
        terms = self.values * take(v, self.pattern.columns)
        return add_up(terms, self.pattern.rows, self.shape[0])

    def transposed(self, v: Tensor) -> Tensor:
        """Return ``A.T @ v``: (B, height) to (B, width)."""
        terms = self.values * take(v, self.pattern.rows)
        return add_up(terms, self.pattern.columns, self.shape[1])

    def with_values(self, values: Tensor) -> "SparseMatrix":
        """Return the matrix of the same pattern with other values."""
        return SparseMatrix(self.pattern, values)

    def select(self, index: Tensor) -> "SparseMatrix":
        """Return the matrices of the samples in ``index``."""
        return SparseMatrix(self.pattern, pick(self.values, index))

    def dense(self) -> Tensor:
        """Return all entries, (B or 1, height, width)."""
        height, width = self.shape
        places = torch.add(self.pattern.columns, self.pattern.rows, alpha=width)
        return add_up(self.values, places, height * width).view(-1, height, width)


Matrix = DenseMatrix | SparseMatrix


def take(v: Tensor, index: Tensor) -> Tensor:
    """Return ``v[:, index]``."""
    return v.gather(1, index.expand(len(v), -1))


def add_up(terms: Tensor, index: Tensor, size: int) -> Tensor:
    """Return (B, size) sums, in which term i goes to place ``index[i]``."""
    zeros = terms.new_zeros(len(terms), size)
    return zeros.scatter_add(1, index.expand_as(terms), terms)
