"""The point at which a solve begins."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.model.data import Data, as_data, fits, like, shape_of
from torchgnep.model.layout import key, listed
from torchgnep.model.solution import Solution
from torchgnep.problem.problem import Problem

Point = Data | Mapping[str, Data] | Solution


@dataclass
class Start:
    """A start, as flat tensors.

    Attributes:
        x: (B, n). It may lie outside the domains.
        multipliers: (B, m).
        step_sizes: (B, 3), as in ``Outcome``; 1 where they are not known.
        is_warm: (B, 1), where all this comes from a solved sample.
    """

    x: Tensor
    multipliers: Tensor
    step_sizes: Tensor
    is_warm: Tensor


def read_start(problem: Problem, start: Point | Start | None) -> Start:
    """Flatten what the user passed as ``start``. No gradient flows into it."""
    if isinstance(start, Start):
        return start
    template, batch = problem.template, problem.batch
    multipliers = template.new_zeros(batch, problem.m)
    step_sizes = template.new_ones(batch, 3)
    is_warm = torch.zeros(batch, 1, dtype=torch.bool, device=template.device)
    if start is None:
        return Start(_cold(problem), multipliers, step_sizes, is_warm)
    x = read_point(problem, start, "start")
    if not isinstance(start, Solution):
        return Start(x.nan_to_num(0, 0, 0), multipliers, step_sizes, is_warm)

    rows, batch_shape = problem.rows.layout, problem.layout.batch_shape
    for name, value in start.multipliers.items():
        if name in rows.shapes and problem.game.constraints[name].shared:
            role = f"multiplier of {name!r} in the start"
            value = _expand(value, rows.full_shape(name), role, template)
            multipliers[:, rows.slices[name]] = value.reshape(batch, rows.sizes[name])
    is_warm = start.converged.to(template.device).expand(batch_shape).reshape(batch, 1)
    known = _expand(start._step_sizes, (*batch_shape, 3), "start", template)
    # What a failed sample left behind would mislead: it starts cold.
    return Start(
        torch.where(is_warm, x, _cold(problem)),
        torch.where(is_warm, problem.rows.clamp(multipliers), 0),
        torch.where(is_warm, known.reshape(batch, 3), step_sizes),
        is_warm,
    )


def _cold(problem: Problem) -> Tensor:
    """Return the default start, (B, n)."""
    if problem.game._modules:
        return read_point(problem, {}, "start")
    return problem.template.new_zeros(()).expand(problem.batch, problem.n)


def read_point(problem: Problem, point: Point, role: str) -> Tensor:
    """Return a flat tensor, a mapping by name or a solution as (B, n), detached.

    Players that a mapping leaves out get zeros, and networks their present parameters.
    """
    layout, template = problem.layout, problem.template
    if isinstance(point, Solution):
        point = {name: point[name] for name in point._layout.shapes}
    if not isinstance(point, Mapping):
        flat = _expand(point, (*layout.batch_shape, layout.size), role, template)
        return flat.reshape(layout.batch, layout.size).clone()

    given: dict[str, Data] = {n: m.vector() for n, m in problem.game._modules.items()}
    given |= {key(name): value for name, value in point.items()}
    if unknown := [name for name in given if name not in layout.shapes]:
        raise ValueError(
            f"The {role} names {listed(unknown)}, but the game's players are "
            f"{listed(layout.shapes)}. Use those names."
        )
    parts = {
        name: _expand(
            given.get(name, 0.0),
            layout.full_shape(name),
            f"{role} of {name!r}",
            template,
        )
        for name in layout.shapes
    }
    return layout.join(parts).clone()


def _expand(value: Data, shape: tuple[int, ...], role: str, template: Tensor) -> Tensor:
    value = as_data(value, f"The {role}")
    if not fits(shape_of(value), shape):
        raise ValueError(
            f"The {role} has shape {shape_of(value)}, which does not broadcast to "
            f"{shape}. Pass one of that shape; if the batch has changed, start cold."
        )
    return like(value, template).detach().expand(shape)


def defined_start(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """Project ``x``, and nudge it where the game is undefined, as 0/0 or log 0 are.

    Returns:
        The point, and the pseudo-gradient there.
    """
    point = problem.region.project(x).contiguous()
    gradient = problem.gradient(point)
    if problem.is_affine:
        return point, gradient
    origin = point
    for nudge in (0.1, 1e-3, -0.1, 1.0, -1.0, 10.0):
        values, pull = problem.rows.linearize(point)
        check = gradient.sum(-1) + values.sum(-1)
        if not problem.rows.is_linear:
            check = check + pull(torch.ones_like(values), True).sum(-1)
        undefined = ~check.isfinite()[:, None]
        if not undefined.any():
            break
        # Averaged with the origin, to stay off the boundary that the nudge may hit.
        moved = problem.region.project(origin + nudge * problem.noise(0).abs())
        point = torch.where(undefined, torch.lerp(origin, moved, 0.9), point)
        gradient = problem.gradient(point)
    return point, gradient
