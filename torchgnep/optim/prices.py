"""The price of a constraint that is to hold on average over minibatches."""

from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from torchgnep.optim.steps import newest_share, popov, universal_step

# A step reaches this share of the typical price. It also reaches this share of the
# costs' range over the constraint's, so that a price can leave zero.
_REACH, _LEAST_REACH = 1.0, 0.03
# The running value remembers about so many minibatches.
_MEMORY = 20
# The price anticipates so many steps at the running value, which damps its swings.
_FORESIGHT = 10.0
# A violation is never charged more than this many times the costs.
_DEAREST = 1e4
# After so many steps at that charge, the constraint counts as one that cannot be met.
PATIENCE = 100


@dataclass
class Price:
    """A multiplier, which is a player that gains from each violation.

    The minibatch that it charges has no say in it, or the noise of the constraint would
    meet that of its gradient, and bias the answer. All tensors have the constraint's
    shape, and each entry has its own units.

    Attributes:
        charged: What the next minibatch is charged: AMPAL's ``lam + penalty * g``.
        running: The constraint's value, averaged over recent minibatches.
        held: For how many steps in a row the price has been at its limit.
    """

    is_equality: bool
    steps: int
    charged: Tensor
    average: Tensor
    running: Tensor
    held: Tensor
    point: Tensor
    lead: Tensor
    typical: Tensor
    last: Tensor
    largest: Tensor
    changes: Tensor

    @classmethod
    def zero(cls, is_equality: bool, shape: tuple[int, ...], like: Tensor) -> Self:
        """Return the price of a constraint that has not been seen yet."""
        return cls(is_equality, 0, *(like.new_zeros(shape) for _ in fields(cls)[2:]))

    def update(self, value: Tensor, cost_range: float, cost_size: float) -> None:
        """Take a step of ascent on the constraint's ``value`` in a minibatch."""
        if self.steps:
            self.changes = self.changes + (value - self.last).square_()
        self.steps, self.last = self.steps + 1, value
        self.largest = torch.maximum(self.largest, value.abs())
        self.running = self.running.lerp(value, 1 / min(self.steps, _MEMORY))
        reach = torch.maximum(
            _REACH * self.typical, _LEAST_REACH * cost_range / self.largest
        )
        # Without noise, the foresight alone must not carry the price beyond its reach.
        foreseen = _FORESIGHT * self.running
        step = universal_step(reach, self.changes, value.square() + foreseen.square())
        most = _DEAREST * cost_size / self.running.abs()
        least = -most if self.is_equality else torch.zeros_like(most)
        self.point, self.lead = popov(
            self.point, self.lead, step * value, lambda v: v.clamp(least, most)
        )
        self.charged = torch.addcmul(self.point, step, foreseen).clamp_(least, most)
        size, share = self.charged.abs(), newest_share(self.steps)
        is_pressed = (size >= most / 2) & (self.charged * self.running > 0)
        self.held = (self.held + 1).mul_(is_pressed)
        self.typical = self.typical.lerp(size, share)
        self.average = self.average.lerp(self.charged, share)

    def state(self) -> dict[str, Any]:
        """Return the arguments that make this price again."""
        return dict(vars(self))
