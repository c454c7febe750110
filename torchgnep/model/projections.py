"""Projections onto boxes and simplices: plain, and with entropy.

All are written so that autograd gives their first and second derivatives.
"""

import torch
from torch import Tensor

_MAX_LEVEL_STEPS = 60
# The first guess is off by less than 1 in the logarithm, and each step squares that.
_ENTROPY_STEPS = 6


def clip(u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Clamp ``u``. A point exactly on a bound counts as free."""
    if not torch.is_grad_enabled():
        return torch.clamp(u, lower, upper)
    # torch.clamp gives neither bound a gradient where the two are equal.
    below = (u < lower) | ((u == lower) & (lower == upper))
    return torch.where(below, lower, torch.where(u > upper, upper, u))


def simplex_level(u: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """Return the t with ``sum(max(0, u - t)) = total``, and the mask of ``u > t``.

    Shapes: u (..., k); total and t (..., 1).
    """
    with torch.no_grad():
        ordered = u.sort(dim=-1, descending=True).values
        counts = torch.arange(1, u.shape[-1] + 1, dtype=u.dtype, device=u.device)
        level = ((ordered.cumsum(-1) - total) / counts).amax(-1, keepdim=True)
        support = ~(u <= level) | (u == ordered[..., :1])  # NaN stays visible.
    if torch.is_grad_enabled():
        mass = torch.where(support, u, 0).sum(-1, keepdim=True)
        level = (mass - total) / support.sum(-1, keepdim=True)
    return level, support


def simplex(u: Tensor, total: Tensor) -> Tensor:
    """Project ``u`` onto ``x >= 0, sum(x) = total``."""
    u = u - u.detach().amax(-1, keepdim=True)  # Large entries would cancel.
    level, support = simplex_level(u, total)
    return (
        (u - level).masked_fill(~support, 0)
        if torch.is_grad_enabled()
        else (u - level).clamp_(min=0)
    )


def entropic_simplex(u: Tensor, weight: Tensor) -> Tensor:
    """Minimise ``|x - u|**2 / 2 + weight * sum(x log x)`` over the unit simplex.

    The solution has ``x + weight * log(x) = u - t``. Newton's method finds y = log(x)
    and t together, so that tiny probabilities keep their relative accuracy.
    """
    u = u - u.detach().amax(-1, keepdim=True)

    def newton_step(y: Tensor) -> tuple[Tensor, Tensor]:
        x = y.exp()
        slope = x + weight
        share, gap = x / slope, u - x - weight * y
        excess = (x + share * gap).sum(-1, keepdim=True) - 1
        level = excess / share.sum(-1, keepdim=True)
        return y + (gap - level) / slope, level

    def ceiling(level: Tensor) -> Tensor:
        """Bound from above the y with ``exp(y) + weight * y = u - level``."""
        s = (u - level) / weight - weight.log()
        return torch.minimum(s, s.clamp(min=1).log()) + weight.log()

    with torch.no_grad():
        y = ceiling(simplex_level(u, torch.ones_like(u[..., :1]))[0]).log_softmax(-1)
        enough = torch.finfo(u.dtype).eps ** 0.5
        for _ in range(_MAX_LEVEL_STEPS):
            new, level = newton_step(y)
            y, last = torch.minimum(new, ceiling(level) + 1), y
            if not ((y - last).abs() > enough * (1 - last)).any():
                break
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
