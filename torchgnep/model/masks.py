"""Keeps the payoffs of forbidden actions out of a quadratic game."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.data import (
    Data,
    array_dtype,
    derived,
    exact,
    fits,
    is_sparse,
    shape_of,
    triplets,
    zeroed,
)
from torchgnep.model.domains import Domain
from torchgnep.pytorch.private import is_wrapped
from torchgnep.pytorch.wrappers import all_samples


def without_forbidden(
    M: Data, q: Data, domains: Sequence[Domain | None], sizes: Sequence[int]
) -> tuple[Data, Data]:
    """Return M and q with zeros for the actions that the domains' masks forbid.

    Shapes that do not fit are left for the game to report.
    """
    masks = [getattr(domain, "_mask", None) for domain in domains]
    if all(mask is None for mask in masks):
        return M, q
    shapes = [() if mask is None else shape_of(mask) for mask in masks]
    try:
        batch = np.broadcast_shapes(*(shape[:-1] for shape in shapes))
        np.broadcast_shapes(batch, shape_of(M)[:-2], shape_of(q)[:-1])
    except ValueError:
        return M, q
    if not all(fits(s[-1:], (n,)) for s, n in zip(shapes, sizes, strict=True)):
        return M, q
    allowed = derived(_joined, masks, sizes, batch)
    return derived(_matrix, M, allowed), derived(_kept, q, allowed)


def _joined(masks: list[Data | None], sizes: list[int], batch: list[int]) -> Tensor:
    parts = [
        exact(1.0 if mask is None else mask).cpu().bool().expand(*batch, size)
        for mask, size in zip(masks, sizes, strict=True)
    ]
    return torch.cat(parts, -1)


def _matrix(M: Data, allowed: Tensor) -> Data:
    """Mask M. One that the batch shares stays shared, unless it would do harm."""
    anywhere = allowed.reshape(-1, allowed.shape[-1]).any(0)
    if isinstance(M, Tensor) and is_sparse(M):
        rows, columns, values = triplets(M)
        anywhere = anywhere.to(M.device)
        kept = values.where(anywhere[rows] & anywhere[columns], 0)
        places = torch.stack([rows, columns])
        masked = torch.sparse_coo_tensor(places, kept, M.shape, check_invariants=False)
        if (dtype := array_dtype(M)) is not None:  # It came from SciPy.
            vars(masked)["_array_dtype"] = dtype
        return masked
    if len(shape_of(M)) == 2:
        M = _kept(M, anywhere[:, None] & anywhere)
        if all_samples(exact(M)).isfinite().all():
            return M
    return _kept(M, allowed[..., :, None] & allowed[..., None, :])


def _kept(value: Data, mask: Tensor) -> Data:
    """Return ``value`` where ``mask`` is true, else 0, as the same kind of data."""
    if isinstance(value, Tensor) or is_wrapped(mask):
        return zeroed(value, mask)
    array = np.asarray(value)
    kept = np.where(mask.numpy(), array, array.dtype.type(0))
    return kept if isinstance(value, np.ndarray) else list(kept.tolist())
