"""Projections onto the built-in sets of the last axis, and onto boxes.

Autograd gives their first and second derivatives. None waits for the device, and
without autograd each takes a shorter way. A total or a radius has the shape (..., 1).
"""

import math

import torch
from torch import Tensor

# The exponential of minus this is exactly 0, even in float64.
_UNDERFLOW = 1e3
# The entropic level takes so many Newton steps, and one more for each factor of e in
# the number of entries: a crowd of equal ones shrinks by only that factor in a step.
_LEVEL_STEPS = 4
# The first guess is off by less than 1 in the logarithm, and each step squares that.
_ENTROPY_STEPS = 6


def clip(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Clamp ``u``. A point exactly on a bound counts as free."""
    if not torch.is_grad_enabled():
        return torch.clamp(u, lower, upper)
    # torch.clamp gives neither bound a gradient where the two are equal.
    below = (u < lower) | ((u == lower) & (lower == upper))
    return torch.where(below, lower, torch.where(u > upper, upper, u))


def _sorted_level(u: Tensor, total: Tensor | float) -> Tensor:
    """Return the t, (..., 1), with ``sum(max(0, u - t)) = total``, without a graph."""
    counts = torch.arange(1, u.shape[-1] + 1, dtype=u.dtype, device=u.device)
    sums = u.sort(dim=-1, descending=True).values.cumsum(-1)
    return ((sums - total) / counts).amax(-1, keepdim=True)


def _from_the_top(u: Tensor, allowed: Tensor | None) -> Tensor:
    """Shift the largest allowed entry to 0, since large entries would cancel."""
    if allowed is not None:
        u = torch.where(allowed, u, -math.inf)
    return u - (u.detach() if u.requires_grad else u).amax(-1, keepdim=True)


def simplex(u: Tensor, total: Tensor, allowed: Tensor | None = None) -> Tensor:
    """Project onto ``x >= 0, sum(x) = total``, with zeros where not ``allowed``."""
    u = _from_the_top(u, allowed)
    if not torch.is_grad_enabled():
        return (u - _sorted_level(u, total)).clamp_(min=0)
    with torch.no_grad():
        outside = (u <= _sorted_level(u, total)) & (u != 0)  # NaN stays visible.
    mass = u.masked_fill(outside, 0).sum(-1, keepdim=True)
    level = (mass - total) / (~outside).sum(-1, keepdim=True)
    return (u - level).masked_fill(outside, 0)


def budget(u: Tensor, total: Tensor) -> Tensor:
    """Project onto ``x >= 0, sum(x) <= total``."""
    positive = u.clamp(min=0)
    is_slack = positive.sum(-1, keepdim=True) <= total
    return torch.where(is_slack, positive, simplex(u, total))


def ball(u: Tensor, radius: Tensor, center: Tensor) -> Tensor:
    """Project onto ``norm(x - center) <= radius``."""
    offset = u - center
    square = offset.square().sum(-1, keepdim=True)
    inside = square <= radius.square()
    if torch.is_grad_enabled():  # The square root has no derivative at the center.
        square = square.masked_fill(inside, 1)
    return torch.where(inside, u, torch.addcmul(center, offset, radius / square.sqrt()))


def l1_ball(u: Tensor, radius: Tensor, center: Tensor) -> Tensor:
    """Project onto ``sum(abs(x - center)) <= radius``."""
    offset = u - center
    sizes = offset.abs()
    inside = sizes.sum(-1, keepdim=True) <= radius
    shrunk = torch.addcmul(center, offset.sign(), simplex(sizes, radius))
    return torch.where(inside, u, shrunk)


def capped_simplex(u: Tensor, total: Tensor, upper: Tensor, lower: Tensor) -> Tensor:
    """Project onto ``lower <= x <= upper, sum(x) = total``."""
    lower, upper = lower.expand_as(u), upper.expand_as(u)
    with torch.no_grad():
        spare = (total - lower.sum(-1, keepdim=True)).clamp(min=0)
        shift, level = _capped_level(u - lower, (upper - lower).clamp(max=spare), spare)
    u = u - shift - level
    x = clip(u, lower, upper)
    # The free entries take up what rounding leaves, and so carry the level's slope.
    free = (x == u) & (lower < upper)
    share = (total - x.sum(-1, keepdim=True)) / free.sum(-1, keepdim=True).clamp(min=1)
    x = torch.where(free, x + share, x)
    if not torch.is_grad_enabled():
        return x.clamp(lower, upper)
    return x.detach().clamp(lower.detach(), upper.detach()) + (x - x.detach())


def _capped_level(v: Tensor, widths: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """Return the t with ``sum(clamp(v - t, 0, widths)) = total``, as a sum of two.

    The first is the entry at which the total runs out, if each is filled in turn from
    the largest. The second is no larger than a width, so huge entries cost no digits.
    """
    ordered, order = v.sort(dim=-1, descending=True)
    shift = ordered.gather(-1, _first_to_reach(widths.gather(-1, order), total))
    reach = 2 * widths.amax(-1, keepdim=True)
    v = (v - shift).clamp(-reach, reach)
    # As t falls, the sum's slope rises by 1 at each v, and sinks by 1 a width later.
    knots, order = torch.cat([v, v - widths], -1).sort(dim=-1, descending=True)
    slopes = torch.where(order < v.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    gains = slopes * (knots[..., :-1] - knots[..., 1:])
    last = _first_to_reach(gains, total)
    excess = gains.cumsum(-1).gather(-1, last) - total
    slope = slopes.gather(-1, last).clamp(min=1)
    return shift, knots.gather(-1, last + 1) + excess / slope


def _first_to_reach(terms: Tensor, total: Tensor) -> Tensor:
    """Return where the running sum first reaches ``total``, or else the last place."""
    return (terms[..., :-1].cumsum(-1) < total).sum(-1, keepdim=True)


def entropic_simplex(
    u: Tensor, weight: Tensor, allowed: Tensor | None = None
) -> Tensor:
    """Minimise ``|x - u|**2 / 2 + weight * sum(x log x)`` over the unit simplex.

    The solution has ``x + weight * log(x) = u - t``. Newton's method finds y = log(x)
    and t together, so that tiny probabilities keep their relative accuracy.
    """
    u = _from_the_top(u, allowed)
    if allowed is not None:
        u = torch.where(allowed, u, -2 - _UNDERFLOW * weight.detach())

    def newton_step(y: Tensor) -> tuple[Tensor, Tensor]:
        x = y.exp()
        slope = x + weight
        share, gap = x / slope, torch.addcmul(u - x, weight, y, value=-1)
        excess = torch.addcmul(x, share, gap).sum(-1, keepdim=True) - 1
        level = excess / share.sum(-1, keepdim=True)
        return torch.addcdiv(y, gap - level, slope), level

    def ceiling(level: Tensor) -> Tensor:
        """Return 1 more than a bound on the y with ``exp(y) + weight y = u - t``."""
        s = (u - level) / weight - log_weight
        return torch.minimum(s, s.clamp(min=1).log()) + headroom

    with torch.no_grad():
        log_weight = weight.log()
        headroom = log_weight + 1
        y = ceiling(_sorted_level(u, 1.0)).log_softmax(-1)
        for _ in range(_LEVEL_STEPS + math.ceil(math.log(u.shape[-1]))):
            y, level = newton_step(y)
            y = torch.minimum(y, ceiling(level))
    # At the root, two more steps carry exact second derivatives.
    for _ in range(2 if torch.is_grad_enabled() else 1):
        y = newton_step(y)[0]
    return y.softmax(-1)


def entropic_relu(u: Tensor, weight: Tensor) -> Tensor:
    """Return the x with ``x + weight * log(x) = u``, entry by entry, without a graph.

    In y = log(x) the left side is convex, so Newton's method converges from above.
    """
    shifted = u / weight - weight.log()
    y = torch.minimum(shifted, shifted.clamp(min=1).log()) + weight.log()
    for _ in range(_ENTROPY_STEPS):
        x = y.exp()
        y -= (x + weight * y - u) / (x + weight)
    return y.exp_()
