"""Three ways to hold constraint rows g(x): a dense matrix, a sparse one, functions.

Each gives the values g(x), the force ``W * (J.T @ multipliers)`` that the players
feel, where W holds their weights (0 if not bound), and the norms of J's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.batched import length, pick, times
from torchgnep.model.layout import Layout
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.derivatives import GraphJacobian, tracked
from torchgnep.problem.inspection import noise

# Maps multipliers to the force. With the flag off, to the plain J.T @ multipliers.
Pull = Callable[[Tensor, bool], Tensor]

_NORM_PROBES = 24
_EXACT_NORM_ENTRIES = 2**21


@dataclass
class DenseRows:
    """g = A x - b. Shapes: A and ``weighted`` (B or 1, m, n); b (B or 1, m)."""

    A: Tensor
    weighted: Tensor
    b: Tensor

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return times(x, self.A.mT) - self.b

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers to forces."""
        return self.values(x), self._pull

    def _pull(self, multipliers: Tensor, weighted: bool) -> Tensor:
        return times(multipliers, self.weighted if weighted else self.A)

    def squared_norms(self, x: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums of ``J**2`` and of ``W J**2 * metric`` along each row."""
        return self._squares[0], times(metric, self._squares[1].mT)

    @cached_property
    def _squares(self) -> tuple[Tensor, Tensor]:
        A = self.A.detach()
        return length(A)[..., 0].square(), A * self.weighted.detach()

    def select(self, index: Tensor) -> "DenseRows":
        """Return the rows of the samples in ``index``."""
        A = pick(self.A, index)
        weighted = A if self.weighted is self.A else pick(self.weighted, index)
        return DenseRows(A, weighted, pick(self.b, index))


@dataclass
class SparseRows:
    """g = A x - b, from the entries of A. ``entries`` and ``weighted``: (B or 1, k)."""

    rows: Tensor
    columns: Tensor
    entries: Tensor
    weighted: Tensor
    b: Tensor

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return self.product(x) - self.b

    def product(self, x: Tensor) -> Tensor:
        """Return A x, (B, m). Entries of ``x`` past the variables are ignored."""
        return self._row_sums(self.entries * _take(x, self.columns))

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers to forces."""

        def pull(multipliers: Tensor, weighted: bool) -> Tensor:
            entries = self.weighted if weighted else self.entries
            terms = entries * _take(multipliers, self.rows)
            return _add_up(terms, self.columns, x.shape[-1])

        return self.values(x), pull

    def squared_norms(self, x: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums of ``J**2`` and of ``W J**2 * metric`` along each row."""
        squares = self.entries.square()
        weighted = self.entries * self.weighted * _take(metric, self.columns)
        return self._row_sums(squares), self._row_sums(weighted)

    def _row_sums(self, terms: Tensor) -> Tensor:
        return _add_up(terms, self.rows, self.b.shape[-1])

    def select(self, index: Tensor) -> "SparseRows":
        """Return the rows of the samples in ``index``."""
        data = (pick(part, index) for part in (self.entries, self.weighted, self.b))
        return SparseRows(self.rows, self.columns, *data)


def _take(v: Tensor, index: Tensor) -> Tensor:
    return v.gather(1, index.expand(len(v), -1))


def _add_up(terms: Tensor, index: Tensor, size: int) -> Tensor:
    zeros = terms.new_zeros(len(terms), size)
    return zeros.scatter_add(1, index.expand_as(terms), terms)


@dataclass
class FunctionRows:
    """Constraint functions that have the same ``weights``, (B or 1, n), if any."""

    callbacks: Callbacks
    layout: Layout
    weights: Tensor | None

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        game = self.callbacks.game
        profile = game._profile(game._layout.split(x))
        names = self.layout.shapes
        return self.layout.join(
            {n: self.callbacks.constraint(n, profile) for n in names}
        )

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers to forces."""
        values, point = self._with_graph(x)
        jacobian = GraphJacobian(values, point)

        def pull(multipliers: Tensor, weighted: bool) -> Tensor:
            force = jacobian.transposed(multipliers, keep_graph=x.requires_grad)
            if weighted and self.weights is not None:
                # Masked, as the slope in a rival's variable may be infinite.
                return force.masked_fill(self.weights == 0, 0) * self.weights
            return force

        return values if x.requires_grad else values.detach(), pull

    def _with_graph(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = tracked(x)
            return self.values(point), point

    def squared_norms(self, x: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sums of ``J**2`` and of ``W J**2 * metric`` along each row.

        For a large Jacobian they are estimated from products with random vectors.
        """
        jacobian = GraphJacobian(*self._with_graph(x))
        height, width = self.layout.size, x.shape[-1]
        metric = metric if self.weights is None else metric * self.weights
        if height <= 2 * _NORM_PROBES or height * width <= _EXACT_NORM_ENTRIES:
            sums = [
                (squares.sum(-1), (squares * metric).sum(-1))
                for squares in map(torch.square, jacobian.rows())
            ]
            plain, weighted = (torch.cat(part).T for part in zip(*sums, strict=True))
            return plain, weighted

        plain, weighted, root = x.new_zeros(1), x.new_zeros(1), metric.sqrt()
        for seed in range(_NORM_PROBES):
            probe = noise(width, seed, x).expand_as(x)
            plain = plain + jacobian.product(probe).square()
            weighted = weighted + jacobian.product(root * probe).square()
        return plain / _NORM_PROBES, weighted / _NORM_PROBES

    def select(self, index: Tensor) -> "FunctionRows":
        """Refuse: callbacks capture tensors of the whole batch."""
        raise TypeError("Samples cannot be selected from constraint functions.")


RowGroup = DenseRows | SparseRows | FunctionRows
