"""What a family of games gives the benchmark."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

import torchgnep as tg
from experiments.benchmark.timing import Run
from experiments.benchmark.workloads import training_step

# Answers in float32 may be this many times further off.
_FLOAT32_SLACK = 100


@dataclass(frozen=True)
class Family(ABC):
    """A batch of games. The first field is the data that a training step learns.

    Attributes:
        tolerance: The largest error of a right answer in float64.
        least_right: The share of samples that must be right.
    """

    tolerance: ClassVar[float] = 1e-5
    least_right: ClassVar[float] = 1.0

    @abstractmethod
    def game(self, learned: Tensor) -> tg.Game:
        """Return the games, with ``learned`` in place of the first field."""

    @abstractmethod
    def peer(self) -> Run:
        """Set the peer up, and return its forward pass. It may raise ImportError."""

    def errors(self, x: Tensor, theirs: Tensor) -> Tensor:
        """Judge the answers ``x``, (batch, n), without the library: one error each."""
        return (x - theirs).abs().amax(-1)

    def start(self) -> Tensor | None:
        """Return the start that both sides get, if the family has one."""
        return None

    def to(self, dtype: torch.dtype) -> Self:
        """Return the games with their data in ``dtype``."""
        rounded: dict[str, Any] = {
            name: value.to(dtype)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(self, **rounded)

    def step(self, solver: tg.AMPAL) -> tg.Solution:
        """Take one training step."""
        learned = next(iter(vars(self).values()))
        return training_step(self.game, learned, solver, self.start())

    def right(self, solution: tg.Solution, theirs: Tensor) -> Tensor:
        """Tell which samples are solved, and within the tolerance."""
        slack = 1 if solution.x.dtype == torch.float64 else _FLOAT32_SLACK
        errors = self.errors(solution.x.double(), theirs)
        return solution.converged & (errors <= slack * self.tolerance)
