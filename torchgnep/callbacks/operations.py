"""Finds the operations in an autograd graph that have kinks or poles, or may mix.

The graph shows them wherever they were called: in a module, a loss or scripted code.
"""

import math

from torchgnep.pytorch.graph import Graph, kind_of, readers_in
from torchgnep.pytorch.private import Node, results_of, saved_argument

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
_LINEAR = frozenset(
    {"Add", "Sub", "Rsub", "Neg", "Sum", "Mean", "Cumsum", "Clone", "Alias", "T"}
    | {"View", "UnsafeView", "Squeeze", "Unsqueeze", "Expand", "Permute", "Transpose"}
    | {"Select", "Slice", "Index", "Cat", "Stack", "Unbind", "SplitWithSizes"}
)
_PRODUCTS = frozenset({"Mul", "Mm", "Bmm", "Mv", "Dot", "Addmm"})
# Operations that are finite wherever their inputs are. Any other may have a pole.
_WITHOUT_POLES = _LINEAR | _PRODUCTS | {"Sin", "Cos", "Tanh", "Sigmoid", "Softplus"}
_ENTRYWISE = frozenset({"Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Pow", "Exp", "Log"})


def moving_part(graph: Graph, variables: list[Node]) -> dict[Node, int]:
    """Return the nodes that read the ``variables``, with bit k set for the kth."""
    reads = {node: 1 << place for place, node in enumerate(variables)}
    for node, edges in graph.items():
        for child, _ in edges:
            if child in reads:
                reads[node] = reads.get(node, 0) | reads[child]
    return reads


def kinks_in(graph: Graph, moving: dict[Node, int]) -> set[str]:
    """Return the names of the non-smooth operations among the ``moving`` nodes."""
    nodes = [node for node in moving if kind_of(node) in _OPERATIONS]
    readers = readers_in(graph) if nodes else {}
    # The sum of the singular values has a kink wherever one of them is zero.
    has_nuclear_norm = any(
        kind_of(child) == "LinalgSvd"
        for node in moving
        if kind_of(node) == "Sum"
        for child, _ in graph.get(node, ())
        if child in moving
    )
    return ({"matrix_norm"} if has_nuclear_norm else set()) | {
        _OPERATIONS[kind_of(node)]
        for node in nodes
        if not (_is_length(node) and is_smoothed(node, readers))
    }


def _is_length(node: Node) -> bool:
    return kind_of(node) == "Abs" or saved_argument(node, "ord") == 2


def is_smoothed(node: Node, readers: dict[Node, list[Node]]) -> bool:
    """Tell whether ``node`` is only read by powers that are smooth at 0."""

    def is_power(reader: Node) -> bool:
        if reader.name() == "MulBackward0":
            return readers[node].count(reader) == 2
        return bool(
            reader.name() == "PowBackward0" and saved_argument(reader, "exponent") >= 2
        )

    return bool(readers[node]) and all(map(is_power, readers[node]))


def may_have_poles(graph: Graph, moving: dict[Node, int]) -> bool:
    """Tell whether any of the ``moving`` nodes may be infinite at a finite point."""

    def is_harmless(node: Node) -> bool:
        if node.name() == "PowBackward0":
            return saved_argument(node, "exponent") in (1, 2, 3, 4)
        if (kind := kind_of(node)) == "Div":
            return all(child not in moving for child, _ in graph[node][1:])
        return kind in _WITHOUT_POLES

    return not all(is_harmless(node) for node in moving if node in graph)


def may_mix(graph: Graph, moving: dict[Node, int], batch_dims: int) -> bool:
    """Tell whether an audit is needed to show that the samples stay apart.

    They do under entrywise operations that add no axis, and sums over the last axes.
    """

    def is_harmless(node: Node) -> bool:
        shapes = [
            results_of(child)[k].shape for child, k in graph[node] if child in moving
        ]
        if node.name() == "SumBackward1":  # A negative axis is stored as unsigned.
            axes = [
                (axis + 2**63) % 2**64 - 2**63 for axis in saved_argument(node, "dim")
            ]
            return (
                min((axis % len(shapes[0]) for axis in axes), default=-1) >= batch_dims
            )
        shape = results_of(node)[0].shape if kind_of(node) in _ENTRYWISE else None
        return shape is not None and all(
            len(own) == len(shape) and own[:batch_dims] == shape[:batch_dims]
            for own in shapes
        )

    return not batch_dims or not all(is_harmless(n) for n in moving if n in graph)


def degrees_of(graph: Graph, moving: dict[Node, int]) -> dict[Node, float]:
    """Return each moving node's degree as a polynomial in the variables, or inf."""
    degrees: dict[Node, float] = {node: 1 for node in moving if node not in graph}
    for node, edges in graph.items():
        if node not in moving:
            continue
        own, kind = [degrees.get(child, 0) for child, _ in edges], kind_of(node)
        if kind in _LINEAR or (kind == "Div" and not any(own[1:])):
            degrees[node] = max(own)
        elif kind in _PRODUCTS:
            degrees[node] = sum(own)
        elif node.name() == "PowBackward0" and saved_argument(node, "exponent") == 2:
            degrees[node] = 2 * own[0]
        else:
            degrees[node] = math.inf
    return degrees
