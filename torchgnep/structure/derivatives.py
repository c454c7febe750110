"""Products and rows of a Jacobian, from an autograd graph that is kept alive."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from torchgnep.pytorch.deadline import check_deadline
from torchgnep.pytorch.graph import walk

# Rows taken in one vmapped backward pass: enough to hide its overhead, few enough
# for its intermediate tensors to stay small.
_CHUNK_ENTRIES = 2**20
_MAX_CHUNK_ROWS = 256
# Under vmap, PyTorch gives wrong products for these operations, and no error.
_WRONG_UNDER_VMAP = ("CdistBackward",)


class GraphJacobian:
    """The Jacobian of ``output``, (B, j), in ``point``, (B, k), sample by sample."""

    def __init__(self, output: Tensor, point: Tensor) -> None:
        self._output = output
        self._point = point
        self.shape = (output.shape[-1], point.shape[-1])

    def transposed(self, v: Tensor, keep_graph: bool = False) -> Tensor:
        """Return ``J.T @ v``: (B, j) to (B, k)."""
        return _pull_back(self._output, self._point, v, keep_graph)

    def product(self, v: Tensor) -> Tensor:
        """Return ``J @ v``: (B, k) to (B, j)."""
        return _pull_back(*self._transposed_graph, v)

    @cached_property
    def _transposed_graph(self) -> tuple[Tensor, Tensor]:
        # J.T @ w is linear in w, so differentiating it in w multiplies by J. Unlike
        # forward mode this needs no further call of the user's callbacks.
        with torch.enable_grad():
            w = self._output.new_zeros(len(self._output), self.shape[0])
            return self.transposed(w.requires_grad_(), keep_graph=True), w

    def derivative(self, v: Tensor) -> "GraphJacobian":
        """Return the Jacobian of ``J.T @ v``."""
        return GraphJacobian(self.transposed(v, keep_graph=True), self._point)

    def matrix(self) -> Tensor:
        """Return J, (B, j, k)."""
        return torch.cat(
            [chunk.transpose(0, 1) for chunk in self.rows()], dim=1
        ).contiguous()

    def rows(self) -> Iterator[Tensor]:
        """Yield the rows of J in order, in chunks of shape (rows, B, k)."""
        indices = torch.arange(self.shape[0], device=self._point.device)
        units = (
            (part[:, None] == indices).to(self._point.dtype)
            for part in indices.split(self.chunk)
        )
        return self._apply(self.transposed, units)

    def products(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        """Multiply by vectors that all samples share: (p, k) to (p, B, j), or back."""
        product = (
            self.transposed
            if transpose
            else partial(_pull_back, *self._transposed_graph)
        )
        parts = list(self._apply(product, vectors.split(self.chunk)))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    @property
    def chunk(self) -> int:
        """How many vectors one pass takes."""
        fitting = _CHUNK_ENTRIES // max(len(self._point) * max(self.shape), 1)
        return min(max(fitting, 1), _MAX_CHUNK_ROWS)

    @cached_property
    def may_vmap(self) -> bool:
        """Whether products with many vectors at once are right."""
        graph = walk([self._output], lambda node: node is not self._point.grad_fn)
        return not any(node.name().startswith(_WRONG_UNDER_VMAP) for node in graph)

    def _apply(
        self, function: Callable[[Tensor], Tensor], chunks: Iterable[Tensor]
    ) -> Iterator[Tensor]:
        vectorised = self.may_vmap
        for chunk in chunks:
            vectors = chunk[:, None].expand(-1, self._point.shape[0], -1)
            if len(vectors) == 1:
                yield function(vectors[0])[None]
                continue
            if vectorised:
                try:
                    yield torch.vmap(function)(vectors)
                    continue
                except RuntimeError:  # Some operation of the user's cannot be vmapped.
                    vectorised = False
            yield torch.stack([function(vector) for vector in vectors])


def _pull_back(
    output: Tensor, point: Tensor, v: Tensor, keep_graph: bool = False
) -> Tensor:
    check_deadline()
    if output.requires_grad:
        (result,) = torch.autograd.grad(
            output,
            point,
            v,
            retain_graph=True,
            create_graph=keep_graph,
            allow_unused=True,
        )
        if result is not None:
            return result
    return torch.zeros_like(point)


def tracked(x: Tensor) -> Tensor:
    """Return a copy of ``x`` to differentiate in. It stays joined to any graph."""
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()


def lacks_derivative(error: RuntimeError) -> bool:
    """Tell whether torch raised ``error`` for want of a higher derivative."""
    return "is not implemented" in str(error) or "once_differentiable" in str(error)
