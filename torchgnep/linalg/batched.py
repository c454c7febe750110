"""Records whose tensors have one row a sample, and operations on such rows."""

from typing import Self

import torch
from torch import Tensor

_MAX_BATCHED_LU = 128


class PerSample:
    """A record in which every tensor attribute has the samples as its first axis."""

    def _copy(self) -> Self:
        """Return a shallow copy, several times as fast as ``copy.copy``."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def select(self, index: Tensor) -> Self:
        """Return the record of the samples in ``index``."""
        chosen = self._copy()
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(chosen, name, value.index_select(0, index))
            elif isinstance(value, PerSample):
                setattr(chosen, name, value.select(index))
        return chosen

    def merge(self, mask: Tensor, other: Self) -> Self:
        """Return ``other`` where ``mask``, (B, 1), is true, and this elsewhere."""
        if mask.all():
            return other
        if other is self or not mask.any():
            return self
        merged = self._copy()
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                own = mask.view(-1, *[1] * (value.dim() - 1))
                setattr(merged, name, torch.where(own, getattr(other, name), value))
            elif isinstance(value, PerSample):
                setattr(merged, name, value.merge(mask, getattr(other, name)))
        return merged

    def put(self, places: Tensor, mask: Tensor, other: Self) -> Self:
        """Return a copy with ``other``'s samples in ``mask`` at their ``places``."""
        index = mask[:, 0].nonzero()[:, 0]
        result = self._copy()
        for name, value in vars(self).items():
            new = getattr(other, name)
            if isinstance(value, Tensor):
                setattr(result, name, value.index_copy(0, places[index], new[index]))
            elif isinstance(value, PerSample):
                setattr(result, name, value.put(places, mask, new))
        return result


def pick(data: Tensor, index: Tensor) -> Tensor:
    """Select samples of data whose first axis is the batch, or 1 if it is shared."""
    return data if data.shape[0] == 1 else data.index_select(0, index)


def largest(v: Tensor) -> Tensor:
    """Return the maximum norm of each row: (B, k) to (B, 1). NaN carries over."""
    if v.shape[-1] == 0:
        return v.new_zeros(*v.shape[:-1], 1)
    return v.abs().amax(-1, keepdim=True)


def length(v: Tensor) -> Tensor:
    """Return the Euclidean norm of each row: (B, k) to (B, 1)."""
    norm: Tensor = torch.linalg.vector_norm(v, dim=-1, keepdim=True)
    return norm


def dot(u: Tensor, v: Tensor) -> Tensor:
    """Return the inner product of each pair of rows, (B, 1)."""
    return (u * v).sum(-1, keepdim=True)


def times(v: Tensor, matrix: Tensor) -> Tensor:
    """Return ``v @ matrix`` row by row: (B, j) and (B or 1, j, k) to (B, k).

    On the CPU a row times a matrix is several times as fast as a matrix times a
    column, and a shared matrix needs just one product for the batch.
    """
    if matrix.shape[0] == 1:
        return v @ matrix[0]
    return torch.bmm(v.unsqueeze(1), matrix).squeeze(1)


def in_safe_parts(matrices: Tensor) -> list[slice]:
    """Return the slices of ``matrices``, (B, k, k), that one LU call may factor.

    After ``torch.set_num_threads``, MKL hangs or gives wrong factors for a batch of
    matrices with about 150 rows or more (pytorch/pytorch#141358). One alone is safe.
    """
    is_threaded = matrices.is_cpu and torch.get_num_threads() > 1
    if not is_threaded or matrices.shape[-1] <= _MAX_BATCHED_LU:
        return [slice(None)]
    return [slice(index, index + 1) for index in range(len(matrices))]


def flatten_batch(data: Tensor, batch_shape: tuple[int, ...], dims: int) -> Tensor:
    """Merge all but the last ``dims`` axes into one, of length 1 if data is shared."""
    tail = data.shape[data.dim() - dims :]
    if all(size == 1 for size in data.shape[: data.dim() - dims]):
        return data.reshape(1, *tail)
    return data.expand(*batch_shape, *tail).flatten(0, len(batch_shape) - 1)


def join_data(parts: list[Tensor], dim: int) -> Tensor:
    """Concatenate data of which some is shared and some batched."""
    if len(parts) == 1:
        return parts[0]
    batch = next((part.shape[0] for part in parts if part.shape[0] != 1), 1)
    return torch.cat([part.expand(batch, *part.shape[1:]) for part in parts], dim)
