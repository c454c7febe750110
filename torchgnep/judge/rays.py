"""The test for points so far out that the game's constants vanish beside their terms.

Two players who each want to be 1 ahead of the other have no equilibrium. Yet at 1e12
what is left of their forces is a tiny share of its terms. Such a point can be doubled
without a change that the tolerance would see. So there the forces are weighed against
what they are without the large variables.
"""

import torch
from torch import Tensor

from torchgnep.judge.balance import Balance
from torchgnep.judge.terms import Terms
from torchgnep.linalg.batched import largest

# A variable is large if it has this share of the largest one.
_LARGE = 1e-2
# A change of up to so many tolerances is not seen.
_UNSEEN = 10.0
# The most that may be left of the constants, and that rounding may hide of them.
_LEFT, _HIDDEN = 1e-3, 0.3


def is_adrift(terms: Terms, balance: Balance, wanted: Tensor, tol: float) -> Tensor:
    """Tell, (B, 1), where the point passes the first-order test only by its size."""
    problem, x = terms.problem, terms.x
    is_large = (x.abs() > _LARGE * largest(x * ~balance.pinned)) & ~balance.pinned
    is_large &= ~problem.region.mask(problem.region.coupled)
    if not (wanted := wanted & is_large.any(-1, keepdim=True)).any():
        return wanted
    matters = problem.join(is_large, balance.tight)
    allowed = problem.join(balance.allowed, balance.row_allowed)

    def weighed(v: Tensor) -> Tensor:
        """Return the size of each entry that matters, in tolerances."""
        return (v / allowed).abs_().nan_to_num_(0, 0).mul_(matters)

    wanted = wanted & (largest(weighed(terms.response(x * is_large))) <= _UNSEEN)
    if wanted.any():  # Only terms that cancel can hide anything.
        sizes = problem.join(*terms.of_variables(x.abs() * is_large, 2))
        wanted = wanted & (tol * largest(weighed(sizes)) > _LARGE)
    if not wanted.any():
        return wanted
    home = x.masked_fill(is_large & wanted, 0).to(problem.template)
    there = problem.forces(problem.region.project(home), terms.multipliers.to(home))
    constants = largest(weighed(problem.join(*there).to(x)))
    rows = problem.rows.unpaid(terms.rows, terms.multipliers).clamp(problem.rows.floor)
    left = largest(weighed(problem.join(balance.force, rows)))
    rounding = torch.finfo(problem.template.dtype).eps / tol
    is_lost = (left > _LEFT * constants + rounding) | (rounding > _HIDDEN * constants)
    return wanted & is_lost & (constants > 0)
