"""Linear systems whose matrix is known only by its products."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.linalg.batched import in_safe_parts, length, times
from torchgnep.linalg.krylov import Effort, Product
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import Answer, LinearMap, System, by_gmres

# A preconditioning block magnifies no direction by more than one over this.
_BLOCK_RIDGE = 1e-4
# Its residual weighs at most this many times as much as that of the other entries.
_MAX_WEIGHT = 1e3


class DiagonalBlock(NamedTuple):
    """About a matrix's rows and columns in ``span``: ``values`` is (B, k, k)."""

    span: slice
    values: Tensor


class KrylovSystem(System):
    """Solves by GMRES, preconditioned by the scaling, the diagonal and ``blocks``.

    ``accelerate`` wraps a product that is about to be called many times.
    """

    def __init__(
        self,
        matrix: LinearMap,
        diagonal: Tensor,
        free: Tensor,
        scaling: Scaling,
        ridge: Tensor,
        effort: Effort,
        accelerate: Callable[[Product], Product],
        blocks: Sequence[DiagonalBlock] = (),
    ) -> None:
        step = scaling.step
        diagonal = torch.addcdiv(diagonal, ridge, step)
        shrink = step.mul_(diagonal).add_(1).rsqrt_()
        scaling = Scaling(scaling.left * shrink, shrink.mul_(scaling.right))
        super().__init__(matrix, diagonal, free, scaling)
        self._effort, self._accelerate = effort, accelerate
        self._last: tuple[Tensor, Tensor] | None = None
        self._inverses = [self._inverted(block) for block in blocks]
        self._weighted = self.sides(False)
        if blocks:
            self._balance()

    def solve(
        self, rhs: Tensor, accuracy: Tensor | float, transpose: bool = False
    ) -> Answer:
        """Run GMRES."""
        left = self._weighted[transpose]
        product = self._accelerate(partial(self._scaled_product, transpose=transpose))
        scaled = (rhs * left).masked_fill_(self._pinned, 0)
        v, error = by_gmres(product, scaled, accuracy, self._effort)
        return Answer(self._unscaled(v, transpose), error)

    def _inverted(self, block: DiagonalBlock) -> DiagonalBlock:
        """Return the inverse of the scaled block, with its largest entry left at 1.

        A block may be singular where the matrix is not, so it gets a ridge.
        """
        span, free = block.span, ~self._pinned[:, block.span]
        left, right = (side[:, span] * free for side in self.sides(False))
        values = block.values + self._diagonal[:, span].diag_embed()
        values = values * left.unsqueeze(2) * right.unsqueeze(1)
        size = values.abs().amax((1, 2), keepdim=True)
        values = (values / size.clamp(max=1)).nan_to_num_(0, 0, 0)
        is_idle = ~free | (size[:, 0] == 0)
        values.diagonal(0, 1, 2).add_(_BLOCK_RIDGE).masked_fill_(is_idle, 1)
        inverse = torch.empty_like(values)
        for part in in_safe_parts(values):
            inverse[part] = torch.linalg.inv_ex(values[part]).inverse
        return DiagonalBlock(span, inverse.nan_to_num_(0, 0, 0))

    def _balance(self) -> None:
        """Weigh the blocks' residuals so that they and the rest couple evenly.

        Thousands feel a block's move, while it hardly feels one of theirs. Without
        this balancing (Osborne, 1960), GMRES would see the residual of the rest alone.
        """
        is_own, (left, right) = torch.zeros_like(self._pinned[0]), self._weighted
        for span, _ in self._inverses:
            is_own[span] = True
        noise = torch.ones_like(left).cumsum(1).square_().sin_() * ~self._pinned
        outward, inward = (
            length(self._scaled_product(noise * side, False) * ~side)
            for side in (is_own, ~is_own)
        )
        weight = (outward / inward).sqrt_().nan_to_num_(1, 1).clamp_(1, _MAX_WEIGHT)
        weights = torch.where(is_own, weight, 1)
        self._weighted = left * weights, right / weights

    def _unscaled(self, v: Tensor, transpose: bool) -> Tensor:
        right = self._weighted[not transpose]
        y = v * right
        for span, inverse in self._inverses:
            own = times(v[:, span], inverse if transpose else inverse.mT)
            y[:, span] = own * right[:, span]
        return y

    def _scaled_product(self, v: Tensor, transpose: bool) -> Tensor:
        left, y = self._weighted[transpose], self._unscaled(v, transpose)
        self._last = None  # Large, and about to be replaced.
        response = self._product(y, transpose)
        self._last = None if transpose else (y, response)
        return self._restricted(response, y).mul_(left)

    def response(self, y: Tensor) -> Tensor:
        """Return ``K @ y``. GMRES's last product, its check of y, is usually that."""
        if self._last is not None and torch.equal(self._last[0], y):
            return self._last[1]
        return self._matrix.product(y)
