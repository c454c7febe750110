"""The interface that the direct back ends share."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchgnep.linalg.matrices import Matrix

# With pivoting, a ridge need only stand out from the rounding of the entries.
PIVOTED_RIDGE = 1e-13
# A static pivot r makes the factors grow by 1 / r, so the square root of the rounding
# unit balances the error of the ridge against the error of the factors.
STATIC_RIDGE = 1e-8


class Factors(ABC):
    """The factors of a batch of matrices K, each cut down to its free entries."""

    @abstractmethod
    def solve(self, rhs: Tensor, transpose: bool = False) -> Tensor:
        """Return ``K^-1 rhs`` or ``K^-T rhs``, (B, N); 0 where an entry is not free.

        The result of a singular or non-finite sample is arbitrary.
        """

    @abstractmethod
    def sign(self) -> Tensor:
        """Return the sign of each determinant, (B, 1)."""


class Factorizer(ABC):
    """A way to factor the matrices of one structure. It holds no values.

    Attributes:
        least_ridge: The diagonal shift that an equilibrated matrix needs in float64.
    """

    least_ridge: float

    @abstractmethod
    def factor(
        self, matrix: Matrix, diagonal: Tensor, free: Tensor | None, scale: Tensor
    ) -> Factors:
        """Factor ``K = matrix + diag(diagonal)`` on the free rows and columns.

        Args:
            matrix: (B or 1, N, N), of the structure that this was chosen for.
            diagonal: (B, N).
            free: (B, N), boolean, or None if all entries are free.
            scale: (B, N), positive, such that ``diag(scale) K diag(scale)`` is roughly
                equilibrated. It guides the choice of pivots.
        """


def sign_of_product(is_negative: Tensor) -> Tensor:
    """Return the sign, (B, 1), of a product whose factors ``is_negative``, (B, ...)."""
    return 1 - 2 * (is_negative.flatten(1).sum(1, keepdim=True) % 2)


def pivot_scale(scale: Tensor, diagonal: Tensor) -> Tensor:
    """Shrink ``scale`` where it leaves the whole ``diagonal`` of K greater than 1.

    A pivot taken beside a huge diagonal entry would spread it over the other rows.
    """
    return diagonal.abs().rsqrt_().fmin(scale)
