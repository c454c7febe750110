"""AMP inside an augmented Lagrangian, with penalties and restarts for each sample."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest, length
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.problem.start import Start
from torchgnep.solvers.amp.mirror_prox import CompositeVI
from torchgnep.solvers.amp.steps import AmpState
from torchgnep.solvers.amp.subproblem import Candidate, Subproblem

# Penalties are relative to the scale: 1 makes a row as stiff as the costs.
_FIRST_PENALTY, _LEAST_PENALTY, _MOST_WARM_PENALTY = 3.0, 1e-3, 1e3
# AMP restarts when its residual has fallen to this share of that at the last restart.
_RESTART_DECAY = 0.3
# A subproblem that took at most this many rounds was easy.
_EASY_ROUNDS = 3
# The violation falls fast, slowly or not at all if an update leaves these shares of it.
_FAST, _SLOW, _STUCK = 0.2, 0.5, 0.9


class Penalties:
    """Poses AMP's subproblems, and decides when each is solved well enough.

    Attributes:
        amp: The inner loop's state.
        penalty: (B, 1).
        multipliers: (B, m), those of the subproblem; 0 for the quadratic penalty.
        outer_iterations: (B, 1).
        jumped: (B, 1), set where the point was not made by AMP.
    """

    def __init__(
        self, x: Tensor, gradient: Tensor, start: Start, keeps_multipliers: bool
    ) -> None:
        penalty, lipschitz_f, lipschitz_g = start.step_sizes.chunk(3, dim=-1)
        self.penalty = torch.where(
            start.is_warm, penalty.clamp(max=_MOST_WARM_PENALTY), _FIRST_PENALTY
        )
        self.amp = AmpState.at(x, gradient, lipschitz_f, lipschitz_g)
        self.multipliers = start.multipliers * keeps_multipliers
        self.outer_iterations = self._rounds = torch.zeros_like(
            penalty, dtype=torch.long
        )
        self.jumped = torch.ones_like(start.is_warm)
        self._keeps_multipliers = keeps_multipliers
        self._subproblem: Subproblem | None = None
        self._inner_error = torch.zeros_like(penalty)
        self._restart_error = self._last_violation = torch.full_like(penalty, torch.inf)

    @property
    def has_begun(self) -> bool:
        """Whether AMP has taken steps."""
        return self._subproblem is not None

    def share(self, step: Tensor) -> Tensor:
        """Return AMP's step as a share of ``step``, (B, n), but at most 1."""
        if not self.has_begun:
            return torch.ones_like(self.penalty)
        return (largest(self._vi.metric / step) / self.amp.lipschitz_f).clamp(max=1.0)

    def better_point(self) -> Candidate:
        """Return the average or the last iterate, whichever has less error."""
        subproblem, amp = self._subproblem, self.amp
        assert subproblem is not None
        average = subproblem.candidate(amp.average)
        last = subproblem.candidate(amp.last, amp.value)
        average_error, last_error = self._error(average), self._error(last)
        prefers_last = ~(average_error <= last_error) & ~last_error.isnan()
        self._inner_error = torch.where(prefers_last, last_error, average_error)
        self._rounds = self._rounds + 1
        return average.merge(prefers_last, last)

    def _error(self, point: Candidate) -> Tensor:
        """Return the subproblem's natural residual, in the metric."""
        step = self._vi.metric
        x, slope = (v[:, : step.shape[1]] for v in (point.z, point.operator))
        moved = self._vi.project(torch.addcmul(x, step, slope, value=-1), step)
        return length((moved - x).mul_(step.rsqrt()))

    def next_subproblem(
        self, problem: Problem, z: Tensor, scale: Scale, live: Tensor
    ) -> CompositeVI:
        """Update where the subproblem is solved well enough, and restart AMP there."""
        x, multipliers = problem.split(z)
        step, dual_step = problem.split(scale.metric)
        violation = (
            length((multipliers - self.multipliers) * dual_step.rsqrt()) / self.penalty
        )
        # Solving further would be wasted: the multipliers' error is now the larger.
        updated = (self._inner_error <= violation) & (violation > 0) & ~self.jumped
        self._adapt_penalty(updated, violation)
        updated, self.jumped = updated | self.jumped, torch.zeros_like(updated)
        if self._keeps_multipliers:
            self.multipliers = torch.where(updated, multipliers, self.multipliers)
        self.outer_iterations = self.outer_iterations + updated
        self._rounds = self._rounds.masked_fill(updated, 0)

        rescaled = torch.zeros_like(updated)
        if self.has_begun:
            rescaled = (step != self._vi.metric).any(-1, keepdim=True)
        restarted = updated | rescaled | self._has_decayed(updated | rescaled)
        subproblem = self._pose(problem, step, self.penalty * dual_step)
        if (restarted & live).any():
            amp = self.amp
            constants = (
                c.masked_fill(rescaled, 1) for c in (amp.lipschitz_f, amp.lipschitz_g)
            )
            self.amp = amp.merge(
                restarted, AmpState.at(x, subproblem.operator(x), *constants)
            )
        return self._vi

    def _pose(self, problem: Problem, step: Tensor, penalties: Tensor) -> Subproblem:
        """Refill the same tensors in every round: a compiled step holds them."""
        if self._subproblem is None:
            is_split = problem.rows.has_potential
            self._subproblem = Subproblem(
                problem, self.multipliers.clone(), penalties, is_split
            )
            self._vi = self._subproblem.vi(step.clone())
        else:
            self._subproblem.multipliers.copy_(self.multipliers)
            self._subproblem.penalties.copy_(penalties)
            self._vi.metric.copy_(step)
        return self._subproblem

    def _has_decayed(self, changed: Tensor) -> Tensor:
        """Tell where to restart, for linear convergence under an error bound."""
        error, reference = self._inner_error, self._restart_error
        is_first = reference.isinf()
        has_decayed = ~is_first & (error <= _RESTART_DECAY * reference)
        reference = torch.where(has_decayed | is_first, error, reference)
        self._restart_error = reference.masked_fill(changed, torch.inf)
        return has_decayed

    def _adapt_penalty(self, updated: Tensor, violation: Tensor) -> None:
        """Balance the loops: a larger penalty speeds the outer, slows the inner."""
        if not updated.any():
            return
        progress = violation / self._last_violation
        if self._keeps_multipliers:
            is_easy = self._rounds <= _EASY_ROUNDS
            factor = torch.ones_like(progress)
            factor.masked_fill_((progress < _FAST) & ~is_easy, 0.5)
            factor.masked_fill_(((progress > _SLOW) & is_easy) | (progress > _STUCK), 2)
        else:
            factor = torch.full_like(progress, 4)
        # Beyond this, rounding in the rows would swamp the costs.
        most = 0.1 / torch.finfo(progress.dtype).eps ** 0.75
        raised = torch.where(updated, factor * self.penalty, self.penalty)
        self.penalty = raised.clamp(_LEAST_PENALTY, most)
        self._last_violation = torch.where(updated, violation, self._last_violation)
