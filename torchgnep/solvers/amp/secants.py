"""A step size for each player and member, from the slopes that it meets."""

import math

import torch
from torch import Tensor

from torchgnep.jacobian.own_hessian import Owners
from torchgnep.problem.problem import Problem

# The step times the slope, if the force turns a move by a right angle, and if it merely
# stretches it. Popov's step stops converging at 0.58 and 0.67.
_TURNING, _STRETCHING = 0.5, 0.55
# The first move in an unbounded domain, as a share of the point, or of 1.
_FIRST_MOVE = 0.1
# Each earlier secant counts this much less than the next: at first, and at most.
_FIRST_MEMORY, _MEMORY, _MEMORY_GAIN = 0.5, 0.8, 0.02
# A step grows by at most this factor, but by far more in an owner's first moves.
_GROWTH, _FIRST_GROWTH = 1.3, 100.0
# After so many moves an owner's own secant begins to give way to the whole game's.
_OWN_MOVES = 2.0
# A move is taken back in part if its step was too long by more than this factor.
_OVERSHOOT = 3.0
# Where nothing curves, a step may carry the rows' force this many times the length of
# the point, and the cost's own force this many times.
_PULLED, _PUSHED = 2.0, 1e3
# Among kinks, the universal step has faded after this share of a run. In its last
# share, all steps shrink, down to this factor.
_FADED, _COOLING, _COOLED = 0.7, 0.3, 0.2


class Secants:
    """Steps of ``|change of x| / |change of the force|`` (Malitsky, 2020).

    Each owner's own secant sets its units. Later the secant of the whole game takes
    over, since players who circle each other are stable only at steady ratios.

    Among kinks, a force changes as much over a short move as over a long one, and such
    steps would shrink too early. So in a bounded domain they begin above the universal
    step: the distance travelled over the root of all squared changes (Bach and Levy,
    2019).

    Attributes:
        step: (B, owners).
    """

    def __init__(self, problem: Problem, x: Tensor, force: Tensor) -> None:
        self.owners = owners = Owners(problem)
        strongest = owners.maxima(force.abs().nan_to_num_(0, 0))
        length, self._is_bounded = _first_length(problem, owners, x, force, strongest)
        step = (length / strongest).nan_to_num_(math.inf, math.inf)
        # An owner without a force yet borrows the shortest step.
        least = step.amin(-1, keepdim=True).nan_to_num_(1, 1)
        self.step = self._secant = step.where(step < math.inf, least)
        self._start = x
        self._has_kinks = bool(problem.trace.kinks) and not problem.slope_players
        self._memory, self._moves = _FIRST_MEMORY, torch.zeros_like(step)
        self._far = self._moves
        # The squared moves, the squared changes, and their products.
        self._recent = self._total = self._moves.expand(3, -1, -1)

    def learn(self, move: Tensor, change: Tensor) -> Tensor:
        """Note a ``move`` and the ``change`` of the force, both (B, n).

        Returns:
            The share of each owner's move that is to be kept.
        """
        sums, step, memory = self.owners.sums, self._secant, self._memory
        new = torch.stack(
            [sums(move * move), sums(change * change), sums(move * change)]
        )
        has_moved, is_finite = new[0] > 0, new[1] < math.inf
        own = _stable(torch.add(new, self._recent, alpha=memory)).nan_to_num_(math.inf)
        kept = own / self.step
        is_cut = (kept < 1 / _OVERSHOOT) & has_moved
        kept = kept.where(is_cut, 1).mul_(is_finite)
        new = new.mul_(kept.square()).nan_to_num_(0, 0, 0)
        recent = torch.add(new, self._recent, alpha=memory)
        self._recent = recent.where(has_moved, self._recent)
        self._total, self._moves = self._total + new, self._moves + has_moved
        self._memory = min(memory + _MEMORY_GAIN, _MEMORY)

        # Each owner counts by its own past, whatever the units of its cost.
        in_metric = torch.stack([step.reciprocal(), step, torch.ones_like(step)])
        past = (self._total * in_metric)[:2].sum(0)
        whole = recent.mul_(in_metric).div_(past).nan_to_num_(0, 0, 0).sum(-1, True)
        growth = _FIRST_GROWTH / self._moves**3 + _GROWTH
        common = _stable(whole).nan_to_num_(1).minimum(growth)
        trust = (_OWN_MOVES / self._moves).clamp_(max=1).mul_(has_moved)
        factor = common * ((own / step).minimum(growth) / common).pow_(
            trust.masked_fill_(is_cut, 1)
        )
        factor = factor.where(is_finite, 1 / _OVERSHOOT).nan_to_num_(1, 1)
        self._secant = step * factor.masked_fill_((self._moves == 0) & is_finite, 1)
        return kept

    def advance(
        self, x: Tensor, force: Tensor, pull: Tensor | None, done: float
    ) -> None:
        """Set the next ``step`` at x, when the share ``done`` of the run is over."""
        sums = self.owners.sums
        self._far = far = self._far.fmax(sums((x - self._start).square_()))
        size, strongest = torch.maximum(far, sums(x * x)), sums(force * force)
        if pull is not None:
            strongest.add_(sums(pull * pull), alpha=(_PUSHED / _PULLED) ** 2)
        most = (
            (size / strongest).sqrt_().mul_(_PUSHED).masked_fill_(size == 0, math.inf)
        )
        self.step = self._secant = self._secant.fmin(most)
        if self._has_kinks and done < _FADED:
            universal = (far / self._total[1]).sqrt_().nan_to_num_(0, 0).fmin(most)
            universal.mul_(self._is_bounded).mul_(1 - done / _FADED)
            self.step = torch.maximum(self.step, universal)
        elif self._has_kinks:
            self.step = self.step * max(min((1 - done) / _COOLING, 1), _COOLED)


def _stable(sums: Tensor) -> Tensor:
    """Return the longest step, from the squared move and change, and their work."""
    far, steep, work = sums
    ratio = (far * steep).sqrt_().mul_(_TURNING)
    step: Tensor = ratio.add_(work.clamp(min=0), alpha=_STRETCHING - _TURNING).div_(
        steep
    )
    return step.masked_fill_((steep == 0) & (far > 0), math.inf)


def _first_length(
    problem: Problem, owners: Owners, x: Tensor, force: Tensor, strongest: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the length of each first move, and where it crosses a bounded domain."""
    size = owners.maxima(x.abs())
    size = size.masked_fill_(size == 0, 1)
    way = (force * owners.spread(size / strongest)).nan_to_num_(0, 0, 0)
    near, far = (
        owners.maxima((problem.region.project(x - reach * way) - x).abs_())
        for reach in (1e3, 1e5)
    )
    is_bounded = (far > 0) & (far < 2 * near)
    return far.where(is_bounded, _FIRST_MOVE * size), is_bounded
