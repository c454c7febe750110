"""Which bounds and rows hold a solution in place."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.problem.conditions import Conditions
from torchgnep.problem.linearization import Linearization
from torchgnep.problem.precision import TOLERANCE, negligible

# A force counts as none below this share of what the judge would let pass.
_WEAK = 1e-2


@dataclass
class Face:
    """The entries of w that follow the data.

    Where a bound or a row is tight but exerts no force, rounding would decide. There
    it is taken as slack, so that the gradient does not depend on the start.

    Attributes:
        free: (B, N), the variables that no bound holds and the rows that exert a force.
        touching: (B, N), those, and the rows that are tight but exert none.
    """

    free: Tensor
    touching: Tensor

    @classmethod
    def of(cls, conditions: Conditions, at: Linearization, solved: Tensor) -> "Face":
        """Return the face of the samples that are ``solved``; the others have none."""
        w, force, n = at.w, at.force, conditions.n
        lower, upper, tol = (
            conditions.lower,
            conditions.upper,
            TOLERANCE[conditions.problem.template.dtype],
        )
        near = tol * w.abs() + negligible(w[:, :n])
        sizes, weak = at.force_sizes, _WEAK * tol
        pressed = ((w - lower <= near) & (force > weak * sizes)) | (
            (upper - w <= near) & (force < -weak * sizes)
        )
        free = solved & ~pressed & (lower < upper)
        if conditions.size == n:
            return cls(free, free)
        touching = free.clone()
        touching[:, n:] = solved & (force[:, n:] <= tol * sizes[:, n:])
        # A multiplier's largest share in the balance of any variable.
        inverse = sizes.reciprocal().nan_to_num_(0, 0)
        inverse[:, n:] = 0
        shares = at.term_sizes(inverse, transpose=True).mul_(w)
        free[:, n:] = solved & ((shares[:, n:] > weak) | (lower[:, n:] == -torch.inf))
        # The rows of a point that was solved only roughly keep their multipliers.
        free[:, n:] &= (
            touching[:, n:] | (shares[:, n:] > 1e2 * tol) | (lower[:, n:] == -torch.inf)
        )
        return cls(free, free | touching)
