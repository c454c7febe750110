"""The derivatives of the operator and of the projection at one point."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg.batched import times
from torchgnep.optimality.aggregates import aggregate_matrix
from torchgnep.problem.derivatives import GraphJacobian
from torchgnep.problem.problem import Problem


class OperatorSlope:
    """The Jacobian H of ``problem.operator`` at z, (B, N) with N = n + m.

    The callbacks run once, here. Later products only walk the recorded graph, so a
    backward pass is right even if the variables that they captured have moved on.
    """

    def __init__(
        self,
        problem: Problem,
        z: Tensor,
        recorded: Tensor | None = None,
        matrix: Tensor | None = None,
    ) -> None:
        """Linearise at ``z``.

        Args:
            problem: The game.
            z: (B, N).
            recorded: The operator with its graph from ``z``, if there is one.
            matrix: H at a point nearby, to stand in for the one here.
        """
        self._problem, self.point = problem, z.detach()
        self._graph: GraphJacobian | None = None
        self._matrix = matrix
        if problem.affine or matrix is not None:
            return
        if recorded is None:
            with torch.enable_grad():
                z = z.detach().requires_grad_()
                recorded = problem.operator(z)
        self._graph = GraphJacobian(recorded, z)
        self.value = recorded.detach()

    @property
    def may_be_infinite(self) -> bool:
        """Whether H can have infinite entries although the operator is finite."""
        return not self._problem.is_affine

    @cached_property
    def value(self) -> Tensor:
        """The operator at z."""
        return self._problem.operator(self.point)

    def product(self, v: Tensor, transpose: bool) -> Tensor:
        """Return ``H @ v`` or ``H.T @ v``, (B, N)."""
        matrix, problem = self._matrix, self._problem
        if matrix is None:
            problem.work.jacobian_products += 1
            if (graph := self._graph) is not None:
                return graph.transposed(v) if transpose else graph.product(v)
            matrix = self._formed()
        return times(v, matrix if transpose else matrix.mT)

    def second_product(self, v: Tensor, w: Tensor) -> Tensor:
        """Return the Hessian of ``v @ operator`` times ``w``; 0 if torch has none."""
        assert self._graph is not None
        try:
            return self._graph.derivative(v).transposed(w)
        except RuntimeError:
            return torch.zeros_like(w)

    @property
    def matrix(self) -> Tensor:
        """H, (B or 1, N, N)."""
        if self._matrix is None:
            self._matrix = self._formed()
        return self._matrix

    def _formed(self) -> Tensor:
        problem = self._problem
        if problem.affine:
            return problem.affine.matrix
        assert self._graph is not None
        if problem.may_be_aggregate:
            if (matrix := aggregate_matrix(problem, self._graph)) is not None:
                return matrix
            problem.may_be_aggregate = False
        problem.work.jacobian_products += self.value.shape[-1]
        return self._graph.matrix()


class ProjectionSlope:
    """The Jacobian D of ``problem.project`` at u. It is symmetric, between 0 and 1.

    Attributes:
        value: The projection, (B, N).
        is_binary: Whether D is diagonal with entries 0 and 1, as for boxes.
    """

    def __init__(
        self, problem: Problem, u: Tensor, step: Tensor, softness: Tensor | None = None
    ) -> None:
        self._problem, self._u = problem, u
        self.is_binary = softness is None and not problem.region.coupled
        if self.is_binary:
            self.value = problem.project(u, step)
            return
        with torch.enable_grad():
            point = u.detach().requires_grad_()
            value = problem.project(point, step, softness)
        self._graph = GraphJacobian(value, point)
        self.value = value.detach()

    @cached_property
    def diagonal(self) -> Tensor | None:
        """D as (B, N) if it is diagonal, and else None."""
        if self.is_binary:
            return self.is_free.to(self._u.dtype)
        if self._problem.region.coupled:
            return None
        return self._graph.transposed(torch.ones_like(self._u))

    @cached_property
    def is_free(self) -> Tensor:
        """(B, N), false where D has a zero row."""
        problem, u = self._problem, self._u
        if self.is_binary:
            return problem.is_free(u)
        # A row that is not zero gives zero against random numbers only by luck.
        probes = (problem.noise(seed, u.shape[-1]).expand_as(u) for seed in (2, 3))
        first, second = (self.product(probe) != 0 for probe in probes)
        return first | second

    def product(self, v: Tensor) -> Tensor:
        """Return ``D @ v``, (B, N)."""
        return self._graph.transposed(v) if self.diagonal is None else self.diagonal * v

    def matrix(self, samples: Tensor) -> Tensor:
        """Return D, (S, N, N), for the ``samples``, (S,), if it is not diagonal."""
        products, targets = self._blocks
        products = products.index_select(0, samples)
        matrix = products.new_zeros(len(samples), len(targets), len(targets))
        return matrix.scatter_add_(2, targets.expand_as(products), products)

    @cached_property
    def _blocks(self) -> tuple[Tensor, Tensor]:
        """The entries of D in its blocks, (B, N, width), and their columns.

        D is block diagonal, so one product gives a column of every block at once.
        """
        first, place = self._problem.region.blocks(self._u.shape[-1])
        columns = torch.arange(int(place.max()) + 1, device=first.device)
        probes = (place == columns[:, None]).to(self._u.dtype)
        # Past the end of a shorter block the products are zero, and may land anywhere.
        targets = (first[:, None] + columns).clamp(max=len(first) - 1)
        return self._graph.products(probes, transpose=True).permute(1, 2, 0), targets
