"""Functions of a population's variable, when each member deviates alone."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.callbacks.points import noise
from torchgnep.structure.derivatives import GraphJacobian

Function = Callable[[Tensor], Tensor]

# The most entries of all the profiles that one vmapped call holds.
_CHUNK_ENTRIES = 2**22


@dataclass
class Members:
    """A population at the point that is checked.

    Attributes:
        point: ``(*batch_shape, count, *shape)``.
        axis: The members' axis.
        project: Onto the population's domain.
    """

    point: Tensor
    axis: int
    project: Function

    @property
    def count(self) -> int:
        """The number of members."""
        return self.point.shape[self.axis]

    def _spread(self, mask: Tensor) -> Tensor:
        """Shape a mask over the members, (count,), to broadcast against the point."""
        return mask.reshape(-1, *[1] * (self.point.dim() - self.axis - 1))

    def _probe(self, seed: int, distance: float) -> Tensor:
        shape = self.point.shape[self.axis :]
        move = noise(shape.numel(), seed, self.point).reshape(shape)
        return self.project(self.point + distance * (1 + self.point.abs()) * move)

    def one_at_a_time(
        self, function: Callable[[Tensor, Tensor], Tensor], y: Tensor
    ) -> Tensor:
        """Stack ``function(point with row i from y, i)`` along the members' axis.

        This is exact for any function, but costs ``count`` vectorised evaluations.
        """
        members = torch.arange(self.count, device=y.device)

        def deviating(member: Tensor) -> Tensor:
            moved = torch.where(self._spread(members == member), y, self.point)
            return function(moved, member)

        chunk = max(_CHUNK_ENTRIES // max(y.numel(), 1), 1)
        stacked: Tensor = torch.vmap(deviating, chunk_size=chunk)(members)
        return stacked.movedim(0, self.axis)

    def keeps_rows_apart(self, function: Function) -> bool:
        """Tell whether row i of ``function(y)`` reads row i of y alone.

        Any two members differ in some bit of their index, so in one of these trials
        the first stays and the second moves.
        """
        members = torch.arange(self.count, device=self.point.device)
        still, moved = function(self.point), self._probe(0, 0.3)
        for bit in range((self.count - 1).bit_length()):
            for side in (0, 1):
                moves = self._spread((members >> bit) % 2 == side)
                value = function(torch.where(moves, moved, self.point))
                if not (moves | (value == still) | still.isnan()).all():
                    return False
        return True

    def affine_entries(
        self, function: Function
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return the rows, columns and (B, k) entries of an affine function's matrix.

        ``function`` returns (B, m). If it fails a sampled test of being affine, the
        result is None.
        """
        batch = self.point.shape[: self.axis].numel()
        flat = self.point.reshape(batch, -1).detach().requires_grad_()
        with torch.enable_grad():
            value = function(flat.reshape(self.point.shape))
        parts, offset = [], 0
        for chunk in GraphJacobian(value, flat).rows():
            rows, columns = (chunk != 0).any(1).nonzero().unbind(-1)
            parts.append((rows + offset, columns, chunk[rows, :, columns]))
            offset += len(chunk)
        rows, columns, entries = (torch.cat(part) for part in zip(*parts, strict=True))
        entries, rounding = entries.T, 100 * torch.finfo(flat.dtype).eps

        for seed, distance in ((0, 0.1), (0, -1), (1, 1), (1, -30), (2, 30)):
            other = self._probe(seed, distance)
            ends = other.reshape(batch, -1)[:, columns], flat[:, columns]
            terms, sizes = entries * (ends[0] - ends[1]), ends[0].abs() + ends[1].abs()
            size = value.abs().index_add(1, rows, entries.abs() * sizes)
            actual = function(other)
            error = (actual - value.index_add(1, rows, terms)).abs()
            # A row that is infinitely slack, as padding is, stays so.
            if not ((error <= rounding * size) | (actual == value)).all():
                return None
        return rows, columns, entries
