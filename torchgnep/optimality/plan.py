"""The choice between dense factors and a Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from torchgnep.optimality.dense import ReducedMatrix
from torchgnep.optimality.schur import SchurPattern
from torchgnep.problem.problem import Problem

LinearSolverName = Literal["auto", "dense", "krylov"]
Product = Callable[[Tensor], Tensor]

# Up to this many variables and rows, "auto" starts with dense factors.
DENSE_FIRST_SIZE = 400
# Up to this many, it turns to them where the Krylov method fails.
DENSE_FALLBACK_SIZE = 4000
# The most numbers in a batch of dense Jacobians. About four copies are needed.
MAX_DENSE_ENTRIES = 2**28


@dataclass
class LinearPlan:
    """How the linear systems of one solve are solved.

    Attributes:
        is_dense: Whether to factor. It is switched on when the Krylov method fails.
        may_turn_dense: Whether that is allowed.
        accelerate: Wraps a product that will be called many times.
        can_afford_dense: Whether the polish should do so yet.
        schur: If set, the Krylov method is preconditioned with it.
        balance: (B, N), else its diagonal preconditioner, once that is measured.
        keeps_factors: Whether a backward pass may follow, and profit from old factors.
        factors: The polish's factors, for that pass to reuse; the newest last.
    """

    is_dense: bool
    may_turn_dense: bool
    accelerate: Callable[[Product], Product]
    keeps_factors: bool
    can_afford_dense: bool = True
    schur: SchurPattern | None = None
    balance: Tensor | None = None
    factors: list[ReducedMatrix] = field(default_factory=list)

    @classmethod
    def choose(
        cls,
        name: LinearSolverName,
        problem: Problem,
        accelerate: Callable[[Product], Product],
    ) -> "LinearPlan":
        """Return the plan for ``problem``, or refuse one that cannot fit in memory."""
        size = problem.n + problem.m
        entries = problem.batch * size * size
        fits = entries <= MAX_DENSE_ENTRIES
        if name == "dense" and not fits:
            raise ValueError(
                f"linear_solver='dense' needs {problem.batch} Jacobians of {size} x "
                f"{size}, {entries:.1e} numbers; the limit is {MAX_DENSE_ENTRIES:.1e}. "
                "Use linear_solver='auto' or 'krylov', or a smaller batch."
            )
        keeps = torch.is_grad_enabled() and problem.has_learned_data
        if name != "auto":
            return cls(name == "dense", False, accelerate, keeps)
        is_dense = fits and size <= DENSE_FIRST_SIZE
        return cls(is_dense, fits and size <= DENSE_FALLBACK_SIZE, accelerate, keeps)

    def remember(self, factors: ReducedMatrix, batch: int) -> None:
        """Keep ``factors``. Those that they replace go once they take much room."""
        self.factors.append(factors)
        if sum(part.samples.shape[0] for part in self.factors) <= 1.5 * batch:
            return
        is_open = torch.ones(batch, dtype=torch.bool, device=factors.samples.device)
        newest = []
        for part in reversed(self.factors):
            index = is_open.index_select(0, part.samples).nonzero()[:, 0]
            is_open.index_fill_(0, part.samples, False)
            if len(index):
                is_whole = len(index) == len(part.samples)
                newest.append(part if is_whole else part.select(index))
        self.factors = newest[::-1]
