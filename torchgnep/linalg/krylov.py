"""Restarted GMRES for a batch of systems that are known only by their products."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.linalg.batched import length, times
from torchgnep.model.layout import concatenate

# The basis may hold this many numbers, but always between the two counts of vectors.
_BASIS_ENTRIES = 2**23
_LEAST_BASIS, _MOST_BASIS = 30, 300
# It grows in blocks of about this many numbers.
_BLOCK_ENTRIES = 2**20
# Each Gram-Schmidt pass magnifies the basis's error as much as it shortens its vector.
# Once the error may be eps to this power, every vector gets a second pass.
_LOST_ORTHOGONALITY = 0.5
# A cycle that leaves more than this share of the residual has stagnated.
_STAGNATION = 0.9


Product = Callable[[Tensor], Tensor]


class Effort(NamedTuple):
    """The most products in one solve, and a test of whether to stop sooner.

    Attributes:
        enough: The relative residual below which factors need no help from GMRES.
    """

    max_products: int
    is_spent: Callable[[], bool] = bool
    enough: Tensor | float = 0.0


def basis_is_square(batch: int, size: int) -> bool:
    """Tell whether GMRES may keep as many numbers as the matrices themselves have."""
    return size <= _MOST_BASIS and batch * size**2 <= _BASIS_ENTRIES


def gmres(
    product: Product, rhs: Tensor, target: Tensor, effort: Effort
) -> tuple[Tensor, Tensor]:
    """Minimise ``|product(y) - rhs|`` until it is at most ``target``.

    Shapes: rhs (B, N); target (B, 1), infinite for samples to skip. ``product`` must
    return a new tensor.

    Returns:
        y, and the norm of its true residual, (B, 1).
    """
    width = min(max(_BASIS_ENTRIES // rhs.numel(), _LEAST_BASIS), _MOST_BASIS)
    width = min(width, rhs.shape[-1])
    y, residual, norm = torch.zeros_like(rhs), rhs, length(rhs)
    going, max_products = norm > target, effort.max_products
    while max_products > 0 and going.any() and not effort.is_spent():
        steps = min(width, max_products)
        correction, used = _cycle(product, residual, norm, target, going, steps, effort)
        max_products -= used + 1
        trial = correction.add_(y)
        residual = rhs - product(trial)
        trial_norm = length(residual)
        better = going & (trial_norm < norm)
        going = better & (trial_norm > target) & (trial_norm < _STAGNATION * norm)
        y = trial if better.all() else torch.where(better, trial, y)
        norm = torch.where(better, trial_norm, norm)
    return y, norm


def _cycle(
    product: Product,
    residual: Tensor,
    norm: Tensor,
    target: Tensor,
    going: Tensor,
    steps: int,
    effort: Effort,
) -> tuple[Tensor, int]:
    """Build a Krylov basis; return the best correction in it, and the basis's size."""
    batch, eps = residual.shape[0], torch.finfo(residual.dtype).eps
    basis, w, below = _Basis(residual, steps), residual, norm
    # Givens rotations, multiplied up, turn the Hessenberg matrix into a triangle.
    eye = torch.eye(steps + 1, dtype=residual.dtype, device=residual.device)
    rotation, triangle = eye.repeat(batch, 1, 1), eye.repeat(batch, 1, 1)
    taken, loss = torch.zeros_like(norm, dtype=torch.long), torch.full_like(norm, eps)
    for k in range(steps):
        w = product(basis.extend(w, below, going))
        w = w.contiguous() if going.all() else w.masked_fill(~going, 0)
        before = length(w)
        column = basis.remove_from(w)
        below = length(w)
        loss = loss * (before / below).nan_to_num_(1)
        if (going & (loss > eps**_LOST_ORTHOGONALITY)).any():
            column += basis.remove_from(w)
            below = length(w)

        column = times(column, rotation[:, : k + 1, : k + 1].mT)
        pivot = torch.hypot(column[:, k:], below)
        going = going & (pivot > 10 * eps * before)  # Else singular, or not finite.
        taken += going
        cos = torch.where(going, column[:, k:] / pivot, 1)
        sin = torch.where(going, below / pivot, 0)
        column[:, k:] = pivot
        triangle[:, : k + 1, k] = torch.where(going, column, eye[k, : k + 1])
        upper, lower = rotation[:, k], rotation[:, k + 1]
        rotation[:, k], rotation[:, k + 1] = (
            cos * upper + sin * lower,
            cos * lower - sin * upper,
        )

        going = going & (norm * rotation[:, k + 1, :1].abs() > target)
        going &= below > eps * before
        if not going.any() or effort.is_spent():
            break

    used = k + 1
    is_taken = torch.arange(used, device=norm.device) < taken
    projected = torch.where(is_taken, norm * rotation[:, :used, 0], 0)
    weights = torch.linalg.solve_triangular(
        triangle[:, :used, :used], projected.unsqueeze(-1), upper=True
    )
    return basis.combination(weights.squeeze(-1)), used


class _Basis:
    """Orthonormal vectors, (B, N) each, in blocks that are allocated as needed."""

    def __init__(self, like: Tensor, most: int) -> None:
        self._width = min(max(_BLOCK_ENTRIES // like.numel(), 1), most)
        # Each is (B, filled, N). The last is a view of the one that is being filled.
        self._blocks: list[Tensor] = []

    def extend(self, w: Tensor, norm: Tensor, going: Tensor) -> Tensor:
        """Add and return ``w / norm``, or zero where not ``going``."""
        filled = self._blocks[-1].shape[1] % self._width if self._blocks else 0
        if filled:
            self._blocks.pop()
        else:
            self._open = w.new_empty(w.shape[0], self._width, w.shape[1])
        self._blocks.append(self._open[:, : filled + 1])
        vector = torch.div(w, norm, out=self._open[:, filled])
        return vector if going.all() else vector.masked_fill_(~going, 0)

    def remove_from(self, w: Tensor) -> Tensor:
        """Subtract from ``w`` its parts along the vectors; return them, (B, k)."""
        parts = []
        for block in self._blocks:
            parts.append(times(w, block.mT))
            _add_combination(w, -parts[-1], block)
        return concatenate(parts)

    def combination(self, weights: Tensor) -> Tensor:
        """Return the sum of the vectors with ``weights``, (B, k)."""
        total = torch.zeros_like(self._open[:, 0])
        for part, block in zip(
            weights.split(self._width, -1), self._blocks, strict=True
        ):
            _add_combination(total, part, block)
        return total


def _add_combination(total: Tensor, weights: Tensor, block: Tensor) -> None:
    if block.shape[1] == 1:
        total.addcmul_(weights, block[:, 0])
    else:
        total.unsqueeze(1).baddbmm_(weights.unsqueeze(1), block)
