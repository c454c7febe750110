"""Speaks up in a backward pass whose gradient is in doubt, or is not finite."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgnep.differentiation.base import Report
from torchgnep.pytorch.graph import walk
from torchgnep.pytorch.private import is_vmapped

_NOT_FINITE = (
    "it is not finite, since autograd gives a callback no finite derivative in its "
    "data at the solution. Look for a root, a power or a logarithm of 0, and add a "
    "small number to its argument"
)


def watch(
    source: Tensor,
    leaf: Tensor,
    data: list[Tensor],
    doubts: list[tuple[Tensor, str]],
    report: Report,
) -> None:
    """Report the ``doubts`` in each backward pass, and check what reaches the data.

    Args:
        source: The solution with its graph.
        leaf: The point's own leaf in that graph, whose gradient nobody reads.
        data: The user's tensors, at which that graph ends.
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
    for node, places in _exits(source, leaf, data):
        node.register_hook(partial(check, places))


def _is_finite(gradient: Tensor | None) -> bool:
    if gradient is None or gradient.layout != torch.strided:
        return True
    total = gradient.detach().sum()  # Cheaper, but it may overflow.
    return math.isfinite(total) or bool(gradient.isfinite().all())


def _exits(
    source: Tensor, leaf: Tensor, data: list[Tensor]
) -> Iterator[tuple[Any, list[int]]]:
    """Yield the nodes that hand gradients to the user's tensors, and where."""
    users = {tensor.grad_fn for tensor in data} - {None}

    def is_exit(child: Any) -> bool:
        return child in users or getattr(child, "variable", leaf) is not leaf

    for node, edges in walk([source], lambda node: node not in users).items():
        if places := [k for k, (child, _) in enumerate(edges) if is_exit(child)]:
            yield node, places
