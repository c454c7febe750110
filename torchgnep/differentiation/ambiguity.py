"""Finds gradients that rest on an arbitrary choice among multipliers.

If the slopes of tight rows are linearly dependent, many multipliers fit the solution.
Where those rows are curved, each choice bends the Lagrangian in its own way, and so
gives another gradient, although every linear solve succeeds.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.differentiation.face import Face
from torchgnep.jacobian.linearization import Linearization
from torchgnep.linalg.batched import largest
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import System
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.problem import Problem
from torchgnep.problem.shares import is_contested
from torchgnep.structure.derivatives import lacks_derivative

# Rows are dependent if their matrix is regular by less than this.
_RIDGE = {torch.float64: 1e-9, torch.float32: 3e-6}
# A solve that grows by this share of one over the ridge was held up by the ridge alone.
_SINGULAR = 0.03
# A change of the backward solution matters from this share on.
_MATTERS = {torch.float64: 1e-5, torch.float32: 3e-3}


def chosen_by_start(
    problem: Problem, z: Tensor, solved: Tensor, samples: Tensor | None
) -> list[tuple[Tensor, str]]:
    """Return those ``samples``, (B, 1), that lie on a continuum, and the doubt.

    Their gradient holds the players' shares of each multiplier fixed, but the shares
    were fitted to the data too.
    """
    if samples is None or not samples.any():
        return []
    samples = samples & solved & is_contested(problem, z)
    reason = (
        "with shared=False the equilibrium is not unique, and the start chose among "
        "its neighbours. The gradient keeps the ratios of the players' multipliers "
        "fixed; if that is what you mean, pass this solution as the start"
    )
    return [(samples, reason)] if samples.any() else []


def is_ambiguous(
    conditions: Conditions,
    at: Linearization,
    face: Face,
    scaling: Scaling,
    system: System,
    with_ridge: Callable[[float, Tensor], System],
    y: Tensor,
) -> Tensor:
    """Tell, (B, 1), where other multipliers would change ``y``, (B, N).

    ``y`` solves ``system`` transposed. ``with_ridge`` makes that system with another
    ridge and other free entries.
    """
    n, dtype = conditions.n, conditions.problem.template.dtype
    is_flat = conditions.problem.rows.is_linear and not conditions.has_curved_domains
    if is_flat or not conditions.problem.m:
        return torch.zeros_like(face.free[:, :1])
    is_row = face.touching.clone()
    is_row[:, :n] = False
    if not (suspect := is_row.sum(-1, keepdim=True) > 1).any():
        return suspect
    size = largest((at.w / scaling.right)[:, n:])

    def bending(change: Tensor) -> Tensor:
        """Return how ``K.T @ y`` changes with multipliers as large as the present."""
        change = (
            change * is_row * size / largest(change * is_row / scaling.right)
        ).nan_to_num_(0, 0, 0)
        return (
            derivative.transposed(change).nan_to_num(0, 0, 0).masked_fill(~face.free, 0)
        )

    probe = conditions.problem.noise(0, conditions.size) * is_row
    try:
        derivative = at.graph.derivative(y)
        suspect &= largest(bending(probe * scaling.right)) > 0
    except RuntimeError as error:
        if not lacks_derivative(error):
            raise
        return torch.zeros_like(suspect)
    if not suspect.any():
        return suspect
    ridge = _RIDGE[dtype]
    idle = (
        with_ridge(ridge, face.touching & suspect)
        .solve(probe / scaling.left, _SINGULAR)
        .y
    )
    suspect &= largest(idle * is_row / scaling.right) > _SINGULAR / ridge
    if not suspect.any():
        return suspect
    change = system.solve(bending(idle) * suspect, _MATTERS[dtype], True).y
    return suspect & ~(
        largest(change / scaling.left) <= _MATTERS[dtype] * largest(y / scaling.left)
    )
