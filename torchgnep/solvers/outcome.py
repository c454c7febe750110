"""What a stage has found, and how the findings of two stages are joined."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.kernel import Proposal
from torchgnep.linalg.batched import PerSample
from torchgnep.model.status import Status
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import Scale
from torchgnep.reductions.kinks.gradient import Holds


@dataclass
class Counts(PerSample):
    """The counts of ``Stats``, each (B,)."""

    outer_iterations: Tensor
    inner_iterations: Tensor
    gradient_evaluations: Tensor
    newton_steps: Tensor
    jacobian_products: Tensor

    @classmethod
    def of(
        cls, problem: Problem, outer: Tensor, inner: Tensor, newton: Tensor
    ) -> "Counts":
        """Return a stage's own steps, with the whole solve's evaluations so far."""
        evaluations = torch.full_like(inner, problem.work.gradient_evaluations)
        products = torch.full_like(inner, problem.work.jacobian_products)
        return cls(outer, inner, evaluations, newton, products)

    def after(self, earlier: "Counts") -> "Counts":
        """Return these counts with the steps of an ``earlier`` stage."""
        return replace(
            self,
            outer_iterations=earlier.outer_iterations + self.outer_iterations,
            inner_iterations=earlier.inner_iterations + self.inner_iterations,
            newton_steps=earlier.newton_steps + self.newton_steps,
        )


@dataclass
class Outcome(PerSample):
    """What is kept of each sample from the moment it ends.

    A sample with ``ITERATION_LIMIT`` goes on in the next stage, if there is one.

    Attributes:
        problem: Whose conditions z solves.
        z: (B, n + m).
        residuals: (B, 3).
        status: (B, 1).
        step_sizes: (B, 3), the largest penalty and the two Lipschitz estimates.
        holds: The kinks on which z lies, if the game has any.
        follows_start: (B, 1), where the start has picked z from a continuum.

    The others are by-products, which only spare later steps some work.
    """

    problem: Problem
    z: Tensor
    residuals: Tensor
    status: Tensor
    counts: Counts
    step_sizes: Tensor
    holds: Holds | None = None
    follows_start: Tensor | None = None
    scale: Scale | None = None
    linearizer: Linearizer | None = None
    model: LinearModel | None = None
    proposal: Proposal | None = None
    is_all_solved: bool = False

    @classmethod
    def at_start(cls, problem: Problem, status: Status) -> "Outcome":
        """Return the outcome of a solve that has not moved."""
        start = problem.start
        none = torch.zeros_like(start.is_warm[:, 0], dtype=torch.long)
        return cls(
            problem,
            problem.join(problem.region.project(start.x), start.multipliers),
            torch.full_like(start.step_sizes, torch.inf),
            none[:, None] + status,
            Counts.of(problem, none, none, none),
            start.step_sizes,
        )

    def followed_by(self, later: "Outcome", pending: Tensor) -> "Outcome":
        """Return this, with what a ``later`` stage made of the ``pending``, (B, 1)."""
        if not pending.all():
            later = replace(later, scale=None, model=None, is_all_solved=False)
        joined = replace(later, counts=later.counts.after(self.counts))
        kept = replace(
            later,
            z=self.z,
            residuals=self.residuals,
            status=self.status,
            counts=self.counts,
            step_sizes=self.step_sizes,
        )
        holds = later.holds or self.holds
        if later.holds and self.holds:
            holds = self.holds.updated(
                pending, later.holds.is_tight, later.holds.slopes
            )
        proposal = later.proposal or self.proposal
        return replace(kept.merge(pending, joined), holds=holds, proposal=proposal)
