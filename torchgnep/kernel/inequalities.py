"""The kernel's solver for affine variational inequalities."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.kernel.library import (
    MOST_ENTRIES,
    Address,
    Call,
    Operand,
    written,
)

_ROUNDING = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}


class Proposal(NamedTuple):
    """What the kernel found. A sample that is not ``finished`` has zeros.

    Attributes:
        x: (B, n), within the bounds.
        y: (B, m), the multipliers.
        free: (B, n + m), the variables that no bound holds, and the active constraints.
        scale: (B, n + m), in float64. It equilibrates K from both sides.
        finished: (B,).
        regular: (B,), where it finished and K is far from singular on ``free``.
        counts: (B, 3), the opening's steps, the factorisations and the products.
    """

    x: Tensor
    y: Tensor
    free: Tensor
    scale: Tensor
    finished: Tensor
    regular: Tensor
    counts: Tensor


class Inequalities(NamedTuple):
    """Find x between the bounds, and y. The matrix is ``K = [[M, A.T], [-A, 0]]``.

        M @ x + q + A.T @ y is zero, or presses on a bound
        A @ x <= b,  y >= 0,  y * (b - A @ x) = 0

    Without A this is any mixed complementarity problem. Each tensor has the batch
    in front or is shared, and a number stands for a vector. All have the dtype of M.

    Attributes:
        batch: B.
        M: (B, n, n).
        q: (B, n).
        lower: (B, n).
        upper: (B, n).
        A: (B, m, n), or None.
        b: (B, m). An inequality with an infinite b is left out.
        is_equality: m bytes: 1 where ``A @ x = b``, and y has any sign.
    """

    batch: int
    M: Tensor
    q: Operand
    lower: Operand
    upper: Operand
    A: Tensor | None = None
    b: Operand = 0.0
    is_equality: bytes = b""

    def solve(
        self,
        start: Operand = 0.0,
        is_warm: Tensor | bool = False,
        weak: float = 0.0,
        seconds: float = math.inf,
        rounding: float = 0.0,
    ) -> Proposal:
        """Solve each sample, by steps that suit a monotone M.

        Args:
            start: (B, n + m). In a warm one, a multiplier that is NaN is fitted.
            is_warm: (B,), where the start's active set is tried before the opening.
            weak: If positive, ``regular`` is found out, and a bound or a constraint
                with less than this share in the forces counts as slack in ``free``.
            seconds: After this time, the remaining samples are left unfinished.
            rounding: That of the data, if they are coarser than their dtype.
        """
        batch, M, n, m = self.batch, self.M, self.M.shape[-1], len(self.is_equality)
        call, new = Call(batch, M.dtype), M.new_empty
        found = Proposal(
            new((batch, n)),
            new((batch, m)),
            new((batch, n + m), dtype=torch.bool),
            new((batch, n + m), dtype=torch.float64),
            new((batch,), dtype=torch.bool),
            new((batch,), dtype=torch.bool),
            new((batch, 3), dtype=torch.int64),
        )
        call.run(
            "solve",
            *self._arguments(call),
            call.vector(start, n + m),
            call.vector(is_warm, 1, torch.bool),
            rounding or _ROUNDING[M.dtype],
            weak,
            *map(written, found, (n, m, n + m, n + m, 1, 1, 3)),
            seconds=seconds,
        )
        return found

    def errors(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the errors of feasibility, optimality and complementarity, (B, 3).

        Each is the largest share of its own terms that is left of any equation.
        """
        call, errors = Call(self.batch, self.M.dtype), self.M.new_empty((self.batch, 3))
        call.run(
            "errors",
            *self._arguments(call),
            call.vector(x, self.M.shape[-1]),
            call.vector(y, len(self.is_equality)),
            written(errors, 3),
        )
        return errors

    def adjoint(
        self, free: Tensor, scale: Tensor, of_x: Operand, of_y: Operand
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Turn the gradients of a solution's x and y into those of q and b.

        They solve ``K.T @ v = -(of_x, of_y)`` on the ``free`` entries, and are 0
        elsewhere. The third result is the relative residual, (B, 1).
        """
        batch, M, n, m = self.batch, self.M, self.M.shape[-1], len(self.is_equality)
        call, new = Call(batch, M.dtype), M.new_empty
        found = new((batch, n)), new((batch, m)), new((batch, 1), dtype=torch.float64)
        call.run(
            "adjoint",
            n,
            m,
            *self._matrices(call, n, m),
            call.vector(free, n + m, torch.bool),
            call.vector(scale, n + m, torch.float64),
            call.vector(of_x, n),
            call.vector(of_y, m),
            *map(written, found, (n, m, 1)),
        )
        return found

    def _matrices(self, call: Call, n: int, m: int) -> tuple[Address, Address]:
        if n + m > MOST_ENTRIES or (m and self.A is None):
            raise ValueError(
                f"The kernel takes at most {MOST_ENTRIES} unknowns, and needs A for "
                "its constraints."
            )
        A = 0.0 if self.A is None else call.vector(self.A, m * n)
        return call.vector(self.M, n * n), A

    def _arguments(self, call: Call) -> tuple[object, ...]:
        n, m, vector = self.M.shape[-1], len(self.is_equality), call.vector
        M, A = self._matrices(call, n, m)
        q, b = vector(self.q, n), vector(self.b, m)
        lower, upper = vector(self.lower, n), vector(self.upper, n)
        return n, m, M, q, lower, upper, A, b, self.is_equality
