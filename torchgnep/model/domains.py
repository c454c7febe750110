"""The private sets of players."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar

import torch
from torch import Tensor

from torchgnep.model import projections
from torchgnep.model.data import Data, as_data, exact, fits, like, shape_of
from torchgnep.pytorch.wrappers import all_samples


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

    def _allowed(self, x: Tensor) -> Tensor | None:
        """Return the mask outside of which ``x`` is 0 and feels nothing, if any."""
        return None

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        """Say why the set cannot hold such a variable, or return ''."""
        return ""

    def _emptiness(self, shape: tuple[int, ...]) -> Iterator[tuple[Tensor, str]]:
        """Yield masks that broadcast to ``shape``: where the set is empty, and why."""
        return iter(())

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        """Return the batch shapes that the set's data implies for a vector."""
        return []


def is_built_in(domain: Domain | None) -> bool:
    """Tell whether ``domain`` is one of ours, and no subclass of the user's."""
    return type(domain).__module__.startswith("torchgnep.model.")


def is_custom(domain: Domain | None) -> bool:
    """Tell whether ``domain`` is to be treated as a callback, and not as data."""
    return domain is not None and not is_built_in(domain)


def is_box(domain: Domain | None) -> bool:
    """Tell whether ``domain`` bounds each variable on its own, or not at all."""
    return domain is None or type(domain) is Box


class Box(Domain):
    """The set ``lower <= x <= upper``. Both bounds broadcast against ``x[name]``."""

    def __init__(self, lower: Data = -math.inf, upper: Data = math.inf) -> None:
        self.lower = as_data(lower, "The lower bound of a Box")
        self.upper = as_data(upper, "The upper bound of a Box")

    def project(self, x: Tensor) -> Tensor:
        """Clamp ``x`` to the bounds."""
        return projections.clip(x, like(self.lower, x), like(self.upper, x))

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        return _misfit("lower bound", self.lower, batch_shape + shape) or _misfit(
            "upper bound", self.upper, batch_shape + shape
        )

    def _emptiness(self, shape: tuple[int, ...]) -> Iterator[tuple[Tensor, str]]:
        low, high = self.lower, self.upper
        if isinstance(low, float) and isinstance(high, float) and low < high:
            return
        lower, upper = exact(low), exact(high)
        if lower.device != upper.device:
            lower, upper = lower.cpu(), upper.cpu()
        yield (
            (lower > upper) | (lower == math.inf) | (upper == -math.inf),
            "is empty: lower > upper somewhere. Swap the bounds, or learn a "
            "positive width and use Box(lower, lower + width).",
        )

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(self.lower)[:-1], shape_of(self.upper)[:-1]]


