"""The rows of a constraint with ``members=``, and the cheapest way to their forces."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgnep.callbacks.audits import mixes
from torchgnep.callbacks.calls import Callbacks
from torchgnep.problem.ownership import OneOwner, owner_ranges, variable_owners
from torchgnep.problem.row_groups import FunctionRows, MemberRows, RowGroup


def member_group(group: RowGroup, population: str, callbacks: Callbacks) -> RowGroup:
    """Return ``group``, one constraint, with each row bound to its member alone.

    A function that reads fellow members directly takes a backward pass for each.
    """
    game, device = callbacks.game, callbacks.template.device
    members = owner_ranges(game)[population]
    if isinstance(group, FunctionRows):
        ((name, shape),) = group.layout.shapes.items()
        if shape[:1] != (len(members),):
            raise ValueError(
                f"Constraint {name!r} has members={population!r}, so its value must "
                f"begin with {(*game.batch_shape, len(members))}, but it has the shape "
                f"{game.batch_shape + shape}. Keep the members' axis."
            )
        if group.size and group.layout.batch:
            mask = game._masks.get(population)
            fast = MemberRows(
                callbacks,
                group.region,
                group.layout,
                weights=group.weights,
                population=population,
                mask=None
                if mask is None
                else mask.reshape(-1, len(members)).to(device),
            )
            x = group.region.plain_point(group.layout.batch)
            if not _reads_fellows(fast, x):
                return fast
    numbers = torch.arange(members.start, members.stop, device=device)
    of_rows = numbers.repeat_interleave(group.size // len(members))
    return replace(group, ownership=OneOwner(variable_owners(game, device), of_rows))


def audit_members(group: MemberRows, x: Tensor) -> None:
    """Refuse rows that read fellow members at ``x``, and did not at the outset."""
    if _reads_fellows(group, x):
        name = group.population
        raise ValueError(
            f"Constraint {next(iter(group.layout.shapes))!r} reads other members of "
            f"{name!r} directly, but only at some points, which would give a wrong "
            f"equilibrium. Read them through x.total({name!r}) or x.fellows({name!r})."
        )


def _reads_fellows(group: MemberRows, x: Tensor) -> bool:
    name, layout = group.population, group.callbacks.game._layout
    with torch.enable_grad():
        own = layout.split(x.detach())[name].requires_grad_()
        values = group.values(x.detach(), {name: own})
        return mixes(values.reshape(len(x) * layout.shapes[name][0], -1), own, len(x))
