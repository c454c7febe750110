"""What an autograd graph shows of a function: its form, long sums and switches."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torchgnep.pytorch.graph import kind_of, walk
from torchgnep.pytorch.private import Node, results_of
from torchgnep.structure.derivatives import GraphJacobian

# A shorter sum couples so few variables that their block may as well be stored.
_LONG_SUM = 8
_REDUCTIONS = frozenset(
    {"Sum", "Nansum", "Mean", "Var", "Std", "Prod", "Logsumexp", "LinalgVectorNorm"}
    | {"Dot", "Mv", "Mm", "Bmm", "Addmv", "Addmm", "IndexAdd", "ScatterAdd"}
)
# Entrywise operations whose slope is zero on one side of a kink.
_SWITCHES = frozenset(
    {"Relu", "Threshold", "Hardtanh", "Softshrink", "Where", "MaskedFill"}
    | {"Clamp", "ClampMin", "ClampMax", "Maximum", "Minimum"}
)

_MOST_OPERANDS = 3


class Sum(NamedTuple):
    """A long reduction, whose result has ``size`` entries for each sample."""

    node: Node
    size: int


class Form(NamedTuple):
    """The part of a graph that depends on the point.

    Attributes:
        signature: A hash of the operations, their links and their shapes per sample.
        sums: The long reductions, in an order that the signature fixes.
        gates: The switches, and the products whose slope a switch may set to zero.
    """

    signature: int
    sums: list[Sum]
    gates: list[Node]


def read_form(output: Tensor, point: Tensor) -> Form:
    """Walk the graph from ``output``, (B, h), to ``point``, (B, w)."""
    if output.grad_fn is None or not point.requires_grad:
        return Form(0, [], [])
    hashes: dict[Node, int] = {get_gradient_edge(point).node: 1}
    sums, gates, switched = [], [], set()
    for node, edges in walk([output], lambda node: node not in hashes).items():
        if not (inputs := [(child, slot) for child, slot in edges if child in hashes]):
            continue
        kind = kind_of(node)
        shape = _sample_shape(_shape(node, 0), len(point))
        hashes[node] = hash((kind, shape, *((hashes[c], slot) for c, slot in inputs)))
        if kind in _SWITCHES or any(child in switched for child, _ in inputs):
            switched.add(node)
            if kind in _SWITCHES or kind == "Pow" or (kind, len(inputs)) == ("Mul", 2):
                gates.append(node)
        if shape is not None and kind in _REDUCTIONS:
            size = math.prod(shape)
            terms = max(math.prod(_shape(*edge)) for edge in inputs)
            is_long = terms >= _LONG_SUM * size * len(point)
            if is_long and 0 < size <= point.shape[1] and _is_real(node):
                sums.append(Sum(node, size))
    signature = hash((hashes.get(output.grad_fn), *(part.size for part in sums)))
    return Form(signature, sums, gates)


@contextmanager
def held_open(gates: Sequence[Node]) -> Iterator[None]:
    """Give these entrywise operations arbitrary nonzero slopes, for the time being.

    Products then show every entry that some setting of the switches would make nonzero.
    """

    def let_through(slopes: list[float], sent: Any, received: Any) -> Any:
        return tuple(
            old if old is None else (slope * received[0]).sum_to_size(old.shape).to(old)
            for slope, old in zip(slopes, sent, strict=False)
        )

    random = np.random.default_rng(0)
    hooks = []
    for node in gates:
        slopes = random.uniform(0.5, 1.5, _MOST_OPERANDS).tolist()
        hooks.append(node.register_hook(partial(let_through, slopes)))
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()


def _shape(node: Node, slot: int) -> Sequence[int]:
    results = results_of(node)
    return results[slot].shape if results else ()


def _is_real(node: Node) -> bool:
    return bool(results_of(node)[0].dtype.is_floating_point)


def _sample_shape(shape: Sequence[int], batch: int) -> tuple[int, ...] | None:
    """Return the sizes above 1 that follow the batch, or None if it does not lead."""
    sizes = []
    for size in shape:
        common = math.gcd(size, batch)
        if common not in (size, batch):
            return None
        batch //= common
        if size != common:
            sizes.append(size // common)
    return tuple(sizes) if batch == 1 else None


class LiftedJacobian(GraphJacobian):
    """The Jacobian of a function in which the results t of some sums are unknowns.

    With the output f(x, t) and the sums s(x, t), it is that of (f, s) in (x, t):

        [[S, U],
         [V, T]]

    Attributes:
        lifted: The length of t.
        batch: The number of samples.
        template: An empty tensor with the graph's dtype and device.
    """

    def __init__(self, output: Tensor, point: Tensor, sums: Sequence[Sum] = ()) -> None:
        super().__init__(output, point)
        self._sums = sums
        self._sizes = [self.shape[0], *(part.size for part in sums)]
        self.lifted = sum(self._sizes[1:])
        self.shape = (self.shape[0] + self.lifted, self.shape[1] + self.lifted)
        self.batch = len(point)
        self.template = point.new_empty(0)

    def transposed(self, v: Tensor, keep_graph: bool = False) -> Tensor:
        """Multiply by the transpose, in one backward pass: (B, h + t) to (B, w + t)."""
        if not self._sums:
            return super().transposed(v, keep_graph)
        v, *seeds = v.split(self._sizes, -1)
        arrived = [torch.zeros_like(seed) for seed in seeds]

        def exchange(index: int, gradients: tuple[Tensor | None]) -> Any:
            (gradient,) = gradients
            if gradient is None:
                return None
            arrived[index] = gradient.reshape(self.batch, -1).to(v.dtype)
            return (seeds[index].reshape(gradient.shape).to(gradient.dtype),)

        hooks = [
            part.node.register_prehook(partial(exchange, index))
            for index, part in enumerate(self._sums)
        ]
        try:
            direct = super().transposed(v, keep_graph)
        finally:
            for hook in hooks:
                hook.remove()
        return torch.cat([direct, *arrived], -1)
