"""The pseudo-gradient F: each player's cost differentiated in its own variable."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.batched import flatten_batch, length, pick, times
from torchgnep.model.data import like
from torchgnep.model.game import QuadraticGame
from torchgnep.problem.callbacks import Callbacks
from torchgnep.problem.derivatives import tracked


class AutogradField:
    """F from callbacks, with one backward pass for all players."""

    def __init__(self, callbacks: Callbacks) -> None:
        self._callbacks = callbacks
        self._layout = callbacks.game._layout
        players = callbacks.game.players
        self._with_cost = [n for n, p in players.items() if p.cost is not None]
        self._with_gradient = [n for n, p in players.items() if p.cost is None]

    def __call__(self, x: Tensor) -> Tensor:
        """Return F(x), (B, n). It has a graph if ``x`` has one."""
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
        return self._layout.join(parts)


class AffineField:
    """F(x) = M x + q. Shapes: M (B or 1, n, n), q (B or 1, n)."""

    def __init__(self, M: Tensor, q: Tensor) -> None:
        self.M = M
        self.q = q

    @classmethod
    def of(cls, game: QuadraticGame, template: Tensor) -> "AffineField":
        """Return the field of ``game`` in the dtype of ``template``."""
        return cls(
            flatten_batch(like(game.M, template), game.batch_shape, 2),
            flatten_batch(like(game.q, template), game.batch_shape, 1),
        )

    def __call__(self, x: Tensor) -> Tensor:
        """Return F(x), (B, n)."""
        return times(x, self.M.mT) + self.q

    @cached_property
    def row_norms(self) -> Tensor:
        """How fast each entry of F changes, (B or 1, n)."""
        return length(self.M.detach()).squeeze(-1)

    def select(self, index: Tensor) -> "AffineField":
        """Return the field of the samples in ``index``."""
        return AffineField(pick(self.M, index), pick(self.q, index))
