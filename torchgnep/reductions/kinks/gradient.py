"""The derivatives of a solution that lies on kinks.

They are those of the game in which just these kinks are lifted. Any other lifted kink
whose argument happens to be 0 would seem to hold the point too.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgnep.problem.problem import Problem
from torchgnep.reductions.kinks.choice import lifted
from torchgnep.reductions.kinks.rewriting import Lifting
from torchgnep.reductions.kinks.sites import Site
from torchgnep.reductions.kinks.survey import Pooled, Survey, anywhere


@dataclass(frozen=True)
class Holds:
    """The kinks that hold each solved sample, and the slopes of all."""

    sites: list[Site]
    is_tight: Pooled = field(default_factory=dict)
    slopes: Pooled = field(default_factory=dict)

    def updated(self, samples: Tensor, is_tight: Pooled, slopes: Pooled) -> "Holds":
        """Return the holds with these for some ``samples``, (B, 1)."""

        def joined(old: Pooled, new: Pooled) -> Pooled:
            return old | {
                pool: v.where(samples[..., None], old.get(pool, torch.zeros_like(v)))
                for pool, v in new.items()
            }

        return Holds(
            self.sites, joined(self.is_tight, is_tight), joined(self.slopes, slopes)
        )

    def lifting(self, problem: Problem, z: Tensor) -> Lifting | None:
        """Return the game to differentiate at ``z``; None if the plain one serves."""
        if not (self.is_tight and anywhere(self.is_tight).any()):
            return None
        with torch.no_grad():
            survey = Survey(problem, self.sites, z, self.slopes)
            weights = survey.weights
        # With gradients on, as the domains and matrices must keep their graphs.
        return lifted(survey, self.is_tight, weights)
