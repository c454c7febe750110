"""A game's optimality conditions as a mixed complementarity problem.

Newton's method and the implicit gradient work on this form, in which every domain but
a box has become rows with multipliers of their own, and only bounds remain.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data, pick
from torchgnep.linalg.matrices import take
from torchgnep.model.layout import concatenate
from torchgnep.problem.field import OwnGraphs
from torchgnep.problem.precision import widest
from torchgnep.problem.problem import Problem
from torchgnep.problem.row_groups import RowGraph
from torchgnep.problem.set_rows import SetRows
from torchgnep.problem.split_rows import SplitRows


class Evaluation(NamedTuple):
    """G at a point, and the parts of it that callbacks gave, each with its argument."""

    value: Tensor
    x: Tensor
    slope: Tensor
    own_graphs: OwnGraphs
    rows: list[RowGraph]
    shifted: Tensor | None
    projected: Tensor | None
    smoothing: Tensor | None
    z: Tensor
    operator: list[Tensor]


class Conditions:
    """Find w between the bounds at which each entry of G is 0, or presses on a bound.

        w = (x, lam, nu, p)
        G = (F(x) + J.T @ lam + A.T @ nu + p + entropy, -g(x), -a(x), P(x + t p) - x)

    The rows a are those of the built-in sets, with the Jacobian A. A custom domain,
    with the projection P, exerts the force p. All vectors are (B, size), in float64 if
    the device has it.

    With cones, w has one more entry, s >= 0, by which their projections are smoothed
    (Qi, Sun and Zhou, 2000). Its G is a positive constant, so s is 0 at a solution,
    while on the interior path it keeps x inside the cones.

    Attributes:
        problem: The game. Its callbacks may need more samples than are held here.
        places: Where the held samples lie among those, if they are fewer.
        lower: (B or 1, size), detached.
        upper: Likewise.
        temperature: (B or 1, size), the weight of the entropy, if there is any.
        custom: (c,), the variables in custom domains.
        custom_step: t, (B, n). It is constant on each such domain.
        smoothing_force: (B, 1), the G of s, if there are cones.
        compliance: If set, (B, m), and G has ``compliance * lam - g`` for ``-g``.
    """

    compliance: Tensor | None = None
    smoothing_force: Tensor | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem, region = problem, problem.region
        self.dtype = widest(problem.template)
        self.batch, self.n = problem.batch, problem.n
        self.sets: SetRows | SplitRows | None = region.rows
        if region.rows is not None and region.rows.is_kinked is not None:
            self.sets = SplitRows.of(region.rows)
        self.places: Tensor | None = None
        self.custom = problem.rows.floor.new_empty(0, dtype=torch.long)
        if region.custom:
            self.custom = region.mask(region.custom).nonzero()[:, 0]
        self.sizes = (problem.n, problem.m, len(self.sets or ()), len(self.custom))
        self._cones = int(bool(region.cones))
        self.size = sum(self.sizes) + self._cones
        self.lower, self.upper = (bound.detach() for bound in self.bounds())
        if self._cones:
            self.smoothing_force = self.lower.new_ones(self.batch, 1)
        self.temperature = region.temperature
        if self.temperature is not None:
            self.temperature = self.padded(self.temperature.to(self.dtype))
        self.custom_step = self._held = self.lower[:0]
        self.is_affine = problem.is_affine and not self.has_curved_domains

    @property
    def has_curved_domains(self) -> bool:
        """Whether a step that meets linear rows may still leave the domains."""
        return bool(self.sizes[3]) or (
            self.sets is not None and self.sets.bend is not None
        )

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the bounds with their graph, each (B or 1, size)."""
        lower, upper = self.problem.region.bounds()
        if self.size > self.n:
            least, most = self.problem.rows.bounds()
            floors = [self.sets.floor[None]] if self.sets else []
            if self.sizes[3]:
                floors.append(least.new_full((1, self.sizes[3]), -math.inf))
            floors += [least.new_zeros(1, 1)] if self._cones else []
            tops = [torch.full_like(floor, math.inf) for floor in floors]
            lower = join_data([lower, least, *floors], -1)
            upper = join_data([upper, most, *tops], -1)
        return lower.to(self.dtype), upper.to(self.dtype)

    @property
    def _own_bounds(self) -> tuple[Tensor, Tensor]:
        return self.lower[:, : self.n], self.upper[:, : self.n]

    @property
    def parts(self) -> slice:
        """The entries of nu that are parts of variables, and so exert no force."""
        end = sum(self.sizes[:3])
        count = self.sets.part_count if isinstance(self.sets, SplitRows) else 0
        return slice(end - count, end)

    def set_metric(self, metric: Tensor) -> None:
        """Take the step in custom domains from ``metric``, (B, n + m)."""
        if self.sizes[3]:
            self.custom_step = metric[:, : self.n].to(self.dtype)

    def split(self, w: Tensor) -> tuple[Tensor, ...]:
        """Return x, lam, nu and p."""
        return w.split_with_sizes((*self.sizes, self._cones), -1)[:4]

    def padded(self, v: Tensor) -> Tensor:
        """Fill a vector up with zeros to (B, size)."""
        missing = self.size - v.shape[1]
        return torch.nn.functional.pad(v, (0, missing)) if missing else v

    def point(self, w: Tensor) -> Tensor:
        """Return z = (x, lam), in the game's dtype."""
        return w[:, : self.n + self.sizes[1]].to(self.problem.template.dtype)

    def extended(self, z: Tensor, operator: Tensor) -> Tensor:
        """Return w for z, with the domains' multipliers fitted to the forces."""
        parts = [z.to(self.dtype)]
        x, force = parts[0][:, : self.n], operator[:, : self.n].to(self.dtype)
        if self.sets is not None:
            if self.temperature is not None:
                force = force + self.entropy(self.padded(x))[:, : self.n]
            parts.append(self.sets.prices_at(x, force, *self._own_bounds))
        if self.sizes[3]:
            u = x - self.custom_step * force
            parts.append(
                take((u - self._project_custom(u)) / self.custom_step, self.custom)
            )
        return self.padded(concatenate(parts)).nan_to_num(0, 0, 0)

    def extended_operator(self, w: Tensor, operator: Tensor) -> Tensor:
        """Return G at ``w``, without the entropy, given the game's operator there."""
        value = self.padded(operator.to(self.dtype))
        if self.size == operator.shape[1]:
            return value
        x, _, prices, pressure = self.split(w)
        force, _, slack, _ = self.split(value)
        if self.sets is not None:
            force += self.sets.jacobian(x).transposed(prices)
            slack += self.sets.slack(x, prices)
        force.index_add_(1, self.custom, pressure)
        return value

    def extended_metric(self, metric: Tensor) -> Tensor:
        """Return a step for each entry of w, given those of z."""
        parts = [metric.to(self.dtype)]
        step = parts[0][:, : self.n]
        if self.sets is not None:
            parts.append(self.sets.steps(step))
        if self.sizes[3]:
            parts.append(take(step, self.custom).reciprocal())
        if self._cones:
            parts.append(torch.ones_like(step[:, :1]))
        return concatenate(parts)

    def entropy(self, w: Tensor) -> Tensor:
        """Return the entropy's part of G, ``temperature * log(x)``."""
        assert self.temperature is not None
        tiny = torch.finfo(self.problem.template.dtype).tiny
        return (
            self.temperature
            * w.masked_fill(self.temperature == 0, 1).clamp(min=tiny).log()
        )

    def evaluate(self, w: Tensor) -> Evaluation:
        """Return G without the entropy. It has a graph if ``w`` has."""
        problem = self.problem
        own_x, own_multipliers, prices, pressure = self.split(w)
        x, multipliers = problem.split(self.spread(z := self.point(w)))
        rows, pull = problem.rows.linearize_groups(x)
        graphs: OwnGraphs = {}
        slope = problem.gradient(x, graphs)
        slope = slope + pull(multipliers, True) if rows else slope
        force, slack = self.gathered(slope), self.gathered(-problem.rows.join(rows, x))
        if self.compliance is not None:
            slack = torch.addcmul(slack, self.compliance, own_multipliers)
        parts = [slack] * bool(problem.m)
        operator = [force, *parts]
        shifted = projected = smoothing = None
        if self.sets is not None:
            force = force + self.sets.jacobian(own_x).transposed(prices)
            parts.append(self.sets.slack(own_x, prices))
        if self.sizes[3]:
            force = force.index_add(1, self.custom, pressure)
            u, smoothing = self._pressed(own_x, pressure), self._smoothing(w)
            shifted, projected = self._custom_graph(u, smoothing)
            parts.append(take(self.gathered(projected) - own_x, self.custom))
        if self.smoothing_force is not None:
            parts.append(self.smoothing_force)
        value = concatenate([force, *parts])
        return Evaluation(
            value, x, slope, graphs, rows, shifted, projected, smoothing, z, operator
        )

    def _smoothing(self, w: Tensor) -> Tensor | None:
        """Return s for the callbacks' samples, unless it is 0."""
        if not (self._cones and w[:, -1:].any()):
            return None
        return self.spread(w[:, -1:], 0.0)

    def _pressed(self, x: Tensor, pressure: Tensor) -> Tensor:
        return x.index_add(
            1, self.custom, take(self.custom_step, self.custom) * pressure
        )

    def _custom_graph(
        self, u: Tensor, smoothing: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        region = self.problem.region  # A user's projection needs the game's dtype.
        is_ours = region.cones == region.custom
        dtype = self.dtype if is_ours else self.problem.template.dtype
        shifted = self.spread(u.to(dtype))
        step = self.spread(self.custom_step.to(dtype), 1.0)
        return shifted, region.project_custom(shifted, step, smoothing)

    def _project_custom(self, u: Tensor, smoothing: Tensor | None = None) -> Tensor:
        return self.gathered(self._custom_graph(u, smoothing)[1])

    def retracted(self, w: Tensor, room: float = 1.0) -> Tensor:
        """Return a point near ``w`` in the domains, where costs are defined.

        A set that had to act gets a positive multiplier, so that it counts as tight.
        """
        if self.sets is None and not self.sizes[3]:
            return w
        x, multipliers, prices, pressure = self.split(w)
        if self.sets is not None:
            x, prices = self.sets.retracted(x, prices, *self._own_bounds, room)
        if self.sizes[3]:
            u = self._pressed(x, pressure)
            moved = take(self._project_custom(u, self._smoothing(w)), self.custom)
            pressure = (take(u, self.custom) - moved) / take(
                self.custom_step, self.custom
            )
            x = x.index_copy(1, self.custom, moved)
        return torch.cat(
            [x, multipliers, prices, pressure, w[:, sum(self.sizes) :]], -1
        )

    def spread(self, v: Tensor, fill: float | None = None) -> Tensor:
        """Put the held samples among those that the callbacks need."""
        if self.places is None:
            return v
        held = self._held[:, : v.shape[1]].to(v)
        held = held if fill is None else torch.full_like(held, fill)
        return held.index_copy(0, self.places, v)

    def gathered(self, v: Tensor) -> Tensor:
        """Take the held samples from those of the callbacks, in our dtype."""
        held = v if self.places is None else v.index_select(0, self.places)
        return held.to(self.dtype)

    def select(self, index: Tensor, w: Tensor) -> "Conditions":
        """Return the conditions of the samples in ``index``; ``w`` is the point now."""
        z = self.spread(self.point(w))
        places = index if self.places is None else self.places[index]
        chosen = copy.copy(self)
        if fewer := self.problem.select(places):
            chosen.problem = fewer
        else:
            chosen.places, chosen._held = places, z
        chosen.batch, chosen.sets = len(index), self.sets and self.sets.select(index)
        chosen.lower, chosen.upper = pick(self.lower, index), pick(self.upper, index)
        for name in ("temperature", "compliance", "custom_step", "smoothing_force"):
            if (value := getattr(self, name)) is not None and len(value):
                setattr(chosen, name, pick(value, index))
        return chosen
