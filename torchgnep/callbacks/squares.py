"""Gives ``abs(z).square()`` its curvature at 0, which autograd takes to be none.

A least-squares cost ends exactly there, and its gradient would be lost.
"""

from typing import Any

from torch import Tensor

from torchgnep.callbacks.operations import is_smoothed
from torchgnep.pytorch.graph import Graph, kind_of, readers_in
from torchgnep.pytorch.private import Node, saved_argument
from torchgnep.pytorch.rewrite import Arguments, Function, Operations, Options


def has_squared_moduli(graph: Graph, moving: dict[Node, int]) -> bool:
    """Tell whether any of the ``moving`` nodes is an ``abs`` that only powers read."""
    nodes = [node for node in moving if kind_of(node) == "Abs"]
    readers = readers_in(graph) if nodes else {}
    return any(is_smoothed(node, readers) for node in nodes)


def squaring(
    others: Operations | None,
    name: str,
    func: Function,
    args: Arguments,
    options: Options,
) -> Any:
    """Run the square of ``abs(z)`` as ``z * conj(z)``, and the rest by ``others``."""
    is_power = name in ("pow", "__pow__") and len(args) == 2
    is_square = name == "square" or (
        is_power and type(args[1]) in (int, float) and args[1] == 2
    )
    base = args[0] if is_square and args and not options else None
    if isinstance(base, Tensor) and base.grad_fn and kind_of(base.grad_fn) == "Abs":
        z = saved_argument(base.grad_fn, "self")
        return (z * z.conj()).real
    return others(name, func, args, options) if others else func(*args, **options)
