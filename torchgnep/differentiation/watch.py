"""Speaks up in a backward pass whose gradient is in doubt, or is not finite."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgnep.differentiation.base import Report
from torchgnep.differentiation.graph import is_vmapped

_NOT_FINITE = (
    "it is not finite, since autograd gives a callback no finite derivative in its "
    "data at the solution. Look for a root, a power or a logarithm of 0, and add a "
    "small number to its argument"
)


def watch(
    source: Tensor,
    leaf: Tensor,
    first: int,
    doubts: list[tuple[Tensor, str]],
    report: Report,
) -> None:
    """Report the ``doubts`` in each backward pass, and check what reaches the data.

    Args:
        source: The solution with its graph.
        leaf: The point's own leaf in that graph, whose gradient nobody reads.
        first: The number of the graph's first node. Older ones are the user's.
        doubts: The samples, (B, 1), whose gradient may be wrong, and why.
        report: Whom to tell.
    """
    is_armed = False

    def begin(gradient: Tensor | None) -> None:
        nonlocal is_armed
        for samples, reason in doubts:
            report.doubt(samples, reason)
        # A NaN from the loss is not the solve's to report.
        is_armed = (
            gradient is not None and not is_vmapped(gradient) and _is_finite(gradient)
        )

    def check(places: list[int], gradients: tuple[Tensor | None, ...], _: Any) -> None:
        nonlocal is_armed
        if is_armed and not all(_is_finite(gradients[place]) for place in places):
            is_armed = False
            report.doubt(None, _NOT_FINITE)

    source.register_hook(begin)
    for node, places in _exits(source, leaf, first):
        node.register_hook(partial(check, places))


def _is_finite(gradient: Tensor | None) -> bool:
    if gradient is None or gradient.layout != torch.strided:
        return True
    total = gradient.detach().sum()  # Cheaper, but it may overflow.
    return math.isfinite(total) or bool(gradient.isfinite().all())


def _exits(source: Tensor, leaf: Tensor, first: int) -> Iterator[tuple[Any, list[int]]]:
    """Yield the nodes that hand gradients to the user's tensors, and where."""
    pending: list[Any] = [source.grad_fn]
    seen = set(pending)
    while pending:
        node, places = pending.pop(), []
        for place, (child, _) in enumerate(node.next_functions):
            if child is None or getattr(child, "variable", None) is leaf:
                continue
            if hasattr(child, "variable") or child._sequence_nr() < first:
                places.append(place)
            elif child not in seen:
                seen.add(child)
                pending.append(child)
        if places:
            yield node, places
