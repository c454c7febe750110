"""One level of elimination: independent groups of unknowns, all at once.

For a group's block A, its rows U and its columns L in the rest R of the matrix,

    [[A, U], [L, R]]  leaves the Schur complement  R - L A^-1 U.

Levels work in place: on a table (B, slots) of the matrix's entries and their fill, and
on a vector (B, 1 + N). Place 0 of each holds a zero, which pads short groups.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchgnep.linalg.dense import LU, rounding_ridge
from torchgnep.linalg.factors import pivot_scale, sign_of_product


@dataclass(frozen=True)
class Level:
    """The index maps of G groups of s unknowns, each with r neighbours.

    Attributes:
        unknowns: (G, s), their places in the vector.
        border: (G, r), the neighbours' places; (1, r) if the groups share them.
        block: (G, s, s), the slots of A.
        upper: (G, s, r), the slots of U.
        lower: (G, s, r), the slots of L, transposed.
        update: (G or 1, r, r), the slots of R that change.

    Single unknowns with borders of their own have no axis s, and G comes last, so that
    their arithmetic runs along a long axis.
    """

    unknowns: Tensor
    border: Tensor
    block: Tensor
    upper: Tensor
    lower: Tensor
    update: Tensor

    def eliminate(self, table: Tensor, scale: Tensor) -> "Pivots | Blocks":
        """Leave the Schur complement in ``table``, and return the level's factors."""
        kind = Pivots if self.unknowns.dim() == 1 else Blocks
        return kind.eliminate(self, table, scale)


@dataclass
class Pivots:
    """The factors of single unknowns: ``-1 / A``, ``-U / A`` and L."""

    level: Level
    inverse: Tensor
    upper: Tensor
    lower: Tensor

    @classmethod
    def eliminate(cls, level: Level, table: Tensor, scale: Tensor) -> Self:
        """See ``Level.eliminate``."""
        inverse = _inverse(read(table, level.block)).neg_()
        upper = read(table, level.upper).mul_(inverse.unsqueeze(1))
        lower = read(table, level.lower)
        for slots, row in zip(level.update, lower.unbind(1), strict=True):
            add(table, slots, row.unsqueeze(1) * upper)
        return cls(level, inverse, upper, lower)

    def forward(self, x: Tensor, transpose: bool) -> Tensor:
        """Carry the right-hand side over to the border; return what is kept of it."""
        own = read(x, self.level.unknowns)
        own = own if transpose else own.mul_(self.inverse)
        side = self.upper if transpose else self.lower
        add(x, self.level.border, side * own.unsqueeze(1))
        return own

    def backward(self, x: Tensor, own: Tensor, transpose: bool) -> None:
        """Write the level's unknowns into ``x``, whose border is solved."""
        side = self.lower if transpose else self.upper
        own = read(x, self.level.border).mul_(side).sum(1).sub_(own)
        write(x, self.level.unknowns, own.mul_(self.inverse) if transpose else own)

    def sign(self) -> Tensor:
        """Return the sign of the product of the pivots, (B, 1)."""
        return sign_of_product(self.inverse > 0)


@dataclass
class Blocks:
    """The factors of blocks: those of A (its inverse if s is 1), ``A^-1 U`` and L'.

    The last two have shape (B, G, s, r), or (B, 1, G s, r) with a shared border.
    """

    level: Level
    block: LU | Tensor
    upper: Tensor
    lower: Tensor

    @classmethod
    def eliminate(cls, level: Level, table: Tensor, scale: Tensor) -> Self:
        """See ``Level.eliminate``."""
        values, upper = read(table, level.block), read(table, level.upper)
        block: LU | Tensor
        if values.shape[-1] == 1:
            block = _inverse(values.squeeze(-1))
            upper *= block.unsqueeze(-1)
        else:
            diagonal = values.diagonal(0, 2, 3)
            diagonal += rounding_ridge(diagonal) + (level.unknowns == 0)
            scale = pivot_scale(read(scale, level.unknowns), diagonal)
            block = LU.overwrite(values.mul_(scale.unsqueeze(2)), scale)
            upper = block.solve_columns(upper)
        borders, width = level.border.shape
        shape = len(table), borders, level.unknowns.numel() // borders, width
        upper, lower = upper.reshape(shape), read(table, level.lower).view(shape)
        add(table, level.update, (lower.mT @ upper).neg_())
        return cls(level, block, upper, lower)

    def forward(self, x: Tensor, transpose: bool) -> Tensor:
        """Carry the right-hand side over to the border; return what is kept of it."""
        own = read(x, self.level.unknowns)
        own = own if transpose else self._solve(own, False)
        side = self.upper if transpose else self.lower
        add(x, self.level.border, -(own.reshape(*side.shape[:2], 1, -1) @ side))
        return own

    def backward(self, x: Tensor, own: Tensor, transpose: bool) -> None:
        """Write the level's unknowns into ``x``, whose border is solved."""
        side = self.lower if transpose else self.upper
        own = own - (read(x, self.level.border).unsqueeze(2) @ side.mT).view(own.shape)
        write(x, self.level.unknowns, self._solve(own, True) if transpose else own)

    def sign(self) -> Tensor:
        """Return the sign of the product of the blocks' determinants, (B, 1)."""
        block = self.block
        return sign_of_product(block < 0) if isinstance(block, Tensor) else block.sign()

    def _solve(self, rhs: Tensor, transpose: bool) -> Tensor:
        if isinstance(self.block, Tensor):
            return rhs * self.block
        return self.block.solve(rhs, transpose)


def _inverse(pivots: Tensor) -> Tensor:
    """Invert pivots. One that cancelled to 0 marks a dependent row: drop it."""
    return (
        pivots.add_(rounding_ridge(pivots)).reciprocal_().nan_to_num_(torch.nan, 0, 0)
    )


def read(data: Tensor, places: Tensor) -> Tensor:
    """Return ``data[:, places]``."""
    index = places.view(1, -1).expand(len(data), -1)
    return data.gather(1, index).view(len(data), *places.shape)


def add(data: Tensor, places: Tensor, terms: Tensor) -> None:
    """Add ``terms`` to ``data[:, places]``. Repeated places add up."""
    data.scatter_add_(1, places.view(1, -1).expand(len(data), -1), terms.flatten(1))


def write(data: Tensor, places: Tensor, values: Tensor) -> None:
    """Set ``data[:, places]`` to ``values``."""
    data.scatter_(1, places.view(1, -1).expand(len(data), -1), values.flatten(1))
