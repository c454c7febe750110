"""A preconditioner for large games with sparse linear rows, such as networks.

GMRES crawls on a matrix [[H, A'], [-A, 0]] with many rows A. If H is replaced by a
diagonal, the rows can be eliminated exactly through S = A G A', with G that diagonal's
inverse. Rows that share no variable do not meet in S, so it falls into dense blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import in_safe_parts
from torchgnep.problem.problem import Problem
from torchgnep.problem.row_groups import DenseRows, SparseRows

# The most numbers in the blocks of a batch, and in the list of their terms.
_MAX_ENTRIES = 2**25


@dataclass
class SchurPattern:
    """Where the terms of S lie.

    Attributes:
        rows: The sparse rows.
        variables: n.
        span: Their place in z.
        slots: (m,), the place of each row among ``blocks * width``.
        terms: (2, k), the pairs of entries of A that share a column.
    """

    rows: SparseRows
    variables: int
    span: slice
    slots: Tensor
    terms: Tensor
    blocks: int
    width: int

    @classmethod
    def find(cls, problem: Problem) -> "SchurPattern | None":
        """Return the pattern, or None if there is none or it is too large."""
        first = problem.n
        for group in problem.rows.groups:
            if isinstance(group, SparseRows):
                break
            if isinstance(group, DenseRows):
                first += group.b.shape[-1]
        else:
            return None
        height, budget = group.b.shape[-1], _MAX_ENTRIES // problem.batch
        per_column = group.columns.bincount(minlength=problem.n)
        if problem.region.coupled or not 0 < per_column.square().sum() <= budget:
            return None
        _, block, sizes = _components(group, height, problem.n).unique(
            return_inverse=True, return_counts=True
        )
        blocks, width = len(sizes), int(sizes.max())
        if blocks * width * width > budget:
            return None
        slots = block * width + _places_in_groups(block, sizes)

        by_column = group.columns.argsort(stable=True)
        partners = per_column[group.columns]
        left = torch.arange(len(partners), device=slots.device).repeat_interleave(
            partners
        )
        starts = (per_column.cumsum(0) - per_column)[group.columns[left]]
        right = by_column[starts + _places_in_groups(left, partners)]
        span = slice(first, first + height)
        return cls(
            group, problem.n, span, slots, torch.stack([left, right]), blocks, width
        )

    def inverse(
        self, slope: Tensor, diagonal: Tensor, left: Tensor, right: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Invert ``left * [[0, A'], [-A, 0]] * right * slope + diagonal``.

        All four arguments are (B, n + m). Rows other than the sparse ones get the
        diagonal alone.
        """
        rows, span, batch = self.rows, self.span, len(slope)
        n = self.variables
        moves = right * slope
        compliance = moves * left / diagonal  # G, on the variables.
        one, other = self.terms
        terms = (
            rows.entries[:, one]
            * rows.weighted[:, other]
            * compliance[:, rows.columns[one]]
        )
        terms = (
            terms
            * left[:, span][:, rows.rows[one]]
            * moves[:, span][:, rows.rows[other]]
        )
        places = (
            self.slots[rows.rows[one]] * self.width
            + self.slots[rows.rows[other]] % self.width
        )
        matrix = terms.new_zeros(batch, self.blocks * self.width**2).index_add_(
            1, places, terms
        )
        matrix = matrix.view(batch, self.blocks, self.width, self.width)
        own = diagonal.new_ones(batch, self.blocks * self.width).index_copy_(
            1, self.slots, diagonal[:, span]
        )
        # Redundant rows make S singular; GMRES makes up for the shift.
        shift = 1 + torch.finfo(slope.dtype).eps ** 0.7
        matrix.diagonal(0, -2, -1).mul_(shift).add_(own.view(batch, self.blocks, -1))
        flat = matrix.flatten(0, 1)
        parts = [torch.linalg.inv_ex(flat[part])[0].mT for part in in_safe_parts(flat)]
        inverse = torch.cat(parts).nan_to_num_(0, 0, 0).reshape(matrix.shape)
        _, pull = rows.linearize(slope[:, :n])

        def solve(v: Tensor) -> Tensor:
            y = v / diagonal
            pushed = v[:, span] + left[:, span] * rows.product(moves * y)
            packed = v.new_zeros(batch, self.blocks * self.width).index_copy_(
                1, self.slots, pushed
            )
            dual = (packed.view(batch, self.blocks, 1, -1) @ inverse).view(batch, -1)[
                :, self.slots
            ]
            y[:, :n] -= (left / diagonal)[:, :n] * pull(moves[:, span] * dual, True)
            y[:, span] = dual
            return y

        return solve


def _components(rows: SparseRows, height: int, width: int) -> Tensor:
    """Label each row with the first of those that shared variables link it to."""
    labels = torch.arange(height, device=rows.rows.device)
    while True:
        least = labels.new_full((width,), height)
        least.scatter_reduce_(0, rows.columns, labels[rows.rows], "amin")
        spread = labels.scatter_reduce(0, rows.rows, least[rows.columns], "amin")
        if torch.equal(spread, labels):
            return labels
        labels = spread[spread]


def _places_in_groups(group: Tensor, sizes: Tensor) -> Tensor:
    """Number the members of each group from 0."""
    order = group.argsort(stable=True)
    ranks = (
        torch.arange(len(group), device=group.device)
        - (sizes.cumsum(0) - sizes)[group[order]]
    )
    return torch.empty_like(ranks).index_copy_(0, order, ranks)
