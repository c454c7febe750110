"""Gives the transforms the derivatives of a solve that ran outside of them.

The solve has left an ordinary graph from plain leaves to its results. Each derivative
is a walk over that graph: a function of the leaves and of some vectors, which has
derivatives of the same kind. So one ``autograd.Function`` serves all compositions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgnep.differentiation.graph import ORDER_TOO_HIGH
from torchgnep.structure.derivatives import tracked
from torchgnep.transforms.levels import with_axis

Tensors = list[Tensor]
# From vectors to results, which have a graph if the flag is set.
Walk = Callable[[Tensors, bool], Tensors]


@dataclass(frozen=True)
class Operation:
    """A walk, as the transforms see it. Its arguments are the inputs, then the vectors.

    Attributes:
        leaves: What stands for the inputs in the graph.
        axes: For each vmap of the solve that is yet to be left, the outermost first,
            which inputs have its axis. All vectors and results have it.
        orders: How many more derivatives in the inputs are right.
    """

    walk: Walk
    leaves: Tensors
    axes: tuple[tuple[bool, ...], ...]
    orders: int

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        """Return the results, known to all active transforms."""
        if not self.orders:
            count = len(self.leaves)
            arguments = _LastOrder.apply(*arguments[:count]) + arguments[count:]
        results: tuple[Tensor, ...] = _Operate.apply(self, *arguments)
        return results

    def derivative(
        self, count: int, places: list[int], results: list[int], is_forward: bool
    ) -> "Operation":
        """Return the product with the Jacobian of some results in some arguments.

        It takes this operation's ``count`` arguments, and then the tangents of those at
        ``places`` if it ``is_forward``, or else the gradients of the ``results``.
        """
        orders = self.orders - any(place < len(self.leaves) for place in places)
        walk = _Product(self, count - len(self.leaves), places, results, is_forward)
        return replace(self, walk=walk, orders=orders)


@dataclass(frozen=True)
class _Product:
    """A walk that multiplies by the Jacobian of ``of``, which has ``count`` vectors."""

    of: Operation
    count: int
    places: list[int]
    results: list[int]
    is_forward: bool

    def __call__(self, vectors: Tensors, keep: bool) -> Tensors:
        return self.at(vectors[: self.count])(vectors[self.count :], keep)

    def at(self, vectors: Tensors) -> Walk:
        """Return the linear map, which is cheap to apply again."""
        arguments, first = self.of.leaves + vectors, len(self.of.leaves)
        for place in self.places:
            if place >= first:
                arguments[place] = tracked(arguments[place])
        found = self.of.walk(arguments[first:], True)
        inputs = [arguments[place] for place in self.places]
        outputs = [found[place] for place in self.results]
        if self.is_forward:
            # J.T @ w is linear in w, so differentiating it in w multiplies by J.
            w = [torch.zeros_like(output).requires_grad_() for output in outputs]
            outputs, inputs = _pull_back(outputs, inputs, w, True), w
        return lambda seeds, keep: _pull_back(outputs, inputs, seeds, keep)


@dataclass(frozen=True)
class _Each:
    """A walk for each slice along the last axis of the vectors that ``vary``.

    This is a vmap that the solve knew nothing of, as in ``jacrev``. All slices share
    the solve's factors.
    """

    walk: Walk
    vary: list[bool]

    def __call__(self, vectors: Tensors, keep: bool) -> Tensors:
        walk, vary = self.walk, self.vary
        if isinstance(walk, _Product) and not any(vary[: (count := walk.count)]):
            walk, vectors, vary = (
                walk.at(vectors[:count]),
                vectors[count:],
                vary[count:],
            )
        size = vectors[vary.index(True)].shape[-1]
        columns = [
            vector.unbind(-1) if varies else [vector] * size
            for vector, varies in zip(vectors, vary, strict=True)
        ]
        found = [walk(list(each), keep) for each in zip(*columns, strict=True)]
        return [torch.stack(parts, -1) for parts in zip(*found, strict=True)]


def _pull_back(
    outputs: Tensors, inputs: Tensors, seeds: Tensors, keep: bool
) -> Tensors:
    pairs = [pair for pair in zip(outputs, seeds, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    roots, weights = zip(*pairs, strict=True)
    return list(
        torch.autograd.grad(
            roots,
            inputs,
            weights,
            retain_graph=True,
            create_graph=keep,
            materialize_grads=True,
        )
    )


class _Operate(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *arguments: Tensor) -> tuple[Tensor, ...]:
        vectors = [vector.detach() for vector in arguments[len(operation.leaves) :]]
        with torch.inference_mode(False), torch.enable_grad():
            results = operation.walk(vectors, False)
        return tuple(result.detach().clone() for result in results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.operation, *arguments = inputs
        ctx.count = len(output)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*arguments)
        ctx.save_for_forward(*arguments)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        arguments = ctx.saved_tensors
        places = _moving(ctx.operation, ctx.needs_input_grad[1:])
        given = {k: seed for k, seed in enumerate(gradients) if seed is not None}
        found: dict[int, Tensor] = {}
        if places and given:
            product = ctx.operation.derivative(len(arguments), places, [*given], False)
            found = dict(zip(places, product(*arguments, *given.values()), strict=True))
        return None, *map(found.get, range(len(arguments)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        arguments, results = ctx.saved_tensors, list(range(ctx.count))
        places = _moving(ctx.operation, [seed is not None for seed in tangents])
        product = ctx.operation.derivative(len(arguments), places, results, True)
        found: tuple[Tensor, ...] = product(*arguments, *(tangents[k] for k in places))
        return found

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], operation: Operation, *arguments: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        dims, first = in_dims[1:], len(operation.leaves)
        if all(dim is None for dim in dims[:first]):
            walk = _Each(operation.walk, [dim is not None for dim in dims[first:]])
            moved = [
                tensor if dim is None else tensor.movedim(dim, -1)
                for tensor, dim in zip(arguments, dims, strict=True)
            ]
            results = replace(operation, walk=walk)(*moved)
            return tuple(result.movedim(-1, 0) for result in results), 0
        has = operation.axes[-1] + (True,) * (len(arguments) - first)
        moved = [
            with_axis(tensor, dim, info.batch_size) if own else tensor
            for tensor, dim, own in zip(arguments, dims, has, strict=True)
        ]
        return replace(operation, axes=operation.axes[:-1])(*moved), 0


def _moving(operation: Operation, flags: Sequence[bool]) -> list[int]:
    """Return the places of the flagged arguments that the graph can follow."""
    fixed = {
        place
        for place, leaf in enumerate(operation.leaves)
        if not (leaf.requires_grad and operation.orders)
    }
    return [place for place, flag in enumerate(flags) if flag and place not in fixed]


class _LastOrder(torch.autograd.Function):
    """The identity, which raises if a derivative really has to pass through it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.detach() for tensor in inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(ORDER_TOO_HIGH)

    jvp = backward
