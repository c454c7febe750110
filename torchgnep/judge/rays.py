"""The test for points so far out that the game's constants vanish beside their terms.

Two players who each want to be 1 ahead of the other have no equilibrium. Yet at 1e12
what is left of their forces is a tiny share of its terms. Such a point can be doubled
without a change that the tolerance would see. So there the forces are weighed against
what they are without the variables that have drifted.
"""

import torch
from torch import Tensor

from torchgnep.judge.balance import Balance
from torchgnep.judge.terms import Terms
from torchgnep.linalg.batched import largest
from torchgnep.problem.precision import TOLERANCE

# A force's change of up to so many default tolerances is not seen. Rows often have
# small right sides by design, so for them it is one over this.
_UNSEEN = 10.0
# Variables that show a doubling are left out, so many times over.
_PRUNINGS = 3
# An equation counts if those that remain make up this share of its terms.
_DOMINANT = 0.1
# Products with signs may understate the terms, so the largest of so many counts.
_PROBES = 4
# The shares of the constants that may be left, and that rounding may hide.
_LEFT, _HIDDEN = 1e-4, 0.3


def is_adrift(terms: Terms, balance: Balance, wanted: Tensor, tol: float) -> Tensor:
    """Tell, (B, 1), where the point passes the first-order test only by its size."""
    problem, region = terms.problem, terms.problem.region
    is_bounded = region.mask([*region.coupled, *problem.slope_players])
    if not (ray := terms.x * (wanted & ~balance.pinned & ~is_bounded)).any():
        return torch.zeros_like(wanted)
    # The first test may have ended before it had seen terms that cancel.
    allowed = tol * problem.join(*terms.of_variables(ray.abs(), 2))
    allowed = allowed.maximum(problem.join(balance.allowed, balance.row_allowed))
    is_active = problem.join(~balance.pinned, balance.tight)

    def weighed(v: Tensor) -> Tensor:
        """Return the size of each active entry, in tolerances."""
        return (v / allowed).abs_().nan_to_num_(0, 0).mul_(is_active)

    looser = max(tol / TOLERANCE[problem.template.dtype], 1)
    for _ in range(_PRUNINGS):
        of_forces, of_rows = problem.split(looser * weighed(terms.response(ray)))
        is_seen = problem.join(of_forces > _UNSEEN, of_rows > 1 / _UNSEEN)
        if not (ray := ray * ~is_seen[:, : problem.n]).any():
            return torch.zeros_like(wanted)
    wanted = wanted & ~is_seen.any(-1, keepdim=True)
    probes = [problem.join(*terms.of_variables(ray.abs(), k)) for k in range(_PROBES)]
    sizes = torch.stack(probes).amax(0)
    is_active = is_active & wanted & (tol * weighed(sizes) > _DOMINANT)
    if not is_active.any():
        return torch.zeros_like(wanted)

    home = region.project((terms.x - ray).to(problem.template))
    there = problem.forces(home, terms.multipliers.to(home))
    constants = largest(weighed(problem.join(*there).to(ray)))
    rows = problem.rows.unpaid(terms.rows, terms.multipliers).clamp(problem.rows.floor)
    left = largest(weighed(problem.join(balance.force, rows)))
    rounding = 4 * torch.finfo(home.dtype).eps / tol
    is_left = left > _LEFT * constants + rounding
    is_hidden = rounding > _HIDDEN * constants
    is_real = constants > 4 * torch.finfo(torch.float64).eps / tol
    return (is_left | is_hidden) & is_real
