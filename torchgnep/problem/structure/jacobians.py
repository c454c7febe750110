"""The Jacobians of one function over one solve, as explicit matrices."""

import copy
from collections.abc import Callable, Hashable

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchgnep.linalg.matrices import DenseMatrix, Matrix, SparseMatrix
from torchgnep.problem.structure.check import Check
from torchgnep.problem.structure.graph import Form, LiftedJacobian, read_form
from torchgnep.problem.structure.plan import Plan, PlanCache, lower_idle_sums
from torchgnep.problem.structure.search import Search

Generic = Callable[[], tuple[Tensor, Tensor]]

# With so few products and entries for a sample, no structure repays its overhead.
_SMALL_SIDE = 32
_SMALL_ENTRIES = 2**13
# The most products, and entries in the batch, that a dense Jacobian may take.
_MAX_DENSE_SIDE = 4096
_MAX_DENSE_ENTRIES = 2**26
# A pattern that has grown this often in one solve is not going to settle.
_MAX_SEARCHES = 8
# After so many changes in a row, a matrix is no longer expected to be constant.
_MAX_CHANGES = 2

_PLANS = PlanCache()


class Jacobians:
    """Finds the structure of a function, and evaluates its Jacobian with it.

    Args:
        lifts_sums: Whether the results of long sums may become unknowns t.
        must: Whether to return a dense matrix, at any cost, in place of None.

    Attributes:
        products: The number of autograd products so far.
    """

    def __init__(self, *, lifts_sums: bool, must: bool = False) -> None:
        self.products = 0
        self._lifts_sums, self._must = lifts_sums, must
        self._has_forward = True
        self._entrywise = True
        self._key: Hashable = None
        self._plan: Plan | None = None
        self._is_unstructured = False
        self._searches = self._changes = 0
        # The last result; the same without the -I; and its check, once that is made.
        self._matrix: Matrix | None = None
        self._probed: Matrix | None = None
        self._check: Check | None = None

    def select(self, index: Tensor) -> "Jacobians":
        """Return the Jacobians of the samples in ``index``, with the same structure."""
        chosen = copy.copy(self)
        chosen._check = None
        if self._matrix is not None and self._probed is not None:
            chosen._matrix = self._matrix.select(index)
            chosen._probed = self._probed.select(index)
        return chosen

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
            The matrix, or None if no explicit form is affordable.
        """
        height, width = output.shape[1], point.shape[1]
        is_small = (
            min(height, width) <= _SMALL_SIDE and height * width <= _SMALL_ENTRIES
        )
        while len(point) and not (is_small or self._is_unstructured):
            try:
                if matrix := self._sparse(output, point, generic):
                    return matrix
            except RuntimeError:
                # Forward products need one more derivative than some operations have.
                if not self._has_forward:
                    raise
                self._retreat()
        return self._dense(LiftedJacobian(output, point))

    def _retreat(self) -> None:
        """Do without forward products, then without lifting, then without a pattern."""
        self._is_unstructured = not (self._has_forward or self._lifts_sums)
        self._lifts_sums &= self._has_forward
        self._has_forward, self._entrywise = False, True
        self._key = self._matrix = None

    def _sparse(self, output: Tensor, point: Tensor, generic: Generic) -> Matrix | None:
        """Return the matrix, or None after a change of method."""
        form = Form(0, [])
        if self._key is None or (self._plan and self._plan.lifts):
            form = self._choose_plan(output, point, generic)
        while plan := self._plan:
            graph = LiftedJacobian(output, point, [form.sums[i] for i in plan.lifts])
            if self._is_unchanged(graph) or self._evaluate(plan, graph):
                return self._matrix
            if self._searches >= _MAX_SEARCHES:
                self._plan = None
            elif not self._extend(plan, graph, form, generic):
                if not self._entrywise:  # It is wrong beyond what rounding explains.
                    self._retreat()
                    return None
                self._entrywise = False
        self._is_unstructured, self._matrix = True, None
        return None

    def _choose_plan(self, output: Tensor, point: Tensor, generic: Generic) -> Form:
        """Take the plan for this form of graph from the cache, or search for one."""
        form = read_form(output, point)
        options = (self._lifts_sums, self._has_forward, point.device)
        key = (form.signature, output.shape[1], point.shape[1], options)
        if key == self._key:
            return form
        self._key, self._matrix = key, None
        is_known, self._plan = _PLANS.get(key)
        if is_known:
            return form
        sums = form.sums if self._lifts_sums else []
        sizes = {index: part.size for index, part in enumerate(sums)}
        graph = _at_generic(generic, form, sizes) or LiftedJacobian(output, point, sums)
        support = self._search(graph)
        if support is None and sizes:
            sizes = {}
            support = self._search(LiftedJacobian(output, point))
        if support is not None:
            support, sizes = lower_idle_sums(support, sizes)
            self._plan = Plan.of(support, sizes, self._has_forward, point.device)
        _PLANS.put(key, self._plan)
        return form

    def _search(self, graph: LiftedJacobian) -> csr_array | None:
        self._searches += 1
        search = Search(graph, self._has_forward, seed=self._searches)
        try:
            return search.run()
        finally:
            self.products += search.products

    def _extend(
        self, plan: Plan, graph: LiftedJacobian, form: Form, generic: Generic
    ) -> bool:
        """Search at the present point, and tell whether that changes the plan."""
        is_inherited = not self._searches
        support = self._search(graph)
        if support is None:
            self._plan = None
            return True
        union = support + plan.support
        if union.nnz == plan.support.nnz:
            return False
        if is_inherited and union.nnz > 2 * support.nnz:
            union = support  # The patterns of other games must not pile up.
        sizes = {index: form.sums[index].size for index in plan.lifts}
        self._plan = Plan.of(union, sizes, self._has_forward, graph.template.device)
        self._matrix = None
        if self._plan:
            _PLANS.put(self._key, self._plan)
        return True

    def _evaluate(self, plan: Plan, graph: LiftedJacobian) -> bool:
        """Read the values at the plan's pattern, and keep them if they are right."""
        values = plan.values(graph)
        self.products += plan.products + 1
        is_finite = values.sum(-1, keepdim=True).isfinite()
        values.nan_to_num_(0, 0, 0)
        probed = SparseMatrix(plan.probed, values[:, : len(plan.probed.rows)])
        check = Check(probed, graph.template, self._entrywise)
        if not check.is_complete(graph, is_finite):
            return False
        self._keep(SparseMatrix(plan.pattern, values), probed, check)
        return True

    def _dense(self, graph: LiftedJacobian) -> Matrix | None:
        (height, width), template = graph.shape, graph.template
        entries = graph.batch * height * width
        if not entries:
            return DenseMatrix(template.new_zeros(graph.batch, height, width))
        side = min(height, width) if self._has_forward else height
        if not self._must and (side > _MAX_DENSE_SIDE or entries > _MAX_DENSE_ENTRIES):
            return None
        if self._is_unchanged(graph):
            return self._matrix
        if side < height and height > _SMALL_SIDE:
            self._has_forward = self._by_columns(graph)
            return self._matrix if self._has_forward else self._dense(graph)
        self.products += height
        matrix = DenseMatrix(graph.matrix().nan_to_num(0, 0, 0))
        self._keep(matrix, matrix, None)
        return self._matrix

    def _by_columns(self, graph: LiftedJacobian) -> bool:
        """Read a dense matrix by forward products, and keep it if they work."""
        template, width = graph.template, graph.shape[1]
        units = torch.eye(width, dtype=template.dtype, device=template.device)
        try:
            values = graph.products(units).permute(1, 2, 0).contiguous()
        except RuntimeError:
            return False
        self.products += width + 1
        is_finite = values.sum((1, 2)).isfinite()[:, None]
        matrix = DenseMatrix(values.nan_to_num_(0, 0, 0))
        check = Check(matrix, template, entrywise=True)
        if not check.is_complete(graph, is_finite):
            return False
        self._keep(matrix, matrix, check)
        return True

    def _is_unchanged(self, graph: LiftedJacobian) -> bool:
        if not self._matrix or not self._probed or self._changes >= _MAX_CHANGES:
            return False
        self._check = self._check or Check(self._probed, graph.template, True)
        self.products += 1
        is_unchanged = self._check.is_unchanged(graph)
        if is_unchanged:
            self._changes = 0
        return is_unchanged

    def _keep(self, matrix: Matrix, probed: Matrix, check: Check | None) -> None:
        if self._matrix and torch.equal(self._matrix.values, matrix.values):
            self._changes = 0
            return
        self._changes += self._matrix is not None
        self._matrix, self._probed = matrix, probed
        self._check = check if self._entrywise else None


def _at_generic(
    generic: Generic, form: Form, sizes: dict[int, int]
) -> LiftedJacobian | None:
    """Return the graph at the generic point, if it has the sums that are lifted."""
    with torch.enable_grad():
        output, point = generic()
    sums = read_form(output, point).sums if sizes else []
    if sizes and [part.size for part in sums] != [part.size for part in form.sums]:
        return None
    return LiftedJacobian(output, point, [sums[index] for index in sizes])
