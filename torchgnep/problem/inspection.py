"""Tries a game's callbacks once, to learn its dtype, device and shapes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.constraints import FunctionConstraint, LinearConstraint
from torchgnep.model.domains import Box, Domain
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.problem.adapter import Adapter, Spy, needs_adapter
from torchgnep.problem.callbacks import Callbacks


@dataclass
class Inspection:
    """What a trial call of every callback showed.

    Attributes:
        callbacks: The way to call them in the solve.
        shapes: For each constraint function, the shape of its value after the batch.
        reads: For each constraint function, the players that it reads.
        may_hide: Whether some callback may hide part of x from autograd.
        has_learned_data: Whether any tensor of the game requires a gradient.
    """

    callbacks: Callbacks
    shapes: dict[str, tuple[int, ...]]
    reads: dict[str, set[str]]
    may_hide: bool
    has_learned_data: bool


def is_box(domain: Domain | None) -> bool:
    """Tell whether ``domain`` bounds each variable on its own, or not at all."""
    return domain is None or type(domain) is Box


def is_built_in(domain: Domain | None) -> bool:
    """Tell whether ``domain`` is one of ours, and no subclass of the user's."""
    return type(domain).__module__ == Domain.__module__


def noise(size: int, seed: int, template: Tensor) -> Tensor:
    """Return (1, size) fixed numbers with random signs and sizes from 0.5 to 1.5.

    All samples share them, so a sample's result does not depend on its place.
    """
    # NumPy's generator is private to this call, and the same on every device.
    uniform = np.random.default_rng(seed).random((1, size), dtype=np.float32)
    centered = torch.from_numpy(uniform).mul_(2).sub_(1)
    return centered.add_(centered.sign(), alpha=0.5).to(template)


def inspect(game: Game) -> Inspection:
    """Call each callback once, under a spy, at an arbitrary point of the domains."""
    data = list(_data(game))
    tensors = [value for value in data if isinstance(value, Tensor)]
    # In float32 unless told otherwise, so that any float64 is the user's own.
    trial = _template(game, tensors, torch.float32)
    values = _trial_values(game, trial)
    spy, step = Spy(trial), trial.new_ones(())
    spy.know(step, *values.values())
    callbacks = Callbacks(game, trial, spy)

    shapes, reads = {}, {}
    for name, value in values.items():
        values[name] = callbacks.prox(name, value, step)
    spy.may_hide = False  # Projections may detach what they only use as a shift.
    for name, player in game.players.items():
        if player.cost is not None:
            callbacks.cost(name, values, values[name])
        elif not isinstance(game, QuadraticGame):
            callbacks.gradient(name, values)
    for name, constraint in game.constraints.items():
        if isinstance(constraint, FunctionConstraint):
            profile = game._profile(values)
            value = callbacks.constraint(name, profile)
            shapes[name] = tuple(value.shape[len(game.batch_shape) :])
            reads[name] = profile._read

    captured = list(spy.captured.values())
    arrays = {value.dtype for value in data if isinstance(value, np.ndarray)}
    fallback = torch.get_default_dtype()
    if np.dtype(np.float64) in arrays:
        fallback = torch.float64
    made = [torch.empty(0, dtype=torch.float64, device="cpu")] * spy.makes_float64
    template = _template(game, tensors + captured + made, fallback)
    adapt = needs_adapter(captured, template) or (
        spy.makes_float64 and template.dtype != torch.float64
    )
    callbacks = Callbacks(game, template, Adapter(template) if adapt else None)
    is_learned = any(tensor.requires_grad for tensor in tensors + captured)
    return Inspection(callbacks, shapes, reads, spy.may_hide, is_learned)


def _trial_values(game: Game, template: Tensor) -> dict[str, Tensor]:
    has_callbacks = (
        not isinstance(game, QuadraticGame)
        or not all(is_box(player.domain) for player in game.players.values())
        or not all(isinstance(c, LinearConstraint) for c in game.constraints.values())
    )
    if not has_callbacks:
        return {}
    layout = game._layout
    return layout.split(template.new_full((layout.batch, layout.size), 0.5))


def _data(game: Game) -> Iterator[object]:
    """Yield the data that the game holds outside of callbacks."""
    if isinstance(game, QuadraticGame):
        yield from (game.M, game.q)
    for player in game.players.values():
        if is_built_in(player.domain):
            yield from vars(player.domain).values()
    for constraint in game.constraints.values():
        yield from constraint.weights.values()
        if isinstance(constraint, LinearConstraint):
            yield from (constraint.A, constraint.b)


def _template(game: Game, tensors: list[Tensor], fallback: torch.dtype) -> Tensor:
    """Return an empty tensor with the dtype and device that ``tensors`` call for."""
    dtypes = {t.dtype for t in tensors if t.is_floating_point()} or {fallback}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    devices = sorted({t.device for t in tensors}, key=lambda d: d.type == "cpu")
    device = game.device or (devices[0] if devices else None)
    return torch.empty(0, dtype=game.dtype or dtype, device=device)
