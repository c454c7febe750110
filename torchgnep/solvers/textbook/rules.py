"""The two parameter rules for which the paper bounds AMP's gap."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.solvers.amp.steps import AmpState, StepRule


class TheoremRule(StepRule):
    """A rule that takes the Lipschitz constants in the state as true."""

    @abstractmethod
    def gap_bound(self, state: AmpState) -> Tensor:
        """Return the bound on the gap of ``state.average``, (B, 1), for diameter 1."""


class MonotoneRule(TheoremRule):
    """For a monotone F (Chen, Lan and Ouyang, 2017)."""

    def parameters(self, state: AmpState) -> tuple[Tensor, Tensor]:
        """Return ``2 / (k + 1)`` and ``k / (4 L_G + 3 k L_F)``."""
        k = state.count
        return 2 / (k + 1), k / (4 * state.lipschitz_g + 3 * k * state.lipschitz_f)

    def gap_bound(self, state: AmpState) -> Tensor:
        """Return ``16 L_G / (k (k - 1)) + 12 L_F / (k - 1)``."""
        k = state.count
        return (16 * state.lipschitz_g / k + 12 * state.lipschitz_f) / (k - 1)


@dataclass(frozen=True)
class StronglyMonotoneRule(TheoremRule):
    """For an F that is strongly monotone with ``modulus`` mu."""

    modulus: float

    def parameters(self, state: AmpState) -> tuple[Tensor, Tensor]:
        """Return ``alpha = min(mu / L_F, sqrt(mu / L_G)) / 4`` and ``alpha / mu``."""
        mu = self.modulus
        alpha = torch.minimum(mu / state.lipschitz_f, (mu / state.lipschitz_g).sqrt())
        return alpha / 4, alpha / (4 * mu)

    def gap_bound(self, state: AmpState) -> Tensor:
        """Return ``(1 - alpha)**(k - 1) (L_F + (L_G + mu) / 2)``."""
        first = state.lipschitz_f + (state.lipschitz_g + self.modulus) / 2
        bound: Tensor = (1 - self.parameters(state)[0]) ** (state.count - 1) * first
        return bound


def theorem_rule(lipschitz_f: float, modulus: float) -> TheoremRule:
    """Return the rule that suits F's constants."""
    if modulus > lipschitz_f:
        raise ValueError(
            f"modulus={modulus} exceeds lipschitz_f={lipschitz_f}, which no operator "
            "allows. Pass a lower bound as modulus, and an upper one as lipschitz_f."
        )
    return StronglyMonotoneRule(modulus) if modulus else MonotoneRule()
