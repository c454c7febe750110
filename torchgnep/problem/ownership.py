"""Rows that their owners, the players and members, do not all feel alike.

Row j pushes variable i with the force ``factor[owner(i), j] * J[j, i] * lam[j]``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data, pick
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern, SparseMatrix
from torchgnep.model.game import Game
from torchgnep.structure.derivatives import GraphJacobian


def owner_ranges(game: Game) -> dict[str, range]:
    """Number the owners: each player is one, and so is each member of a population."""
    ranges, first = {}, 0
    for name, player in game.players.items():
        ranges[name] = range(first, first + (player._members or (1,))[0])
        first = ranges[name].stop
    return ranges


def variable_owners(game: Game, device: torch.device) -> Tensor:
    """Return the owner of each variable, (n,)."""
    counts = [len(own) for own in owner_ranges(game).values()]
    sizes = game._layout.sizes.values()
    widths = [size // count for size, count in zip(sizes, counts, strict=True)]
    each = torch.tensor(widths, device=device).repeat_interleave(
        torch.tensor(counts, device=device)
    )
    return torch.arange(sum(counts), device=device).repeat_interleave(each)


@dataclass
class Ownership(ABC):
    """The factors of one group of rows. ``of_variables``, (n,), holds the owners."""

    of_variables: Tensor

    @property
    def is_vmapped(self) -> bool:
        """Whether ``pull`` takes a pass for each owner, all under one vmap."""
        return True

    @abstractmethod
    def _factors(self, owners: Tensor, rows: Tensor) -> Tensor:
        """Return the factors at indices that broadcast, after an axis of B or 1."""

    @abstractmethod
    def _passes(
        self, multipliers: Tensor, most: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield V and U, each (at most ``most``, B or 1, ...).

        The force is the sum of ``U * (J.T @ V)`` over all their first axes.
        """

    def select(self, index: Tensor) -> "Ownership":
        """Return the factors of the samples in ``index``."""
        return self

    def bound(self, J: Matrix) -> Matrix:
        """Return the entries of J whose owner must respect their row."""
        return J

    def felt(self, J: Matrix) -> Matrix:
        """Return J times the factors."""
        if isinstance(J, DenseMatrix):
            rows = torch.arange(J.shape[0], device=J.values.device)
            factors = self._factors(self.of_variables, rows[:, None])
        else:
            factors = self._factors(
                self.of_variables[J.pattern.columns], J.pattern.rows
            )
        return J.with_values(J.values * factors)

    def pull(self, graph: GraphJacobian, multipliers: Tensor, keep: bool) -> Tensor:
        """Return the force, (B, n), by backward passes. They may ``keep`` a graph."""
        back, force = partial(graph.transposed, keep_graph=keep), None
        may_vmap = (self.is_vmapped or not keep) and graph.may_vmap
        for vectors, factors in self._passes(multipliers, graph.chunk):
            forces = None
            if may_vmap:
                with suppress(RuntimeError):  # Not every operation can be vmapped.
                    forces = torch.vmap(back)(vectors)
            if forces is None:
                forces = torch.stack([back(vector) for vector in vectors])
            # Masked, as the slope in another's variable may be infinite.
            part = (forces.masked_fill(factors == 0, 0) * factors).sum(0)
            force = part if force is None else force + part
        assert force is not None
        return force


@dataclass
class OneOwner(Ownership):
    """Each row binds its own member alone: ``of_rows``, (m,)."""

    of_rows: Tensor

    def _factors(self, owners: Tensor, rows: Tensor) -> Tensor:
        return (self.of_rows[rows] == owners)[None]

    def bound(self, J: Matrix) -> Matrix:
        """Return the entries of J whose owner must respect their row."""
        return self.felt(J)

    def _passes(
        self, multipliers: Tensor, most: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        for owners in self.of_rows.unique()[:, None, None].split(most):
            yield multipliers * (self.of_rows == owners), self.of_variables == owners


@dataclass
class Shares(Ownership):
    """Each owner's multiplier is a fixed share of the row's: (B or 1, owners, m)."""

    shares: Tensor

    @property
    def is_vmapped(self) -> bool:
        """Whether ``pull`` takes a pass for each owner, and not for each row."""
        return self.shares.shape[1] <= self.shares.shape[2]

    def _factors(self, owners: Tensor, rows: Tensor) -> Tensor:
        return self.shares[:, owners, rows]

    def select(self, index: Tensor) -> "Shares":
        """Return the factors of the samples in ``index``."""
        return replace(self, shares=pick(self.shares, index))

    def _passes(
        self, multipliers: Tensor, most: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Take one pass for each owner, or for each row if the rows are fewer."""
        _, owners, rows = self.shares.shape
        numbers = torch.arange(min(owners, rows), device=multipliers.device)
        for part in numbers.split(most):
            if self.is_vmapped:
                own = self.of_variables == part[:, None, None]
                yield self.shares[:, part].transpose(0, 1) * multipliers, own
            else:
                factors = self._factors(self.of_variables, part[:, None])
                own = numbers == part[:, None, None]
                yield multipliers * own, factors.transpose(0, 1)


def as_sparse(matrix: Matrix) -> SparseMatrix:
    """Return the entries that are nonzero in any sample."""
    if not isinstance(matrix, DenseMatrix):
        return matrix
    rows, columns = (matrix.values != 0).any(0).nonzero().unbind(-1)
    return SparseMatrix(
        Pattern(rows, columns, matrix.shape), matrix.values[:, rows, columns]
    )


def copied_for_owners(
    matrices: list[SparseMatrix], of_variables: Tensor, count: int, like: Tensor
) -> tuple[SparseMatrix, Tensor, Tensor]:
    """Stack ``matrices``, and give each of ``count`` owners its part of each row.

    Returns:
        The copies, whose values lie as the given ones do; each copy's row; its owner.
    """
    rows, columns, values = [of_variables[:0]], [of_variables[:0]], [like[:1, :0]]
    first = 0
    for matrix in matrices:
        rows.append(matrix.pattern.rows + first)
        columns.append(matrix.pattern.columns)
        values.append(matrix.values.to(like))
        first += matrix.shape[0]
    pairs = torch.cat(rows) * count + of_variables[torch.cat(columns)]
    pairs, copies = pairs.unique(return_inverse=True)
    pattern = Pattern(copies, torch.cat(columns), (len(pairs), len(of_variables)))
    return SparseMatrix(pattern, join_data(values, -1)), pairs // count, pairs % count
