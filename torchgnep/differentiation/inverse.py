"""The linear solves of a backward pass, each checked and reported."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.differentiation.ambiguity import is_ambiguous
from torchgnep.differentiation.base import Equilibrium
from torchgnep.differentiation.face import Face
from torchgnep.linalg.batched import largest
from torchgnep.linalg.krylov import Effort
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import Answer, FactoredSystem, System
from torchgnep.problem.linearization import Linearization
from torchgnep.problem.settings import plain_numerics

# The relative residual that a solve may leave.
_TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-3}
# Refinement is cheap, so it goes on to this share of that.
_REFINED = 1e-3
# The ridge, in units of eps: the data's rounding leaves a singular matrix this regular.
_RIDGE = 10.0
# A solution that magnifies the rounding of the data beyond this is not to be trusted.
_MAX_AMPLIFIED_ROUNDING = 1e-2


class Inverse:
    """Solves with the conditions' Jacobian at the solution, on its free entries."""

    def __init__(
        self, equilibrium: Equilibrium, at: Linearization, max_products: int
    ) -> None:
        self._equilibrium, self._at, self._effort = (
            equilibrium,
            at,
            Effort(max_products, enough=_TOLERANCE[equilibrium.z.dtype]),
        )
        self._problem = equilibrium.problem
        self._versions = self._problem.data_versions()
        self._eps = torch.finfo(self._problem.template.dtype).eps

    @cached_property
    def _face(self) -> Face:
        return Face.of(
            self._equilibrium.linearizer.conditions, self._at, self._equilibrium.solved
        )

    @cached_property
    def _scaling(self) -> Scaling:
        conditions = self._equilibrium.linearizer.conditions
        root = conditions.extended_metric(self._equilibrium.scale.metric).sqrt()
        return self._at.equilibrated(
            self._at.balanced(Scaling(root, root)), self._face.free
        )

    def _with_ridge(self, ridge: float, free: Tensor) -> System:
        ridges = torch.full_like(self._at.w[:, :1], ridge)
        return self._at.system(None, free, self._scaling, ridges, self._effort)

    @cached_property
    def _system(self) -> System:
        is_factored = self._at.matrix is not None
        return self._with_ridge(_RIDGE * self._eps * is_factored, self._face.free)

    def __call__(self, rhs: Tensor, transpose: bool) -> Tensor:
        """Return ``inverse(K) @ rhs``, or with the transpose, (B, N)."""
        self._check_usable(rhs)
        with plain_numerics():
            # A NaN from the loss is passed on, as any layer would, but not solved for.
            rhs = rhs.masked_fill(~self._face.free, 0)
            size = largest(rhs).nan_to_num_(torch.nan, torch.nan)
            y, error, inexact = self._solve(
                (rhs / size).nan_to_num_(0, 0, 0), transpose
            )
            report = self._equilibrium.report
            report.solved(error, inexact)
            if transpose and (ambiguous := ~inexact & self._is_ambiguous(y)).any():
                report.doubt(
                    ambiguous,
                    "it depends on multipliers that are not unique, since curved "
                    "constraints touch at the solution. Remove the one that is "
                    "redundant",
                )
        return y.mul_(size)

    def _solve(self, rhs: Tensor, transpose: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, its relative residual, and where that is not good enough."""
        system, tol = self._system, _TOLERANCE[self._problem.template.dtype]
        if not isinstance(system, FactoredSystem):
            y, error = system.solve(rhs, tol / 2, transpose)
            return (
                y.nan_to_num_(0, 0, 0),
                error,
                ~(error <= tol) | self._is_huge(y, rhs, transpose),
            )
        y, error = system.solve(rhs, _REFINED * tol, transpose)
        if (inexact := ~(error <= tol) | self._is_huge(y, rhs, transpose)).any():
            y = torch.where(inexact, self._filtered(rhs, transpose).y, y)
        return y.nan_to_num_(0, 0, 0), error, inexact

    def _is_huge(self, y: Tensor, rhs: Tensor, transpose: bool) -> Tensor:
        """Tell where the variables' part of y is mostly magnified rounding error."""
        left, right = self._system.sides(transpose)
        n, size = self._problem.n, rhs.shape[1]
        found = largest(y[:, :n] / right[:, :n])
        return self._eps * found > _MAX_AMPLIFIED_ROUNDING * largest(
            rhs * left[:, :size]
        )

    def _filtered(self, rhs: Tensor, transpose: bool) -> Answer:
        """Return ``R K R rhs`` with ``R = inverse(K + ridge)``.

        It is the shortest least-squares solution, but for the directions in which K is
        smaller than the ridge.
        """
        ridge = self._eps ** (1 / 3)
        system = self._with_ridge(ridge, self._face.free)
        first = system.solve(rhs, torch.inf, transpose).y
        return system.solve(
            rhs - ridge * first / self._scaling.step, torch.inf, transpose
        )

    def _is_ambiguous(self, y: Tensor) -> Tensor:
        conditions = self._equilibrium.linearizer.conditions
        return is_ambiguous(
            conditions,
            self._at,
            self._face,
            self._scaling,
            self._system,
            self._with_ridge,
            y,
        )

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
