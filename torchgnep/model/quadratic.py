"""From the players' own quadratic costs to the pseudo-gradient ``M @ x + q``."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.data import Data, as_data, is_sparse, like, shape_of


def pseudo_gradient(
    Q: Sequence[Data], c: Sequence[Data], sizes: tuple[int, ...]
) -> tuple[Data, Data]:
    """Return M and q, whose lines for player i are those of its symmetric Q and c."""
    if not len(Q) == len(c) == len(sizes):
        raise ValueError(
            f"There are {len(Q)} Q and {len(c)} c for {len(sizes)} players. Pass a "
            "list with one of each for every player."
        )
    given = [as_data(part, "Each player's Q and c") for part in (*Q, *c)]
    n, template, lines, entries = sum(sizes), _template(given), [], []
    for i, (size, end) in enumerate(zip(sizes, accumulate(sizes), strict=True)):
        matrix, vector, own = given[i], given[len(sizes) + i], slice(end - size, end)
        is_square = shape_of(matrix)[-2:] == (n, n) and not is_sparse(matrix)
        if not is_square or shape_of(vector)[-1:] not in ((n,), (size,)):
            raise ValueError(
                f"Q[{i}] has shape {shape_of(matrix)} and c[{i}] {shape_of(vector)}. "
                f"Pass Q as a dense (..., {n}, {n}), and c as (..., {n}) or "
                f"(..., {size})."
            )
        matrix, vector = like(matrix, template), like(vector, template)
        lines.append((matrix[..., own, :] + matrix.mT[..., own, :]) / 2)
        entries.append(
            (vector[..., own] if vector.shape[-1] == n else vector)[..., None]
        )
    M, q = _stacked(lines), _stacked(entries).squeeze(-1)
    if any(isinstance(part, Tensor) for part in given):
        return M, q
    # Arrays and lists leave the game's dtype as open as they found it.
    if arrays := [part for part in given if isinstance(part, np.ndarray)]:
        dtype = np.result_type(*arrays, np.float32)
        return M.numpy().astype(dtype), q.numpy().astype(dtype)
    return M.tolist(), q.tolist()


def _template(given: list[Data]) -> Tensor:
    tensors = [part for part in given if isinstance(part, Tensor)]
    if not tensors:
        return torch.empty(0, dtype=torch.float64, device="cpu")
    dtype = reduce(torch.promote_types, [t.dtype for t in tensors], torch.float32)
    device = max((t.device for t in tensors), key=lambda where: where.type != "cpu")
    return torch.empty(0, dtype=dtype, device=device)


def _stacked(blocks: list[Tensor]) -> Tensor:
    """Put matrices on top of each other, and broadcast their batches."""
    shapes = [tuple(block.shape[:-2]) for block in blocks]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The players' Q or c have the batch shapes {shapes}, which do not "
            "broadcast. Give them the same leading dimensions."
        ) from None
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim=-2)
