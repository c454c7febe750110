"""Which bounds and rows hold a solution in place."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearization
from torchgnep.linalg.batched import largest
from torchgnep.linalg.scaling import Scaling
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.precision import TOLERANCE, negligible
from torchgnep.problem.split_rows import SplitRows

# A force counts as none below this share of what the judge would let pass.
WEAK = 1e-2


class Face:
    """The entries of w that follow the data, in the samples that are ``solved``.

    Where a bound or a row is tight but exerts no force, rounding would decide. There
    it is taken as slack, so that the gradient does not depend on the start.
    """

    def __init__(
        self,
        conditions: Conditions,
        at: Linearization,
        scaling: Scaling,
        solved: Tensor,
    ) -> None:
        self._conditions = conditions
        self._at = at
        self._scaling = scaling
        self._solved = solved
        self._tol = TOLERANCE[conditions.problem.template.dtype]

    @cached_property
    def free(self) -> Tensor:
        """(B, N), the variables that no bound holds and the rows that exert a force."""
        conditions, w, n = self._conditions, self._at.w, self._conditions.n
        x, force = w[:, :n], self._at.force[:, :n]
        lower, upper = conditions.lower[:, :n], conditions.upper[:, :n]
        near = self._tol * x.abs() + negligible(x)
        pressed = ((x - lower <= near) & (force > 0)) | (
            (upper - x <= near) & (force < 0)
        )
        is_priced, is_signed = w[:, n:] > 0, conditions.lower[:, n:] == 0
        # Only a force that is faint in the scaling needs the sizes of its terms.
        faint = self._tol * largest(w / self._scaling.right)
        left = self._scaling.left
        right = self._scaling.right
        if (pressed & (force.abs() * left[:, :n] <= faint)).any():
            pressed &= force.abs() > WEAK * self._tol * self._at.force_sizes[:, :n]
        if (is_priced & is_signed & (w[:, n:] <= faint * right[:, n:])).any():
            is_priced &= self._shares() > WEAK * self._tol
        follows = is_priced | ~is_signed
        if conditions.problem.rows.cap is not None:
            follows &= w[:, n:].abs() < conditions.upper[:, n:]
        return self._solved & torch.cat([~pressed & (lower < upper), follows], -1)

    def _shares(self) -> Tensor:
        """Return each multiplier's largest share in the balance of any variable."""
        n = self._conditions.n
        inverse = self._at.force_sizes.reciprocal().nan_to_num_(0, 0)
        inverse[:, n:] = 0
        shares = self._at.term_sizes(inverse, transpose=True).mul_(self._at.w)[:, n:]
        if isinstance(sets := self._conditions.sets, SplitRows):
            sets.pass_on(shares[:, self._conditions.sizes[1] :])
        return shares

    @cached_property
    def touching(self) -> Tensor:
        """(B, N), the ``free`` entries, and the rows that are tight but idle."""
        is_tight = self._solved & (
            self._at.force.abs() <= self._tol * self._at.force_sizes
        )
        is_tight[:, : self._conditions.n] = False
        return self.free | is_tight
