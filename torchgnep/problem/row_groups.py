"""Two ways to hold constraint rows g(x): as a matrix, and as functions.

Each gives the values g(x), their Jacobian J, and the force ``W * (J.T @ multipliers)``
that the players feel, where W, (B or 1, n), holds their weights (0 if not bound).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgnep.linalg.batched import pick
from torchgnep.linalg.matrices import DenseMatrix, Matrix, take
from torchgnep.model.layout import Layout
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.derivatives import GraphJacobian, tracked
from torchgnep.problem.game_matrix import GameMatrix
from torchgnep.problem.inspection import noise
from torchgnep.problem.region import Region
from torchgnep.problem.structure.jacobians import Jacobians

# Maps multipliers to the force. With the flag off, to the plain J.T @ multipliers.
Pull = Callable[[Tensor, bool], Tensor]

# Random products that estimate the norms of a Jacobian which is too large to form.
_NORM_PROBES = 24


@dataclass
class LinearRows:
    """g = A x - b, with b of shape (B or 1, m)."""

    A: GameMatrix
    b: Tensor
    weights: Tensor | None

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.b.shape[-1]

    def values(self, x: Tensor) -> Tensor:
        """Return g(x), (B, m)."""
        return self.A.current.product(x) - self.b

    def linearize(self, x: Tensor) -> tuple[Tensor, Pull]:
        """Return g(x), and the map from multipliers to forces."""
        return self.values(x), self._pull

    def _pull(self, multipliers: Tensor, weighted: bool) -> Tensor:
        force = self.A.current.transposed(multipliers)
        return force * self.weights if weighted and self.weights is not None else force

    def jacobian(self, x: Tensor, values: Tensor | None = None) -> Matrix:
        """Return A."""
        return self.A.fast

    def squared_norms(self, x: Tensor, metrics: list[Tensor]) -> list[Tensor]:
        """Return the sums of ``J**2 * metric`` along each row, for each metric."""
        return [self.A.squared.product(metric) for metric in metrics]

    def select(
        self, index: Tensor, callbacks: Callbacks, region: Region
    ) -> "LinearRows":
        """Return the rows of the samples in ``index``."""
        weights = None if self.weights is None else pick(self.weights, index)
        return LinearRows(self.A.select(index), pick(self.b, index), weights)


@dataclass
class FunctionRows:
    """Constraint functions that have the same ``weights``, if any."""

    callbacks: Callbacks
    region: Region
    layout: Layout
    weights: Tensor | None
    jacobians: Jacobians = field(default_factory=lambda: Jacobians(lifts_sums=False))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.layout.size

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

    def jacobian(self, x: Tensor, values: Tensor | None = None) -> Matrix | None:
        """Return J, unless it is too large. ``values`` is g with its graph to ``x``."""
        graph = self._with_graph(x) if values is None else (values, x)
        return self.jacobians.at(
            *graph, lambda: self._with_graph(self.region.generic_point(x))
        )

    def squared_norms(self, x: Tensor, metrics: list[Tensor]) -> list[Tensor]:
        """Return the sums of ``J**2 * metric`` along each row, or estimates of them."""
        values, point = self._with_graph(x)
        if (J := self.jacobian(point, values)) is not None:
            squares = J.with_values(J.values.square())
            return [squares.product(metric) for metric in metrics]
        graph, roots = GraphJacobian(values, point), [m.sqrt() for m in metrics]
        sums = [torch.zeros_like(values) for _ in metrics]
        for seed in range(_NORM_PROBES):
            probe = noise(x.shape[-1], seed, x).expand_as(x)
            for total, root in zip(sums, roots, strict=True):
                total += graph.product(root * probe).square() / _NORM_PROBES
        return sums

    def select(
        self, index: Tensor, callbacks: Callbacks, region: Region
    ) -> "FunctionRows":
        """Return the rows of the samples in ``index``, which ``callbacks`` serve."""
        return replace(
            self,
            callbacks=callbacks,
            region=region,
            layout=Layout(callbacks.game.batch_shape, self.layout.shapes),
            weights=None if self.weights is None else pick(self.weights, index),
            jacobians=self.jacobians.select(index),
        )


RowGroup = LinearRows | FunctionRows


def with_scaled_columns(matrix: Matrix, factors: Tensor | None) -> Matrix:
    """Return ``matrix @ diag(factors)``, for factors of shape (B or 1, width)."""
    if factors is None:
        return matrix
    if isinstance(matrix, DenseMatrix):
        return matrix.with_values(matrix.values * factors[:, None])
    return matrix.with_values(matrix.values * take(factors, matrix.pattern.columns))
