"""The multipliers of constraints with ``shared=False``, as the solver holds them.

Such a game has a continuum of equilibria, on which Newton's matrix would be singular.
So each owner's multiplier is a fixed share of one number for the row, which isolates
one equilibrium (Rosen, 1965, but row by row). Some shares give any equilibrium.
"""

import torch
from torch import Tensor

from torchgnep.jacobian.own_hessian import Owners
from torchgnep.linalg.batched import join_data
from torchgnep.linalg.matrices import SparseMatrix, add_up
from torchgnep.model.game import Game
from torchgnep.problem.ownership import (
    Shares,
    as_sparse,
    copied_for_owners,
    owner_ranges,
)
from torchgnep.problem.problem import Problem
from torchgnep.problem.row_groups import with_scaled_columns


def holders(game: Game, name: str) -> list[int]:
    """Return the owners along the new axis of the multipliers of ``name``."""
    ranges, bound = owner_ranges(game), game.constraints[name]._bound(game.players)
    return [owner for player in ranges if player in bound for owner in ranges[player]]


def stated_shape(problem: Problem, name: str) -> tuple[int, ...]:
    """Return the shape in which users see the multipliers of ``name``."""
    game, layout = problem.game, problem.rows.layout
    axis = () if game.constraints[name].shared else (len(holders(game, name)),)
    return layout.batch_shape + axis + layout.shapes[name]


def named_multipliers(problem: Problem, flat: Tensor) -> dict[str, Tensor]:
    """Return the multipliers, (B, m), by name, as stated but on one batch axis."""
    game, rows = problem.game, problem.rows
    named = {
        name: flat[:, own].reshape(len(flat), *rows.layout.shapes[name])
        for name, own in rows.layout.slices.items()
    }
    for name in (name for name, c in game.constraints.items() if not c.shared):
        each = flat[:, None, rows.layout.slices[name]] * _presence(problem)[..., None]
        group = rows.groups[rows.unshared[name]] if name in rows.unshared else None
        if group is not None and isinstance(group.ownership, Shares):
            each = each * group.ownership.shares
        shape = stated_shape(problem, name)[len(game.batch_shape) :]
        named[name] = each[:, holders(game, name)].reshape(len(flat), *shape)
    return named


def _presence(problem: Problem) -> Tensor:
    """Return 1 for each owner, (B or 1, owners), but 0 for absent members."""
    template, masks = problem.template, problem.game._masks
    parts = [
        masks[name].reshape(-1, len(own)).to(template)
        if name in masks
        else template.new_ones(1, len(own))
        for name, own in owner_ranges(problem.game).items()
    ]
    return join_data(parts, -1)


def of_all_owners(problem: Problem, name: str, stated: Tensor) -> Tensor:
    """Return multipliers in their ``stated_shape`` as (B, owners, rows).

    Owners who hold none get the first holder's, so that equal ones stay equal.
    """
    own, presence = holders(problem.game, name), _presence(problem)
    stated = stated.reshape(problem.batch, len(own), problem.rows.layout.sizes[name])
    each = stated.new_zeros(len(stated), presence.shape[1], stated.shape[2])
    each[:, own] = stated
    holds = torch.zeros_like(presence)
    holds[:, own] = presence[:, own]
    return each.where(holds[..., None] > 0, condensed(each)[0][:, None])


def condensed(each: Tensor) -> tuple[Tensor, Tensor]:
    """Split owners' multipliers, (B, owners, rows), into one a row and their shares.

    The largest share is 1 in size, and they do not add up to less than 0.
    """
    size = each.abs().amax(1)
    common = size.where(each.sum(1) >= 0, -size)
    return common, (each / common[:, None]).nan_to_num_(1)


def own_copies(
    problem: Problem, x: Tensor
) -> tuple[SparseMatrix, Tensor, Tensor] | None:
    """Return J with a copy of each row for each owner whom it binds and reads.

    The results are those of ``copied_for_owners``, or None if J is too large.
    """
    matrices, owners = [], Owners(problem)
    for group in problem.rows.groups:
        if (J := group.own_jacobian(x)) is None:
            return None
        is_bound = None if group.weights is None else group.weights.sign()
        matrices.append(as_sparse(with_scaled_columns(J, is_bound)))
    return copied_for_owners(matrices, owners.of, owners.count, x)


def is_contested(problem: Problem, z: Tensor) -> Tensor:
    """Tell, (B, 1), where an unshared row has a price, and several owners feel it."""
    (x, multipliers), rows = problem.split(z.detach()), problem.rows
    counts = torch.full_like(multipliers, 2)
    with torch.no_grad():
        if (copies := own_copies(problem, x)) is not None:
            A, row, _ = copies
            slopes = A.with_values(A.values.abs()).product(torch.ones_like(x))
            counts = add_up(slopes.sign(), row, problem.m)
    is_shared = (counts > 1) & (multipliers != 0)
    parts = [is_shared[:, rows.layout.slices[name]] for name in rows.unshared]
    return torch.cat(parts, -1).any(-1, keepdim=True)
