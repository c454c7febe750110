"""The product of the players' domains, on flat vectors."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import flatten_batch, join_data, pick
from torchgnep.model import projections
from torchgnep.model.data import Data, like, shape_of
from torchgnep.model.domains import Box, Domain, LogitSimplex
from torchgnep.model.game import Game
from torchgnep.model.layout import concatenate
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.inspection import is_box, is_built_in


@dataclass
class _Run:
    """``count`` players in a row, from ``name`` on, with ``size`` variables in all."""

    name: str
    count: int
    size: int


class Region:
    """All domains at once: the boxes merged into two bounds, the others one by one.

    Attributes:
        lower: (B or 1, n or 1); infinite for players whose domain is no box.
        upper: Likewise.
        is_learned: Whether either needs a gradient.
        coupled: The players whose domain ties their variables together.
        has_entropy: Whether some domain is a ``LogitSimplex``.
    """

    def __init__(self, callbacks: Callbacks) -> None:
        game = callbacks.game
        self._callbacks = callbacks
        self._layout = game._layout
        self.coupled = [n for n, p in game.players.items() if not is_box(p.domain)]
        boxes = [
            p.domain if type(p.domain) is Box else None for p in game.players.values()
        ]
        self.has_entropy = any(
            isinstance(p.domain, LogitSimplex) for p in game.players.values()
        )
        self._runs = _runs(game) if self.coupled else []
        self._is_bounded = any(box is not None for box in boxes)
        self.lower = self._bound([box.lower if box else -math.inf for box in boxes])
        self.upper = self._bound([box.upper if box else math.inf for box in boxes])
        self.is_learned = self.lower.requires_grad or self.upper.requires_grad

    def _bound(self, bounds: list[Data]) -> Tensor:
        layout, template = self._layout, self._callbacks.template
        if all(isinstance(bound, float) and bound == bounds[0] for bound in bounds):
            return like(bounds[0], template).reshape(1, 1)
        parts = []
        for (name, shape), bound in zip(layout.shapes.items(), bounds, strict=True):
            part = like(bound, template)
            part = part.expand(part.shape[: max(part.dim() - len(shape), 0)] + shape)
            part = flatten_batch(part, layout.batch_shape, len(shape))
            parts.append(part.reshape(len(part), layout.sizes[name]))
        return join_data(parts, dim=-1)

    def project(
        self, u: Tensor, step: Tensor | None = None, softness: Tensor | None = None
    ) -> Tensor:
        """Return the projection of ``u``, (B, n).

        Args:
            u: (B, n).
            step: (B, n), the step that led to ``u``. A domain that carries a cost
                takes a proximal step of this size. It is constant on such a domain.
            softness: (B, 1). If given, corners are rounded over this length.
        """
        x = u
        if self._is_bounded and softness is None:
            x = projections.clip(u, self.lower, self.upper)
        elif self._is_bounded and softness is not None:
            x = projections.soft_clip(u, self.lower, self.upper, softness)
        if not self.coupled:
            return x

        parts = list(x.split_with_sizes([run.size for run in self._runs], -1))
        for index, run in enumerate(self._runs):
            if run.name in self.coupled:
                parts[index] = self._prox(run, parts[index], step, softness)
        return concatenate(parts)

    def _prox(
        self, run: _Run, x: Tensor, step: Tensor | None, softness: Tensor | None
    ) -> Tensor:
        layout, name = self._layout, run.name
        players = () if run.count == 1 else (run.count,)
        shape, ones = layout.shapes[name], (1,) * len(layout.shapes[name])
        if step is not None:
            first = layout.slices[name].start
            step = step[:, first : first + run.size : layout.sizes[name]]
            step = step.reshape(layout.batch_shape + players + ones)
        if softness is not None:
            softness = softness.reshape(layout.batch_shape + (1,) * len(players) + ones)
        stacked = x.reshape(layout.batch_shape + players + shape)
        return self._callbacks.prox(name, stacked, step, softness).reshape(x.shape)

    def separable(self) -> Tensor | None:
        """Return (n,) booleans for the variables in boxes, or None if all are."""
        if not self.coupled:
            return None
        mask = torch.ones(self._layout.size, dtype=torch.bool, device=self.lower.device)
        for name in self.coupled:
            mask[self._layout.slices[name]] = False
        return mask

    def blocks(self, size: int) -> tuple[Tensor, Tensor]:
        """Split ``size`` entries into the runs that the projection ties together.

        Returns:
            For each entry, the first index of its run, and its place in the run.
        """
        entries = torch.arange(size, device=self.lower.device)
        place = torch.zeros_like(entries)
        for name in self.coupled:
            domain, own = (
                self._callbacks.game.players[name].domain,
                self._layout.slices[name],
            )
            width = self._layout.sizes[name]
            if is_built_in(domain):
                width = self._layout.shapes[name][-1]
            place[own] = (entries[own] - own.start) % width
        return entries - place, place

    def select(self, index: Tensor) -> "Region":
        """Return the region of the samples in ``index``. It must be a box."""
        chosen = copy.copy(self)
        chosen.lower, chosen.upper = pick(self.lower, index), pick(self.upper, index)
        return chosen


def _runs(game: Game) -> list[_Run]:
    """Group neighbours whom one call can project, as they have the same set."""
    runs: list[_Run] = []
    shapes = game._layout.shapes
    for name, size in game._layout.sizes.items():
        last = runs[-1].name if runs else None
        if (
            last is None
            or shapes[last] != shapes[name]
            or not _is_same_set(game.players[last].domain, game.players[name].domain)
        ):
            runs.append(_Run(name, 0, 0))
        runs[-1].count += 1
        runs[-1].size += size
    return runs


def _is_same_set(first: Domain | None, second: Domain | None) -> bool:
    """Tell whether both are one built-in set, whose data suits an extra axis."""
    if type(first) is not type(second) or not is_built_in(first):
        return False
    for key, value in vars(first).items():
        other = getattr(second, key)
        is_same = value is other or (
            type(value) is type(other) is float and value == other
        )
        if not is_same or shape_of(value):
            return False
    return True
