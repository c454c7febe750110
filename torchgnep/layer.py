"""A game as a layer of a network."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchgnep.model.game import Game
from torchgnep.model.solution import Solution
from torchgnep.solvers.modules import AMPAL


class EquilibriumLayer(nn.Module):
    """Maps inputs to the equilibrium of the game that they define.

    For statuses, multipliers or warm starts, call ``solve``.

    Args:
        build: ``build(*inputs)`` returns a ``Game``. If it is a module, its parameters
            are the layer's.
        solver: By default ``AMPAL()``.
    """

    def __init__(
        self, build: Callable[..., Game], solver: nn.Module | None = None
    ) -> None:
        super().__init__()
        if not callable(build):
            raise TypeError(
                f"build is a {type(build).__name__}. Pass a function or a module that "
                "returns a Game."
            )
        self.build = build
        self.solver = AMPAL() if solver is None else solver

    def forward(self, *inputs: Any, **options: Any) -> Tensor:
        """Return the solution's ``x``, ``(*batch_shape, n)``."""
        x: Tensor = self.solver(self.build(*inputs, **options)).x
        return x

    def solve(self, *inputs: Any, start: Any = None, **options: Any) -> Solution:
        """Return the whole solution, from ``start``; ``build`` gets the rest."""
        game = self.build(*inputs, **options)
        solution: Solution = self.solver(game, *([] if start is None else [start]))
        return solution