class _LastAxisSet(Domain):
    """A set on the last axis, with one number that sizes it."""

    _size_name = "total"
    # The arguments that broadcast against the variable itself.
    _entrywise: ClassVar[tuple[str, ...]] = ()
    # It takes the variable and ``_arguments``.
    _projection: ClassVar[Callable[..., Tensor]]

    @property
    def _size(self) -> Data:
        size: Data = getattr(self, self._size_name)
        return size

    def _size_for(self, x: Tensor) -> Tensor:
        return self._by_entry(like(self._size, x), x.shape)

    def _arguments(self, x: Tensor) -> dict[str, Tensor]:
        """Return each argument, shaped to broadcast against ``x``."""
        entrywise = {name: like(getattr(self, name), x) for name in self._entrywise}
        return {self._size_name: self._size_for(x), **entrywise}

    def _projected(self, x: Tensor) -> Tensor:
        return type(self)._projection(x, **self._arguments(x))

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
        for name in self._entrywise:
            if fault := _misfit(name, getattr(self, name), batch_shape + shape):
                return fault
        return ""

    def _by_entry(self, of_sets: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Line up a tensor that is shaped as the size with a variable of ``shape``."""
        return of_sets.unsqueeze(-1) if fits(of_sets.shape, shape[:-1]) else of_sets

    def _emptiness(self, shape: tuple[int, ...]) -> Iterator[tuple[Tensor, str]]:
        if not (isinstance(self._size, float) and self._size >= 0):
            yield (
                self._by_entry(exact(self._size) < 0, shape),
                f"is empty: its {self._size_name} is negative. Keep it nonnegative, "
                "with softplus if it is learned.",
            )

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        shape = shape_of(self._size)
        others = [shape_of(getattr(self, name))[:-1] for name in self._entrywise]
        return [shape[:-1] if shape[-1:] == (1,) else shape, *others]


class _Actions(_LastAxisSet):
    """A simplex whose entries may be forbidden."""

    # The mask is kept privately, as a user's subclass may have an `allowed` of its own.
    _mask: Data | None = None

    def _allow(self, allowed: Data | None) -> None:
        if allowed is not None:
            self._mask = as_mask(allowed, f"allowed of a {type(self).__name__}")

    def _allowed(self, x: Tensor) -> Tensor | None:
        if self._mask is None:
            return None
        # The comparison also copies an inference tensor, which autograd cannot save.
        return torch.as_tensor(self._mask, device=x.device) != 0

    def _arguments(self, x: Tensor) -> dict[str, Tensor]:
        allowed = self._allowed(x)
        return super()._arguments(x) | ({} if allowed is None else {"allowed": allowed})

    def _fault(self, batch_shape: tuple[int, ...], shape: tuple[int, ...]) -> str:
        fault = super()._fault(batch_shape, shape)
        if fault or self._mask is None:
            return fault
        return _misfit("mask", self._mask, batch_shape + shape)

    def _emptiness(self, shape: tuple[int, ...]) -> Iterator[tuple[Tensor, str]]:
        if self._mask is not None:
            yield (
                ~torch.atleast_1d(exact(self._mask) != 0).any(-1, keepdim=True),
                "is empty: its mask allows no action somewhere. Allow one.",
            )
        yield from super()._emptiness(shape)

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        shape = () if self._mask is None else shape_of(self._mask)
        return [*super()._batch_shapes(), shape[:-1]]


class Simplex(_Actions):
    """The set ``x >= 0, x.sum(-1) == total``.

    ``total`` broadcasts against ``x[name].sum(-1)``. ``allowed`` holds booleans, and
    broadcasts against ``x[name]``. Where it is false, x is exactly zero, and the
    player's gradient is ignored, even if it is infinite or NaN.
    """

    _projection = staticmethod(projections.simplex)

    def __init__(self, total: Data = 1.0, *, allowed: Data | None = None) -> None:
        self.total = as_data(total, "The total of a Simplex")
        self._allow(allowed)

    def project(self, x: Tensor) -> Tensor:
        """Return ``max(0, x - t)``, with t such that the sum is ``total``."""
        return self._projected(x)


class Budget(_LastAxisSet):
    """The set ``x >= 0, x.sum(-1) <= total``.

    ``total`` broadcasts against ``x[name].sum(-1)``.
    """

    _projection = staticmethod(projections.budget)

    def __init__(self, total: Data) -> None:
        self.total = as_data(total, "The total of a Budget")

    def project(self, x: Tensor) -> Tensor:
        """Return ``max(0, x - t)``, with the least t >= 0 that meets the budget."""
        return self._projected(x)


class Ball(_LastAxisSet):
    """The set ``|x - center| <= radius``, in the Euclidean norm of the last axis.

    ``radius`` broadcasts against ``x[name].sum(-1)``, ``center`` against ``x[name]``.
    """

    _size_name = "radius"
    _entrywise = ("center",)
    _projection = staticmethod(projections.ball)

    def __init__(self, radius: Data, center: Data = 0.0) -> None:
        self.radius = as_data(radius, "The radius of a Ball")
        self.center = as_data(center, "The center of a Ball")

    def project(self, x: Tensor) -> Tensor:
        """Pull ``x`` towards the center until it is within the radius."""
        return self._projected(x)


class LogitSimplex(_Actions):
    """The unit simplex, for a player who also pays ``temperature * sum(x log x)``.

    With an otherwise linear cost ``c @ x`` the player answers with
    ``softmax(-c / temperature)``. Leave the entropy out of the cost: the solver
    treats it exactly, which keeps low temperatures and tiny probabilities accurate.

    ``temperature`` is positive and broadcasts against ``x[name].sum(-1)``. ``allowed``
    is as in ``Simplex``.
    """

    _size_name = "temperature"

    def __init__(self, temperature: Data, *, allowed: Data | None = None) -> None:
        self.temperature = as_data(temperature, "The temperature of a LogitSimplex")
        self._allow(allowed)

    @staticmethod
    def _projection(
        u: Tensor,
        temperature: Tensor,
        allowed: Tensor | None = None,
        step: Tensor | None = None,
    ) -> Tensor:
        if step is None:
            return projections.simplex(u, u.new_ones(()), allowed)
        return projections.entropic_simplex(u, step * temperature, allowed)

    def project(self, x: Tensor) -> Tensor:
        """Project onto the unit simplex."""
        return self._projected(x)

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self._projection(x, step=step, **self._arguments(x))

    def _own_cost(self, x: Tensor) -> Tensor:
        return self._size_for(x) * torch.xlogy(x, x)

    def _emptiness(self, shape: tuple[int, ...]) -> Iterator[tuple[Tensor, str]]:
        yield (
            self._by_entry(exact(self.temperature) <= 0, shape),
            "needs a positive temperature. Learn its logarithm, or use Simplex() "
            "for temperature 0.",
        )
        yield from super()._emptiness(shape)


def as_mask(value: Data, role: str) -> Data:
    """Check that ``value`` holds booleans, or zeros and ones; return booleans."""
    mask = as_data(value, f"The mask {role}")
    if isinstance(mask, Tensor) and mask.dtype == torch.bool:
        return mask
    numbers = exact(mask)
    if all_samples((numbers != 0) & (numbers != 1)).any():
        raise ValueError(
            f"The mask {role} holds numbers other than 0 and 1. Pass booleans, true "
            "for the actions that may be played."
        )
    # An array follows the game's device, while a tensor would lead it.
    return numbers != 0 if isinstance(mask, Tensor) else (numbers != 0).numpy()


def _misfit(role: str, value: Data, target: tuple[int, ...]) -> str:
    if fits(shape_of(value), target):
        return ""
    return (
        f"has a {role} of shape {shape_of(value)}, which does not broadcast to "
        f"{target}. Reshape it, or state the game's batch_shape."
    )
