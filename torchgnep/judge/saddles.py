"""The second-order test: can a player descend along a curve that bends down?

Conjugate gradients look for negative curvature in each player's own Hessian, among the
moves that its tight rows and bounds allow. A direction counts only if the player's cost
is then seen to fall along it.
"""

import torch
from torch import Tensor

from torchgnep.jacobian.own_hessian import Owners, OwnHessian, own_costs
from torchgnep.judge.balance import Balance
from torchgnep.judge.tangents import OwnRows
from torchgnep.judge.terms import Terms
from torchgnep.linalg.curvature import negative_direction
from torchgnep.structure.derivatives import GraphJacobian

# Curvature counts as negative below this many tolerances, beside the player's largest.
_MARGIN = 100.0
# The search takes as many steps as fit in this many entries, within these two counts.
_WORK, _LEAST_STEPS, _MOST_STEPS = 2**24, 10, 400
# Variables within this factor of their owner's stiffest one are not scaled apart.
_SAME_SCALE = 100.0
# A blocked direction is sought again along what blocks it, so many times over.
_MAX_FACES = 3
# The lengths of the moves along a direction, as shares of the owner's largest variable.
_LADDER = [3.0**power for power in range(-12, 7)]


def better_point(
    terms: Terms, balance: Balance, z: Tensor, wanted: Tensor, tol: float
) -> Tensor:
    """Return x, (B, n), but with each owner moved who can descend from it."""
    problem, x = terms.problem, terms.x
    if problem.slope_players:  # It is tested with its kinks rounded off instead.
        return x
    owners = Owners(problem)
    bending = _Bending(terms, balance, OwnHessian(problem, owners, z), tol)
    movable = wanted & owners.has_cost & ~balance.pinned
    noises = [problem.noise(seed).to(x) * movable for seed in (0, 1)]
    parts = [bending.parts(noise) for noise in noises]
    first, second = (
        sum(part) / noise for part, noise in zip(parts, noises, strict=True)
    )
    is_diagonal = (first - second).abs() <= tol * first.abs()
    if (~movable | (is_diagonal & (first >= 0))).all():
        return x

    # Scaled by the parts, as their sum may be rounding error.
    stiffness = torch.maximum(*(sum(map(torch.abs, part)) for part in parts)) * movable  # type: ignore[arg-type]
    stiffest = owners.spread(owners.maxima(stiffness))
    stiffness = torch.where(
        stiffness > 0, torch.minimum(stiffest, _SAME_SCALE * stiffness), stiffest
    )
    scale = (stiffness.rsqrt() * movable).nan_to_num_(0, 0)
    steps = min(max(_WORK // x.numel(), _LEAST_STEPS), _MOST_STEPS, 3 * owners.largest)

    def search(scale: Tensor, rows: OwnRows | None) -> Tensor:
        project = (
            rows.projection(scale) if rows is not None and rows.bind else _unchanged
        )

        def product(v: Tensor) -> Tensor:
            return project(scale * sum(bending.parts(scale * v)))

        start = project(noises[0] * (scale > 0))
        return scale * negative_direction(product, start, owners, _MARGIN * tol, steps)

    def escape(scale: Tensor, rows: OwnRows, faces: int) -> Tensor:
        """Descend; where limits without a force block both ways, search along them."""
        if not (direction := bending.tangent(search(scale, rows))).any():
            return x
        best = _descend(terms, balance, bending, rows, direction)
        for way in (direction, -direction) if faces else ():
            is_stuck = owners.spread(
                (owners.maxima(way.abs()) > 0) & (owners.maxima((best - x).abs()) == 0)
            )
            if not is_stuck.any():
                break
            leaves = ((x <= lower) & (way < 0)) | ((x >= upper) & (way > 0))
            best = torch.where(
                is_stuck,
                escape(scale * (is_stuck & ~leaves), rows.holding(way), faces - 1),
                best,
            )
        return best

    # Most games pass with no regard to their rows, which are costly to stay on.
    if (
        not search(scale, None).any()
        or (rows := OwnRows.of(terms, balance, owners)) is None
    ):
        return x
    lower, upper = problem.region.bounds()
    return escape(scale, rows, _MAX_FACES)


def _unchanged(v: Tensor) -> Tensor:
    return v


class _Bending:
    """The own Hessians, with what the domains add to them."""

    def __init__(
        self, terms: Terms, balance: Balance, hessian: OwnHessian, tol: float
    ) -> None:
        region, x = terms.problem.region, terms.x
        self.hessian, self._diagonal = hessian, None
        if region.rows is not None:
            self._diagonal = region.rows.curvature(balance.prices)
            if region.temperature is not None:
                self._diagonal += (
                    (region.temperature / x).nan_to_num_(0, 0).clamp_(min=0)
                )
        self._slope: GraphJacobian | None = None
        if region.custom:
            size = (balance.allowed / tol).amax(-1, keepdim=True)
            extent = x.abs().amax(-1, keepdim=True)
            self._step = (extent / size).nan_to_num_(1, 1).masked_fill_(extent == 0, 1)
            template = terms.problem.template
            with torch.enable_grad():
                u = (x - self._step * balance.force).to(template).requires_grad_()
                projected = region.project_custom(
                    u, self._step.expand_as(x).to(template)
                )
            self._slope, self._template = GraphJacobian(projected, u), template

    def tangent(self, v: Tensor) -> Tensor:
        """Return ``D v``, where D is the derivative of the custom projections."""
        if self._slope is None:
            return v
        return self._slope.transposed(v.to(self._template)).nan_to_num(0, 0, 0).to(v)

    def parts(self, v: Tensor) -> list[Tensor]:
        """Return the terms of the product with ``v``: ``D H D + D (I - D) / step``."""
        moved = self.tangent(v)
        parts = [self.hessian.of_costs(moved), self.hessian.of_rows(moved)]
        if self._slope is not None:
            parts = [self.tangent(part) for part in (*parts, (v - moved) / self._step)]
        return parts if self._diagonal is None else [*parts, self._diagonal * v]


def _descend(
    terms: Terms, balance: Balance, bending: _Bending, rows: OwnRows, direction: Tensor
) -> Tensor:
    """Move each owner along ``direction``, either way, while its Lagrangian falls."""
    problem, owners, x = terms.problem, rows.owners, terms.x
    template, temperature = problem.template, problem.region.temperature
    length = owners.maxima(x.abs()).clamp_(min=1) / owners.maxima(direction.abs())
    direction = direction * owners.spread(length.nan_to_num_(0, 0))
    pull = terms.force - terms.own_force

    def force_at(y: Tensor) -> Tensor:
        force = own_costs(problem, x.to(template), y.to(template))[1].to(x)
        force = force + pull + bending.hessian.of_rows(y - x)
        if temperature is None:
            return force
        return (
            force
            + temperature
            * y.masked_fill(temperature == 0, 1)
            .clamp(min=torch.finfo(y.dtype).tiny)
            .log()
        )

    # A float32 point is off its simplex by more than the shortest moves.
    best, best_gain, origin = x, torch.zeros_like(length), problem.region.project(x)
    for sign in (1, -1):
        y, force = origin, force_at(origin)
        going, gain = length > 0, torch.zeros_like(length)
        for share in _LADDER:
            ahead = problem.region.project(origin + sign * share * direction)
            ahead = torch.where(owners.spread(going), ahead, y)
            force_ahead = force_at(ahead)
            # By the trapezoid rule: a cost itself may be too large to show the change.
            gain = gain - owners.sums(
                ((force + force_ahead) / 2 * (ahead - y)).masked_fill_(ahead == y, 0)
            )
            doubt = owners.sums(balance.allowed * (ahead - x).abs())
            going = going & rows.allow(ahead - origin, share) & (gain >= -doubt)
            is_best = going & (gain > doubt) & (gain > best_gain)
            best = torch.where(owners.spread(is_best), ahead, best)
            best_gain = gain.where(is_best, best_gain)
            if not going.any():
                break
            y, force = ahead, force_ahead
    return best
