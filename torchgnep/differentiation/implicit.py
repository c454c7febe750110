"""Gradients from the optimality conditions."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchgnep.differentiation.base import Differentiation, Equilibrium
from torchgnep.differentiation.graph import has_other_leaves
from torchgnep.differentiation.inverse import Inverse
from torchgnep.problem.conditions import Conditions


@dataclass(frozen=True)
class Implicit(Differentiation):
    """Exact derivatives, by the implicit function theorem.

    They do not depend on how the point was found, and their memory does not grow with
    the iterations. With G the optimality conditions and K their Jacobian, held fixed,

        w - inverse(K) @ (G(w) - G(w).detach())

    has the value of the solution w and its first derivative. A second such step has
    the second derivative too.

    Args:
        order: The highest derivative needed, 1 or 2. A higher one raises an error.
        max_iterations: The most Jacobian products in a matrix-free backward solve. One
            that is cut short is reported as the solver's ``on_failure`` says.
        inexact: What a sample passes on if its backward solve misses the tolerance, as
            where payoffs are tied: "keep" the best gradient found, or "zero".
    """

    order: int = 1
    max_iterations: int = 5000
    inexact: Literal["keep", "zero"] = "keep"

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise ValueError(f"Implicit has order={self.order!r}. Pass 1 or 2.")
        if self.inexact not in ("keep", "zero"):
            raise ValueError(
                f"Implicit has inexact={self.inexact!r}. Pass 'keep' or 'zero'."
            )
        if not isinstance(self.max_iterations, int) or self.max_iterations < 1:
            raise ValueError(
                f"Implicit has max_iterations={self.max_iterations!r}. Pass a positive "
                "int."
            )

    @property
    def _order(self) -> int:
        return self.order

    @property
    def _is_exact(self) -> bool:
        return True

    def _attach(self, equilibrium: Equilibrium) -> tuple[Tensor, Tensor] | None:
        linearizer, z = equilibrium.linearizer, equilibrium.z
        conditions, problem = linearizer.conditions, equilibrium.problem
        with torch.no_grad():
            conditions.set_metric(equilibrium.scale.metric)
            if (model := equilibrium.model) is None:
                has_forces = problem.region.coupled or problem.region.is_learned
                operator = problem.operator(z) if has_forces else z
                leaf = conditions.extended(z, operator)
                # Callbacks record their graph only for a point that has one.
                leaf.requires_grad_(linearizer.constant is None)
            else:
                leaf, operator = model.point, model.at.value
        w, inverse = _on_learned_bounds(conditions, leaf, operator), None
        for _ in range(self.order):
            evaluation = (
                model.evaluation if model and w is leaf else conditions.evaluate(w)
            )
            force = evaluation.value
            if conditions.temperature is not None:
                force = force + conditions.entropy(w)
            if inverse is None:
                if not has_other_leaves([force, w], leaf):
                    return None
                at = linearizer.recorded(w, evaluation)
                inverse = Inverse(
                    equilibrium, at, self.max_iterations, self.inexact == "zero"
                )
            w = w - _Solve.apply(force, inverse, False, True)
        return conditions.point(w), leaf


def _on_learned_bounds(conditions: Conditions, w: Tensor, operator: Tensor) -> Tensor:
    """Return ``w``, in which each variable that lies on a bound moves with it."""
    if not (conditions.problem.region.is_learned or conditions.problem.rows.is_learned):
        return w
    lower, upper = conditions.bounds()
    is_pushed_up = conditions.padded(operator) < 0
    at_upper = (w >= upper) & ((lower < upper) | is_pushed_up)
    held = torch.where(at_upper, upper, torch.where(w <= lower, lower, 0))
    return w + (held - held.detach())


class _Solve(torch.autograd.Function):
    """A linear solve, whose derivative is the solve with the transpose."""

    @staticmethod
    def forward(
        ctx: Any, rhs: Tensor, inverse: Inverse, transpose: bool, is_zero: bool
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
