"""Kinks as support functions: ``f(u)`` is the largest ``s @ u`` over a set of slopes.

    relu(u): s in [0, 1]      max(u): s in the simplex      norm(u): s in the unit ball

A power between 1 and 2 has no kink, but its curvature at 0 has no bound, which is as
bad for Newton's method. It has the same form, less a smooth cost of the slope.

Throughout, the last axis of u and of s runs over the entries of one kink.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import length
from torchgnep.model.domains import Ball, Box, Domain, Simplex


class Support(ABC):
    """One kind of kink.

    Attributes:
        domain: The set of its slopes.
    """

    domain: Domain
    # If so, the last axis is left out where the kink is called.
    is_entrywise = False

    @abstractmethod
    def slope(self, u: Tensor) -> Tensor:
        """Return the s that attains the maximum; on the kink, the middle one."""

    @abstractmethod
    def gap(self, u: Tensor) -> Tensor:
        """Return how far u is from the kink, with a last axis of length 1."""

    def gain(self, u: Tensor, s: Tensor) -> Tensor:
        """Return the derivative in s of what is maximised."""
        return u


class _Hinge(Support):
    domain, is_entrywise = Box(0.0, 1.0), True

    def slope(self, u: Tensor) -> Tensor:
        return u.detach().sign().add_(1).mul_(0.5)

    def gap(self, u: Tensor) -> Tensor:
        return u.abs()


class _Largest(Support):
    domain = Simplex()

    def slope(self, u: Tensor) -> Tensor:
        is_top = (u == u.amax(-1, keepdim=True)).to(u.dtype)
        return is_top / is_top.sum(-1, keepdim=True)

    def gap(self, u: Tensor) -> Tensor:
        return -u.topk(2).values.diff()


class _Length(Support):
    domain = Ball(1.0)

    def slope(self, u: Tensor) -> Tensor:
        square = u.square().sum(-1, keepdim=True)
        # Masked first: the square root has no derivative at 0.
        is_zero = square == 0
        return u * square.masked_fill(is_zero, 1).rsqrt().masked_fill(is_zero, 0)

    def gap(self, u: Tensor) -> Tensor:
        return length(u)


HINGE, LARGEST, LENGTH = _Hinge(), _Largest(), _Length()


@dataclass(unsafe_hash=True)
class Power(Support):
    """``|u|**p = max(s @ u - (p - 1) |s / p|**q)``, with ``1 / p + 1 / q = 1``.

    That is Fenchel's duality, and q is above 2. With ``least = 0`` it is
    ``relu(u)**p``.
    """

    p: float
    least: float
    is_entrywise: bool

    def __post_init__(self) -> None:
        self.domain = Box(self.least)

    def _squares(self, v: Tensor) -> Tensor:
        return v.square() if self.is_entrywise else v.square().sum(-1, keepdim=True)

    def _raised(self, v: Tensor, power: float) -> Tensor:
        """Return ``v |v|**(power - 1)``, with finite derivatives at 0."""
        is_zero = (squares := self._squares(v)) < torch.finfo(v.dtype).tiny ** 0.5
        factor = squares.masked_fill(is_zero, 1) ** ((power - 1) / 2)
        return v * factor.masked_fill(is_zero, 0)

    def slope(self, u: Tensor) -> Tensor:
        """See ``Support.slope``."""
        return self.p * self._raised(u.clamp(min=self.least), self.p - 1)

    def gap(self, u: Tensor) -> Tensor:
        """See ``Support.gap``."""
        return length(u)

    def gain(self, u: Tensor, s: Tensor) -> Tensor:
        """See ``Support.gain``."""
        return u - self._raised(s / self.p, 1 / (self.p - 1))

    def value(self, u: Tensor, s: Tensor) -> Tensor:
        """Return what is maximised, entry by entry."""
        return s * (u + (self.p - 1) * self.gain(u, s)) / self.p


@dataclass
class Kink:
    """One call of an operation, whose result is ``bend * f(u)`` plus a smooth part.

    Attributes:
        support: The kind of f.
        argument: u. That of a hinge lacks the last axis.
        result: Gives the operation's result from slopes shaped as ``argument``.
        bend: Positive if the operation is convex.
        is_flat: Whether the result is 0 on the kink, so that its square is smooth.
    """

    support: Support
    argument: Tensor
    result: Callable[[Tensor], Tensor]
    bend: float = 1.0
    is_flat: bool = False

    @property
    def width(self) -> int:
        """The number of entries of one kink."""
        return 1 if self.support.is_entrywise else self.argument.shape[-1]
