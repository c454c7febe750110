"""The product of the players' domains, on flat vectors."""

import copy
import math
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchgnep.callbacks.calls import Callbacks
from torchgnep.callbacks.points import noise
from torchgnep.linalg.batched import flatten_batch, join_data, pick
from torchgnep.model import projections
from torchgnep.model.cones import _Cone
from torchgnep.model.data import Data, like
from torchgnep.model.domains import (
    Box,
    Domain,
    LogitSimplex,
    Simplex,
    _LastAxisSet,
    is_box,
    is_built_in,
)
from torchgnep.model.layout import concatenate
from torchgnep.model.polytopes import CappedSimplex
from torchgnep.problem.set_rows import SetRows
from torchgnep.problem.sets import Bound, Sets


class Region:
    """All domains at once: boxes as two bounds, built-in sets in groups, the rest.

    Attributes:
        lower: (B or 1, n or 1); infinite for players whose domain is no box.
        upper: Likewise.
        is_learned: Whether any of ``bounds()`` needs a gradient.
        coupled: The players whose domain ties their variables together.
        custom: Those among them whose domain is known only by its projection.
        cones: Those among these whose projection can be smoothed.
        rows: The built-in sets as rows, if there are any.
        temperature: (B or 1, n), the weight of the entropy, if any domain has one.
        allowed: (B or 1, n), false for forbidden actions, if any domain has a mask.
    """

    def __init__(self, callbacks: Callbacks) -> None:
        game = callbacks.game
        self._callbacks, self._layout = callbacks, game._layout
        domains = {name: player.domain for name, player in game.players.items()}
        self.coupled = [name for name, own in domains.items() if not is_box(own)]
        self.custom = [name for name in self.coupled if not _has_rows(domains[name])]
        self.cones = [name for name in self.custom if _is_cone(domains[name])]
        boxes = [own if type(own) is Box else None for own in domains.values()]
        self._is_bounded = any(box is not None for box in boxes)
        self.lower = self._bound([box.lower if box else -math.inf for box in boxes])
        self.upper = self._bound([box.upper if box else math.inf for box in boxes])

        self._sets: list[Sets] = []
        for name in self.coupled:
            if name not in self.custom:
                sets = self._flat_sets(name)
                if self._sets and (joined := self._sets[-1].joined(sets)):
                    self._sets[-1] = joined
                else:
                    self._sets.append(sets)
        self._bounds = self._all_bounds()
        self.is_learned = any(bound.requires_grad for bound in self._bounds)
        self.rows, self.temperature = None, None
        if self._sets:
            self.rows = SetRows.of(self._sets, self._layout.size, callbacks.template)
        if logits := [sets for sets in self._sets if sets.kind is LogitSimplex]:
            zeros = callbacks.template.new_zeros(1, self._layout.size)
            parts = [(sets.span, sets.temperature()) for sets in logits]
            self.temperature = _replaced(zeros, parts)
        self.allowed = None
        if masked := [sets for sets in self._sets if "allowed" in sets.data]:
            ones = torch.ones_like(self._bounds[0][:1], dtype=torch.bool)
            parts = [(sets.span, sets.entrywise("allowed")) for sets in masked]
            self.allowed = _replaced(ones, parts)

    def _bound(self, bounds: list[Data]) -> Tensor:
        layout, template = self._layout, self._callbacks.template
        if all(isinstance(bound, float) and bound == bounds[0] for bound in bounds):
            return like(bounds[0], template).reshape(1, 1)
        if all(isinstance(bound, float) for bound in bounds):
            return like(
                np.repeat(np.array([bounds]), [*layout.sizes.values()], 1), template
            )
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
        assert isinstance(domain, _LastAxisSet)
        for role, value in domain._arguments(variable).items():
            shape = (*rows, 1 if role == domain._size_name else width)
            flat = self._flat(value, shape)
            data[role] = flat.reshape(len(flat), math.prod(rows), shape[-1])
        return Sets(type(domain), layout.slices[name], width, data)

    def _all_bounds(self) -> tuple[Tensor, Tensor]:
        own = [sets.bounds() for sets in self._sets]

        def joined(boxes: Tensor, side: int, none: float) -> Tensor:
            parts = [
                (sets.span, _as_tensor(bounds[side], boxes, sets.size))
                for sets, bounds in zip(self._sets, own, strict=True)
                if isinstance(bounds[side], Tensor) or bounds[side] != none
            ]
            return _replaced(boxes.expand(-1, self._layout.size), parts)

        lower, upper = joined(self.lower, 0, -math.inf), joined(self.upper, 1, math.inf)
        for name, mask in self._callbacks.game._masks.items():
            if name in self.coupled and name not in self.custom:
                # A set of size 0 holds them too, but by no force that a gradient sees.
                span, size = self._layout.slices[name], self._layout.sizes[name]
                present = mask.to(lower.device).reshape(-1, mask.shape[-1])
                present = present.repeat_interleave(size // mask.shape[-1], 1)
                lower, upper = (
                    _replaced(bound, [(span, bound[:, span].where(present, 0))])
                    for bound in (lower, upper)
                )
        return lower, upper

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the bounds of boxes and of built-in sets, each (B or 1, n)."""
        if self.is_learned and not torch.is_grad_enabled():
            return self._bounds[0].detach(), self._bounds[1].detach()
        return self._bounds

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
        parts = [(sets.span, sets.prox(u, step)) for sets in self._sets]
        return _replaced(x, parts + self._custom_parts(u, step))

    def project_custom(
        self, u: Tensor, step: Tensor, smoothing: Tensor | None = None
    ) -> Tensor:
        """Project onto the ``custom`` domains alone.

        With a ``smoothing`` s, (B, 1), a cone gives the x inside it whose product with
        its force, ``(x - u) / step``, is ``s**2``.
        """
        return _replaced(u, self._custom_parts(u, step, smoothing))

    def _custom_parts(
        self, u: Tensor, step: Tensor | None, smoothing: Tensor | None = None
    ) -> list[tuple[slice, Tensor]]:
        layout, parts = self._layout, []
        for name in self.custom:
            span, own_step = layout.slices[name], None
            if step is not None:
                ones = (1,) * len(layout.shapes[name])
                own_step = step[:, span.start].reshape(layout.batch_shape + ones)
            own = u[:, span].reshape(layout.full_shape(name))
            domain = self._callbacks.game.players[name].domain
            if not _is_cone(domain):
                x = self._callbacks.prox(name, own, own_step)
            elif smoothing is None or own_step is None:
                x = domain.project(own)
            else:
                root = own_step.sqrt() * smoothing.to(u).reshape(own_step.shape)
                x = domain._smoothed(own, root)
            parts.append((span, x.reshape(len(u), layout.sizes[name])))
        return parts

    def plain_point(self, batch: int) -> Tensor:
        """Return an x in the domains at which the callbacks were seen to be defined."""
        safe, layout = self._callbacks.safe, self._layout
        if safe is not None and len(safe) == len(layout.sizes):
            return layout.join(safe)
        x = 0.2 * noise(layout.size, 0, self.lower).abs_().expand(batch, -1)
        if safe is not None:  # A lifted game has further players, who come last.
            known = concatenate([value.reshape(batch, -1) for value in safe.values()])
            x = torch.cat([known, x[:, known.shape[1] :]], 1)
        return self.project(x).detach()

    def generic_point(self, x: Tensor) -> Tensor:
        """Return a point of the domains near ``x`` at which nothing is 0 by chance."""
        return torch.lerp(
            x.detach().nan_to_num(0, 0, 0), self.plain_point(len(x)).detach(), 0.3
        )

    @property
    def has_curves(self) -> bool:
        """Whether any domain is not bounded by planes alone."""
        return bool(self.custom) or (
            self.rows is not None and self.rows.bend is not None
        )

    def spread_in_simplices(self, v: Tensor) -> Tensor | None:
        """Return the range of ``v``, (B, n), within each simplex; else inf."""
        (lower, upper), parts = self.bounds(), []
        for sets in self._sets:
            if sets.kind in (Simplex, LogitSimplex, CappedSimplex):
                own = v[:, sets.span].unflatten(1, (-1, sets.width))
                is_fixed = (lower == upper)[:, sets.span].unflatten(1, (-1, sets.width))
                most = own.masked_fill(is_fixed, -math.inf).amax(-1, keepdim=True)
                least = own.masked_fill(is_fixed, math.inf).amin(-1, keepdim=True)
                spread = (most - least).clamp_(min=0).expand_as(own)
                parts.append((sets.span, spread.flatten(1)))
        return _replaced(torch.full_like(v, math.inf), parts) if parts else None

    def mask(self, names: list[str]) -> Tensor:
        """Return (n,) booleans, true for the variables of these players."""
        mask = torch.zeros(
            self._layout.size, dtype=torch.bool, device=self.lower.device
        )
        for name in names:
            mask[self._layout.slices[name]] = True
        return mask

    def select(self, index: Tensor) -> "Region":
        """Return the region of the samples in ``index``."""
        chosen = copy.copy(self)
        chosen.lower, chosen.upper = pick(self.lower, index), pick(self.upper, index)
        chosen._bounds = pick(self._bounds[0], index), pick(self._bounds[1], index)
        chosen._sets = [sets.select(index) for sets in self._sets]
        if self.rows is not None:
            chosen.rows = self.rows.select(index)
        if self.temperature is not None:
            chosen.temperature = pick(self.temperature, index)
        if self.allowed is not None:
            chosen.allowed = pick(self.allowed, index)
        return chosen


def _has_rows(domain: Domain | None) -> bool:
    return isinstance(domain, _LastAxisSet) and is_built_in(domain)


def _is_cone(domain: Domain | None) -> TypeGuard[_Cone]:
    return isinstance(domain, _Cone) and is_built_in(domain)


def _as_tensor(bound: Bound, other: Tensor, size: int) -> Tensor:
    return bound if isinstance(bound, Tensor) else other.new_full((1, size), bound)


def _replaced(whole: Tensor, parts: list[tuple[slice, Tensor]]) -> Tensor:
    """Return ``whole``, (B or 1, n), with ``parts`` in the place of some columns."""
    if not parts:
        return whole
    pieces, end = [], 0
    for span, part in sorted(parts, key=lambda entry: entry[0].start):
        if span.start > end:
            pieces.append(whole[:, end : span.start])
        pieces.append(part)
        end = span.stop
    if end < whole.shape[1]:
        pieces.append(whole[:, end:])
    is_even = len({len(piece) for piece in pieces}) == 1
    return concatenate(pieces) if is_even else join_data(pieces, 1)
