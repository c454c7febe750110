"""What a way of differentiating a solve is given, and must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale


class Report(Protocol):
    """Where a backward pass says how it went."""

    def solved(self, residuals: Tensor, inexact: Tensor) -> None:
        """Note a solve's relative residuals, (B, 1), and where they are too large."""

    def doubt(self, samples: Tensor | None, reason: str) -> None:
        """Note that the gradient of ``samples``, (B, 1), or of any, may be wrong."""


@dataclass
class Equilibrium:
    """A finished solve, as the backward pass needs it.

    Attributes:
        z: (B, n + m), finite even in failed samples.
        solved: (B, 1).
        model: The linear model at z, if the solve has made one.
    """

    linearizer: Linearizer
    scale: Scale
    z: Tensor
    solved: Tensor
    report: Report
    model: LinearModel | None = None

    @property
    def problem(self) -> Problem:
        """The game."""
        return self.linearizer.conditions.problem


class Differentiation(ABC):
    """A way of giving a solution its derivatives."""

    @abstractmethod
    def _attach(self, equilibrium: Equilibrium) -> tuple[Tensor, Tensor] | None:
        """Return a tensor with the derivatives of z, and the leaf made for the point.

        It is None if nothing needs a derivative.
        """

    @property
    @abstractmethod
    def _order(self) -> int:
        """The highest derivative that is right."""

    @property
    def _is_exact(self) -> bool:
        """Whether the derivatives come from a linear solve, which scales itself."""
        return False
