"""The product of the players' domains, on flat vectors."""

import copy
import math

import torch
from torch import Tensor

from torchgnep.linalg.batched import flatten_batch, join_data, pick
from torchgnep.model import projections
from torchgnep.model.data import Data, like
from torchgnep.model.domains import Ball, Box, LogitSimplex
from torchgnep.model.layout import concatenate
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.inspection import is_box, is_built_in, noise
from torchgnep.problem.sets import SetRows, Sets


class Region:
    """All domains at once: boxes as two bounds, built-in sets in groups, the rest.

    Attributes:
        lower: (B or 1, n or 1); infinite for players whose domain is no box.
        upper: Likewise.
        is_learned: Whether either needs a gradient.
        coupled: The players whose domain ties their variables together.
        custom: Those among them whose domain is known only by its projection.
        rows: The built-in sets as rows, if there are any.
        temperature: (B or 1, n), the weight of the entropy, if any domain has one.
    """

    def __init__(self, callbacks: Callbacks) -> None:
        game = callbacks.game
        self._callbacks, self._layout = callbacks, game._layout
        domains = {name: player.domain for name, player in game.players.items()}
        self.coupled = [name for name, own in domains.items() if not is_box(own)]
        self.custom = [name for name in self.coupled if not is_built_in(domains[name])]
        boxes = [own if type(own) is Box else None for own in domains.values()]
        self._is_bounded = any(box is not None for box in boxes)
        self.lower = self._bound([box.lower if box else -math.inf for box in boxes])
        self.upper = self._bound([box.upper if box else math.inf for box in boxes])

        self.is_learned = self.lower.requires_grad or self.upper.requires_grad

        self._sets: list[Sets] = []
        for name in self.coupled:
            if name not in self.custom:
                sets = self._flat_sets(name)
                joined = self._sets and self._sets[-1].joined(sets)
                self._sets[len(self._sets) - bool(joined) :] = [joined or sets]
        self.rows, self.temperature = None, None
        if self._sets:
            self.rows = SetRows.of(self._sets, self._layout.size, callbacks.template)
        if logits := [sets for sets in self._sets if sets.kind is LogitSimplex]:
            zeros = callbacks.template.new_zeros(1, self._layout.size)
            parts = [(sets.span, sets.entrywise("temperature")) for sets in logits]
            self.temperature = _replaced(zeros, parts)

    def _bound(self, bounds: list[Data]) -> Tensor:
        layout, template = self._layout, self._callbacks.template
        if all(isinstance(bound, float) and bound == bounds[0] for bound in bounds):
            return like(bounds[0], template).reshape(1, 1)
        parts = [
            self._flat(like(bound, template), shape).flatten(1)
            for shape, bound in zip(layout.shapes.values(), bounds, strict=True)
        ]
        return join_data(parts, dim=-1)

    def _flat(self, data: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Broadcast to ``(B or 1, *shape)``, with at least one axis after the first."""
        data = data.expand(data.shape[: max(data.dim() - len(shape), 0)] + shape)
        data = flatten_batch(data, self._layout.batch_shape, len(shape))
        return data if shape else data[:, None]

    def _flat_sets(self, name: str) -> Sets:
        layout, template = self._layout, self._callbacks.template
        domain = self._callbacks.game.players[name].domain
        *rows, width = layout.shapes[name]
        variable = template.new_empty(()).expand(layout.full_shape(name))
        data = {}
        for role, (value, is_entrywise) in domain._arguments(variable).items():  # type: ignore[union-attr]
            shape = (*rows, width if is_entrywise else 1)
            flat = self._flat(value, shape)
            data[role] = flat.reshape(len(flat), math.prod(rows), shape[-1])
        return Sets(type(domain), layout.slices[name], width, data)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the bounds of boxes and of built-in sets, each (B or 1, n)."""
        lower, upper = (
            v.expand(-1, self._layout.size) for v in (self.lower, self.upper)
        )
        lows, highs = [], []
        for sets in self._sets:
            if sets.kind is Ball:  # A ball of radius 0 is a point.
                is_point = sets.entrywise("radius") == 0
                center = sets.entrywise("center")
                lows.append((sets.span, center.where(is_point, -math.inf)))
                highs.append((sets.span, center.where(is_point, math.inf)))
            else:
                lows.append((sets.span, torch.zeros_like(lower[:1, sets.span])))
        return _replaced(lower, lows), _replaced(upper, highs)

    def project(self, u: Tensor, step: Tensor | None = None) -> Tensor:
        """Return the projection of ``u``, (B, n).

        Args:
            u: (B, n).
            step: (B, n), the step that led to ``u``. A domain that carries a cost
                takes a proximal step of this size. It is constant on such a domain.
        """
        x = projections.clip(u, self.lower, self.upper) if self._is_bounded else u
        if not self.coupled:
            return x
        parts = [(sets.span, sets.prox(u[:, sets.span], step)) for sets in self._sets]
        return _replaced(x, parts + self._custom_parts(u, step))

    def project_custom(self, u: Tensor, step: Tensor) -> Tensor:
        """Project onto the ``custom`` domains alone."""
        return _replaced(u, self._custom_parts(u, step))

    def _custom_parts(
        self, u: Tensor, step: Tensor | None
    ) -> list[tuple[slice, Tensor]]:
        layout, parts = self._layout, []
        for name in self.custom:
            span, own_step = layout.slices[name], None
            if step is not None:
                ones = (1,) * len(layout.shapes[name])
                own_step = step[:, span.start].reshape(layout.batch_shape + ones)
            own = u[:, span].reshape(layout.full_shape(name))
            x = self._callbacks.prox(name, own, own_step)
            parts.append((span, x.reshape(len(u), layout.sizes[name])))
        return parts

    def plain_point(self, batch: int) -> Tensor:
        """Return a small positive x in the domains: most callbacks hold there."""
        sizes = noise(self._layout.size, 0, self.lower).abs_()
        return self.project((0.2 * sizes).expand(batch, -1))

    def generic_point(self, x: Tensor) -> Tensor:
        """Return a point of the domains near ``x`` at which nothing is 0 by chance."""
        return torch.lerp(
            x.detach().nan_to_num(0, 0, 0), self.plain_point(len(x)).detach(), 0.3
        )

    def mask(self, names: list[str]) -> Tensor:
        """Return (n,) booleans, true for the variables of these players."""
        mask = torch.zeros(
            self._layout.size, dtype=torch.bool, device=self.lower.device
        )
        for name in names:
            mask[self._layout.slices[name]] = True
        return mask

    def select(self, index: Tensor, callbacks: Callbacks) -> "Region":
        """Return the region of the samples in ``index``, which ``callbacks`` serve."""
        chosen = copy.copy(self)
        chosen._callbacks, chosen._layout = callbacks, callbacks.game._layout
        chosen.lower, chosen.upper = pick(self.lower, index), pick(self.upper, index)
        chosen._sets = [sets.select(index) for sets in self._sets]
        if self.rows is not None:
            chosen.rows = self.rows.select(index)
        if self.temperature is not None:
            chosen.temperature = pick(self.temperature, index)
        return chosen


def _replaced(whole: Tensor, parts: list[tuple[slice, Tensor]]) -> Tensor:
    """Return ``whole``, (B or 1, n), with ``parts`` in the place of some columns."""
    pieces, end = [], 0
    for span, part in sorted(parts, key=lambda entry: entry[0].start):
        pieces += [whole[:, end : span.start]] * (span.start > end) + [part]
        end = span.stop
    pieces += [whole[:, end:]] * (end < whole.shape[1])
    is_even = len({len(piece) for piece in pieces}) == 1
    return concatenate(pieces) if is_even else join_data(pieces, 1)
