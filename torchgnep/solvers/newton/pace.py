"""Fits Newton's steps to high powers and exponentials, entry by entry.

Coming down such a wall, steps crawl. From its flat foot, they shoot far up, or past a
well and out on its tail, where a small force means no solution.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization
from torchgnep.linalg.batched import PerSample
from torchgnep.solvers.newton.workspace import Workspace

# An entry crawls if its steps go less than this share of the way, steadily within this.
_CRAWL, _STEADY = 0.6, 0.2
# Its stretch then grows by at most this factor a step.
_MAX_GROWTH = 3.0
# A force and its slope rise by this factor up a wall, and fade by it on a tail.
_WALL = 100.0
# It is then halved, at most so often.
_MAX_HALVINGS = 20


@dataclass
class Pace(PerSample):
    """Towards a root of multiplicity p, a step goes 1 / p of the way.

    The secant method on the steps estimates that share, and where two estimates agree
    the step is stretched to match (Traub, 1964). All are (B, N).
    """

    step: Tensor
    share: Tensor
    stretch: Tensor
    has_crawled: Tensor

    @classmethod
    def unknown(cls, like: Tensor) -> "Pace":
        """Return the pace before the first step."""
        one = like.new_ones(()).expand_as(like)
        unknown = like.new_full((), torch.nan).expand_as(like)
        return cls(
            unknown, unknown, one, like.new_zeros((), dtype=torch.bool).expand_as(like)
        )

    def after(self, step: Tensor) -> "Pace":
        """Return the pace once Newton's method has proposed ``step``."""
        share = (1 - step / self.step).div_(self.stretch)
        size = share.abs()
        is_steady = (share - self.share).abs_() <= _STEADY * (size + _STEADY)
        crawls = (is_steady | (self.stretch > 1)) & (size < _CRAWL)
        stretch = torch.minimum(
            share.clamp(min=0).reciprocal_(), _MAX_GROWTH * self.stretch
        )
        stretch.masked_fill_(~crawls, 1)
        # An entry that has crawled and then overshoots is bisected back.
        has_crawled = self.has_crawled | crawls
        back = (self.step * self.stretch / step).div_(-2)
        stretch = torch.where(
            has_crawled & (back > 0), torch.minimum(stretch, back), stretch
        )
        return Pace(step, share, stretch, has_crawled)


def restrained(
    space: Workspace, at: Linearization, w: Tensor, is_plain: Tensor
) -> Tensor:
    """Halve each move from ``at`` to ``w``, (B, N), that ends up a wall or on a tail.

    Only a move that ``is_plain``, and not stretched, is thought to end on a tail.
    """
    for _ in range(_MAX_HALVINGS):
        there = space.at(w)
        is_long = _is_up_a_wall(space, at, there) | (
            is_plain & is_on_a_tail(space, at, there)
        )
        if not is_long.any():
            break
        w = space.conditions.retracted(torch.addcmul(w, w - at.w, is_long, value=-0.5))
    return w


def _is_up_a_wall(space: Workspace, at: Linearization, there: Linearization) -> Tensor:
    move = space.conditions.padded((there.w - at.w)[:, : space.conditions.n])
    against, force = there.value * move.sign(), at.force.abs()
    if not (is_steep := (move != 0) & ~(against <= _WALL * force)).any():
        return is_steep
    terms = at.force_sizes + force + at.term_sizes(move.abs())
    return is_steep & ~(against <= _WALL * terms)


def is_on_a_tail(space: Workspace, at: Linearization, there: Linearization) -> Tensor:
    """Tell, (B, N), where a move ends uphill on ground that is all but flat."""
    move, faint = there.w - at.w, at.value.abs() / _WALL
    has_faded = (there.value * move >= 0) & (there.value.abs() < faint)
    has_faded[:, space.conditions.n :] = False
    return (
        has_faded & (there.term_sizes(move.abs()) < faint)
        if has_faded.any()
        else has_faded
    )
