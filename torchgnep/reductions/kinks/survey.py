"""Measures the kinks at a point: how far each is, and how hard it would push."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import working_length
from torchgnep.reductions.kinks.sites import Call, Pool, Role, Site, deviations, traced

Pooled = dict[Pool, Tensor]
Calls = Mapping[Role, Mapping[int, Call]]

# This share of the point's length counts as nearby. Rates are secants over it.
PROBE = 1e-2


def pooled(sites: list[Site], part: Callable[[Site], Tensor]) -> Pooled:
    """Join the sites' parts, each (B, count, any), within each pool."""
    parts: dict[Pool, list[Tensor]] = {}
    for site in sites:
        parts.setdefault(site.pool, []).append(part(site))
    return {pool: p[0] if len(p) == 1 else torch.cat(p, 1) for pool, p in parts.items()}


def by_site(sites: list[Site], values: Pooled) -> dict[Site, Tensor]:
    """Undo ``pooled``, for the pools in ``values``."""
    parts: dict[Site, Tensor] = {}
    for pool, value in values.items():
        own = [site for site in sites if site.pool == pool]
        parts.update(zip(own, value.split([s.count for s in own], 1), strict=True))
    return parts


def anywhere(masks: Pooled) -> Tensor:
    """Tell, (B, 1), which samples have a kink in any of the masks."""
    return torch.cat(list(masks.values()), 1).any(1)


def call_at(site: Site, calls: Calls, batch: int) -> Call | None:
    """Return the site's call, unless its callback took another branch."""
    call = calls[site.role].get(site.number)
    return call if call and site.fits(call.kink, call.argument, batch) else None


def arguments_of(sites: list[Site], calls: Calls, like: Tensor) -> Pooled:
    """Return u, (B, kinks, width), in the dtype of ``like``, (B, ...)."""

    def argument(site: Site) -> Tensor:
        if (call := call_at(site, calls, len(like))) is None:
            return like.new_zeros(len(like), site.count, site.pool.width)
        return site.by_sample(call.argument, len(like)).to(like.dtype)

    return pooled(sites, argument)


