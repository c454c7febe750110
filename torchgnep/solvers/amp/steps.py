"""The inner loop: AMP steps, sized by a rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample, length
from torchgnep.solvers.amp.mirror_prox import CompositeVI, Step, mirror_prox_step

# Just below 1, which is the load of any step that lands where the forces are zero.
_MAX_LOAD = 0.95


@dataclass
class AmpState(PerSample):
    """Where AMP stands.

    Attributes:
        base: w, (B, n).
        last: (B, n), where F was last evaluated.
        value: F there, (B, n).
        average: The aggregated point, (B, n), to which the rates apply.
        count: k, (B, 1), from 1 at each restart.
        lipschitz_f: (B, 1), the Lipschitz constant of F in the metric, or an estimate.
        lipschitz_g: (B, 1), that of the gradient of G.
    """

    base: Tensor
    last: Tensor
    value: Tensor
    average: Tensor
    count: Tensor
    lipschitz_f: Tensor
    lipschitz_g: Tensor

    @classmethod
    def at(
        cls, x: Tensor, value: Tensor, lipschitz_f: Tensor, lipschitz_g: Tensor
    ) -> "AmpState":
        """Return the state that starts, or restarts, at ``x`` with F(x) = ``value``."""
        count = torch.ones_like(lipschitz_f)
        return cls(x, x, value, x, count, lipschitz_f, lipschitz_g)


class StepRule(ABC):
    """Chooses the parameters of each step.

    Attributes:
        reuses: Whether F at the last leading point stands in for F(w), so that a step
            costs one evaluation and not two (Popov, 1980).
    """

    reuses = False

    @abstractmethod
    def parameters(self, state: AmpState) -> tuple[Tensor, Tensor]:
        """Return alpha and gamma, each (B, 1)."""

    def conclude(
        self, vi: CompositeVI, state: AmpState, step: Step, after: AmpState
    ) -> AmpState:
        """Return the state to go on from, given that ``after`` the ``step``."""
        return after


class AdaptiveRule(StepRule):
    """Steps from local Lipschitz estimates, for each sample.

    The analysis of AMP needs ``gamma alpha L_G + (gamma L_F)**2 <= 1`` only for the
    slopes between the points of the step itself. A step that breaks this, or meets a
    value that is not finite, is rejected and tried again shorter. If values are
    reused, steps must be shorter, and L_F counts 1.6 times.
    """

    def __init__(self, reuses: bool = False) -> None:
        self.reuses = reuses
        self._weight, self._margin = (1.6, 1.8) if reuses else (1.0, 1.4)

    def parameters(self, state: AmpState) -> tuple[Tensor, Tensor]:
        """Return ``2 / (k + 1)`` and ``1 / (margin L_F + 1.2 alpha L_G)``."""
        alpha = 2 / (state.count + 1)
        bound = torch.addcmul(
            self._margin * state.lipschitz_f, alpha, state.lipschitz_g, value=1.2
        )
        return alpha, bound.reciprocal()

    def conclude(
        self, vi: CompositeVI, state: AmpState, step: Step, after: AmpState
    ) -> AmpState:
        """Accept or reject ``step``, and update the estimates."""
        alpha, gamma = self.parameters(state)
        root = vi.metric.sqrt()
        # Between points this close, a slope would be rounding error.
        blur = 10 * torch.finfo(root.dtype).eps * length(state.base / root) + 1e-30
        move = length((step.leading - state.last) / root) + blur
        slope_f = length((step.leading_value - state.value) * root) / move
        slope_g = torch.zeros_like(slope_f)
        if vi.gradient is not None and step.middle_gradient is not None:
            change = vi.gradient(step.average) - step.middle_gradient
            way = length((step.average - step.middle) / root) + blur
            slope_g = length(change * root) / way

        load = gamma * (alpha * slope_g + gamma * (self._weight * slope_f).square())
        # The sum is NaN or infinite if any of its terms is.
        is_finite = (load + 0 * after.value.sum(-1, keepdim=True)).isfinite()
        accepted = is_finite & (load <= _MAX_LOAD)
        slopes = torch.cat([slope_f, slope_g], dim=-1)
        known = torch.cat([state.lipschitz_f, state.lipschitz_g], dim=-1)
        # Estimates sink slowly, or fast if far too high, and rise at once. The cap on
        # the rise keeps one wild trial point from freezing the sample.
        sunk = torch.maximum(0.3 * known, torch.minimum(0.95 * known, 10 * slopes))
        sunk = torch.where(move > 2 * blur, sunk, known)
        estimates = slopes.clamp(sunk, 100 * known.sum(-1, keepdim=True))
        estimates = torch.where(is_finite, estimates, 4 * known).clamp(1e-6, 1e18)
        # A rejected step goes back to where F is known: w may lie where it is not.
        return AmpState(
            torch.where(accepted, step.base, state.last),
            torch.where(accepted, after.last, state.last),
            torch.where(accepted, after.value, state.value),
            torch.where(accepted, step.average, state.average),
            state.count + accepted,
            estimates[:, :1],
            estimates[:, 1:],
        )


def amp_step(vi: CompositeVI, rule: StepRule, state: AmpState) -> AmpState:
    """Take one step, which never waits for the device."""
    alpha, gamma = rule.parameters(state)
    step = mirror_prox_step(vi, state.base, state.value, state.average, alpha, gamma)
    last = step.leading if rule.reuses else step.base
    value = step.leading_value if rule.reuses else vi.operator(last)
    constants = state.lipschitz_f, state.lipschitz_g
    after = AmpState(step.base, last, value, step.average, state.count + 1, *constants)
    return rule.conclude(vi, state, step, after)
