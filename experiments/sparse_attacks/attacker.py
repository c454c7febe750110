"""Attacks outside the game, in plain PyTorch. They pay no effort, and want errors."""

import torch
from torch import Tensor, nn

from experiments.sparse_attacks.task import Examples

# The largest entry of the first step, as a multiple of the radius. Steps then shrink.
_FIRST_STEP = 1.0
_BISECTIONS = 12
# The test tries these multiples of the radius in turn, with so many steps at each.
_LADDER, _TEST_STEPS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0), 10


def project(changes: Tensor, room: Tensor, radius: float) -> Tensor:
    """Return the nearest changes within their room and within an L1 ball each."""
    sizes, most = changes.abs(), _room_along(changes, room)
    high = sizes.amax(1, keepdim=True)
    high = high * (sizes.minimum(most).sum(1, keepdim=True) > radius)
    width = high
    for _ in range(_BISECTIONS):
        width = width / 2
        spent = (sizes - (high - width)).relu_().clamp_(max=most).sum(1, keepdim=True)
        high = high - width * (spent <= radius)
    return (sizes - high).relu_().clamp_(max=most).copysign_(changes)


def _room_along(direction: Tensor, room: Tensor) -> Tensor:
    return torch.where(direction > 0, room[:, 0], room[:, 1])


def equal_attack(
    network: nn.Module,
    batch: Examples,
    radius: float,
    steps: int,
    start: Tensor | None = None,
) -> Tensor:
    """Return the changes after projected gradient steps, each within ``radius``."""
    changes = torch.zeros_like(batch.features) if start is None else start
    for step in range(steps):
        with torch.enable_grad():
            changes = changes.detach().requires_grad_()
            (way,) = torch.autograd.grad(
                -batch.margins(network, changes).sum(), changes
            )
        way = way * (_room_along(way, batch.room) > 0)
        way = (way / way.abs().amax(1, keepdim=True)).nan_to_num_()
        size = _FIRST_STEP * radius * (1 - step / steps)
        changes = project(changes.detach() + size * way, batch.room, radius)
    return changes


@torch.no_grad()
def cheapest_errors(
    network: nn.Module, examples: Examples, radius: float
) -> tuple[Tensor, Tensor]:
    """Return the smallest change found that makes each example an error, and its price.

    The price is the L1 norm: 0 for a clean error, and infinite if none is found.
    """
    changes = torch.zeros_like(examples.features)
    is_right = examples.is_right(network)
    for scale in _LADDER:
        left = examples.pick(is_right)
        found = equal_attack(
            network, left, scale * radius, _TEST_STEPS, changes[is_right]
        )
        changes[is_right] = found
        is_right[is_right.clone()] = left.is_right(network, found)
    share = torch.ones_like(changes[:, :1])
    for halving in range(1, _BISECTIONS):
        trial = share - 0.5**halving
        share = share.where(examples.is_right(network, trial * changes)[:, None], trial)
    changes = share * changes
    return changes, changes.abs().sum(1).masked_fill(is_right, torch.inf)


def equal_accuracy(prices: Tensor, radius: float) -> float:
    """Return the accuracy in percent if each attacker may spend ``radius``."""
    return 100 * int((prices > radius).sum()) / len(prices)


def shared_accuracy(prices: Tensor, total: float) -> float:
    """Return the accuracy in percent if ``total`` buys the cheapest errors first."""
    return 100 * int((prices.sort().values.cumsum(0) > total).sum()) / len(prices)
