"""The primal-dual interior path, with Mehrotra's predictor and corrector (1992).

It needs no guess of the active set, so it takes a few dozen steps however degenerate a
monotone game is. Games that are not affine need the ``safeguards`` too.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization
from torchgnep.linalg.batched import PerSample, length
from torchgnep.linalg.systems import System
from torchgnep.solvers.newton.path import Direction, PathPoint
from torchgnep.solvers.newton.safeguards import (
    Guards,
    cut_back,
    has_wrong_sign,
    lacking_curvature,
)
from torchgnep.solvers.newton.workspace import Workspace, iterate

_MAX_STEPS = 200
# A step goes at most this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# The path has jammed if so many steps fail to cut mu and the residual to this share.
_PATIENCE, _PROGRESS = 8, 0.9
# The second-order term of a predictor that gets less far than this is scaled down.
_SHORT_STEP = 0.2
# Unless the game is affine, that term raises no product above this many times mu.
_MAX_CORRECTION = 10.0
# Mu may fall to this share of the relative residual, and no further.
_LEAD = 0.1
# For so many steps without progress, curved rows may raise the residual.
_LENIENT_STEPS = 6
# The most times that one step is found anew with a larger shift.
_MAX_RESHIFTS = 6
# Once two steps agree on the active set, the path may end this much further out.
_SETTLED = 1e4
# The proximal term on multipliers, in units of the data's eps.
_ROUNDING = 10.0
# So much of the relative residual is rounding error, and does not hold mu back.
_NOISE = 1e-12


@dataclass
class Walk(PerSample):
    """A point on the path, and how the way there went. Most are (B, 1).

    Attributes:
        pinned: (B, sides, N), the bounds that look active.
        record: The least sum of mu and the relative residual, when it last fell much.
        failures: The steps since then.
        is_monotone: False once a step has shown that the game is not.
        has_arrived: Whether the point is as accurate as was asked.
        distance: Its relative distance from a solution.
        leeway: By how much it may be less so, since the active set has settled.
    """

    point: PathPoint
    pinned: Tensor
    guards: Guards
    record: Tensor
    failures: Tensor
    steps: Tensor
    is_monotone: Tensor
    has_arrived: Tensor
    leeway: Tensor
    distance: Tensor

    @property
    def w(self) -> Tensor:
        """The point, (B, N)."""
        return self.point.w

    @classmethod
    def start(cls, space: Workspace, point: PathPoint) -> "Walk":
        """Begin at ``point``."""
        depth = point.depth
        residual = point.residual(space.at(point.w).force) * space.scaling.left
        zero, count = torch.zeros_like(depth), torch.zeros_like(depth, dtype=torch.long)
        no, unit = zero > 0, torch.maximum(length(residual), depth)
        damping = zero if space.conditions.is_affine else torch.zeros_like(residual)
        return cls(
            point=point,
            pinned=point.gap < 0,
            guards=Guards(zero, damping, no, no, unit),
            record=zero + torch.inf,
            failures=count,
            steps=count,
            is_monotone=~no,
            has_arrived=no,
            leeway=zero + 1,
            distance=zero + 1,
        )


def follow_path(space: Workspace, walk: Walk, going: Tensor, accuracy: float) -> Walk:
    """Step where ``going`` until the distance is ``accuracy``, or steps jam."""
    walk = replace(walk, leeway=torch.ones_like(walk.leeway))
    return iterate(partial(_step, accuracy=accuracy), space, walk, going)


def _step(
    space: Workspace, walk: Walk, going: Tensor, accuracy: float
) -> tuple[Walk, Tensor]:
    point, at = walk.point, space.at(walk.w)
    residual, mu = point.residual(at.force), point.mu()
    remaining = length(residual * space.scaling.left) / walk.guards.unit
    remaining = remaining.sub_(max(_NOISE, _ROUNDING * space.eps)).clamp_(min=0)
    if walk.steps.any():
        space.tell(at, going)
    distance = torch.where(going, point.distance(space, residual), walk.distance)
    has_arrived = torch.where(
        going, distance <= accuracy * walk.leeway, walk.has_arrived
    )
    progressed = mu + remaining < _PROGRESS * walk.record
    walk = replace(
        walk,
        record=torch.where(progressed, mu + remaining, walk.record),
        failures=(walk.failures + going).masked_fill_(progressed, 0),
        has_arrived=has_arrived,
        distance=distance,
    )
    going = (
        going & ~has_arrived & (walk.failures <= _PATIENCE) & (walk.steps < _MAX_STEPS)
    )
    going &= remaining < torch.inf
    if space.budget.is_spent() or not going.any():
        return walk, torch.zeros_like(going)

    direction, pinned, response, after = _downhill(
        space, walk, at, going, mu, remaining
    )
    going = going & direction.w.isfinite().all(-1, keepdim=True)
    direction = Direction(*(part.nan_to_num(0, 0, 0) for part in direction))
    step = (_TO_BOUNDARY * point.longest(direction)).clamp_(max=1).mul_(going)
    guards = replace(after.guards, is_downhill=torch.zeros_like(going))
    if space.linearizer.is_affine and not guards.shift.any():
        moved = point.advanced(space, direction, step)
    else:
        is_lenient = walk.failures < _LENIENT_STEPS
        moved, guards = cut_back(
            space, point, direction, response, step, guards, is_lenient
        )
    is_settled = (pinned == walk.pinned).flatten(1).all(1, keepdim=True)
    return replace(
        after,
        point=moved,
        pinned=torch.where(going[..., None], pinned, walk.pinned),
        leeway=torch.where(is_settled, _SETTLED, 1.0).to(step),
        guards=guards,
        failures=walk.failures.masked_fill(guards.is_downhill, 0),
        steps=walk.steps + going,
    ), going


def _downhill(
    space: Workspace,
    walk: Walk,
    at: Linearization,
    going: Tensor,
    mu: Tensor,
    remaining: Tensor,
) -> tuple[Direction, Tensor, Tensor, Walk]:
    """Shift until the players with costs descend; return also K times the direction."""
    point, free, barrier = walk.point, walk.point.free & going, walk.point.barrier()
    if space.eps > torch.finfo(mu.dtype).eps:
        # Rounded data makes dependent equalities contradict each other a little.
        n = space.conditions.n
        barrier[:, n:] += _ROUNDING * space.eps / space.scaling.step[:, n:]
    for _ in range(_MAX_RESHIFTS):
        diagonal = barrier
        if walk.guards.shift.any() or not space.linearizer.is_affine:
            diagonal = barrier + walk.guards.diagonal(space)
        system = space.system(at, diagonal, free, torch.zeros_like(mu), persists=going)
        direction, pinned = _predict_and_correct(
            space, system, point, at, going, mu, remaining
        )
        response = system.response(direction.w)
        bends_down = going & space.bends_down(direction.w, response)
        walk = replace(walk, is_monotone=walk.is_monotone & ~bends_down)
        if not (
            space.conditions.problem.has_costs and (going & ~walk.is_monotone).any()
        ):
            break
        lacking = torch.zeros_like(mu)
        if bends_down.any():
            lacking = lacking_curvature(space, at, direction.w, diagonal).mul_(
                bends_down
            )
        if not (is_uphill := (lacking > 0) | (going & has_wrong_sign(system))).any():
            break
        walk = replace(walk, guards=walk.guards.raised(lacking, is_uphill))
    return direction, pinned, response, walk


def _predict_and_correct(
    space: Workspace,
    system: System,
    point: PathPoint,
    at: Linearization,
    going: Tensor,
    mu: Tensor,
    remaining: Tensor,
) -> tuple[Direction, Tensor]:
    """Return the next direction, and the bounds that look active.

    The predictor aims at the solution itself. How far it gets sets the next mu, and
    its second-order term corrects the step. A gap that it shrinks more than the dual
    belongs to an active bound (El-Bakry, Tapia and Zhang, 1994).
    """
    accuracy = (0.1 * torch.maximum(mu, remaining)).clamp_(1e-2 * space.eps**0.5, 1e-3)
    rhs = at.force.neg().masked_fill_(~(point.free & going), 0)
    if not point.sign.any():
        return point.direction(system.solve(rhs, accuracy).y, 0.0), point.sign != 0
    predictor = point.direction(system.rough(rhs, accuracy), 0.0)
    step = point.longest(predictor).clamp_(max=1)[..., None]
    reached = point.mu(
        point.gap + step * predictor.gap, point.dual + step * predictor.dual
    )
    aim = (reached / mu).nan_to_num_(0).clamp_(max=1).pow_(3).mul_(mu)
    aim = torch.maximum(aim, torch.minimum(mu, _LEAD * remaining))
    trust = (step / _SHORT_STEP).clamp_(max=1)
    products = aim[..., None] * point.weight - trust * predictor.gap * predictor.dual
    if not space.linearizer.is_affine:
        products = products.fmin(_MAX_CORRECTION * mu[..., None] * point.weight)
    # The residual falls no faster than mu, or multipliers without a bound would run
    # off.
    kept = (aim / mu).nan_to_num_(0).mul_(remaining <= mu) * point.residual(at.force)
    rhs = point.right_side(at.force - kept, products).masked_fill_(~going, 0)
    return point.direction(
        system.solve(rhs, accuracy).y, products
    ), predictor.gap < -point.gap / 2
