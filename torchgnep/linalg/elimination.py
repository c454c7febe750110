"""Factors of sparse matrices: levels of elimination, then LU of the core they leave."""

from dataclasses import dataclass

import scipy.sparse as sp
import torch
from torch import Tensor

from torchgnep.linalg.dense import LU, restricted, rounding_ridge
from torchgnep.linalg.factors import STATIC_RIDGE, Factorizer, Factors, pivot_scale
from torchgnep.linalg.levels import Blocks, Level, Pivots, add, read, write
from torchgnep.linalg.matrices import Matrix, SparseMatrix, take
from torchgnep.linalg.sparse import SparseLU


@dataclass(frozen=True)
class Core:
    """The unknowns that the levels leave.

    Attributes:
        unknowns: (n,), their places in the vector.
        slots: The slots of their matrix: (n, n), or (k,) if it is sparse.
        graph: The pattern of a sparse matrix, or None.
    """

    unknowns: Tensor
    slots: Tensor
    graph: sp.csr_array | None

    def factor(self, table: Tensor, scale: Tensor) -> Factors:
        """Factor the Schur complement that lies in ``table``."""
        diagonal, scale = read(table, self.unknowns), read(scale, self.unknowns)
        add(table, self.unknowns, rounding_ridge(diagonal))
        values = read(table, self.slots)
        if self.graph is not None:
            return SparseLU.factor(self.graph, values, diagonal, scale)
        scale = pivot_scale(scale, diagonal)
        return LU.overwrite(values.mul_(scale.unsqueeze(1)), scale)


@dataclass(frozen=True)
class Elimination(Factorizer):
    """The plan for one pattern. Unknown i has place 1 + i, as has its diagonal entry.

    Attributes:
        repeats: The pattern's entries that lie on the diagonal or on another entry.
        homes: The slots to which those are added.
        length: The number of slots, with the fill.
        levels: What is eliminated, in order.
        core: What is left.
    """

    repeats: Tensor
    homes: Tensor
    length: int
    levels: list[Level]
    core: Core
    least_ridge = STATIC_RIDGE

    def factor(
        self, matrix: Matrix, diagonal: Tensor, free: Tensor | None, scale: Tensor
    ) -> Factors:
        """See ``Factorizer.factor``."""
        assert isinstance(matrix, SparseMatrix)
        values, (batch, size) = matrix.values, diagonal.shape
        free = None if free is None or free.all() else free
        if free is not None:
            kept = take(free, matrix.pattern.rows) & take(free, matrix.pattern.columns)
            values, diagonal = values.where(kept, 0), diagonal.where(free, 1)
            scale = scale.where(free, 1)
        zero = diagonal.new_zeros(batch, 1)
        fill = zero.expand(-1, self.length - 1 - size - values.shape[1])
        table = torch.cat([zero, diagonal, values.expand(batch, -1), fill], 1)
        add(table, self.homes, read(values, self.repeats).expand(batch, -1))
        scale = torch.constant_pad_nd(scale, (1, 0), 1.0)
        levels = [level.eliminate(table, scale) for level in self.levels]
        core = self.core.factor(table, scale)
        return restricted(_Eliminated(levels, self.core.unknowns, core), free)


@dataclass
class _Eliminated(Factors):
    levels: list[Pivots | Blocks]
    unknowns: Tensor
    core: Factors

    def solve(self, rhs: Tensor, transpose: bool = False) -> Tensor:
        x = torch.constant_pad_nd(rhs, (1, 0))
        kept = [level.forward(x, transpose) for level in self.levels]
        write(x, self.unknowns, self.core.solve(read(x, self.unknowns), transpose))
        for level in reversed(self.levels):
            level.backward(x, kept.pop(), transpose)
        return x[:, 1:].contiguous()

    def sign(self) -> Tensor:
        signs = [part.sign() for part in self.levels]
        return torch.stack([*signs, self.core.sign().to(self.unknowns.device)]).prod(0)
