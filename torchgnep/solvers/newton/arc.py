"""The interior path of a game that is not monotone, followed by arc length.

Such a path has folds, at which mu must rise for a while. So mu is one more unknown in

    G(w) - sum of sign * dual + mu * (w - start) / step = mu * first residual,
    gap * dual = mu * weight,

and the sign of the determinant says which way is forward (Allgower and Georg, 1990).
For a finite game this is the logarithmic tracing procedure of Harsanyi (1975).
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, dot, largest
from torchgnep.linalg.systems import FactoredSystem
from torchgnep.solvers.newton.path import Direction, PathPoint
from torchgnep.solvers.newton.workspace import Workspace, iterate

_MAX_STEPS = 600
# In one step no gap, dual or mu changes by more than this share, or less than this.
_LONGEST, _SHORTEST = 0.5, 0.01
# Steps are sized so that the correction after each is about this share.
_CORRECTION = 0.2
# After one below this share the path is straight, and a step may go to the boundary.
_STRAIGHT = 0.05
# A step goes at most this share of the way to the boundary.
_TO_BOUNDARY = 0.85


@dataclass
class Arc(PerSample):
    """A point near the path, with mu, the last step's length, and the first sign."""

    point: PathPoint
    start: Tensor
    first_residual: Tensor
    mu: Tensor
    stride: Tensor
    steps: Tensor
    orientation: Tensor

    @property
    def w(self) -> Tensor:
        """The point, (B, N)."""
        return self.point.w


def follow_arc(
    space: Workspace, point: PathPoint, going: Tensor, accuracy: float
) -> Arc:
    """Follow the path from ``point`` until the relative distance is ``accuracy``."""
    one = torch.ones_like(point.w[:, :1])
    count = torch.zeros_like(one, dtype=torch.long)
    residual = point.residual(space.at(point.w).force)
    arc = Arc(point, point.w, residual, one, _LONGEST * one, count, count)
    return iterate(partial(_step, accuracy=accuracy), space, arc, going)


def _step(
    space: Workspace, arc: Arc, going: Tensor, accuracy: float
) -> tuple[Arc, Tensor]:
    """Correct the last step and predict the next, with one factorisation."""
    point, mu, at = arc.point, arc.mu, space.at(arc.w)
    space.tell(at, going)
    distance = point.distance(space, point.residual(at.force))
    # Beyond its start the path has been lost, as only one leads there.
    going = going & (distance > accuracy) & (mu < 2) & (arc.steps < _MAX_STEPS)
    if space.budget.is_spent() or not going.any():
        return arc, torch.zeros_like(going)

    spring = mu / space.scaling.step
    spring[:, space.conditions.n :] = 0
    system = space.system(
        at, point.barrier() + spring, point.free, torch.zeros_like(mu), persists=going
    )
    if not isinstance(system, FactoredSystem):
        return arc, torch.zeros_like(going)
    drift = spring * (point.w - arc.start) - mu * arc.first_residual
    products = mu[..., None] * point.weight
    correction = point.direction(
        system.rough(point.right_side(at.force + drift, products), 0), products
    )
    tangent = point.direction(
        system.rough(point.right_side(drift, products), 0), products, keeps=0
    )

    # The correction is made normal to the path, in relative changes.
    size = space.size(point.w) * space.scaling.right
    off, along = (
        torch.cat([point.shares(d), d.w / size, torch.full_like(mu, own)], -1)
        for d, own in ((correction, 0), (tangent, 1))
    )
    slide = -dot(off, along) / dot(along, along)
    error = largest(off + slide * along)
    stride = (arc.stride * (_CORRECTION / error).sqrt().clamp(0.3, 1.5)).clamp(
        _SHORTEST, _TO_BOUNDARY
    )
    stride = torch.where(error < _STRAIGHT, stride, stride.clamp(max=_LONGEST))
    sign = system.sign()
    orientation = torch.where(arc.steps == 0, -sign, arc.orientation)
    forward = orientation * sign * stride * (error < 2 * _CORRECTION) / largest(along)
    rate = (slide + forward).nan_to_num_(0, 0, 0)
    direction = Direction(
        *(
            torch.addcmul(c, rate.view(-1, *[1] * (c.dim() - 1)), t).nan_to_num_(
                0, 0, 0
            )
            for c, t in zip(correction, tangent, strict=True)
        )
    )
    longest = torch.minimum(
        point.longest(direction), rate.clamp(max=0).abs().reciprocal()
    )
    going = going & error.isfinite()
    step = (_TO_BOUNDARY * longest).clamp_(max=1).mul_(going)
    moved = point.advanced(space, direction, step)
    return replace(
        arc,
        point=moved,
        mu=mu * (1 + step * rate),
        stride=stride,
        orientation=orientation,
        steps=arc.steps + going,
    ), going
