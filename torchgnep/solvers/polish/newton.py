"""What both forms of the polish share: the normal map, and one Newton step on it."""

from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.optimality.linearization import OperatorSlope
from torchgnep.optimality.plan import LinearPlan
from torchgnep.optimality.system import NormalSystem
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.solvers.amp.subproblem import Candidate

# The Krylov method's budget for an attempt, in multiples of that for one step. With a
# preconditioner an attempt is likely to succeed, and gets ten times as much.
_BUDGET_STEPS = 5
# With fewer numbers in the batch's matrices, dropping samples costs more than it saves.
_LEAST_ENTRIES_TO_SHRINK = 2**18


class Newton(PerSample):
    """The tools of one attempt. Residuals and steps are in units of ``scale.unit``.

    Attributes:
        steps: (B, 1), counts the Newton steps.
    """

    def __init__(
        self, problem: Problem, scale: Scale, plan: LinearPlan, max_products: int
    ) -> None:
        self.problem, self.scale, self.plan = problem, scale, plan
        self.steps = torch.zeros_like(scale.reach, dtype=torch.long)
        self._max_products = max_products
        self._jacobian: Tensor | None = None
        steps = _BUDGET_STEPS * (1 if plan.schur is None else 10)
        self._limit = problem.work.jacobian_products + steps * max_products

    @property
    def is_exhausted(self) -> bool:
        """Whether the Krylov method has used up its products."""
        return (
            not self.plan.is_dense and self.problem.work.jacobian_products > self._limit
        )

    def is_worth_shrinking(self, remaining: int) -> bool:
        """Tell whether to go on with only ``remaining`` of the samples."""
        problem = self.problem
        entries = problem.batch * (problem.n + problem.m) ** 2
        is_possible = problem.can_select and problem.has_matrix and self.plan.is_dense
        return (
            is_possible
            and 2 * remaining <= problem.batch
            and entries >= _LEAST_ENTRIES_TO_SHRINK
        )

    def select(self, index: Tensor) -> Self:
        """Return the tools for the samples in ``index``."""
        chosen = super().select(index)
        chosen.problem = self.problem.select(index)
        return chosen

    def system(
        self, u: Tensor, softness: Tensor | None = None, may_be_stale: bool = False
    ) -> NormalSystem:
        """Return the normal map's linearisation at ``u``.

        If it ``may_be_stale``, the operator's Jacobian is that of the last step.
        """
        if not may_be_stale:
            self._jacobian = None
        linearize = partial(OperatorSlope, self.problem, matrix=self._jacobian)
        return NormalSystem(self.problem, self.scale, self.plan, u, linearize, softness)

    def shifted(self, point: Candidate) -> Tensor:
        """Return the u whose active set ``point`` suggests."""
        return torch.addcmul(point.z, self.scale.metric, point.operator, value=-1)

    def distance(self, point: Candidate) -> Tensor:
        """Return the natural residual, (B, 1), as a length in x."""
        moved = self.problem.project(self.shifted(point), self.scale.metric)
        return largest((moved - point.z).div_(self.scale.unit))

    def remainder(self, u: Tensor, z: Tensor, operator: Tensor) -> Tensor:
        """Return minus the normal map at ``u``, whose projection is ``z``."""
        return (
            (z - u)
            .addcmul_(self.scale.metric, operator, value=-1)
            .div_(self.scale.unit)
        )

    def step(
        self,
        system: NormalSystem,
        remainder: Tensor,
        wanted: Tensor,
        ridge: Tensor,
        accuracy: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return the Newton step, and where it is of use."""
        accuracy = accuracy.clamp(torch.finfo(ridge.dtype).eps ** 0.5, 1e-2)
        self.steps += wanted
        result = system.newton_step(
            remainder, wanted, ridge, accuracy, self._max_products
        )
        if self.plan.is_dense and not self.problem.has_matrix:
            self._jacobian = system.slope.matrix
        return result
