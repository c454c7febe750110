"""What a way of differentiating a solve is given, and must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchgnep.optimality.plan import LinearPlan
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale

Report = Callable[[Tensor, Tensor, Tensor], None]


@dataclass
class Equilibrium:
    """A finished solve, as the backward pass needs it.

    Attributes:
        z: (B, n + m), finite even in failed samples.
        u: (B, n + m), the point with ``z = problem.project(u)``.
        solved: (B, 1).
        report: Is told the relative residuals of a backward solve, which of them
            miss the tolerance, and which gradients are ambiguous; all (B, 1).
    """

    problem: Problem
    scale: Scale
    plan: LinearPlan
    z: Tensor
    u: Tensor
    solved: Tensor
    report: Report


class Differentiation(ABC):
    """A way of giving a solution its derivatives."""

    @abstractmethod
    def _attach(self, equilibrium: Equilibrium) -> Tensor | None:
        """Return a tensor with the derivatives of z, or None if nothing needs them."""

    @property
    @abstractmethod
    def _order(self) -> int:
        """The highest derivative that is right."""
