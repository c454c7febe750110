"""The one place that calls a point an equilibrium.

It sees the game and the point, and nothing that the solver measured. A point is solved
if every force is balanced (``balance``), no player with a cost sits on a saddle or a
maximum (``saddles``), and no variable on top of a plateau (``plateaus``).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.judge import plateaus, saddles
from torchgnep.judge.balance import first_order
from torchgnep.judge.terms import Terms
from torchgnep.linalg.batched import PerSample
from torchgnep.problem.derivatives import lacks_derivative
from torchgnep.problem.problem import Problem


@dataclass
class Verdict(PerSample):
    """What the judge found.

    Attributes:
        residuals: (B, 3), feasibility, optimality and complementarity.
        solved: (B, 1).
        can_descend: (B, 1), where the forces balance, but a player can do better.
        better: (B, n), the point at which it does.
    """

    residuals: Tensor
    solved: Tensor
    can_descend: Tensor
    better: Tensor


def judge(problem: Problem, z: Tensor, tol: float, wanted: Tensor) -> Verdict:
    """Judge z, (B, n + m), whose x lies in the domains, where ``wanted``, (B, 1)."""
    terms = Terms(problem, z)
    balance = first_order(terms, tol, wanted)
    is_finite = z.isfinite().all(-1, keepdim=True)
    balanced = wanted & is_finite & (balance.residuals <= tol).all(-1, keepdim=True)
    better = x = terms.x
    if not problem.is_affine and balanced.any():
        better = plateaus.better_point(terms, balance, balanced)
        if problem.has_costs and not problem.gradient_fault:
            try:
                lower = saddles.better_point(terms, balance, z, balanced, tol)
                better = torch.where((better != x).any(-1, keepdim=True), better, lower)
            except RuntimeError as error:
                if not lacks_derivative(error):
                    raise
    can_descend = balanced & (better != x).any(-1, keepdim=True)
    residuals = balance.residuals.to(z)
    return Verdict(residuals, balanced & ~can_descend, can_descend, better.to(z))
