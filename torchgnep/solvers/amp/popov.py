"""AMP at one evaluation a step, with no rejected step and no wait for the device."""

import torch

from torchgnep.linalg.batched import largest
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale, working_length
from torchgnep.problem.start import Start
from torchgnep.solvers.amp.estimate import Estimate
from torchgnep.solvers.amp.mirror_prox import extragradient
from torchgnep.solvers.amp.prices import Prices
from torchgnep.solvers.amp.secants import Secants
from torchgnep.solvers.amp.subproblem import Candidate

# The last step of a run takes so many steps on the constraints, to meet them well.
_LAST_UPDATES = 4
# After so many steps the step sizes have settled, and follow every second step only.
_SETTLED = 10


class Popov:
    """Mirror-prox steps that reuse the last leading value of F (Popov, 1980).

        z  = P(w - step (F(last z) + J.T @ lam))
        w' = P(w - step (F(z)      + J.T @ lam))

    The rows' force takes the place of AMP's ``grad G``.
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        self._problem, self._taken = problem, 0
        self._z, self._value = problem.defined_start(start.x)
        self._base, self._secants = self._z, Secants(problem, self._z, self._value)
        self._step = self._secants.owners.spread(self._secants.step)
        self._prices = (
            Prices(problem, self._z, start.multipliers) if problem.m else None
        )

    def advance(self, done: float) -> None:
        """Take a step, after which the share ``done`` of the run is over."""
        problem, prices, spread = (
            self._problem,
            self._prices,
            self._secants.owners.spread,
        )
        step, origin = self._step, self._base
        if prices is not None:
            # Steps change most at first, so rows are measured at doubling intervals.
            if not self._taken & (self._taken - 1):
                prices.measure(torch.lerp(self._z, problem.plain_point(), 0.01), step)
            target = torch.addcmul(origin, step, self._value, value=-1)
            for _ in range(_LAST_UPDATES if done >= 1 else 1):
                prices.update(target, step)
            origin = torch.addcmul(origin, step, prices.force, value=-1)
        z, value, base = extragradient(
            problem.gradient, problem.region.project, origin, self._value, step
        )
        move, change = z - self._z, value - self._value
        bend = prices.bend(z) if prices else None
        self._taken += 1
        learns = self._taken <= _SETTLED or self._taken % 2 == 0
        if learns:
            kept = self._secants.learn(move, change if bend is None else change + bend)
        else:
            kept = self._secants.owners.sums(change).isfinite().to(z.dtype)
        # A move that overshot is cut back, and F is taken to be linear along it.
        share = spread(kept)
        self._z = torch.addcmul(self._z, share, move.nan_to_num_(0, 0, 0))
        self._value = torch.addcmul(self._value, share, change.nan_to_num_(0, 0, 0))
        if prices and bend is not None:
            prices.force = torch.addcmul(prices.force, share, bend.nan_to_num_(0, 0, 0))
        self._base = base.where(share == 1, self._z)
        if learns:
            self._secants.advance(
                self._z, self._value, prices.force if prices else None, done
            )
            self._step = spread(self._secants.step)

    def estimate(self) -> Estimate:
        """Return the last leading point, with its residuals in the steps' own scale."""
        problem, prices = self._problem, self._prices
        x = problem.region.project(self._z)
        metric = self._step
        unit, point = torch.ones_like(x), Candidate(x, self._value)
        if prices is not None:
            values, pull = problem.rows.linearize(x)
            slope = self._value + pull(prices.multipliers, True)
            point = Candidate(
                problem.join(x, prices.multipliers), problem.join(slope, -values)
            )
            norms = problem.rows.rough_squared_norms(x, unit).sqrt_()
            norms = norms.masked_fill_(~(norms > 0), 1)
            dual = (norms.square() * metric.mean(-1, keepdim=True)).reciprocal_()
            metric, unit = problem.join(metric, dual), problem.join(unit, norms * dual)
        scale = Scale(metric, unit, metric / unit, working_length(largest(x)), point.z)
        return Estimate.at(problem, point, scale)