@dataclass
class Survey:
    """The kinks of ``problem`` at z, (B, n + m). All is measured when asked for.

    Attributes:
        solved: Slopes that a solve has found. On a kink, x alone does not tell them.
    """

    problem: Problem
    sites: list[Site]
    z: Tensor
    solved: Pooled = field(default_factory=dict)

    @property
    def x(self) -> Tensor:
        """(B, n)."""
        return self.z[:, : self.problem.n]

    def _functions(self, x: Tensor, own: Tensor) -> dict[Role, Callable[[], Tensor]]:
        functions = deviations(self.problem, x, own)
        return {site.role: functions[site.role] for site in self.sites}

    def arguments_at(self, x: Tensor, own: Tensor) -> Pooled:
        """Return u where each player alone has moved from ``x`` to ``own``."""
        calls = {role: traced(f)[1] for role, f in self._functions(x, own).items()}
        return arguments_of(self.sites, calls, x)

    @cached_property
    def arguments(self) -> Pooled:
        """u, (B, kinks, width)."""
        return self.arguments_at(self.x, self.x)

    @cached_property
    def sides(self) -> Pooled:
        """The slope of each kink on the side on which x lies, (B, kinks, width)."""
        return {pool: pool.support.slope(u) for pool, u in self.arguments.items()}

    def guesses(self) -> Pooled:
        """Return slopes to start from: towards the middle where a kink is near."""
        found = {}
        for pool, u in self.arguments.items():
            support, width = pool.support, PROBE * self.rates[pool]
            middle = support.slope(u.new_zeros(pool.width))
            blurred = support.domain.project((middle + u / width).nan_to_num(0))
            found[pool] = blurred.where(self.distances[pool] < PROBE, self.sides[pool])
        return found

    def nowhere(self) -> Pooled:
        """Return the masks of no kink."""
        return {pool: u[..., :1] < -torch.inf for pool, u in self.arguments.items()}

    @cached_property
    def length(self) -> Tensor:
        """That of x, to which distances are relative, (B, 1)."""
        return working_length(largest(self.x))

    def nudged(self, seed: int, share: float) -> Tensor:
        """Return a point of the domains about this ``share`` of the length from x."""
        move = share * self.length * self.problem.noise(seed)
        return self.problem.region.project(self.x + move)

    @cached_property
    def rates(self) -> Pooled:
        """About how far its players move u by a move as long as x, (B, kinks, 1)."""
        points = [
            self.nudged(seed, s * PROBE) for seed, s in ((0, 1), (1, -1), (0, -1))
        ]
        if (region := self.problem.region).coupled:
            # A projection may leave the same entries of a simplex at 0 each time.
            center = region.project(self.length.expand_as(self.x))
            points.append(torch.lerp(self.x, center, PROBE))
        found = [self.arguments_at(self.x, point) for point in points]
        return {
            pool: largest(torch.cat([other[pool] - u for other in found], -1))
            .nan_to_num_(0, 0)
            .div_(PROBE)
            for pool, u in self.arguments.items()
        }

    @cached_property
    def distances(self) -> Pooled:
        """The move to each kink, relative to x, (B, kinks, 1); it may be inf."""
        return {
            pool: (pool.support.gap(u) / self.rates[pool]).nan_to_num_(
                torch.inf, torch.inf
            )
            for pool, u in self.arguments.items()
        }

    @cached_property
    def weights(self) -> Pooled:
        """The factor on each kink in its Lagrangian, (B, kinks, 1). Convex if > 0."""
        problem, batch = self.problem, len(self.z)
        multipliers = problem.rows.layout.split(self.z[:, problem.n :])
        calls, terms, given = {}, [], by_site(self.sites, self.solved)
        with torch.enable_grad():
            own = self.x.clone().requires_grad_()
            for role, function in self._functions(self.x, own).items():
                known = {site: s for site, s in given.items() if site.role == role}
                value, calls[role] = traced(function, known)
                price = 1.0 if role.is_cost else multipliers[role.name]
                terms.append((value * _lined_up(price, value, problem)).sum())
            found = {site: call_at(site, calls, batch) for site in self.sites}
            handles = {
                site: call.handle
                for site, call in found.items()
                if call and call.handle is not None
            }
            if not handles:
                return {
                    p: u.new_zeros(*u.shape[:2], 1) for p, u in self.arguments.items()
                }
            slopes = torch.autograd.grad(
                terms, list(handles.values()), materialize_grads=True
            )
        of_site = dict(zip(handles, slopes, strict=True))

        def weight(site: Site) -> Tensor:
            if (call := found[site]) is None or site not in of_site:
                return self.z.new_zeros(batch, site.count, 1)
            slope = site.by_sample(of_site[site], batch).to(self.z)
            return (call.kink.bend * slope).nan_to_num_(0)

        return pooled(self.sites, weight)

    @property
    def jumps(self) -> Pooled:
        """The work of each kink's force over the length of x, (B, kinks, 1)."""
        return {pool: w.abs() * self.rates[pool] for pool, w in self.weights.items()}

    @cached_property
    def prospects(self) -> Pooled:
        """The weights if slack constraints had a price, since they may bind later."""
        x, multipliers = self.problem.split(self.z)
        if multipliers.all():
            return self.weights
        priced = self.problem.join(x, multipliers.masked_fill(multipliers == 0, 1))
        return replace(self, z=priced).weights

    def is_within(self, radius: Tensor) -> Tensor:
        """Tell, (B, 1), where a convex kink is no further than ``radius``, (B, 1)."""
        near = {pool: d <= radius[..., None] for pool, d in self.distances.items()}
        if not (found := anywhere(near)).any():
            return found
        return anywhere(
            {pool: near[pool] & (w > 0) for pool, w in self.prospects.items()}
        )


def _lined_up(price: Tensor | float, value: Tensor, problem: Problem) -> Tensor | float:
    """Add up the multipliers that the players have each for themselves."""
    if isinstance(price, Tensor) and price.dim() > value.dim():
        return price.sum(len(problem.layout.batch_shape))
    return price
