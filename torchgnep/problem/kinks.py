"""Finds the non-smooth operations in an autograd graph.

The graph shows them wherever they were called: in a module, a loss or scripted code.
"""

import re
from typing import Any

from torch import Tensor

# The operations, by the name of their node without "Backward" and what follows.
_OPERATIONS = {
    "Abs": "abs",
    "Relu": "relu",
    "LeakyRelu": "leaky_relu",
    "PreluKernel": "prelu",
    "RreluWithNoise": "rrelu",
    "Threshold": "threshold",
    "Hardtanh": "hardtanh",
    "Hardsigmoid": "hardsigmoid",
    "Hardswish": "hardswish",
    "Softshrink": "softshrink",
    "Hardshrink": "hardshrink",
    "Clamp": "clamp",
    "ClampMin": "clamp",
    "ClampMax": "clamp",
    "Maximum": "maximum",
    "Minimum": "minimum",
    "Fmax": "fmax",
    "Fmin": "fmin",
    "Max": "max",
    "Min": "min",
    "Amax": "amax",
    "Amin": "amin",
    "Aminmax": "aminmax",
    "Cummax": "cummax",
    "Cummin": "cummin",
    "Sort": "sort",
    "Topk": "topk",
    "Kthvalue": "kthvalue",
    "Median": "median",
    "Nanmedian": "nanmedian",
    "MaxPool2DWithIndices": "max_pool",
    "MaxPool3DWithIndices": "max_pool",
    "AdaptiveMaxPool2D": "max_pool",
    "AdaptiveMaxPool3D": "max_pool",
    "Norm": "norm",
    "LinalgVectorNorm": "norm",
    "Dist": "dist",
    "Cdist": "cdist",
    "EuclideanDist": "cdist",
    "Pdist": "pdist",
    "Hypot": "hypot",
    "MultiMarginLoss": "multi_margin_loss",
    "MultilabelMarginLoss": "multilabel_margin_loss",
}


def readers_of(results: list[Tensor]) -> dict[Any, list[Any]]:
    """Return, for each node in the graph of ``results``, the nodes that read it."""
    roots = {result.grad_fn for result in results if result.grad_fn is not None}
    readers: dict[Any, list[Any]] = {root: [] for root in roots}
    pending = list(readers)
    while pending:
        node = pending.pop()
        for child, _ in node.next_functions:
            if child is not None and child not in readers:
                readers[child] = []
                pending.append(child)
            if child is not None:
                readers[child].append(node)
    return readers


def kinks_of(results: list[Tensor], variables: list[Tensor]) -> set[str]:
    """Return the non-smooth operations between the leaves ``variables`` and results."""
    roots, readers = {result.grad_fn for result in results}, readers_of(results)
    own = {id(variable) for variable in variables}
    pending = [node for node in readers if id(getattr(node, "variable", None)) in own]
    moving: set[Any] = set()
    while pending:
        new = set(readers[pending.pop()]) - moving
        moving |= new
        pending += new
    return {
        _OPERATIONS[_kind(node)]
        for node in moving
        if _kind(node) in _OPERATIONS
        and (node in roots or not _is_squared_length(node, readers[node]))
    }


def _kind(node: Any) -> str:
    return re.sub(r"Backward\d*$", "", node.name())


def _is_squared_length(node: Any, readers: list[Any]) -> bool:
    """Tell whether ``node`` is |u|, and is only raised to powers that are smooth."""
    is_length = _kind(node) == "Abs" or getattr(node, "_saved_ord", None) == 2
    return is_length and all(
        reader.name() == "PowBackward0" and reader._saved_exponent >= 2
        for reader in readers
    )


def is_smoothed(node: Any, readers: dict[Any, list[Any]]) -> bool:
    """Tell whether ``node`` is only read by powers that have no slope at 0."""

    def is_power(reader: Any) -> bool:
        if reader.name() == "MulBackward0":
            return all(child is node for child, _ in reader.next_functions)
        return bool(reader.name() == "PowBackward0" and reader._saved_exponent > 1)

    return bool(readers[node]) and all(map(is_power, readers[node]))
