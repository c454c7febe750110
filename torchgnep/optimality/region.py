"""The product of the players' domains, on flat vectors."""

import copy
import math

import torch
from torch import Tensor

from torchgnep.model import projections
from torchgnep.model.data import Data, like
from torchgnep.model.domains import Box, LogitSimplex
from torchgnep.model.layout import concatenate
from torchgnep.optimality.batched import flatten_batch, join_data, pick
from torchgnep.optimality.callbacks import Callbacks
from torchgnep.optimality.inspection import is_box, is_built_in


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

        layout = self._layout
        parts = dict(
            zip(layout.sizes, x.split(list(layout.sizes.values()), -1), strict=True)
        )
        for name in self.coupled:
            first = layout.slices[name].start
            per_sample = layout.batch_shape + (1,) * len(layout.shapes[name])
            parts[name] = self._callbacks.prox(
                name,
                parts[name].reshape(layout.full_shape(name)),
                None if step is None else step[:, first].reshape(per_sample),
                None if softness is None else softness.reshape(per_sample),
            ).reshape(parts[name].shape)
        return concatenate(list(parts.values()))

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
