"""The private sets of players."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchgnep.model import projections
from torchgnep.model.data import Data, as_data, exact, fits, like, shape_of


class Domain(ABC):
    """A player's private set: closed, convex and not empty.

    For a set of your own, subclass this and write ``project`` with differentiable
    torch operations. Gradients then reach the tensors that it uses.
    """

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """Return the point of the set nearest to ``x`` in the Euclidean norm.

        ``x`` and the result have the shape of ``x[name]`` in a cost.
        """

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        """Project, and take a proximal ``step`` on ``_own_cost``."""
        return self.project(x)

    def _own_cost(self, x: Tensor) -> Tensor | None:
        """Return what the set adds to its player's cost, entry by entry, if any."""
        return None

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        """Say why the set cannot hold such a variable, or return ''."""
        return ""

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        """Return the batch shapes that the set's data implies for a vector."""
        return []


class Box(Domain):
    """The set ``lower <= x <= upper``. Both bounds broadcast against ``x[name]``."""

    def __init__(self, lower: Data = -math.inf, upper: Data = math.inf) -> None:
        self.lower = as_data(lower, "The lower bound of a Box")
        self.upper = as_data(upper, "The upper bound of a Box")

    def project(self, x: Tensor) -> Tensor:
        """Clamp ``x`` to the bounds."""
        return projections.clip(x, like(self.lower, x), like(self.upper, x))

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        low, high = self.lower, self.upper
        if isinstance(low, float) and isinstance(high, float) and low < high:
            return ""
        for role, bound in (("lower", self.lower), ("upper", self.upper)):
            if fault := _misfit(f"{role} bound", bound, batch_shape + shape):
                return fault
        lower, upper = exact(self.lower), exact(self.upper)
        if lower.device != upper.device:
            lower, upper = lower.cpu(), upper.cpu()
        if ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
            return (
                "is empty: lower > upper somewhere. Swap the bounds, or learn a "
                "positive width and use Box(lower, lower + width)."
            )
        return ""

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(self.lower)[:-1], shape_of(self.upper)[:-1]]


class _LastAxisSet(Domain):
    """A set on the last axis, with one number that sizes it."""

    _size_name = "total"

    @property
    def _size(self) -> Data:
        size: Data = getattr(self, self._size_name)
        return size

    def _size_for(self, x: Tensor) -> Tensor:
        size = like(self._size, x)
        return size.unsqueeze(-1) if fits(size.shape, x.shape[:-1]) else size

    def _arguments(self, x: Tensor) -> dict[str, tuple[Tensor, bool]]:
        """Return each argument shaped for ``x``, and whether it varies by entry."""
        return {self._size_name: (self._size_for(x), False)}

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        if not shape:
            return (
                "acts on the last axis, but the variable is a scalar. Give it a "
                "shape, or use a Box."
            )
        rows = (batch_shape + shape)[:-1]
        keeps_axis = fits(shape_of(self._size), (*rows, 1))
        if not keeps_axis and (fault := _misfit(self._size_name, self._size, rows)):
            return fault
        if (exact(self._size) < 0).any():
            return (
                f"is empty: its {self._size_name} is negative. Keep it nonnegative, "
                "with softplus if it is learned."
            )
        return ""

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        shape = shape_of(self._size)
        return [shape[:-1] if shape[-1:] == (1,) else shape]


class Simplex(_LastAxisSet):
    """The set ``x >= 0, x.sum(-1) == total``.

    ``total`` broadcasts against ``x[name].sum(-1)``.
    """

    def __init__(self, total: Data = 1.0) -> None:
        self.total = as_data(total, "The total of a Simplex")

    def project(self, x: Tensor) -> Tensor:
        """Return ``max(0, x - t)``, with t such that the sum is ``total``."""
        return projections.simplex(x, self._size_for(x))


class Budget(_LastAxisSet):
    """The set ``x >= 0, x.sum(-1) <= total``.

    ``total`` broadcasts against ``x[name].sum(-1)``.
    """

    def __init__(self, total: Data) -> None:
        self.total = as_data(total, "The total of a Budget")

    def project(self, x: Tensor) -> Tensor:
        """Return ``max(0, x - t)``, with the least t >= 0 that meets the budget."""
        total, positive = self._size_for(x), x.clamp(min=0)
        is_slack = positive.sum(-1, keepdim=True) <= total
        return torch.where(is_slack, positive, projections.simplex(x, total))


class Ball(_LastAxisSet):
    """The set ``|x - center| <= radius``, in the Euclidean norm of the last axis.

    ``radius`` broadcasts against ``x[name].sum(-1)``, ``center`` against ``x[name]``.
    """

    _size_name = "radius"

    def __init__(self, radius: Data, center: Data = 0.0) -> None:
        self.radius = as_data(radius, "The radius of a Ball")
        self.center = as_data(center, "The center of a Ball")

    def project(self, x: Tensor) -> Tensor:
        """Pull ``x`` towards the center until it is within the radius."""
        center, radius = like(self.center, x), self._size_for(x)
        offset = x - center
        square = offset.square().sum(-1, keepdim=True)
        inside = square <= radius.square()
        # Masked first: the square root has no derivative at the center.
        shrink = radius * square.masked_fill(inside, 1).rsqrt()
        return torch.where(inside, x, center + shrink * offset)

    def _arguments(self, x: Tensor) -> dict[str, tuple[Tensor, bool]]:
        return super()._arguments(x) | {"center": (like(self.center, x), True)}

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        return super()._fault(batch_shape, shape) or _misfit(
            "center", self.center, batch_shape + shape
        )

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        return [*super()._batch_shapes(), shape_of(self.center)[:-1]]


class LogitSimplex(_LastAxisSet):
    """The unit simplex, for a player who also pays ``temperature * sum(x log x)``.

    With an otherwise linear cost ``c @ x`` the player answers with
    ``softmax(-c / temperature)``. Leave the entropy out of the cost: the solver
    treats it exactly, which keeps low temperatures and tiny probabilities accurate.

    ``temperature`` is positive and broadcasts against ``x[name].sum(-1)``.
    """

    _size_name = "temperature"

    def __init__(self, temperature: Data) -> None:
        self.temperature = as_data(temperature, "The temperature of a LogitSimplex")

    def project(self, x: Tensor) -> Tensor:
        """Project onto the unit simplex."""
        return Simplex().project(x)

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        return projections.entropic_simplex(x, step * self._size_for(x))

    def _own_cost(self, x: Tensor) -> Tensor:
        return self._size_for(x) * torch.xlogy(x, x)

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        if (exact(self.temperature) <= 0).any():
            return (
                "needs a positive temperature. Learn its logarithm, or use Simplex() "
                "for temperature 0."
            )
        return super()._fault(batch_shape, shape)


def _misfit(role: str, value: Data, target: tuple[int, ...]) -> str:
    if fits(shape_of(value), target):
        return ""
    return (
        f"has a {role} of shape {shape_of(value)}, which does not broadcast to "
        f"{target}. Reshape it, or state the game's batch_shape."
    )
