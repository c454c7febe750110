"""The point at which a solve begins."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.callbacks.points import inside_cones
from torchgnep.linalg.batched import PerSample
from torchgnep.model.data import Data, as_data, fits, like, shape_of
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout, key, listed
from torchgnep.model.solution import Solution
from torchgnep.model.status import is_answer

Point = Data | Mapping[str, Data] | Solution


@dataclass
class Start(PerSample):
    """A start, as flat tensors.

    Attributes:
        x: (B, n). It may lie outside the domains.
        multipliers: (B, m). They may lie outside their bounds.
        step_sizes: (B, 3), as in ``Outcome``; 1 where they are not known.
        is_warm: (B, 1), where all this comes from a sample that has not failed.
    """

    x: Tensor
    multipliers: Tensor
    step_sizes: Tensor
    is_warm: Tensor


def read_start(
    game: Game, rows: Layout, template: Tensor, start: Point | None
) -> Start:
    """Flatten what the user passed as ``start``. No gradient flows into it."""
    batch, batch_shape = game._layout.batch, game.batch_shape
    multipliers = template.new_zeros(batch, rows.size)
    if not isinstance(start, Solution):
        x = _cold(game, template)
        if start is not None:
            x = read_point(game, start, "start", template).nan_to_num(0, 0, 0)
        is_warm = template.new_zeros(batch, 1, dtype=torch.bool)
        return Start(x, multipliers, template.new_ones(batch, 3), is_warm)

    x = read_point(game, start, "start", template)
    for name, value in start.multipliers.items():
        if name in rows.shapes and game.constraints[name].shared:
            role = f"multiplier of {name!r} in the start"
            value = expanded(value, rows.full_shape(name), role, template)
            multipliers[:, rows.slices[name]] = value.reshape(batch, rows.sizes[name])
    known = expanded(start._step_sizes, (*batch_shape, 3), "start", template)
    is_warm = (
        is_answer(start.status)
        .to(template.device)
        .expand(batch_shape)
        .reshape(batch, 1)
    )
    # What a failed sample left behind would mislead: it starts cold.
    return Start(
        x.where(is_warm, _cold(game, template)),
        multipliers.where(is_warm, 0),
        known.reshape(batch, 3).where(is_warm, 1),
        is_warm,
    )


def _cold(game: Game, template: Tensor) -> Tensor:
    """Return the default start, (B, n)."""
    if game._modules:
        return read_point(game, {}, "start", template)
    zeros = template.new_zeros(()).expand(game._layout.batch, game._layout.size)
    return inside_cones(game, zeros)


def read_point(game: Game, point: Point, role: str, template: Tensor) -> Tensor:
    """Return a flat tensor, a mapping by name or a solution as (B, n), detached.

    Players that a mapping leaves out get their default start.
    """
    layout = game._layout
    if isinstance(point, Solution):
        is_alike = list(point._shapes.items()) == list(layout.shapes.items())
        is_alike &= point.status.shape == layout.batch_shape
        point = point.x if is_alike else {name: point[name] for name in point._shapes}
    if not isinstance(point, Mapping):
        flat = expanded(point, (*layout.batch_shape, layout.size), role, template)
        return flat.reshape(layout.batch, layout.size).clone()
    given: dict[str, Data] = {n: m.vector() for n, m in game._modules.items()}
    given |= {key(name): value for name, value in point.items()}
    if unknown := [name for name in given if name not in layout.shapes]:
        raise ValueError(
            f"The {role} names {listed(unknown)}, but the game's players are "
            f"{listed(layout.shapes)}. Use those names."
        )
    zeros = template.new_zeros(()).expand(layout.batch, layout.size)
    parts = layout.split(inside_cones(game, zeros))
    for name, value in given.items():
        shape = layout.full_shape(name)
        parts[name] = expanded(value, shape, f"{role} of {name!r}", template)
    return layout.join(parts).clone()


def expanded(
    value: Data, shape: tuple[int, ...], role: str, template: Tensor
) -> Tensor:
    """Return a part of a start in its full ``shape``, detached."""
    value = as_data(value, f"The {role}")
    if not fits(shape_of(value), shape):
        raise ValueError(
            f"The {role} has shape {shape_of(value)}, which does not broadcast to "
            f"{shape}. Pass one of that shape; if the batch has changed, start cold."
        )
    return like(value, template).detach().expand(shape)
