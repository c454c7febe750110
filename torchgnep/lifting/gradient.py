"""The derivatives of a solution that lies on kinks.

They are those of the game in which just these kinks are lifted. Any other lifted kink
whose argument happens to be 0 would seem to hold the point too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgnep.differentiation.attach import attach
from torchgnep.differentiation.base import Differentiation, Report
from torchgnep.lifting.choice import lifted
from torchgnep.lifting.sites import Site, excuse
from torchgnep.lifting.survey import Pooled, Survey, anywhere
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.linearization import Linearizer
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale


@dataclass
class Holds:
    """The kinks that hold each solved sample, and the slopes of all."""

    sites: list[Site]
    is_tight: Pooled = field(default_factory=dict)
    slopes: Pooled = field(default_factory=dict)

    def note(self, solved: Tensor, is_tight: Pooled, slopes: Pooled) -> None:
        """Keep those of the samples that are ``solved``, (B, 1)."""
        for known, found in ((self.is_tight, is_tight), (self.slopes, slopes)):
            for pool, value in found.items():
                old = known.get(pool, torch.zeros_like(value))
                known[pool] = value.where(solved[..., None], old)

    def attach(
        self,
        usual: Callable[..., Tensor],
        method: Differentiation,
        linearizer: Linearizer,
        z: Tensor,
        solved: Tensor,
        scale: Scale | None,
        report: Report,
    ) -> Tensor:
        """Do as ``attach`` does. The ``usual`` way serves if no kink holds a sample."""
        plain = linearizer.conditions.problem
        if not self.is_tight or not anywhere(self.is_tight).any():
            if plain.has_learned_data:
                excuse(plain, self.sites)
            return usual(method, linearizer, z, solved, scale, report)
        if not _is_learned(plain, z):
            return z
        with torch.no_grad():
            survey = Survey(plain, self.sites, z, self.slopes)
            weights = survey.weights
        # With gradients on, as the domains and matrices must keep their graphs.
        lifting = lifted(survey, self.is_tight, weights)
        assert lifting is not None
        own = linearizer.of(Conditions(lifting.problem))
        z = lifting.raised(z, self.slopes)
        z = attach(method, own, z, solved, None, report)
        return lifting.lowered(z)


def _is_learned(problem: Problem, z: Tensor) -> bool:
    """Tell whether any data needs a gradient, also in code that no spy sees into."""
    if problem.has_learned_data:
        return True
    values = problem.layout.split(z[:, : problem.n])
    results = [function(values) for function in problem.callbacks.functions().values()]
    results += [
        problem.callbacks.prox(name, values[name], None)
        for name in problem.region.custom
    ]
    return any(result.requires_grad for result in results)
