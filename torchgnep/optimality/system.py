"""The linear system that the Newton polish and the backward pass share.

Both work with Robinson's normal map. With P the projection and T the metric,

    N(u) = T * operator(P(u)) + u - P(u),      N'(u) = T H D + I - D.

N(u) is zero just where z = P(u) is a solution. Unlike the natural residual it calls
costs only inside the domains, and u remembers the active set.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torchgnep.linalg.batched import length
from torchgnep.linalg.krylov import gmres
from torchgnep.optimality.balance import balance
from torchgnep.optimality.dense import ReducedMatrix
from torchgnep.optimality.linearization import OperatorSlope, ProjectionSlope
from torchgnep.optimality.plan import LinearPlan, Product
from torchgnep.optimality.refinement import refine
from torchgnep.optimality.schur import SchurPattern
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import PRECISION, Scale


class NormalSystem:
    """The normal map at u, and solves with its Jacobian.

    Vectors are given and returned in units of ``scale.unit``, in which every row of
    the Jacobian has a size of about 1. The Jacobian is block triangular, with the
    identity on the pinned entries, so only the free ones need a real solve.

    Attributes:
        point: z = P(u), (B, N).
        slope: H there, as ``linearize(z)`` gave it.
    """

    def __init__(
        self,
        problem: Problem,
        scale: Scale,
        plan: LinearPlan,
        u: Tensor,
        linearize: Callable[[Tensor], OperatorSlope],
        softness: Tensor | None = None,
    ) -> None:
        self._problem, self._plan = problem, plan
        self._projection = ProjectionSlope(problem, u, scale.metric, softness)
        self.slope = linearize(self._projection.value)
        self.point = self.slope.point
        self._scales = scale.row_factor, scale.unit
        self._least_ridge = PRECISION[u.dtype].ridge

    @property
    def operator(self) -> Tensor:
        """The operator at z, (B, N)."""
        return self.slope.value

    @cached_property
    def is_pinned(self) -> Tensor:
        """(B, N), true for variables that a domain holds fixed, and for slack rows."""
        return ~self._projection.is_free

    def projected(self, y: Tensor) -> Tensor:
        """Return ``D y``: how far z moves if u moves by ``y``, to first order."""
        return self._projection.product(y)

    def newton_step(
        self,
        rhs: Tensor,
        wanted: Tensor,
        ridge: Tensor,
        accuracy: Tensor,
        max_products: int,
    ) -> tuple[Tensor, Tensor]:
        """Solve ``(N' + ridge * D) y = rhs`` well enough for a Newton step.

        Args:
            rhs: (B, N).
            wanted: (B, 1). The other samples get zero.
            ridge: (B, 1).
            accuracy: (B, 1), the relative residual that the Krylov method aims for.
            max_products: Its budget.

        Returns:
            y, and where it is of use, (B, 1).
        """
        plan, usable = self._plan, wanted
        rhs = rhs if wanted.all() else torch.where(wanted, rhs, 0.0)
        free_rhs = rhs.masked_fill(self.is_pinned, 0.0)
        if not plan.is_dense:
            norm = length(free_rhs)
            y, error = self._by_krylov(
                partial(self._multiply_free, transpose=False, ridge=ridge),
                free_rhs,
                accuracy * norm,
                max_products,
                self._preconditioner(plan.schur, ridge) if plan.schur else None,
            )
            usable = wanted & (error <= norm / 2)
            may_turn = plan.may_turn_dense and plan.can_afford_dense
            plan.is_dense = may_turn and bool((error > accuracy * norm).any())
        if plan.is_dense:
            factors = self._reduced(ridge + self._least_ridge, wanted).factor()
            y, usable = factors.solve(free_rhs), wanted
            if plan.keeps_factors:
                plan.remember(
                    factors.within(self._problem.places, rhs.shape[-1]),
                    self._problem.layout.batch,
                )
        return self._with_pinned(y.nan_to_num_(0, 0, 0), rhs), usable

    def solve_with_ridge(self, rhs: Tensor, wanted: Tensor) -> Tensor:
        """Solve on the free entries, by dense factors. A null vector stands out."""
        ridge = torch.full_like(rhs[:, :1], self._least_ridge)
        # On a copy: later products would use the matrix, and so round differently.
        parts = copy.copy(self.slope), self._projection, self._scales
        return ReducedMatrix.gather(*parts, ridge, wanted).factor().solve(rhs)

    def least_squares(self, rhs: Tensor, wanted: Tensor) -> Tensor:
        """Return the shortest least-squares y for ``N' y = rhs``, by dense algebra."""
        rhs = rhs.masked_fill(~wanted, 0)
        reduced = self._reduced(torch.zeros_like(rhs[:, :1]), wanted)
        y = reduced.least_squares(rhs.masked_fill(self.is_pinned, 0), False)
        return self._with_pinned(y, rhs)

    def solve(
        self, rhs: Tensor, transpose: bool, accuracy: float, max_products: int
    ) -> tuple[Tensor, Tensor]:
        """Solve ``N' y = rhs``, or with the transpose; by least squares if singular.

        Returns:
            y, (B, N), and its residual relative to the right side, (B, 1).
        """
        free_rhs = rhs
        if transpose and (pinned := rhs * self.is_pinned).any():
            free_rhs = rhs - self._coupling(pinned, transpose)
        free_rhs = free_rhs.masked_fill(self.is_pinned, 0)
        multiply = partial(self._multiply_free, transpose=transpose)
        y, error = torch.zeros_like(rhs), length(free_rhs)
        norm, target = error, accuracy * error
        # Refinement is cheap, so it goes further.
        finest = 2e-3 * target

        def improve(method: Callable[[Tensor], tuple[Tensor, Tensor]]) -> None:
            nonlocal y, error
            if (unsolved := error > target).any():
                trial, trial_error = method(unsolved)
                better = unsolved & (trial_error < error)
                y = torch.where(better, trial, y)
                error = torch.where(better, trial_error, error)

        def by_factors(
            factors: list[ReducedMatrix], wanted: Tensor
        ) -> tuple[Tensor, Tensor]:
            first, last = self._scales[::-1] if transpose else self._scales

            def inverse(v: Tensor) -> Tensor:
                out, unscaled = v.new_zeros(v.shape), v / first
                for part in factors:
                    part.solve_unscaled(unscaled, out, transpose)
                # The factors may have entries free that are pinned now.
                return out.div_(last).masked_fill_(self.is_pinned, 0.0)

            return refine(multiply, inverse, free_rhs, finest, wanted)

        def by_krylov(wanted: Tensor) -> tuple[Tensor, Tensor]:
            own_target = target.masked_fill(~wanted, torch.inf)
            return self._by_krylov(multiply, free_rhs, own_target, max_products)

        def by_new_factors(wanted: Tensor) -> tuple[Tensor, Tensor]:
            # With a tiny ridge any matrix factors; refinement removes its bias.
            ridge = torch.full_like(norm, self._least_ridge)
            return by_factors([self._reduced(ridge, wanted).factor()], wanted)

        def by_least_squares(wanted: Tensor) -> tuple[Tensor, Tensor]:
            reduced = self._reduced(torch.zeros_like(norm), wanted)
            trial = reduced.least_squares(free_rhs, transpose)
            return trial, length(free_rhs - multiply(trial))

        if self._plan.factors:
            improve(partial(by_factors, self._plan.factors))
        if not self._plan.is_dense:
            improve(by_krylov)
        may_factor = self._plan.is_dense or self._plan.may_turn_dense
        if may_factor and (error > target).any():
            improve(by_new_factors)
            # Where there is no exact solution, what we have so far may be huge.
            missed = error > PRECISION[rhs.dtype].backward_tol * norm
            error, target = (
                error.masked_fill(missed, torch.inf),
                error.masked_fill(missed, 0),
            )
            improve(by_least_squares)
        y = (
            torch.where(self.is_pinned, rhs, y)
            if transpose
            else self._with_pinned(y, rhs)
        )
        return y, (error / norm).masked_fill_(norm == 0, 0)

    def _by_krylov(
        self,
        multiply: Product,
        rhs: Tensor,
        target: Tensor,
        max_products: int,
        inverse: Product | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Run GMRES, preconditioned from the right by ``inverse`` or the balance."""
        plan, product = self._plan, self._plan.accelerate(multiply)
        suits_balance = self._problem.game._populations and self._projection.is_binary
        if inverse is None and suits_balance:
            if plan.balance is None:
                plan.balance = balance(self._problem, self.slope, self._scales[0])
            inverse = plan.balance.mul
        if inverse is None:
            return gmres(product, rhs, target, max_products)
        y, error = gmres(lambda v: product(inverse(v)), rhs, target, max_products)
        return inverse(y), error

    def _preconditioner(self, pattern: SchurPattern, ridge: Tensor) -> Product:
        problem, slope = self._problem, self._projection.diagonal
        assert slope is not None
        zeros = slope.new_zeros(len(slope), problem.m)
        curvature = torch.finfo(slope.dtype).eps ** 0.5 * slope.new_ones(1, problem.n)
        for seed in (0, 1):
            probe = problem.join(problem.noise(seed).expand(len(slope), -1), zeros)
            response = self.slope.product(probe, False) * self._scales[0]
            # A row's response overstates its diagonal; too little is safer.
            response = 0.1 * problem.split(response)[0].abs().nan_to_num_(0, 0)
            curvature = torch.maximum(curvature, response)
        shift = problem.join(curvature, zeros) + ridge + self._least_ridge
        solve = pattern.inverse(slope, 1 - slope + shift * slope, *self._scales)
        return lambda v: solve(v).masked_fill_(self.is_pinned, 0)

    def _reduced(self, ridge: Tensor, wanted: Tensor) -> ReducedMatrix:
        return ReducedMatrix.gather(
            self.slope, self._projection, self._scales, ridge, wanted
        )

    def _coupling(self, v: Tensor, transpose: bool) -> Tensor:
        """Return ``T H D v``, or with the transpose."""
        (left, right), project = self._scales, self._projection.product
        if transpose:
            return project(self.slope.product(v * left, True) * right)
        return self.slope.product(project(v) * right, False) * left

    def _multiply_free(
        self, v: Tensor, transpose: bool, ridge: Tensor | None = None
    ) -> Tensor:
        """Multiply on the free entries. ``v`` must be zero on the others."""
        if self._projection.is_binary:
            left, right = self._scales
            first, last = (left, right) if transpose else (right, left)
            result = self.slope.product(v * first, transpose) * last
            result.masked_fill_(self.is_pinned, 0)
            return result if ridge is None else result.addcmul_(ridge, v)
        moved = self._projection.product(v)
        result = self._coupling(v, transpose).add_(v - moved)
        result = result if ridge is None else result.addcmul_(ridge, moved)
        return result.masked_fill_(self.is_pinned, 0)

    def _with_pinned(self, y: Tensor, rhs: Tensor) -> Tensor:
        """Complete a solution on the free entries by substitution."""
        if self._projection.is_binary:  # Then D y = y.
            left, right = self._scales
            response = self.slope.product(y * right, False)
            rest = torch.addcmul(rhs, left, response, value=-1)
        else:
            rest = rhs - self._coupling(y, False)
        return torch.where(self.is_pinned, rest.nan_to_num_(0.0, 0.0, 0.0), y)
