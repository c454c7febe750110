"""The implicit gradient of a game in dense form, by the kernel's transposed solve.

With G = (M x + q + A.T y, b - A x) and K its Jacobian on the free entries, the vector
v = -inverse(K.T) @ gradient is the gradient of (q, b), and gives all the others.
"""

from typing import Any

import torch
from torch import Tensor

from torchgnep.differentiation.base import Report
from torchgnep.differentiation.graph import _Tripwire, check_usable
from torchgnep.kernel import Inequalities, Proposal
from torchgnep.problem.dense_form import DenseForm
from torchgnep.problem.precision import TOLERANCE
from torchgnep.pytorch.private import version
from torchgnep.pytorch.settings import plain_numerics

Gradient = Tensor | None


def attach_dense(
    form: DenseForm, found: Proposal, report: Report
) -> tuple[Tensor, Tensor]:
    """Return x and y with their first derivatives, which are 0 unless ``regular``."""
    data = form.data
    inputs = data.M, data.q, data.lower, data.upper, data.A, data.b
    x, y = _Solution.apply(_Inverse(form, found, report), *inputs)
    return x, y[:, : form.rows.size] if form.sets else y


class _Inverse:
    """Solves with ``-K.T`` or ``-K`` at the solution, and reports how that went."""

    def __init__(self, form: DenseForm, found: Proposal, report: Report) -> None:
        self.form, self.found, self._report = form, found, report
        self.data = data = form.data
        self._versions = self._current_versions()
        # Now, since q may be changed in place before the backward pass.
        bounds = data.lower, data.upper
        if any(isinstance(v, Tensor) and v.requires_grad for v in bounds):
            self.is_pushed_up = _force(data, found) < 0

    def _current_versions(self) -> tuple[int, int]:
        M, A = self.data.M, self.data.A
        return version(M), 0 if A is None else version(A)

    def __call__(
        self, of_x: Tensor, of_y: Tensor, transpose: bool
    ) -> tuple[Tensor, Tensor]:
        check_usable([of_x, of_y], self._current_versions() == self._versions)
        data, found = self.data, self.found
        if not transpose:
            # K is the transpose for M.T, but for the signs of the constraints.
            data, of_y = data._replace(M=data.M.mT), -of_y
        x, y, residual = data.adjoint(found.free, found.scale, of_x, of_y)
        self._report.solved(residual, residual > TOLERANCE[x.dtype])
        return x, y if transpose else y.neg_()


class _Solution(torch.autograd.Function):
    """From M, q, the bounds, A and b to x and y."""

    @staticmethod
    def forward(ctx: Any, inverse: _Inverse, *_: object) -> tuple[Tensor, Tensor]:
        ctx.inverse = inverse
        # Copies, since the user may change a solution in place.
        return inverse.found.x.clone(), inverse.found.y.clone()

    @staticmethod
    def backward(ctx: Any, of_x: Tensor, of_y: Tensor) -> tuple[Gradient, ...]:
        inverse, needs = ctx.inverse, ctx.needs_input_grad[1:]
        data, found = inverse.data, inverse.found
        if torch.is_grad_enabled():
            # What follows is linear in the gradient, and has no derivative in the data.
            zero = sum(
                _Tripwire.apply(tensor, 0).sum() for tensor in inverse.form.learned
            )
            of_x = of_x + zero
            q, b = _Solve.apply(inverse, of_x, of_y, True)
        else:
            q, b = inverse(of_x, of_y, True)
        M = lower = upper = A = None
        if needs[0] or needs[2] or needs[3] or needs[4]:
            with plain_numerics(has_layers=False):
                if needs[0]:
                    M = _outer(q, found.x, data.M)
                if needs[2] or needs[3]:
                    lower, upper = _of_bounds(inverse, of_x, q, b)
                if needs[4]:
                    A = _outer(found.y, q, data.A) - _outer(b, found.x, data.A)
        # Autograd sums those of shared vectors over the batch.
        gradients = zip((M, q, lower, upper, A, b), needs, strict=True)
        return None, *[gradient if need else None for gradient, need in gradients]


class _Solve(torch.autograd.Function):
    """A linear solve, whose derivative is the solve with the transpose."""

    @staticmethod
    def forward(
        ctx: Any, inverse: _Inverse, of_x: Tensor, of_y: Tensor, transpose: bool
    ) -> tuple[Tensor, Tensor]:
        ctx.inverse, ctx.transpose = inverse, transpose
        return inverse(of_x, of_y, transpose)

    @staticmethod
    def backward(ctx: Any, of_x: Tensor, of_y: Tensor) -> tuple[Gradient, ...]:
        x, y = _Solve.apply(ctx.inverse, of_x, of_y, not ctx.transpose)
        _, needs_x, needs_y, _ = ctx.needs_input_grad
        return None, x if needs_x else None, y if needs_y else None, None


def _outer(left: Tensor, right: Tensor, matrix: Tensor) -> Tensor:
    """Return each sample's outer product, or their sum if ``matrix`` is shared."""
    return left.T @ right if matrix.dim() == 2 else left[:, :, None] * right[:, None]


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return (rows[:, None] @ matrix.detach())[:, 0]


def _force(data: Inequalities, found: Proposal) -> Tensor:
    force = _times(found.x, data.M.mT) + data.q
    return force if data.A is None else force + _times(found.y, data.A)


def _of_bounds(
    inverse: _Inverse, of_x: Tensor, of_q: Tensor, of_b: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the bounds: a variable that one holds moves with it."""
    data, found, is_upper = inverse.data, inverse.found, inverse.is_pushed_up
    gradient = _times(of_q, data.M) + of_x
    if data.A is not None:
        gradient = gradient - _times(of_b, data.A)
    is_held = ~found.free[:, : gradient.shape[1]] & found.regular[:, None]
    return gradient.where(is_held & ~is_upper, 0), gradient.where(is_held & is_upper, 0)
