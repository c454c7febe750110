"""The implicit gradient of a game in dense form, by the kernel's transposed solve.

With G = (M x + q + A.T y, b - A x) and K its Jacobian on the free entries, the vector
v = -inverse(K.T) @ gradient is the gradient of (q, b), and gives all the others.
"""

from typing import Any

import torch
from torch import Tensor

from torchgnep.differentiation.base import Report
from torchgnep.differentiation.graph import _Tripwire, is_vmapped
from torchgnep.linalg.kernel import Inequalities, Proposal
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.settings import plain_numerics

Gradient = Tensor | None


def learned(data: Inequalities) -> list[Tensor]:
    """Return the tensors of ``data`` that need a gradient now."""
    if not torch.is_grad_enabled():
        return []
    return [v for v in data if isinstance(v, Tensor) and v.requires_grad]


def attach_dense(
    data: Inequalities, found: Proposal, report: Report
) -> tuple[Tensor, Tensor]:
    """Return x and y with their first derivatives, which are 0 unless ``regular``."""
    inverse = _Inverse(data, found, report)
    inputs = data.M, data.q, data.lower, data.upper, data.A, data.b
    results: tuple[Tensor, Tensor] = _Solution.apply(inverse, *inputs)
    return results


class _Inverse:
    """Solves with ``-K.T`` or ``-K`` at the solution, and reports how that went."""

    def __init__(self, data: Inequalities, found: Proposal, report: Report) -> None:
        self.data, self.found, self._report = data, found, report
        self._versions = self._current_versions()
        # Now, since q may be changed in place before the backward pass.
        bounds = data.lower, data.upper
        if any(isinstance(v, Tensor) and v.requires_grad for v in bounds):
            self.is_pushed_up = _force(data, found) < 0

    def _current_versions(self) -> tuple[int, int]:
        M, A = self.data.M, self.data.A
        return M._version, 0 if A is None else A._version

    def __call__(
        self, of_x: Gradient, of_y: Gradient, transpose: bool
    ) -> tuple[Tensor, Tensor]:
        self._check_usable([v for v in (of_x, of_y) if v is not None])
        data, found = self.data, self.found
        if not transpose:
            # K is the transpose for M.T, but for the signs of the constraints.
            data, of_y = data._replace(M=data.M.mT), None if of_y is None else -of_y
        x, y, residual = data.adjoint(
            found.free,
            found.scale,
            0.0 if of_x is None else of_x,
            0.0 if of_y is None else of_y,
        )
        self._report.solved(residual, residual > TOLERANCE[x.dtype])
        return x, y if transpose else y.neg_()

    def _check_usable(self, gradients: list[Tensor]) -> None:
        if any(map(is_vmapped, gradients)):
            raise RuntimeError(
                "The backward pass of a solve cannot be vmapped. Pass vectorize=False, "
                "or is_grads_batched=False."
            )
        if self._current_versions() != self._versions:
            raise RuntimeError(
                "A matrix of the game was modified by an inplace operation after the "
                "solve. Call backward() before the optimizer's step."
            )


class _Solution(torch.autograd.Function):
    """From M, q, the bounds, A and b to x and y."""

    @staticmethod
    def forward(ctx: Any, inverse: _Inverse, *_: object) -> tuple[Tensor, Tensor]:
        ctx.inverse = inverse
        ctx.set_materialize_grads(False)
        # Copies, since the user may change a solution in place.
        return inverse.found.x.clone(), inverse.found.y.clone()

    @staticmethod
    def backward(ctx: Any, of_x: Gradient, of_y: Gradient) -> tuple[Gradient, ...]:
        inverse, needs = ctx.inverse, ctx.needs_input_grad[1:]
        data, found = inverse.data, inverse.found
        if torch.is_grad_enabled():
            # What follows is linear in the gradient, and has no derivative in the data.
            zero = sum(_Tripwire.apply(tensor, 0).sum() for tensor in learned(data))
            of_x = (torch.zeros_like(found.x) if of_x is None else of_x) + zero
            q, b = _Solve.apply(inverse, of_x, of_y, True)
        else:
            q, b = inverse(of_x, of_y, True)
        M = lower = upper = A = None
        if needs[0] or needs[2] or needs[3] or needs[4]:
            with plain_numerics():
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
        ctx: Any, inverse: _Inverse, of_x: Gradient, of_y: Gradient, transpose: bool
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
    inverse: _Inverse, of_x: Gradient, of_q: Tensor, of_b: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the bounds: a variable that one holds moves with it."""
    data, found, is_upper = inverse.data, inverse.found, inverse.is_pushed_up
    gradient = _times(of_q, data.M) + (0 if of_x is None else of_x)
    if data.A is not None:
        gradient = gradient - _times(of_b, data.A)
    is_held = ~found.free[:, : gradient.shape[1]] & found.regular[:, None]
    return gradient.where(is_held & ~is_upper, 0), gradient.where(is_held & is_upper, 0)
