"""The data of a game's constraints, as flat tensors and matrices."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchgnep.linalg.batched import flatten_batch, join_data
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern, SparseMatrix, take
from torchgnep.model.constraints import Constraint, LinearConstraint
from torchgnep.model.data import fits, is_sparse, like, shape_of, triplets
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout

# A dense matrix over some of the players is padded with zeros up to this size.
_MAX_PADDED_ENTRIES = 2**20


def stays_dense(constraint: LinearConstraint, game: Game) -> bool:
    """Tell whether the matrix is best kept dense, with a column for each variable."""
    (height, width), n = shape_of(constraint.A)[-2:], game._layout.size
    cheap_to_pad = 2 * width >= n or height * n <= _MAX_PADDED_ENTRIES
    return cheap_to_pad and not is_sparse(constraint.A)


def weights(constraint: Constraint, game: Game, template: Tensor) -> Tensor:
    """Return the factor on the multiplier for each variable, (B or 1, n)."""
    parts = []
    for name, size in game._layout.sizes.items():
        each = owner_weights(constraint, name, game, template)
        parts.append(each.repeat_interleave(size // each.shape[1], 1))
    return join_data(parts, dim=-1)


def owner_weights(
    constraint: Constraint, name: str, game: Game, template: Tensor
) -> Tensor:
    """Return one player's factor on the multiplier, (B or 1, its members or 1)."""
    is_bound = constraint.binds is None or name in constraint.binds
    weight = like(constraint.weights.get(name, float(is_bound)), template)
    if weight.dim() <= len(game.batch_shape):
        return flatten_batch(weight, game.batch_shape, 0)[:, None]
    if name in game._masks:
        weight = weight.where(game._masks[name].to(weight.device), 1)
    return flatten_batch(weight, game.batch_shape, 1)


def absent_rows(game: Game, layout: Layout, template: Tensor) -> Tensor | None:
    """Return, (B, m), the rows of members who are absent, if a mask allows any."""
    members = {name: game.constraints[name].members for name in layout.shapes}
    return _absent(game, layout, members, template)


def _absent(
    game: Game, layout: Layout, members: Mapping[str, str | None], template: Tensor
) -> Tensor | None:
    if not any(own in game._masks for own in members.values()):
        return None
    absent = template.new_zeros(layout.batch, layout.size, dtype=torch.bool)
    for name, own in members.items():
        if own is not None and own in game._masks:
            mask = game._masks[own].to(template.device)
            count = mask.shape[-1]
            absent[:, layout.slices[name]] = ~mask.reshape(-1, count).repeat_interleave(
                layout.sizes[name] // count, 1
            )
    return absent


def unpadded(A: Matrix, game: Game, layout: Layout, template: Tensor) -> Matrix:
    """Return ``A``, whose rows lie as ``layout`` says, without absent members' NaN."""
    if not game._masks or not (is_nan := A.values.isnan()).any():
        return A
    columns = _absent(game, game._layout, {n: n for n in game.players}, template)
    rows = absent_rows(game, layout, template)
    assert columns is not None
    rows = columns.new_zeros(1, layout.size) if rows is None else rows
    if isinstance(A, DenseMatrix):
        is_absent = rows[:, :, None] | columns[:, None]
    else:
        is_absent = take(rows, A.pattern.rows) | take(columns, A.pattern.columns)
    return A.with_values(A.values.where(~(is_nan & is_absent), 0))


def caps(
    game: Game, layout: Layout, absent: Tensor | None, template: Tensor
) -> Tensor | None:
    """Return the limit on each multiplier's size, (B or 1, m), if any has one.

    That is the price of a soft row, and 0 for an absent member's.
    """
    constraints = {name: game.constraints[name] for name in layout.shapes}
    if absent is None and all(c.soft is None for c in constraints.values()):
        return None
    parts = []
    for name, constraint in constraints.items():
        price = like(math.inf if constraint.soft is None else constraint.soft, template)
        shape = layout.shapes[name]
        if not fits(price.shape, layout.full_shape(name)):
            raise ValueError(
                f"Constraint {name!r} has soft of shape {tuple(price.shape)}, which "
                f"does not broadcast to its value's {layout.full_shape(name)}. For one "
                "price a sample, append axes of length 1."
            )
        price = price.expand((*price.shape[: max(price.dim() - len(shape), 0)], *shape))
        price = flatten_batch(price, game.batch_shape, len(shape))
        parts.append(price.reshape(len(price), layout.sizes[name]))
        # A sample with a NaN price fails alone.
        is_wrong = (parts[-1] <= 0) | parts[-1].isnan().all(0)
        if (
            is_wrong if absent is None else is_wrong & ~absent[:, layout.slices[name]]
        ).any():
            raise ValueError(
                f"Constraint {name!r} has a price soft that is not positive. Keep it "
                "so, with softplus if it is learned; inf makes an entry hard."
            )
    cap = join_data(parts, dim=-1)
    return cap if absent is None else cap.where(~absent, 0)


def _columns(constraint: LinearConstraint, game: Game, template: Tensor) -> Tensor:
    spans = [game._layout.slices[name] for name in constraint.over or game.players]
    return torch.cat(
        [torch.arange(s.start, s.stop, device=template.device) for s in spans]
    )


def right_side(
    constraints: list[LinearConstraint], game: Game, template: Tensor
) -> Tensor:
    """Return the constraints' b, end to end: (B or 1, m)."""
    parts = []
    for constraint in constraints:
        b = torch.atleast_1d(like(constraint.b, template))
        b = flatten_batch(b, game.batch_shape, 1)
        parts.append(b.expand(-1, shape_of(constraint.A)[-2]))
    return join_data(parts, dim=-1)


def dense_matrix(
    constraints: list[LinearConstraint], game: Game, template: Tensor
) -> Matrix:
    """Return the constraints' A, one below the other."""
    parts = []
    for constraint in constraints:
        A = flatten_batch(like(constraint.A, template), game.batch_shape, 2)
        if constraint.over not in (None, tuple(game.players)):
            padded = A.new_zeros(*A.shape[:2], game._layout.size)
            A = padded.index_copy(2, _columns(constraint, game, template), A)
        parts.append(A)
    return DenseMatrix(join_data(parts, dim=1))


def sparse_matrix(
    constraints: list[LinearConstraint], game: Game, template: Tensor
) -> Matrix:
    """Return the constraints' A, one below the other."""
    all_rows, all_columns, all_entries, offset = [], [], [], 0
    for constraint in constraints:
        height, width = shape_of(constraint.A)[-2:]
        if isinstance(constraint.A, Tensor) and is_sparse(constraint.A):
            rows, columns, entries = triplets(constraint.A)
            rows, columns = rows.to(template.device), columns.to(template.device)
            entries = like(entries, template)[None]
        else:
            places = torch.arange(height * width, device=template.device)
            rows, columns = places // width, places % width
            entries = like(constraint.A, template)
            entries = flatten_batch(entries, game.batch_shape, 2).flatten(1)
        all_rows.append(rows + offset)
        all_columns.append(_columns(constraint, game, template)[columns])
        all_entries.append(entries)
        offset += height
    shape = offset, game._layout.size
    pattern = Pattern(torch.cat(all_rows), torch.cat(all_columns), shape)
    return SparseMatrix(pattern, join_data(all_entries, dim=-1))
