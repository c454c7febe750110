"""Reads the costs and constraints of one minibatch, and joins them over processes."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchgnep.model.layout import listed
from torchgnep.optim import ranks
from torchgnep.optim.prices import Price
from torchgnep.pytorch.graph import leaves_in, walk

Values = Mapping[str, Tensor | None] | None


class Minibatch(NamedTuple):
    """Detached means over the processes.

    Attributes:
        costs: (players,).
        values: Of the constraints that any process has seen.
        weights: For each of those, one over the share of the processes that have.
    """

    costs: Tensor
    values: dict[str, Tensor]
    weights: dict[str, float]


def check_costs(costs: Mapping[str, Tensor], names: Collection[str]) -> None:
    """Raise unless ``costs`` holds one scalar for each player."""
    if not isinstance(costs, Mapping):
        raise TypeError(
            f"costs is a {type(costs).__name__}. Pass a dict with a cost for each of "
            f"{listed(names)}."
        )
    for name in (*costs, *names):
        if name not in names:
            raise ValueError(f"There is no player {name!r}. Use {listed(names)}.")
        if name not in costs:
            raise ValueError(f"Player {name!r} has no cost. Pass one for each player.")
        if not isinstance(cost := costs[name], Tensor) or cost.numel() != 1:
            found = tuple(cost.shape) if isinstance(cost, Tensor) else type(cost)
            raise ValueError(
                f"The cost of player {name!r} must be a scalar tensor, not {found}. "
                "Reduce it with .mean(), and do not call .item()."
            )
        if not cost.requires_grad:
            raise ValueError(unreached(name))


def reaches(cost: Tensor, own: list[Tensor]) -> bool:
    """Tell whether autograd leads from ``cost`` to any of the tensors ``own``."""
    leaves = (cost, *leaves_in(walk([cost], lambda _: True)))
    return not set(map(id, own)).isdisjoint(map(id, leaves))


def unreached(name: str) -> str:
    """Return the complaint about a cost that has no gradient for its player."""
    return (
        f"The cost of player {name!r} does not reach that player's tensors. Compute it "
        "from them, without .detach() or no_grad: rivals are held fixed for you."
    )


def present(
    inequalities: Values, equalities: Values, prices: Mapping[str, Price]
) -> dict[str, tuple[bool, Tensor]]:
    """Return the constraints that have a value, each with whether it is an equality."""
    found: dict[str, tuple[bool, Tensor]] = {}
    for is_equality, values in enumerate((inequalities, equalities)):
        if not (values is None or isinstance(values, Mapping)):
            raise TypeError(
                f"The constraints are a {type(values).__name__}. Pass a dict that "
                "names each, as in {'rate': excess}."
            )
        for name, value in (values or {}).items():
            if value is None:
                continue
            if not (isinstance(name, str) and isinstance(value, Tensor)):
                raise TypeError(
                    f"Constraint {name!r} is a {type(value).__name__}. Name it by a "
                    "string, and pass a tensor, or None where it has no value."
                )
            known = prices.get(name)
            if name in found or (known and known.is_equality != is_equality):
                raise ValueError(
                    f"Constraint {name!r} is both an inequality and an equality. Give "
                    "each its own name."
                )
            if known and known.base.shape != value.shape:
                raise ValueError(
                    f"Constraint {name!r} had the shape {tuple(known.base.shape)}, "
                    f"and now has {tuple(value.shape)}. Average it over the "
                    "minibatch; give a part that is sometimes absent its own name."
                )
            found[name] = bool(is_equality), value
    return found


def joined(
    costs: list[Tensor],
    constraints: dict[str, tuple[bool, Tensor]],
    prices: dict[str, Price],
    like: Tensor,
) -> Minibatch:
    """Return the means over all processes, and add new constraints to ``prices``."""
    new = {
        name: (is_equality, tuple(value.shape))
        for name, (is_equality, value) in constraints.items()
        if name not in prices
    }
    marks = like.new_tensor([bool(new), *(name in constraints for name in prices)])
    values = [
        constraints[name][1] if name in constraints else torch.zeros_like(price.base)
        for name, price in prices.items()
    ]
    parts = [marks, *(t.detach().to(like).reshape(-1) for t in (*costs, *values))]
    sizes = [len(marks), len(costs), *(value.numel() for value in values)]
    marks, total, *sums = ranks.summed(torch.cat(parts)).split(sizes)
    has_new, *counts = marks.tolist()
    if has_new:
        for each in ranks.gathered(new):
            prices |= {
                k: Price.zero(*v, like) for k, v in each.items() if k not in prices
            }
        return joined(costs, constraints, prices, like)
    seen = [entry for entry in zip(prices, sums, counts, strict=True) if entry[2]]
    return Minibatch(
        total / ranks.count(),
        {name: (v / k).view_as(prices[name].base) for name, v, k in seen},
        {name: ranks.count() / k for name, _, k in seen},
    )
