"""From the players' own quadratic costs to the pseudo-gradient ``M @ x + q``."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.data import Data, as_data, derived, is_sparse, like, shape_of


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
    matrices, vectors, n = given[: len(sizes)], given[len(sizes) :], sum(sizes)
    for i, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        is_square = shape_of(matrix)[-2:] == (n, n) and not is_sparse(matrix)
        if not is_square or shape_of(vector)[-1:] not in ((n,), (sizes[i],)):
            raise ValueError(
                f"Q[{i}] has shape {shape_of(matrix)} and c[{i}] {shape_of(vector)}. "
                f"Pass Q as a dense (..., {n}, {n}), and c as (..., {n}) or "
                f"(..., {sizes[i]})."
            )
    spans = [
        slice(end - k, end) for k, end in zip(sizes, accumulate(sizes), strict=True)
    ]
    template = _template(given)
    M: Any = derived(_own_lines, spans, template, *matrices)
    q: Any = derived(_own_entries, spans, template, *vectors)
    if any(isinstance(part, Tensor) for part in given):
        return M, q
    # Arrays and lists leave the game's dtype as open as they found it.
    if arrays := [part for part in given if isinstance(part, np.ndarray)]:
        dtype = np.result_type(*arrays, np.float32)
        return M.numpy().astype(dtype), q.numpy().astype(dtype)
    return M.tolist(), q.tolist()


def _own_lines(spans: list[slice], template: Tensor, *given: Data) -> Tensor:
    pairs = zip((like(matrix, template) for matrix in given), spans, strict=True)
    return _stacked([(Q[..., own, :] + Q.mT[..., own, :]) / 2 for Q, own in pairs])


def _own_entries(spans: list[slice], template: Tensor, *given: Data) -> Tensor:
    pairs = zip((like(vector, template) for vector in given), spans, strict=True)
    parts = [c[..., own] if c.shape[-1] == spans[-1].stop else c for c, own in pairs]
    return _stacked([part[..., None] for part in parts]).squeeze(-1)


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
