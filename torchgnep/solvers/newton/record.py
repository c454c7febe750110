"""The best point of an attempt, by distance and, near a solution, by backward error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization
from torchgnep.linalg.batched import PerSample, largest
from torchgnep.problem.precision import negligible
from torchgnep.solvers.newton.workspace import Workspace

# The backward error is measured once the relative distance is this many tolerances.
NEAR = 1e3
# A point is clearly better if it has at most this share of the distance or the error.
CONTRACTION = 0.9


@dataclass
class Best(PerSample):
    """The best point so far. ``w`` is (B, N), and most others are (B, 1).

    Attributes:
        distance: The largest scaled natural residual.
        error: The componentwise backward error; 1 unless the distance is small.
        steps: The Newton steps so far.
        is_monotone: False once a step has shown that the game is not.
        ray: (B, N), a step that had no end; or 0.
        is_infeasible: Where that has proved that the rows contradict each other.
    """

    w: Tensor
    distance: Tensor
    error: Tensor
    steps: Tensor
    is_monotone: Tensor
    ray: Tensor
    is_infeasible: Tensor

    @classmethod
    def none(cls, w: Tensor) -> "Best":
        """Return a record that any finite point beats."""
        one = torch.ones_like(w[:, :1])
        steps = torch.zeros_like(one, dtype=torch.long)
        ray = w.new_zeros(()).expand_as(w)
        return cls(w, torch.inf * one, one, steps, one > 0, ray, one < 0)

    def considering(
        self,
        space: Workspace,
        at: Linearization,
        going: Tensor,
        is_exact: Tensor | None = None,
    ) -> tuple["Best", Tensor, Tensor]:
        """Keep the point of ``at`` where it is better.

        Where it ``is_exact`` but for rounding, a small distance is taken on trust.

        Returns:
            The new record, the point's distance, and where it is clearly better.
        """
        distance, tol = largest(space.natural_residual(at)), space.tol
        near, error = tol * space.size(at.w), torch.ones_like(distance)
        is_near = going & (distance <= (near if space.trusts_one_step else NEAR * near))
        if is_exact is not None:
            error = error.masked_fill_(is_near & is_exact, 0)
            is_near = is_near & ~is_exact
        if is_near.any():
            error = torch.where(is_near, _backward_error(space, at), error)
        is_far_closer = (distance < self.distance / NEAR) & (self.error > tol)
        may_be_sounder = (distance < NEAR * self.distance) | (error <= tol)

        def beats(share: float) -> Tensor:
            is_closer = (distance < share * self.distance) & (error < 2 * self.error)
            is_sounder = may_be_sounder & (error < share * self.error)
            return going & (is_closer | is_far_closer | is_sounder)

        found = replace(self, w=at.w, distance=distance, error=error)
        return self.merge(beats(1.0), found), distance, beats(CONTRACTION)


def _backward_error(space: Workspace, at: Linearization) -> Tensor:
    """Return the largest share of its terms that is left of any entry of G."""
    conditions, w, force, n = space.conditions, at.w, at.force, space.conditions.n
    near = conditions.padded(negligible(w[:, :n]).expand(-1, n))
    absorbed = (w - conditions.lower <= near) & (force >= 0)
    absorbed |= (conditions.upper - w <= near) & (force <= 0)
    sizes = at.force_sizes + force.abs()
    shares = (force / sizes).masked_fill_(absorbed | (force == 0), 0).abs_()
    if not (shares > 1e-2).any():
        return largest(shares)
    # As for the judge, what is zero but for rounding does not count.
    parts = [v.abs() * (v.abs() <= negligible(v)) for v in (w[:, :n], w[:, n:])]
    is_dust = force.abs() <= at.term_sizes(torch.cat(parts, -1))
    if blur := conditions.problem.blur_of_powers(w[:, :n]):
        upset = at.term_sizes(conditions.padded(blur[0]))[:, :n]
        is_dust[:, :n] |= blur[1] & (force[:, :n].abs() <= upset)
    if conditions.size > n:
        is_dust[:, n:] |= sizes[:, n:] <= at.term_sizes(near)[:, n:]
    return largest(shares.masked_fill_(is_dust, 0))
