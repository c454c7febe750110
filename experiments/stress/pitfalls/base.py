"""What the families of pitfalls share: their data, and a judge for closed forms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

import torchgnep as tg
from experiments.stress.extreme.curves import Array
from experiments.stress.pitfalls.recipes import PitfallRecipe
from experiments.stress.results import LIMITS

Constraint = tg.LinearInequality | tg.Inequality | tg.Equality

# The imaginary step: f(x + ih).imag / h is f'(x) with no cancellation.
_H = 1e-40
# A relative change of dx/dt by this much, within the tolerance, is a kink.
_JUMP = 0.05


class Pitfall(ABC):
    """B games with n variables, whose data moves with a parameter t, which is 0.

    Only ``game`` uses the library. A family with several equilibria replaces
    ``errors`` and ``slope``, which compare with ``answer``.

    Attributes:
        recipe: The traits.
        start: (B, n), or None for the solver's own.
        feasible: (B,), whether any point meets the constraints.
        lack: Why the samples whose ``answer`` is NaN must fail.
    """

    lack = "the data has a NaN"

    def __init__(self, recipe: PitfallRecipe) -> None:
        self.recipe, self.limits = recipe, LIMITS[recipe.dtype]
        self.start: Array = None
        self.feasible: Array = np.ones(recipe.batch, bool)
        self._rng = np.random.default_rng([recipe.seed, 5])
        self._shape = recipe.batch, recipe.size
        self._draw()

    @abstractmethod
    def _draw(self) -> None:
        """Draw the data."""

    @abstractmethod
    def game(self, t: Tensor) -> tg.Game:
        """State the games at ``t``, (B, 1)."""

    @abstractmethod
    def answer(self, t: complex = 0) -> Array:
        """Return an equilibrium, (B, n). It is NaN where there is none."""

    def errors(self, x: Array) -> Array:
        """Return how far ``x`` is from an equilibrium, in relative terms, (B,)."""
        answer = self.answer()
        return (abs(x - answer) / np.maximum(abs(answer), 1)).max(-1)

    def slope(self, x: Array) -> Array:
        """Return dx/dt at the equilibrium ``x``, (B, n); NaN where it is not fixed."""
        before, slope, after = (
            self.answer(way * self.limits.point + 1j * _H).imag / _H
            for way in (-1, 0, 1)
        )
        is_smooth = abs(after - before) <= _JUMP * np.maximum(abs(slope), 1)
        return np.where(is_smooth, slope, np.nan)

    def _rounded(self, values: Array) -> Array:
        """Return the nearest numbers of the games' dtype, as float64."""
        return np.asarray(values).astype(self.recipe.dtype).astype(float)

    def _uniform(self, low: float, high: float, *shape: int) -> Array:
        """Draw numbers of the games' dtype, by default (B, size)."""
        return self._rounded(self._rng.uniform(low, high, shape or self._shape))

    def _positive_definite(self, n: int) -> Array:
        """Draw well-conditioned matrices, (B, n, n)."""
        D = self._rng.normal(size=(self.recipe.batch, 4 * n, n))
        return self._rounded(D.swapaxes(1, 2) @ D / (4 * n) + 0.2 * np.eye(n))

    def _alone(
        self,
        cost: Callable[[Tensor], Tensor],
        domain: tg.Domain | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        axes: int = 1,
    ) -> tg.Game:
        """Return the game of one player, whose variable has so many ``axes``."""
        recipe = self.recipe
        player = tg.Player((recipe.size,) * axes, lambda x: cost(x["u"]), domain)
        dtype = getattr(torch, recipe.dtype)
        return tg.Game(
            {"u": player}, constraints, batch_shape=recipe.batch, dtype=dtype
        )
