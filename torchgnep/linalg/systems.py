"""Linear systems on some of a matrix's rows and columns, solved by factors."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgnep.linalg.batched import length
from torchgnep.linalg.factors import Factorizer
from torchgnep.linalg.krylov import Effort, Product, gmres
from torchgnep.linalg.matrices import Matrix
from torchgnep.linalg.scaling import Scaling

# Refinement goes on while each round leaves less than this share of the residual.
_CONTRACTION = 0.25
_MAX_REFINEMENTS = 8
# Where it stalls, GMRES goes on from the factors for at most so many products.
_PRECONDITIONED_PRODUCTS = 12


class LinearMap(Protocol):
    """A batch of square matrices, known by their products."""

    def product(self, v: Tensor) -> Tensor:
        """Return ``K @ v``."""

    def transposed(self, v: Tensor) -> Tensor:
        """Return ``K.T @ v``."""


class Answer(NamedTuple):
    """The solution ``y``, (B, N), and its scaled residual relative to rhs, (B, 1)."""

    y: Tensor
    error: Tensor


class System(ABC):
    """``(K + diag(diagonal)) y = rhs`` on the ``free`` entries, with y = 0 elsewhere.

    All vectors are (B, N). A ``ridge``, (B, 1), is added to the scaled diagonal of what
    is inverted, so that a singular system still has a bounded solution.
    """

    def __init__(
        self, matrix: LinearMap, diagonal: Tensor, free: Tensor, scaling: Scaling
    ) -> None:
        self._matrix, self._diagonal, self._scaling = matrix, diagonal, scaling
        self._pinned = ~free

    @abstractmethod
    def solve(
        self, rhs: Tensor, accuracy: Tensor | float, transpose: bool = False
    ) -> Answer:
        """Solve until the relative residual is ``accuracy``, or falls no further."""

    def rough(self, rhs: Tensor, accuracy: Tensor | float) -> Tensor:
        """Return y where an error does little harm, as cheaply as possible."""
        return self.solve(rhs, accuracy).y

    @abstractmethod
    def response(self, y: Tensor) -> Tensor:
        """Return ``K @ y`` on all entries, for the y that was returned last."""

    def residual(self, y: Tensor, rhs: Tensor, transpose: bool) -> Tensor:
        """Return what ``y`` leaves of ``rhs``, if there are no auxiliary unknowns."""
        return rhs - self._restricted(self._product(y, transpose), y)

    def sides(self, transpose: bool) -> tuple[Tensor, Tensor]:
        """Return the factors on the rows and on the columns of the system."""
        left, right = self._scaling.left, self._scaling.right
        return (right, left) if transpose else (left, right)

    def _product(self, y: Tensor, transpose: bool) -> Tensor:
        return self._matrix.transposed(y) if transpose else self._matrix.product(y)

    def _restricted(self, response: Tensor, y: Tensor) -> Tensor:
        return torch.addcmul(response, self._diagonal, y).masked_fill_(self._pinned, 0)


class FactoredSystem(System):
    """Solves by factors with the ridge; iterative refinement then removes its bias.

    The matrix and ``scaling`` may be larger than N, by auxiliary unknowns.
    A relative residual of ``enough`` is not worth more than refinement.
    """

    def __init__(
        self,
        matrix: Matrix,
        factorizer: Factorizer,
        diagonal: Tensor,
        free: Tensor,
        scaling: Scaling,
        ridge: Tensor,
        enough: Tensor | float = 0.0,
    ) -> None:
        self._enough = enough
        self._size = size = free.shape[1]
        self._extra = matrix.shape[0] - size
        step = scaling.step
        shifted = torch.addcdiv(
            diagonal, ridge.clamp(min=factorizer.least_ridge), step[:, :size]
        )
        if self._extra:
            free = pad(free, (0, self._extra), value=True)
        super().__init__(matrix, self._padded(diagonal), free, scaling)
        mask = None if free.all() else free
        self._factors = factorizer.factor(
            matrix, self._padded(shifted), mask, step.sqrt_()
        )
        self._last = diagonal
        self._response: Tensor | None = None

    def _padded(self, v: Tensor) -> Tensor:
        return pad(v, (0, self._extra)) if self._extra else v

    def rough(self, rhs: Tensor, accuracy: Tensor | float) -> Tensor:
        """Return y without refinement."""
        self._last, self._response = self._factors.solve(self._padded(rhs)), None
        return self._last[:, : self._size]

    def solve(
        self, rhs: Tensor, accuracy: Tensor | float, transpose: bool = False
    ) -> Answer:
        """Solve and refine."""
        rhs = self._padded(rhs).masked_fill(self._pinned, 0)
        left = self.sides(transpose)[0]
        norm = length(rhs * left)
        y = self._factors.solve(rhs, transpose)
        response = self._product(y, transpose)
        residual = rhs - self._restricted(response, y)
        error = length(residual * left)
        going = error < norm
        for _ in range(_MAX_REFINEMENTS):
            if not (going := going & (error > accuracy * norm)).any():
                break
            trial = y + self._factors.solve(residual, transpose)
            trial_response = self._product(trial, transpose)
            residual = rhs - self._restricted(trial_response, trial)
            trial_error = length(residual * left)
            # Where the error stays, the system has no solution, and y would only grow.
            better = going & (trial_error < (1 - _CONTRACTION) * error)
            going = better & (trial_error < _CONTRACTION * error)
            y, error = trial.where(better, y), trial_error.where(better, error)
            response = trial_response.where(better, response)
        error = (error / norm).masked_fill_(norm == 0, 0)
        if (is_stuck := (error > accuracy) & (error > self._enough)).any():
            # The ridge outweighs a few small eigenvalues, which GMRES soon finds.
            trial, trial_error = self._by_gmres(rhs * is_stuck, accuracy, transpose)
            better = is_stuck & (trial_error < _CONTRACTION * error)
            y, error = trial.where(better, y), trial_error.where(better, error)
            response = self._product(y, transpose)
        self._last, self._response = y, response
        return Answer(y[:, : self._size], error)

    def _by_gmres(
        self, rhs: Tensor, accuracy: Tensor | float, transpose: bool
    ) -> tuple[Tensor, Tensor]:
        left = self.sides(transpose)[0]

        def inverse(v: Tensor) -> Tensor:
            return self._factors.solve(v / left, transpose)

        def product(v: Tensor) -> Tensor:
            y = inverse(v)
            return self._restricted(self._product(y, transpose), y).mul_(left)

        v, error = by_gmres(
            product, rhs * left, accuracy, Effort(_PRECONDITIONED_PRODUCTS)
        )
        return inverse(v), error

    def sign(self) -> Tensor:
        """Return the determinant's sign, (B, 1), without the auxiliary unknowns."""
        return self._factors.sign() * (1 - 2 * (self._extra % 2))

    def response(self, y: Tensor) -> Tensor:
        """Return ``K @ y``."""
        if self._response is None:
            self._response = self._matrix.product(self._last)
        return self._response[:, : self._size]


def by_gmres(
    product: Product, rhs: Tensor, accuracy: Tensor | float, effort: Effort
) -> tuple[Tensor, Tensor]:
    """Return the solution and its relative residual. ``rhs`` is overwritten."""
    norm = length(rhs)
    unit = rhs.div_(norm).nan_to_num_(0, 0, 0)
    v, error = gmres(product, unit, accuracy * torch.ones_like(norm), effort)
    return v.mul_(norm), error
