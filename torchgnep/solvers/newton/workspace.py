"""What all of Newton's regimes work with, and the loop that they share."""

import copy
import math
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization, Linearizer
from torchgnep.linalg.batched import largest
from torchgnep.linalg.krylov import Effort
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import System
from torchgnep.problem.conditions import Conditions
from torchgnep.solvers.budget import Budget

# Finished samples are dropped once they hold this share of the batch, and so many
# entries that working on them takes longer than copying the others.
_FINISHED_SHARE, _FINISHED_ENTRIES = 0.25, 256
# The most products in one GMRES solve. Beyond twice the unknowns, all is rounding.
_MAX_PRODUCTS = 600
# A Newton step whose linear system leaves this share of the residual still contracts.
_ENOUGH = 0.1


class Workspace:
    """The samples in hand, their scaling, and the means to linearise them.

    Attributes:
        tol: The backward error of a solution.
        report: If set, it is told the residuals, (S, 3), of the samples still going.
        trusts_one_step: Whether a step that keeps the active set needs no check.
        is_careful: Whether to fit the scaling anew in each step, even if that is
            costly.
    """

    def __init__(
        self,
        linearizer: Linearizer,
        scaling: Scaling,
        budget: Budget,
        tol: float,
        report: Callable[[Tensor], None] | None,
    ) -> None:
        self.linearizer, self.scaling, self.budget = linearizer, scaling, budget
        self.tol, self.report = tol, report
        conditions = linearizer.conditions
        self.trusts_one_step = conditions.is_affine and conditions.temperature is None
        self.is_careful = False
        self._fitted: Scaling | None = None
        self._last: tuple[Tensor, Linearization] | None = None

    @property
    def conditions(self) -> Conditions:
        """What is to be solved."""
        return self.linearizer.conditions

    @property
    def eps(self) -> float:
        """The rounding unit of the game's data."""
        return torch.finfo(self.conditions.problem.template.dtype).eps

    def at(self, w: Tensor) -> Linearization:
        """Linearise at ``w``, unless that was the last point too."""
        if self._last is None or self._last[0] is not w:
            self._last = None  # Its graph is large.
            self._last = w, self.linearizer.at(w)
        return self._last[1]

    def using(self, linearizer: Linearizer) -> "Workspace":
        """Return the same workspace with another linearizer."""
        if linearizer is self.linearizer:
            return self
        other = copy.copy(self)
        other.linearizer, other._last = linearizer, None
        return other

    def expect_hard_systems(self) -> None:
        """Prepare the linear algebra for the path, and for what follows it."""
        if (linearizer := self.linearizer.for_hard_systems()) is not self.linearizer:
            self.linearizer, self._last = linearizer, None

    def is_fitted(self, at: Linearization) -> bool:
        """Whether it pays to fit this step to a matrix that keeps changing."""
        return not self.linearizer.is_affine and (self.is_careful or at.is_small)

    def system(
        self,
        at: Linearization,
        diagonal: Tensor | None,
        free: Tensor,
        ridge: Tensor,
        persists: Tensor,
    ) -> System:
        """Return the system of one Newton step, and count that step.

        Where it ``persists``, (B, 1), GMRES helps factors whose refinement stalls.
        """
        budget, work = self.budget, self.conditions.problem.work
        counted = work.jacobian_products

        def is_spent() -> bool:
            nonlocal counted
            budget.products -= work.jacobian_products - counted
            counted = work.jacobian_products
            return budget.products <= 0 or budget.is_late()

        budget.newton_steps -= 1
        scaling = self.scaling
        if self.is_fitted(at):
            # The matrix may have changed by many orders since the attempt began.
            scaling = self._fitted = at.equilibrated(self._fitted or scaling, free)
        enough = torch.where(persists, _ENOUGH, torch.inf)
        return at.system(
            diagonal,
            free,
            scaling,
            ridge,
            Effort(min(_MAX_PRODUCTS, 2 * self.conditions.size), is_spent, enough),
        )

    def size(self, v: Tensor) -> Tensor:
        """Return the scaled length of a point or a move, (B, 1)."""
        return largest(v / self.scaling.right)

    def natural_residual(self, at: Linearization) -> Tensor:
        """Return ``w - clamp(w - step * G)``, scaled, (B, N). It is 0 at a solution."""
        conditions, w = self.conditions, at.w
        move = (at.force * self.scaling.step).clamp_(
            w - conditions.upper, w - conditions.lower
        )
        return move.div_(self.scaling.right)

    def distance(self, w: Tensor) -> Tensor:
        """Return the largest entry of the natural residual at ``w``, (B, 1)."""
        return largest(self.natural_residual(self.at(w)))

    def bends_down(self, change: Tensor, response: Tensor) -> Tensor:
        """Tell, (B, 1), where ``change @ K @ change`` is negative beyond rounding."""
        terms = change * response
        return terms.sum(-1, keepdim=True) < -math.sqrt(self.eps) * terms.abs_().sum(
            -1, keepdim=True
        )

    def tell(self, at: Linearization, going: Tensor) -> None:
        """Report the residuals at a point, in the three kinds that monitors know."""
        if self.report is None or not going.any():
            return
        left = self.natural_residual(at) / self.size(at.w).clamp_(min=self.eps)
        forces, rows = left[:, : self.conditions.n], left[:, self.conditions.n :]
        kinds = [rows.clamp(max=0), forces, rows.clamp(min=0)]
        self.report(torch.cat([largest(kind) for kind in kinds], -1)[going[:, 0]])

    def select(self, index: Tensor, w: Tensor) -> "Workspace":
        """Return the workspace of the samples in ``index``; ``w`` is the point now."""
        chosen = copy.copy(self)
        chosen.linearizer = self.linearizer.select(index, w)
        chosen.scaling, chosen._last = self.scaling.select(index), None
        chosen._fitted, self._last = self._fitted and self._fitted.select(index), None
        return chosen


class State(Protocol):
    """Where each sample stands in one regime."""

    @property
    def w(self) -> Tensor:
        """The point, (B, N)."""

    def select(self, index: Tensor) -> Self:
        """Return the state of the samples in ``index``."""

    def put(self, places: Tensor, mask: Tensor, other: Self) -> Self:
        """Return a copy with the samples of ``other`` at their ``places``."""


_State = TypeVar("_State", bound=State)
Step = Callable[[Workspace, _State, Tensor], tuple[_State, Tensor]]


def iterate(
    step: Step[_State], space: Workspace, state: _State, going: Tensor
) -> _State:
    """Repeat ``step`` until no sample is ``going``, (B, 1), and drop those that end."""
    while remaining := int(going.sum()):
        finished = len(going) - remaining
        if (
            finished >= _FINISHED_SHARE * len(going)
            and finished * space.conditions.size >= _FINISHED_ENTRIES
        ):
            index = going[:, 0].nonzero()[:, 0]
            fewer = iterate(
                step, space.select(index, state.w), state.select(index), going[index]
            )
            return state.put(index, going[index], fewer)
        state, going = step(space, state, going)
    return state
