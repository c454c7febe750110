"""AMP's step size and average, for forces that are only seen with noise."""

from torch import Tensor


def universal_step(reach: Tensor, squares: Tensor) -> Tensor:
    """Return ``reach`` over the root of the summed ``squares`` of forces or changes.

    It settles without noise, and falls as ``1 / sqrt(t)`` with it (Bach and Levy,
    2019). If the present force counts too, no move is longer than ``reach``.
    """
    return (reach * squares.rsqrt()).nan_to_num_(0, 0)


def newest_share(steps: int) -> float:
    """Return the weight of the latest of so many iterates in AMP's average."""
    return 2 / (steps + 1)
