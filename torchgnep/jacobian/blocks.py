"""The blocks of the Jacobian K, from a game's matrices and from its callbacks."""

import torch
from torch import Tensor

from torchgnep.linalg.assembly import Block
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern, SparseMatrix, take
from torchgnep.problem.conditions import Conditions, Evaluation
from torchgnep.problem.field import AffineField
from torchgnep.problem.problem import Problem
from torchgnep.problem.row_groups import (
    FunctionRows,
    RowGraph,
    RowGroup,
    with_scaled_columns,
)
from torchgnep.problem.split_rows import SplitRows
from torchgnep.structure.derivatives import GraphJacobian
from torchgnep.structure.jacobians import Jacobians

Graph = tuple[Tensor, Tensor]


class BlockFinder:
    """Finds the blocks at each point of one solve. If it ``must``, at any cost."""

    def __init__(self, must: bool) -> None:
        self._must, self._lifts_sums = must, not must
        self._forces = Jacobians(lifts_sums=not must, must=must)
        self._projections = Jacobians(lifts_sums=False, must=must)
        self._diagonals: dict[int, Pattern] = {}

    def blocks(
        self, conditions: Conditions, at: Evaluation | None, most_products: float
    ) -> tuple[list[Block], int] | None:
        """Return the blocks and the size of K, or None if one has no explicit form.

        ``at`` may be None if the conditions are affine. H is formed only if it takes no
        more than ``most_products``.
        """
        problem, n, size = conditions.problem, conditions.n, conditions.size
        if self._lifts_sums and any(map(_is_vmapped, problem.rows.groups)):
            # Sums are told apart by sample, which needs the batch as their first axis.
            self._lifts_sums = False
            self._forces = Jacobians(lifts_sums=False, must=self._must)
        counted: list[Jacobians | FunctionRows] = [self._forces, self._projections]
        counted += [g for g in problem.rows.groups if isinstance(g, FunctionRows)]
        self._forces.most_products = most_products
        before = sum(each.products for each in counted)
        try:
            H = self._hessian(problem, at)
            found = None if H is None else self._rows(conditions, at, H.shape[0] - n)
            custom = None if found is None else self._custom(conditions, at)
        finally:
            problem.work.jacobian_products += sum(e.products for e in counted) - before
        if H is None or found is None or custom is None:
            return None
        (rows, lifted), places = found, _places(conditions, 0, n, size, H.shape[0])
        blocks = [Block(_held(conditions, H), places, places), *rows, *custom]
        if conditions.compliance is not None:
            blocks.append(Block(self._diagonal(conditions.compliance), n, n))
        return blocks, size + lifted

    def _hessian(self, problem: Problem, at: Evaluation | None) -> Matrix | None:
        if isinstance(problem.field, AffineField) and problem.is_affine:
            return problem.field.M.fast
        assert at is not None

        def generic() -> Graph:
            x = problem.region.generic_point(at.x).requires_grad_()
            multipliers = problem.noise(1, problem.m).abs().expand(len(x), -1)
            return problem.forces(x, multipliers)[0], x

        return self._forces.at(at.slope, at.x, generic)

    def _rows(
        self, conditions: Conditions, at: Evaluation | None, lifted: int
    ) -> tuple[list[Block], int] | None:
        """Return the rows' blocks, and the number of lifted sums with theirs added."""
        problem, blocks, first = conditions.problem, [], conditions.n
        x = conditions.lower if at is None else at.x
        graphs = at.rows if at else [None] * len(problem.rows.groups)
        for group, graph in zip(problem.rows.groups, graphs, strict=True):
            if (found := self._jacobians(group, x, graph)) is None:
                return None
            plain = _held(conditions, found[0])
            felt = plain if found[1] is found[0] else _held(conditions, found[1])
            blocks.append(Block(felt, 0, first, transposed=True))
            blocks.append(_slack_block(conditions, plain, first, lifted))
            first += group.size
            lifted += plain.shape[0] - group.size
        if conditions.sets is not None:
            A = conditions.sets.jacobian(
                x if at is None else conditions.gathered(x.detach())
            )
            A = A.with_values(A.values.detach())
            blocks += [Block(A, 0, first, transposed=True), Block(A, first, 0, sign=-1)]
        if isinstance(conditions.sets, SplitRows):
            blocks.append(
                Block(_held(conditions, conditions.sets.coupling), first, first)
            )
        return blocks, lifted

    def _jacobians(
        self, group: RowGroup, x: Tensor, graph: RowGraph | None
    ) -> tuple[Matrix, Matrix] | None:
        """Return a group's J, and the matrix that the players feel."""
        J = own = group.jacobian(x, graph)
        if graph is not None and graph.own is not graph.point:
            own = J and group.own_jacobian(x, graph)
        if J is None or own is None:
            if not self._must or graph is None:
                return None
            J, own = (
                DenseMatrix(GraphJacobian(graph.values, v).matrix().nan_to_num(0, 0, 0))
                for v in (graph.point, graph.own)
            )
        return J, group.felt(own)

    def _custom(
        self, conditions: Conditions, at: Evaluation | None
    ) -> list[Block] | None:
        """Return [[0, I], [D - I, D t]], with D the derivative of the projection."""
        if not (count := conditions.sizes[3]):
            return []
        assert at is not None and at.shifted is not None and at.projected is not None
        problem, custom, shifted = conditions.problem, conditions.custom, at.shifted

        def generic() -> Graph:
            u = (
                (shifted.detach() + 3 * problem.noise(1))
                .nan_to_num(0, 0, 0)
                .requires_grad_()
            )
            return take(problem.region.project_custom(u, torch.ones_like(u)), custom), u

        with torch.enable_grad():
            projected = take(at.projected, custom)
        if (D := self._projections.at(projected, shifted, generic)) is None:
            return None
        D, first = _held(conditions, D), sum(conditions.sizes[:3])
        ones = self._diagonal(conditions.lower.new_ones(1, count))
        # Columns of other variables are zero, and may go anywhere.
        own = torch.arange(first, first + count, device=custom.device)
        columns = custom.new_full((conditions.n,), first).index_copy_(0, custom, own)
        blocks = [
            Block(ones, custom, first),
            Block(ones, first, custom, sign=-1),
            Block(D, first, 0),
            Block(with_scaled_columns(D, conditions.custom_step), first, columns),
        ]
        if conditions.smoothing_force is not None:
            slope = torch.zeros_like(projected)
            if at.smoothing is not None:
                graph = GraphJacobian(projected, at.smoothing)
                slope = graph.product(torch.ones_like(at.smoothing)).nan_to_num(0, 0, 0)
            column = _held(conditions, DenseMatrix(slope[..., None]))
            blocks.append(Block(column, first, first + count))
        return blocks

    def _diagonal(self, values: Tensor) -> Matrix:
        size = values.shape[1]
        if size not in self._diagonals:
            index = torch.arange(size, device=values.device)
            self._diagonals[size] = Pattern(index, index, (size, size))
        return SparseMatrix(self._diagonals[size], values)


