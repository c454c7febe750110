"""Points strictly inside the bounds, and the Newton equations of the central path.

    G(w) - sum of sign * dual = 0,      gap * dual = mu * weight.

Each finite bound has a gap, which is the distance from it, and a dual, which is its
force. As mu falls to 0 the path ends in a solution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, largest
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.scale import working_length
from torchgnep.solvers.newton.workspace import Workspace

# Curved inequalities start this many depths slack, at a price as much lower, so that
# their curvature does not swamp the costs'. With far more, paths go through obstacles.
_RELAXATION = 3.0
# Unless the game is linear, a variable is pushed by at most this share of the point. If
# its push would have been this many times the point, the weights are cut to match.
_REACH, _FAR = 0.1, 100.0
# Uneven weights lie within about e to this power of each other's mean.
_UNEVEN = 1.5
# Multipliers count for the size of a point up to this many times its first depth.
_MAX_PRICES = 100.0
# A dual that absorbs an error keeps at least this share of its size, and vice versa.
_ABSORBED = 1e-3


class Direction(NamedTuple):
    """A change of w, (B, N), and of the gaps and duals, (B, sides, N)."""

    w: Tensor
    gap: Tensor
    dual: Tensor


def pushed_inside(space: Workspace, w: Tensor, room: Tensor) -> Tensor:
    """Return ``w``, but ``room``, (B, N), from its bounds, and well inside its sets."""
    lower, upper = space.conditions.lower, space.conditions.upper
    room = torch.minimum(room, (upper - lower) / 4)
    return space.conditions.retracted(w.clamp(lower + room, upper - room), room=0.8)


def _margins(
    space: Workspace, w: Tensor, depth: Tensor, is_linear: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the room of each variable, the slack of each row, and the weights.

    Beside one very stiff variable, ``depth`` would send the soft ones far away. So a
    game that is not linear also limits it in the user's units.
    """
    conditions, scaling, n = space.conditions, space.scaling, space.conditions.n
    room, slack = depth * scaling.right, depth / scaling.left
    weight = room * slack
    is_straight = is_linear | conditions.problem.rows.is_linear
    relaxation = torch.where(is_straight, 1.0, _RELAXATION)
    extent = working_length(largest(w[:, :n]))
    is_far = ~is_linear & (largest(room[:, :n]) > _FAR * extent)
    room[:, :n] = room[:, :n].fmin((_REACH * extent).masked_fill_(is_linear, torch.inf))
    if not is_far.any():
        return room, relaxation * slack, weight
    at, most = space.at(w), (_REACH * extent).masked_fill_(~is_far, torch.inf)
    work = torch.minimum(weight, most * (most / scaling.step + at.force.abs()))[:, :n]
    norms = at.term_sizes(conditions.padded(torch.ones_like(work)))[:, n:]
    mean_work = at.term_sizes(conditions.padded(work))[:, n:] / norms
    is_limited = is_far & (norms > 0) & (mean_work > 0)
    weight[:, :n] = work.where(work > 0, weight[:, :n])
    slack[:, n:] = slack[:, n:].fmin((most * norms).where(is_limited, torch.inf))
    weight[:, n:] = weight[:, n:].fmin(mean_work.where(is_limited, torch.inf))
    return room, relaxation * slack, weight


