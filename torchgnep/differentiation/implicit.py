"""Gradients from the optimality conditions."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgnep.differentiation.ambiguity import is_ambiguous
from torchgnep.differentiation.base import Differentiation, Equilibrium
from torchgnep.differentiation.graph import has_other_leaves
from torchgnep.linalg.batched import largest
from torchgnep.optimality.linearization import OperatorSlope
from torchgnep.optimality.system import NormalSystem
from torchgnep.problem.scale import PRECISION
from torchgnep.problem.settings import plain_numerics


@dataclass(frozen=True)
class Implicit(Differentiation):
    """Exact derivatives, by the implicit function theorem.

    They do not depend on how the point was found, and their memory does not grow with
    the iterations. With N the normal map and J its Jacobian, held fixed,

        u - inverse(J) @ (N(u) - N(u).detach())

    has the value of the solution u and its first derivative. A second such step has
    the second derivative too.

    Args:
        order: The highest derivative needed, 1 or 2. A higher one raises an error.
        max_iterations: The most Jacobian products in a matrix-free backward solve. One
            that is cut short is reported as the solver's ``on_failure`` says.
    """

    order: int = 1
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise ValueError(f"Implicit has order={self.order!r}. Pass 1 or 2.")
        if not isinstance(self.max_iterations, int) or self.max_iterations < 1:
            raise ValueError(
                f"Implicit has max_iterations={self.max_iterations!r}. Pass a positive "
                "int."
            )

    @property
    def _order(self) -> int:
        return self.order

    def _attach(self, equilibrium: Equilibrium) -> Tensor | None:
        problem, scale, u = equilibrium.problem, equilibrium.scale, equilibrium.u
        # Callbacks record their graph only for a point that has one.
        leaf = equilibrium.z.detach().requires_grad_(not problem.has_matrix)
        projected, inverse = problem.project(u, scale.metric), None
        for _ in range(self.order):
            # At the solution itself, not at its projection, which is a rounding off.
            has_moved = projected.requires_grad
            z = leaf + (projected - projected.detach()) if has_moved else leaf
            # Only its graph is used, in which a fixed matrix has no part.
            if problem.affine and problem.affine.is_ready_for(z):
                operator = problem.affine.offset
            else:
                operator = problem.operator(z)
            if inverse is None:
                if not has_other_leaves([operator, z], leaf):
                    return None
                slope = OperatorSlope(problem, z, operator)
                inverse = _Inverse(equilibrium, slope, self.max_iterations)
            normal = scale.row_factor * operator
            if has_moved:
                normal = torch.addcdiv(normal, u - z, scale.unit)
            change = _Solve.apply(normal, inverse, False, True)
            u = torch.addcmul(u, scale.unit, change, value=-1)
            projected = problem.project(u, scale.metric)
        return projected


class _Inverse:
    """Solves with the normal map's Jacobian at the solution, and checks each solve."""

    def __init__(
        self, equilibrium: Equilibrium, slope: OperatorSlope, max_products: int
    ) -> None:
        self._equilibrium, self._solved = equilibrium, equilibrium.solved
        self._max_products = max_products
        self._problem = equilibrium.problem
        self._versions = self._problem.data_versions()
        with torch.no_grad():
            self._system = NormalSystem(
                equilibrium.problem,
                equilibrium.scale,
                equilibrium.plan,
                equilibrium.u,
                lambda _: slope,
            )

    def __call__(self, rhs: Tensor, transpose: bool) -> Tensor:
        self._check_usable(rhs)
        tol = PRECISION[rhs.dtype].backward_tol
        # A NaN from the loss is passed on, as any layer would, but not solved for.
        size = torch.where(self._solved, largest(rhs), 0.0)
        size.nan_to_num_(torch.nan, torch.nan)
        with plain_numerics():
            scaled = (rhs / size).nan_to_num_(0.0, 0.0, 0.0)
            y, error = self._system.solve(
                scaled, transpose, 0.5 * tol, self._max_products
            )
            y.nan_to_num_(0.0, 0.0, 0.0)
            is_exact = error <= tol
            ambiguous = torch.zeros_like(is_exact)
            if transpose:
                ambiguous = is_exact & is_ambiguous(self._equilibrium, self._system, y)
        self._equilibrium.report(error, ~is_exact, ambiguous)
        return y.mul_(size)

    def _check_usable(self, rhs: Tensor) -> None:
        functorch = torch._C._functorch
        if functorch.is_legacy_batchedtensor(rhs) or functorch.is_batchedtensor(rhs):
            raise RuntimeError(
                "The backward pass of a solve cannot be vmapped. Pass vectorize=False, "
                "or is_grads_batched=False."
            )
        if self._problem.data_versions() != self._versions:
            raise RuntimeError(
                "A matrix of the game was modified by an inplace operation after the "
                "solve. Call backward() before the optimizer's step."
            )


class _Solve(torch.autograd.Function):
    """A linear solve, whose derivative is the solve with the transpose."""

    @staticmethod
    def forward(
        ctx: Any, rhs: Tensor, inverse: _Inverse, transpose: bool, is_zero: bool
    ) -> Tensor:
        ctx.inverse, ctx.transpose = inverse, transpose
        return torch.zeros_like(rhs) if is_zero else inverse(rhs, transpose)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return (
            _Solve.apply(gradient, ctx.inverse, not ctx.transpose, False),
            None,
            None,
            None,
        )