def _is_vmapped(group: RowGroup) -> bool:
    own = group.ownership
    return isinstance(group, FunctionRows) and own is not None and own.is_vmapped


def _places(
    conditions: Conditions, first: int, count: int, border: int, size: int
) -> int | Tensor:
    """Place ``count`` of ``size`` lines from ``first`` on, the rest from ``border``."""
    if size == count:
        return first
    places = torch.arange(first, first + size, device=conditions.lower.device)
    places[count:] += border - first - count
    return places


def _slack_block(conditions: Conditions, J: Matrix, first: int, lifted: int) -> Block:
    """Return -J, with the equations of its own sums after ``lifted`` other ones."""
    n, (height, width) = conditions.n, J.shape
    if width == n:
        return Block(J, first, 0, sign=-1)
    assert isinstance(J, SparseMatrix)
    count, border = height - (width - n), conditions.size + lifted
    return Block(
        J.with_values(J.values.where(J.pattern.rows >= count, -J.values)),
        _places(conditions, first, count, border, height),
        _places(conditions, 0, n, border, width),
    )


def _held(conditions: Conditions, matrix: Matrix) -> Matrix:
    """Return the matrices of the samples that ``conditions`` hold, in their dtype."""
    if conditions.places is not None:
        matrix = matrix.select(conditions.places)
    return matrix.with_values(matrix.values.to(conditions.dtype))