@dataclass
class PathPoint(PerSample):
    """A point inside the bounds. The sides are the lower bounds, then any upper ones.

    Attributes:
        w: (B, N).
        gap: (B, sides, N); 1 where there is no bound.
        dual: (B, sides, N); 0 where there is none.
        sign: (B, sides, N); 1 for a lower bound, -1 for an upper one, 0 for none.
        weight: (B, sides, N), ``gap * dual`` at the start.
        share: (B, sides, N), what each ``gap * dual`` adds to mu.
        free: (B, N), false for fixed variables and for rows that are infinitely slack.
        depth: (B, 1), how far inside the start lay, in scaled units.
    """

    w: Tensor
    gap: Tensor
    dual: Tensor
    sign: Tensor
    weight: Tensor
    share: Tensor
    free: Tensor
    depth: Tensor

    @classmethod
    def inside(
        cls, space: Workspace, w: Tensor, depth: Tensor, is_linear: Tensor, seed: int
    ) -> "PathPoint":
        """Push ``w`` away from its bounds, by ``depth``, (B, 1), in scaled units.

        With a ``seed`` the weights are uneven. Copies of a row for several players
        then get different multipliers, without which some games have no equilibrium.
        """
        conditions, n = space.conditions, space.conditions.n
        lower, upper = conditions.lower, conditions.upper
        room, slack, weight = _margins(space, w, depth, is_linear)
        if conditions.smoothing_force is not None:  # Its gap and dual start alike.
            conditions.smoothing_force = (weight / room)[:, -1:]
        w = pushed_inside(space, w, room)
        force = space.at(w).force
        free = (w > lower) & (w < upper)
        free[:, n:] &= force[:, n:] < MAX_SLACK
        if seed:
            weight = (
                weight
                * (_UNEVEN * conditions.problem.noise(seed, conditions.size)).exp()
            )
        # A row with room to spare starts with its true slack, and so with a low price.
        slack = torch.maximum(force, slack)
        first = n + conditions.sizes[1]
        slack[:, first:] = force[:, first:].where(
            force[:, first:] > 0, slack[:, first:]
        )
        is_price = lower == 0
        is_price[:, :n] = is_price[:, conditions.parts] = False
        w = torch.where(is_price, (weight / slack).fmin(upper / 2) * free, w)

        gaps = [w - lower] + [upper - w] * bool(upper.isfinite().any())
        gap = torch.stack(gaps, 1)
        is_bound = (gap < torch.inf) & free[:, None]
        sign = is_bound.to(w.dtype)
        sign[:, 1:].neg_()
        gap, weight = gap.masked_fill_(~is_bound, 1), weight[:, None] * is_bound
        share = (
            (weight * is_bound.sum((1, 2), keepdim=True))
            .reciprocal_()
            .nan_to_num_(0, 0)
        )
        return cls(w, gap, weight / gap, sign, weight, share, free, depth)

    def mu(self, gap: Tensor | None = None, dual: Tensor | None = None) -> Tensor:
        """Return the mean of ``gap * dual / weight``, (B, 1); 0 without bounds."""
        products = (self.gap if gap is None else gap) * (
            self.dual if dual is None else dual
        )
        return products.mul_(self.share).sum((1, 2))[:, None]

    def residual(self, force: Tensor) -> Tensor:
        """Return what the duals leave of G, (B, N)."""
        return (force - (self.sign * self.dual).sum(1)).masked_fill_(~self.free, 0)

    def barrier(self) -> Tensor:
        """Return what the bounds add to the Newton matrix's diagonal, (B, N)."""
        return (self.dual / self.gap).sum(1)

    def right_side(self, force: Tensor, products: Tensor) -> Tensor:
        """Return the right side with which ``gap * dual`` goes to ``products``."""
        return ((self.sign * products / self.gap).sum(1) - force).masked_fill_(
            ~self.free, 0
        )

    def direction(
        self, change: Tensor, products: Tensor | float, keeps: float = 1.0
    ) -> Direction:
        """Complete a change of w, so that ``gap * dual`` goes to ``products``.

        With ``keeps=0`` it changes by that much instead.
        """
        gap = self.sign * change[:, None]
        dual = (products - self.dual * gap).div_(self.gap).sub_(self.dual, alpha=keeps)
        return Direction(change, gap, dual)

    def shares(self, direction: Direction) -> Tensor:
        """Return the relative change of every gap and dual, (B, 2 sides N)."""
        duals = (direction.dual / self.dual).nan_to_num_(0, 0, 0)
        return torch.cat([direction.gap / self.gap, duals], 1).flatten(1)

    def longest(self, direction: Direction) -> Tensor:
        """Return the step, (B, 1), at which a gap or a dual would reach 0."""
        gaps = (direction.gap / self.gap).amin((1, 2))
        duals = (direction.dual / self.dual).nan_to_num_(0, 0, 0).amin((1, 2))
        return torch.minimum(gaps, duals).clamp_(max=0).abs_().reciprocal_()[:, None]

    def advanced(
        self, space: Workspace, direction: Direction, step: Tensor
    ) -> "PathPoint":
        """Return the point after ``step``, (B, 1), along ``direction``."""
        conditions = space.conditions
        w = torch.addcmul(self.w, step, direction.w).clamp_(
            conditions.lower, conditions.upper
        )
        return replace(
            self,
            w=conditions.retracted(w) if conditions.has_curved_domains else w,
            gap=torch.addcmul(self.gap, step[..., None], direction.gap),
            dual=torch.addcmul(self.dual, step[..., None], direction.dual),
        )

    def absorbing(self, error: Tensor) -> "PathPoint":
        """Let the nearest bounds' duals take up an ``error`` of G, (B, N), if they can.

        A force such as log x bends as much in each step towards its bound, however
        short. A straight step of the duals would leave that in the residual, and crawl
        (Andersen and Ye, 1999).
        """
        dual = torch.addcmul(self.dual, self.sign, error[:, None])
        fits = (dual > _ABSORBED * self.dual) & (_ABSORBED * dual < self.dual)
        fits &= self.dual == self.dual.amax(1, keepdim=True)
        return replace(self, dual=dual.where(fits, self.dual))

    def distance(self, space: Workspace, residual: Tensor) -> Tensor:
        """Return the scaled distance from a solution, relative to the point, (B, 1)."""
        left, right = space.scaling.left, space.scaling.right
        undecided = torch.minimum(self.gap / right[:, None], self.dual * left[:, None])
        worst = torch.maximum(largest(undecided.flatten(1)), largest(residual * left))
        n, sizes = space.conditions.n, self.w / right
        prices = torch.minimum(largest(sizes[:, n:]), _MAX_PRICES * self.depth)
        return worst / torch.maximum(largest(sizes[:, :n]), prices)

    def crossover(self, space: Workspace, pinned: Tensor) -> Tensor:
        """Return the u for full steps, in which the bounds ``pinned`` are active."""
        conditions, step = space.conditions, space.scaling.step
        beyond = self.sign * (self.gap + step[:, None] * self.dual)
        u = self.w - (beyond * pinned).sum(1)
        if conditions.temperature is not None:
            relaxed = self.w + step * (conditions.entropy(self.w) - self.dual[:, 0])
            u = torch.where(conditions.temperature > 0, relaxed, u)
        return u.nan_to_num_(0, 0, 0)
