"""The points at which callbacks are tried, before the solve has any of its own."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.cones import _Cone
from torchgnep.model.game import Game

# Gives the user's start, (B, n), in the dtype and on the device of a template.
ReadStart = Callable[[Tensor], Tensor]

# Most callbacks are defined at small positive numbers of about this size.
_PLAIN = 0.2
# Beside a start, only points within about this share of it are tried.
_NEARBY = 0.01
# Samples and members differ by this share, or what they do to each other could cancel.
_VARIETY = 0.1
_MOST_CACHED = 2**14


def noise(size: int, seed: int, template: Tensor) -> Tensor:
    """Return (1, size) fixed numbers with random signs and sizes from 0.5 to 1.5.

    All samples share them, so a sample's result does not depend on its place.
    """
    numbers = (_cached_noise if size <= _MOST_CACHED else _noise)(size, seed)
    return torch.tensor(numbers, dtype=template.dtype, device=template.device)


def _noise(size: int, seed: int) -> np.ndarray:
    # NumPy's generator is private to this call, and the same on every device.
    centered = 2 * np.random.default_rng(seed).random((1, size), dtype=np.float32) - 1
    return centered + np.copysign(np.float32(0.5), centered)


_cached_noise = lru_cache(maxsize=256)(_noise)


def inside_cones(game: Game, x: Tensor) -> Tensor:
    """Return ``x``, (B, n), with the variables of each cone at its central point."""
    layout = game._layout
    for name, player in game.players.items():
        if isinstance(player.domain, _Cone):
            own = player.domain._center(x.new_zeros(layout.shapes[name]))
            x = x.clone(memory_format=torch.contiguous_format)
            x[:, layout.slices[name]] = own.flatten()
    return x


def trial_point(game: Game, template: Tensor, start: ReadStart | None) -> Tensor:
    """Return an x, (B, n), near the start, at which nothing is 0 or equal by chance.

    It has yet to be projected onto the domains.
    """
    layout = game._layout
    sizes = noise(layout.size, 0, template).abs_()
    sizes = sizes * noise(layout.batch, 1, template).T.mul_(_VARIETY).add_(1)
    if start is not None:
        x = start(template).nan_to_num(0, 0, 0)
        return torch.addcmul(x, sizes, x.abs().masked_fill_(x == 0, 1), value=_NEARBY)
    return inside_cones(game, sizes.mul_(_PLAIN))
