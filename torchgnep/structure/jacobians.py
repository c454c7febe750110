"""The Jacobians of one function over one solve, as explicit matrices."""

import math

import torch
from torch import Tensor

from torchgnep.linalg.matrices import DenseMatrix, Matrix, SparseMatrix
from torchgnep.structure.check import Check
from torchgnep.structure.graph import LiftedJacobian
from torchgnep.structure.plan import Plan
from torchgnep.structure.planner import Generic, Graph, Planner

# With so few products and entries for a sample, no structure repays its overhead.
_SMALL_SIDE = 32
_SMALL_ENTRIES = 2**13
# The most products, and entries in the batch, that a Jacobian may take.
_MAX_DENSE_SIDE = 4096
_MAX_BATCH_ENTRIES = 2**26
# After so many changes in a row, a matrix is no longer expected to be constant.
_MAX_CHANGES = 2


class Jacobians:
    """Finds the structure of a function, and evaluates its Jacobian with it.

    Args:
        lifts_sums: Whether the results of long sums may become unknowns t.
        must: Whether to return a matrix at any cost, in place of None.

    Attributes:
        most_products: A matrix that takes more is not formed for now.
    """

    def __init__(self, *, lifts_sums: bool, must: bool = False) -> None:
        self._planner = Planner(lifts_sums)
        self._must = must
        self._entrywise = True
        self._is_too_dear = False
        self.most_products = math.inf
        self._products = self._changes = 0
        # The last result, its plan if it is sparse, and its check once that is made.
        self._matrix: Matrix | None = None
        self._plan: Plan | None = None
        self._check: Check | None = None

    @property
    def products(self) -> int:
        """The number of autograd products so far."""
        return self._products + self._planner.products

    @torch.no_grad()
    def at(self, output: Tensor, point: Tensor, generic: Generic) -> Matrix | None:
        """Return the Jacobian of ``output``, (B, h), in ``point``, (B, w).

        If sums are lifted it is [[S, U], [V, T - I]], of shape (h + t, w + t), and the
        Jacobian is the Schur complement S - U (T - I)^-1 V. Entries that are not finite
        are set to 0. A matrix that has not changed is returned as the same object.

        Args:
            output: Values with a graph, which is kept, or without one if constant.
            point: What they were computed from.
            generic: Returns the same two at a point where no entry vanishes by chance.

        Returns:
            The matrix, or None, now and later, if no explicit form is affordable.
        """
        (batch, width), height = point.shape, output.shape[1]
        if not batch * height * width:
            return DenseMatrix(point.new_zeros(batch, height, width))
        if self._is_too_dear:
            return None
        if min(height, width) > _SMALL_SIDE or height * width > _SMALL_ENTRIES:
            try:
                is_sparse = self._read_sparse((output, point), generic)
            except RuntimeError:
                # Forward products need one more derivative than some operations have.
                if not self._planner.has_forward:
                    raise
                self._planner.retreat()
                is_sparse = self._read_sparse((output, point), generic)
            if is_sparse:
                return self._matrix
            plan = self._planner.plan
            if (plan.products if plan else min(height, width)) > self.most_products:
                return None
        self._is_too_dear = not self._read_dense(LiftedJacobian(output, point))
        return None if self._is_too_dear else self._matrix

    def _read_sparse(self, present: Graph, generic: Generic) -> bool:
        """Bring the matrix up to date by colouring, if there is a plan for that."""
        planner = self._planner
        while (graph := planner.prepare(present, generic, self.most_products)) and (
            plan := planner.plan
        ):
            if plan.products > self.most_products:
                break
            if graph.batch * plan.support.nnz > _MAX_BATCH_ENTRIES and not self._must:
                break
            if self._is_unchanged(graph, plan):
                return True
            self._products += plan.products
            matrix = SparseMatrix(plan.pattern, plan.values(graph))
            if self._keep_if_complete(matrix, graph, plan):
                return True
            if not planner.repair(present, generic):
                # No entry is missing. Rounding is to blame, or else the method is.
                if not self._entrywise:
                    planner.retreat()
                self._entrywise = not self._entrywise
        return False

    def _read_dense(self, graph: LiftedJacobian) -> bool:
        """Bring the matrix up to date line by line, if that is affordable."""
        height, width = graph.shape
        by_columns = self._planner.has_forward and height > max(width, _SMALL_SIDE)
        if not self._must and (
            (width if by_columns else height) > _MAX_DENSE_SIDE
            or graph.batch * height * width > _MAX_BATCH_ENTRIES
        ):
            return False
        if self._is_unchanged(graph, None):
            return True
        if by_columns:
            self._planner.has_forward = self._read_columns(graph)
            return self._planner.has_forward or self._read_dense(graph)
        self._products += height
        self._keep(DenseMatrix(graph.matrix().nan_to_num_(0, 0, 0)), None, None)
        return True

    def _read_columns(self, graph: LiftedJacobian) -> bool:
        """Read a dense matrix by forward products, and tell whether they work."""
        template, width = graph.template, graph.shape[1]
        units = torch.eye(width, dtype=template.dtype, device=template.device)
        try:
            values = graph.products(units).permute(1, 2, 0).contiguous()
        except RuntimeError:
            return False
        self._products += width
        return self._keep_if_complete(DenseMatrix(values), graph, None)

    def _is_unchanged(self, graph: LiftedJacobian, plan: Plan | None) -> bool:
        if not self._matrix or plan is not self._plan or self._changes >= _MAX_CHANGES:
            return False
        if self._check is None:
            self._check = Check(_probed(self._matrix, plan), graph.template, True)
        self._products += 1
        if not self._check.is_unchanged(graph):
            return False
        self._changes = 0
        return True

    def _keep_if_complete(
        self, matrix: Matrix, graph: LiftedJacobian, plan: Plan | None
    ) -> bool:
        is_finite = matrix.values.flatten(1).sum(-1, keepdim=True).isfinite()
        matrix.values.nan_to_num_(0, 0, 0)
        check = Check(_probed(matrix, plan), graph.template, self._entrywise)
        is_complete = check.is_complete(graph, is_finite)
        self._products += check.products
        if is_complete:
            self._keep(matrix, plan, check if self._entrywise else None)
        return is_complete

    def _keep(self, matrix: Matrix, plan: Plan | None, check: Check | None) -> None:
        last = self._matrix if plan is self._plan else None
        if last and torch.equal(last.values, matrix.values):
            matrix = last
        self._changes = self._changes + 1 if last and last is not matrix else 0
        self._matrix, self._plan, self._check = matrix, plan, check


def _probed(matrix: Matrix, plan: Plan | None) -> Matrix:
    """Return the part that products show: all but the -I of lifted sums."""
    if plan is None:
        return matrix
    return SparseMatrix(plan.probed, matrix.values[:, : len(plan.probed.rows)])
