"""Gradients through a few steps that start at the solution."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.differentiation.base import Differentiation, Equilibrium
from torchgnep.differentiation.graph import has_other_leaves
from torchgnep.linalg.batched import length
from torchgnep.structure.derivatives import GraphJacobian

_POWER_STEPS = 8


@dataclass(frozen=True)
class Unrolled(Differentiation):
    """Approximate first derivatives, through ``steps`` extragradient steps.

    The steps start at the solution, so they change no value. Their derivative tends to
    the exact one as ``steps`` grows, as fast as the steps themselves converge.
    There is no linear solve, but time and memory grow with ``steps``.
    """

    steps: int

    def __post_init__(self) -> None:
        if not isinstance(self.steps, int) or self.steps < 1:
            raise ValueError(f"Unrolled has steps={self.steps!r}. Pass a positive int.")

    @property
    def _order(self) -> int:
        return 1

    def _attach(self, equilibrium: Equilibrium) -> tuple[Tensor, Tensor] | None:
        problem, solution = equilibrium.problem, equilibrium.z
        with torch.no_grad():
            step = 0.6 / _lipschitz(equilibrium) * equilibrium.scale.metric
        leaf = z = solution.detach().requires_grad_()
        for taken in range(self.steps):
            leading = problem.project(z - step * problem.operator(z), step)
            moved = problem.project(z - step * problem.operator(leading), step)
            if not taken and not has_other_leaves([moved], leaf):
                return None
            z = solution + (moved - moved.detach()).masked_fill(~equilibrium.solved, 0)
        return z, leaf


def _lipschitz(equilibrium: Equilibrium) -> Tensor:
    """Estimate the Jacobian's norm in the metric, by power iteration."""
    problem, root = equilibrium.problem, equilibrium.scale.metric.sqrt()
    with torch.enable_grad():
        z = equilibrium.z.detach().requires_grad_()
        value = problem.operator(z)
        slope = GraphJacobian(value, z)
    # The steps never move the multiplier of a slack row.
    is_slack = (z == 0) & (value > 0)
    root[:, problem.n :] *= ~is_slack[:, problem.n :]
    v = problem.noise(0, root.shape[-1]).expand_as(root)
    for _ in range(_POWER_STEPS):
        for product in (slope.product, slope.transposed):
            v = (root * product(root * v / length(v))).nan_to_num(0, 0, 0)
    return length(v).clamp(min=1e-2)
