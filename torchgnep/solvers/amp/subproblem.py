"""The penalised game that each outer iteration hands to AMP."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import PerSample
from torchgnep.problem.problem import Problem
from torchgnep.solvers.amp.mirror_prox import CompositeVI


@dataclass
class Candidate(PerSample):
    """A point with what has been evaluated at it.

    Attributes:
        z: (B, n + m), variables and multipliers.
        operator: (B, n + m), ``Problem.operator`` at z.
    """

    z: Tensor
    operator: Tensor


@dataclass
class Subproblem:
    """The game with its constraints replaced by the augmented Lagrangian's term.

        G(x) = sum_j (max(0, lam_j + rho_j g_j(x))**2 - lam_j**2) / (2 rho_j)

    An equality has no max. With lam = 0 this is the quadratic penalty.

    Attributes:
        multipliers: lam, (B, m).
        penalties: rho, (B, m).
        is_split: Whether AMP may treat the penalty as its G. If not, its force joins
            F and AMP is the extragradient method, as it must be where players feel a
            constraint differently.
    """

    problem: Problem
    multipliers: Tensor
    penalties: Tensor
    is_split: bool

    def vi(self, metric: Tensor) -> CompositeVI:
        """Return the subproblem in the form that AMP solves."""
        gradient = self._force if self.is_split and self.problem.m else None
        return CompositeVI(self.operator, gradient, self.problem.region.project, metric)

    def operator(self, x: Tensor) -> Tensor:
        """Return AMP's F at ``x``."""
        gradient = self.problem.gradient(x)
        return gradient if self.is_split else gradient + self._force(x)

    def candidate(self, x: Tensor, value: Tensor | None = None) -> Candidate:
        """Return ``x`` with the multipliers ``max(0, lam + rho g(x))``.

        ``value`` is ``operator(x)``, if it is known.
        """
        value = self.operator(x) if value is None else value
        if not self.problem.m:
            return Candidate(x, value)
        values, pull = self.problem.rows.linearize(x)
        multipliers = self._estimate(values)
        slope = value + pull(multipliers, True) if self.is_split else value
        join = self.problem.join
        return Candidate(join(x, multipliers), join(slope, -values))

    def _estimate(self, values: Tensor) -> Tensor:
        shifted = torch.addcmul(self.multipliers, self.penalties, values)
        return self.problem.rows.clamp(shifted)

    def _force(self, x: Tensor) -> Tensor:
        values, pull = self.problem.rows.linearize(x)
        return pull(self._estimate(values), True)
