"""One step of accelerated mirror-prox (Chen, Lan and Ouyang, 2017)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass
class CompositeVI:
    """Find z in Z with ``(v - z) @ (F(z) + grad G(z)) >= 0`` for all v in Z.

    Attributes:
        operator: F, from (B, n) to (B, n).
        gradient: The gradient of G, or None if G = 0.
        project: ``project(u, step)`` returns the point of Z nearest to u.
        metric: (B or 1, n or 1), a factor on the step of each variable.
    """

    operator: Callable[[Tensor], Tensor]
    gradient: Callable[[Tensor], Tensor] | None
    project: Callable[[Tensor, Tensor], Tensor]
    metric: Tensor


class Step(NamedTuple):
    """The points of one step, (B, n), and the values that were computed at them."""

    middle: Tensor
    middle_gradient: Tensor | None
    leading: Tensor
    leading_value: Tensor
    base: Tensor
    average: Tensor


def mirror_prox_step(
    vi: CompositeVI,
    base: Tensor,
    base_value: Tensor,
    average: Tensor,
    alpha: Tensor,
    gamma: Tensor,
) -> Step:
    """Advance the three sequences: w (``base``), z (``leading``) and ``average``.

        middle   = (1 - alpha) average + alpha w
        z        = P(w - gamma (F(w) + grad G(middle)))
        w'       = P(w - gamma (F(z) + grad G(middle)))
        average' = (1 - alpha) average + alpha z

    ``base_value`` is F(w), or F at the last z. ``alpha`` and ``gamma`` are (B, 1).
    """
    step = gamma * vi.metric
    middle, middle_gradient, origin = base, None, base
    if vi.gradient is not None:
        middle = torch.lerp(average, base, alpha)
        middle_gradient = vi.gradient(middle)
        origin = torch.addcmul(base, step, middle_gradient, value=-1)
    leading, leading_value, base = extragradient(
        vi.operator, vi.project, origin, base_value, step
    )
    average = torch.lerp(average, leading, alpha)
    return Step(middle, middle_gradient, leading, leading_value, base, average)


def extragradient(
    operator: Callable[[Tensor], Tensor],
    project: Callable[[Tensor, Tensor], Tensor],
    origin: Tensor,
    value: Tensor,
    step: Tensor,
    lead: float = 1.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``z = P(origin - lead step value)``, F(z), ``P(origin - step F(z))``."""
    leading = prox_step(project, origin, value, step, lead)
    value = operator(leading)
    return leading, value, prox_step(project, origin, value, step)


def resumed_extragradient(
    project: Callable[[Tensor, Tensor], Tensor],
    origin: Tensor,
    value: Tensor,
    step: Tensor,
) -> tuple[Tensor, Tensor]:
    """End one such step, whose F(z) is ``value``, and begin the next with it (Popov).

    It serves a loop that is the user's, and so evaluates F between two calls.

    Returns:
        ``w = P(origin - step value)``, and the next ``z = P(w - step value)``.
    """
    base = prox_step(project, origin, value, step)
    return base, prox_step(project, base, value, step)


def prox_step(
    project: Callable[[Tensor, Tensor], Tensor],
    origin: Tensor,
    value: Tensor,
    step: Tensor,
    length: float = 1.0,
) -> Tensor:
    """Return ``P(origin - length step value)``."""
    return project(torch.addcmul(origin, step, value, value=-length), step)
