"""A matrix that is part of a game's data."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.assembly import compact
from torchgnep.linalg.matrices import DenseMatrix, Matrix


class GameMatrix:
    """A matrix as it was given, for its gradient, and in the form that is fastest.

    A dense matrix that is mostly zero is solved with as a sparse one, yet each of its
    zeros still gets a gradient.
    """

    def __init__(self, given: Matrix) -> None:
        self.given = given

    @cached_property
    def fast(self) -> Matrix:
        """The matrix without its graph."""
        plain = self.given.with_values(self.given.values.detach())
        return compact(plain) if isinstance(plain, DenseMatrix) else plain

    @property
    def current(self) -> Matrix:
        """The form to multiply with in the present grad mode."""
        is_recorded = torch.is_grad_enabled() and self.given.values.requires_grad
        return self.given if is_recorded else self.fast

    @cached_property
    def squared(self) -> Matrix:
        """The square of each entry."""
        return self.fast.with_values(self.fast.values.square())

    def select(self, index: Tensor) -> "GameMatrix":
        """Return the matrices of the samples in ``index``."""
        chosen = GameMatrix(self.current.select(index))
        if self.current is self.fast:
            chosen.fast = chosen.given
        return chosen
