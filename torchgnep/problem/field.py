"""The pseudo-gradient F: each player's cost differentiated in its own variable."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.callbacks.calls import Callbacks
from torchgnep.linalg.batched import flatten_batch, length, pick
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern, SparseMatrix, add_up
from torchgnep.model.data import is_sparse, like, triplets
from torchgnep.model.game import QuadraticGame
from torchgnep.problem.game_matrix import GameMatrix
from torchgnep.structure.derivatives import tracked

OwnGraphs = dict[str, tuple[Tensor, Tensor]]


class AutogradField:
    """F from callbacks, with one backward pass for all players."""

    def __init__(self, callbacks: Callbacks, allowed: Tensor | None = None) -> None:
        self._callbacks, self._allowed = callbacks, allowed
        self._layout = callbacks.game._layout
        players = callbacks.game.players
        self._with_cost = [n for n, p in players.items() if p.cost is not None]
        self._with_gradient = [n for n, p in players.items() if p.cost is None]

    def __call__(self, x: Tensor, graphs: OwnGraphs | None = None) -> Tensor:
        """Return F(x), (B, n). It has a graph if ``x`` has one.

        Each single player with a cost adds its gradient and variable to ``graphs``.
        """
        if self._allowed is None:
            return self._unmasked(x, graphs)
        # On both sides, so that no NaN of a forbidden action reaches a derivative.
        return self._unmasked(x.where(self._allowed, 0), graphs).where(self._allowed, 0)

    def _unmasked(self, x: Tensor, graphs: OwnGraphs | None) -> Tensor:
        values = self._layout.split(x)
        parts = {n: self._callbacks.gradient(n, values) for n in self._with_gradient}
        if self._with_cost:
            owns, costs = [], []
            with torch.enable_grad():
                for name in self._with_cost:
                    owns.append(tracked(values[name]))
                    costs.append(self._callbacks.cost(name, values, owns[-1]))
            gradients = torch.autograd.grad(
                costs,
                owns,
                [torch.ones_like(cost) for cost in costs],
                create_graph=x.requires_grad,
                materialize_grads=True,
            )
            parts.update(zip(self._with_cost, gradients, strict=True))
            for name, own in zip(self._with_cost, owns, strict=True):
                if graphs is not None and name not in self._callbacks.game._populations:
                    graphs[name] = parts[name], own
        return self._layout.join(parts)


class AffineField:
    """F(x) = M x + q. Shapes: M (B or 1, n, n), q (B or 1, n)."""

    def __init__(self, M: GameMatrix, q: Tensor) -> None:
        self.M = M
        self.q = q

    @classmethod
    def of(cls, game: QuadraticGame, template: Tensor) -> "AffineField":
        """Return the field of ``game`` in the dtype of ``template``."""
        M: Matrix
        if isinstance(game.M, Tensor) and is_sparse(game.M):
            *places, entries = triplets(game.M)
            rows, columns = (index.to(template.device) for index in places)
            pattern = Pattern(rows, columns, (game._layout.size, game._layout.size))
            M = SparseMatrix(pattern, like(entries, template)[None])
        else:
            M = DenseMatrix(flatten_batch(like(game.M, template), game.batch_shape, 2))
        q = flatten_batch(like(game.q, template), game.batch_shape, 1)
        return cls(GameMatrix(M), q)

    @classmethod
    def zero(cls, n: int, template: Tensor) -> "AffineField":
        """Return the field without any force."""
        index, zeros = torch.arange(n, device=template.device), template.new_zeros(1, n)
        return cls(
            GameMatrix(SparseMatrix(Pattern(index, index, (n, n)), zeros)), zeros
        )

    def __call__(self, x: Tensor, graphs: OwnGraphs | None = None) -> Tensor:
        """Return F(x), (B, n)."""
        return self.M.current.product(x) + self.q

    @cached_property
    def row_norms(self) -> Tensor:
        """How fast each entry of F changes, (B or 1, n)."""
        M = self.M.fast
        if isinstance(M, DenseMatrix):
            return length(M.values).squeeze(-1)
        return add_up(M.values.square(), M.pattern.rows, M.shape[0]).sqrt_()

    def select(self, index: Tensor) -> "AffineField":
        """Return the field of the samples in ``index``."""
        return AffineField(self.M.select(index), pick(self.q, index))
