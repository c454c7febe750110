"""The price of a constraint that is to hold on average over minibatches."""

from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from torchgnep.optim.steps import newest_share, universal_step
from torchgnep.solvers.amp.mirror_prox import resumed_extragradient

# A step reaches this share of the average price. It also reaches this share of the
# costs' range over the constraint's, so that a price can leave zero.
_REACH, _LEAST_REACH = 0.5, 0.1
# The running value remembers about so many minibatches.
_MEMORY = 7
# The price anticipates so many steps at the running value, which damps its swings.
_FORESIGHT = 7.0
# A mean violation that is charged this many times the costs, for so many steps, counts
# as one that cannot be mended. Its price is then held within this factor of that.
_DEAREST, _PATIENCE, _LEEWAY = 5.0, 100, 100.0


@dataclass
class Price:
    """A multiplier, which is a player that gains from each violation.

    The minibatch that it charges has no say in it, or the noise of the constraint would
    meet that of its gradient, and bias the answer. All tensors have the constraint's
    shape, and each entry has its own units.

    Attributes:
        charged: What the next minibatch is charged: AMPAL's ``lam + penalty * g``.
        average: AMP's average of that.
        running: The constraint's value, averaged over recent minibatches.
        mean: The same, over all of them.
        held: For how many steps in a row the mean violation has been too dear.
        squares: The sum of the squared values, in which early ones fade.
    """

    is_equality: bool
    steps: int
    charged: Tensor
    average: Tensor
    running: Tensor
    mean: Tensor
    held: Tensor
    base: Tensor
    largest: Tensor
    squares: Tensor

    @classmethod
    def zero(cls, is_equality: bool, shape: tuple[int, ...], like: Tensor) -> Self:
        """Return the price of a constraint that has not been seen yet."""
        return cls(is_equality, 0, *(like.new_zeros(shape) for _ in fields(cls)[2:]))

    def update(self, value: Tensor, cost_range: float, cost_size: float) -> None:
        """Take a step of ascent on the constraint's ``value`` in a minibatch."""
        self.steps += 1
        share = newest_share(self.steps)
        self.running = self.running.lerp(value, 1 / min(self.steps, _MEMORY))
        self.mean = self.mean.lerp(value, share)
        self.largest = torch.maximum(self.largest, value.abs())
        # Values count here, not their changes, since the players may answer slowly.
        # While a value persists, the step is too short, so the past fades.
        fading = (self.running / self.mean > 0.5).to(value).mul_(share / 2)
        self.squares = torch.addcmul((1 - fading) * self.squares, value, value)
        reach = torch.maximum(
            _REACH * self.average.abs(), _LEAST_REACH * cost_range / self.largest
        )
        step = universal_step(reach, self.squares)
        foreseen = (_FORESIGHT * step * self.running).clamp_(-reach, reach)
        dear = _DEAREST * cost_size / self.mean
        self.held = (self.held + 1).mul_(self.average / dear > 1)
        most = dear.abs_().mul_(_LEEWAY).masked_fill_(self.held <= _PATIENCE, torch.inf)
        least = -most if self.is_equality else torch.zeros_like(most)
        self.base, leading = resumed_extragradient(
            lambda v, _: v.clamp(least, most), self.base, -value, step
        )
        self.charged = (leading + foreseen).clamp_(least, most)
        self.average = self.average.lerp(self.charged, share)

    @property
    def is_stuck(self) -> bool:
        """Whether it is time to warn of a violation that the price cannot mend."""
        return not self.steps % _PATIENCE and bool((self.held > 3 * _PATIENCE).any())

    def state(self) -> dict[str, Any]:
        """Return the arguments that make this price again."""
        return dict(vars(self))
