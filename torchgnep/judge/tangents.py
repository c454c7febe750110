"""The moves that the rows leave open to a player who deviates alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.own_hessian import Owners
from torchgnep.judge.balance import Balance
from torchgnep.judge.terms import Terms
from torchgnep.linalg import direct
from torchgnep.linalg.assembly import Assembler, Block
from torchgnep.linalg.batched import join_data
from torchgnep.linalg.matrices import SparseMatrix, take
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import FactoredSystem
from torchgnep.problem.ownership import as_sparse, copied_for_owners
from torchgnep.problem.row_groups import with_scaled_columns

# A move keeps to a row if it changes it by less than this share of its terms.
_ON_ROW = 1e-4
# A ball bends a move off a row by up to this many times its relative length.
_BENDING = 10.0
# The accuracy of a projection, and the ridge for rows that depend on each other.
_ACCURACY = 1e-10


@dataclass
class OwnRows:
    """The linearised rows and sets, with a copy of each for every owner that it binds.

    Attributes:
        matrix: (copies, n). A copy has the entries of its owner alone.
        owner: (copies,).
        room: (B, copies), by how much each may rise.
        is_held: (B, copies), where it has a price, and so may not fall either.
        is_set: (copies,), true for built-in sets, which a projection enforces.
    """

    owners: Owners
    matrix: SparseMatrix
    owner: Tensor
    room: Tensor
    is_held: Tensor
    is_set: Tensor

    @classmethod
    def of(cls, terms: Terms, balance: Balance, owners: Owners) -> "OwnRows | None":
        """Return the rows at the point of ``terms``; None if they are too large."""
        problem, x, sets = terms.problem, terms.x, terms.problem.region.rows
        matrices, forces = [], []
        for group in problem.rows.groups:
            if (J := group.own_jacobian(x.to(problem.template))) is None:
                return None
            is_bound = None if group.weights is None else group.weights.sign()
            bound = as_sparse(with_scaled_columns(J, is_bound))
            matrices.append(bound)
            forces.append(group.felt(bound).values.to(x))
        prices = terms.multipliers.masked_fill(problem.rows.floor < 0, torch.inf)
        # A soft row that is violated bends no move, until the move has made it good.
        is_paid = problem.rows.unpaid(terms.rows, terms.multipliers) != terms.rows
        is_tight = balance.tight & ~is_paid
        prices = prices.masked_fill_(~is_tight, 0)
        room = terms.rows.abs().masked_fill_(is_tight, 0)
        signs = torch.where(is_paid & (terms.rows > 0), -1, 1)
        if sets is not None:
            matrices.append(as_sparse(sets.jacobian(x)))
            forces.append(matrices[-1].values)
            prices = torch.cat(
                [prices, balance.prices.masked_fill(sets.floor < 0, torch.inf)], -1
            )
            spare = -sets.values(x)
            room = torch.cat(
                [room, spare.masked_fill_(spare <= _ON_ROW * sets.limit, 0)], -1
            )
        matrix, row, owner = copied_for_owners(matrices, owners.of, owners.count, x)
        if is_paid.any():
            signs = torch.nn.functional.pad(signs, (0, len(sets or ())), value=1)
            sides = take(signs, row[matrix.pattern.rows])
            matrix = matrix.with_values(matrix.values * sides)
        # A price whose force is within the tolerance may be rounding error.
        least = torch.finfo(x.dtype).tiny ** 0.5
        felt = join_data([x[:1, :0], *forces], -1)
        leverage = matrix.with_values(felt.abs()).product(
            balance.allowed.clamp(min=least).reciprocal_()
        )
        return cls(
            owners,
            matrix,
            owner,
            take(room, row),
            take(prices, row) * leverage > 1,
            row >= problem.m,
        )

    @property
    def bind(self) -> bool:
        """Whether any row is held."""
        return bool(self.is_held.any())

    def projection(self, scale: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the projection onto the v for which ``scale * v`` keeps held rows."""
        A, n = with_scaled_columns(self.matrix, scale), scale.shape[1]
        norms = A.with_values(A.values.square()).product(torch.ones_like(scale))
        K = Assembler()(
            [Block(A, 0, n, transposed=True), Block(A, n, 0, sign=-1)],
            n + norms.shape[1],
        )
        if (factorizer := direct.choose(K, len(scale), n)) is None:
            return torch.zeros_like
        is_held, ones = self.is_held & (norms > 0), torch.ones_like(scale)
        factors = torch.cat([ones, norms.rsqrt().masked_fill_(~is_held, 1)], -1)
        system = FactoredSystem(
            K,
            factorizer,
            torch.cat([ones, torch.zeros_like(norms)], -1),
            torch.cat([scale > 0, is_held], -1),
            Scaling(factors, factors),
            _ACCURACY * ones[:, :1],
            _ON_ROW,
        )
        zeros = torch.zeros_like(norms)
        return lambda v: (
            system.solve(torch.cat([v, zeros], -1), _ACCURACY)
            .y[:, :n]
            .nan_to_num(0, 0, 0)
        )

    def holding(self, direction: Tensor) -> "OwnRows":
        """Return the rows, with those held too that block ``direction`` at once."""
        blocks = (self.room == 0) & (self.matrix.product(direction) > 0)
        return replace(self, is_held=self.is_held | blocks)

    def allow(self, move: Tensor, share: float) -> Tensor:
        """Tell, (B, owners), who keeps to the rows; ``share`` is the move's length."""
        on_row = min(max(_BENDING * share, _ON_ROW), math.sqrt(_ON_ROW))
        change = self.matrix.product(move)
        blur = self.owners.spread(self.owners.maxima(move.abs())) * _ON_ROW
        slack = on_row * self.matrix.with_values(self.matrix.values.abs()).product(
            move.abs() + blur
        )
        # Leaving a priced inequality is allowed, but the Lagrangian would hide its
        # cost.
        breaks = torch.where(self.is_held, change.abs(), change - self.room) > slack
        count = move.new_zeros(len(move), self.owners.count)
        return count.index_add_(1, self.owner, (breaks & ~self.is_set).to(move)) == 0
