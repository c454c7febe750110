"""A small game near one point, as a quadratic game in dense matrices."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchgnep import kernel
from torchgnep.jacobian.linearization import Linearization, Linearizer
from torchgnep.kernel.costs import MOST_FACTORED
from torchgnep.kernel.library import Operand
from torchgnep.linalg.batched import join_data, times
from torchgnep.linalg.matrices import Matrix
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import MOST_VARIABLES
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.split_rows import SplitRows

# Up to so many unknowns, and entries in the batch, dense
# matrices are the fastest, whatever their structure. Slack rows cost the kernel little.
_MOST_UNKNOWNS, _MOST_ENTRIES = 1024, 2**23
# Up to so many unknowns, one pass of autograd for all of K beats one for each block.
_FEW_UNKNOWNS = 24


def has_linear_models(conditions: Conditions, most: int | None = None) -> bool:
    """Tell whether the compiled kernel can take this game's models.

    If ``most`` is given, it is the limit on their variables and unknowns.
    """
    problem, size = conditions.problem, conditions.size
    return (
        problem.template.is_cpu
        and problem.n <= (most or max(MOST_VARIABLES, _by_players(conditions)))
        and size <= (most or _MOST_UNKNOWNS)
        and problem.batch * size * problem.n <= _MOST_ENTRIES
        and all(each._is_plain for each in problem.game.constraints.values())
        and problem.rows.has_potential
        and conditions.temperature is None
        and not problem.region.custom
        and not isinstance(conditions.sets, SplitRows)
        and not problem.gradient_fault
        and kernel.is_enabled()
    )


def _by_players(conditions: Conditions) -> int:
    """Return the unknowns up to which the calls of many players outweigh all else."""
    return min(2 * len(conditions.problem.game.players), MOST_FACTORED)


class LinearModel:
    """The optimality conditions with G replaced by its tangent at ``w``, (B, N).

    Attributes:
        point: ``w`` as the leaf of the graph of ``evaluation``.
        at: G at ``w``.
        inequalities: The model, in the kernel's form.
    """

    def __init__(
        self, linearizer: Linearizer, w: Tensor, last: "LinearModel | None" = None
    ) -> None:
        self.conditions = conditions = linearizer.conditions
        with torch.enable_grad():
            self.point = w.detach().requires_grad_()
            self.evaluation = conditions.evaluate(self.point)
        self.at: Linearization = linearizer.recorded(self.point, self.evaluation)
        n = conditions.n
        self._sources: list[Matrix] = []
        is_few = conditions.size <= max(_FEW_UNKNOWNS, _by_players(conditions))
        M, A = self._in_one_pass() if is_few else self._by_blocks(linearizer, last)
        (x, y), (force, slack) = (
            w.tensor_split([n], 1),
            self.at.value.tensor_split([n], 1),
        )
        q, b = force - times(x, M.mT), slack
        if A is not None:
            q, b = q.sub_(times(y, A)), slack + times(x, A.mT)
        lower: Operand
        upper: Operand
        if last is None:
            lower, floor = conditions.lower.split_with_sizes((n, b.shape[1]), 1)
            lower, upper = lower.contiguous(), conditions.upper[:, :n].contiguous()
            is_equality = (floor[0] < 0).numpy().tobytes()
        else:
            _, _, _, lower, upper, _, _, is_equality = last.inequalities
        b = b.masked_fill(slack > MAX_SLACK / 2, math.inf)
        self.inequalities: kernel.Inequalities = kernel.Inequalities(
            conditions.batch, M, q, lower, upper, A, b, is_equality
        )

    def _in_one_pass(self) -> tuple[Tensor, Tensor | None]:
        """Return the Jacobians of the forces and of any rows, from all of K."""
        graph, trace = self.at.graph, self.conditions.problem.trace
        if not trace.may_have_poles:
            graph.may_vmap = True  # The trace spares a search of the graph.
        n, K = self.conditions.n, graph.matrix()
        self.conditions.problem.work.jacobian_products += K.shape[1]
        if not math.isfinite(K.sum()):
            K.nan_to_num_(0, 0, 0)
        else:
            self.has_finite_slopes = True
        A = K[:, :n, n:].mT.contiguous() if K.shape[1] > n else None
        return K[:, :n, :n].contiguous(), A

    def _by_blocks(
        self, linearizer: Linearizer, last: "LinearModel | None"
    ) -> tuple[Tensor, Tensor | None]:
        """Return the same from their structure. One that is unchanged is kept."""
        H, *others = linearizer.blocks(self.evaluation)
        self._sources = [block.matrix for block in others if block.transposed]
        M = H.matrix.dense()
        if self.conditions.has_curved_domains:
            M = M + self.at.domain_curvature[:, : self.conditions.n].diag_embed()
        if last and all(
            a.values is b.values
            for a, b in zip(self._sources, last._sources, strict=True)
        ):
            return M, last.inequalities.A
        parts = [matrix.dense() for matrix in self._sources]
        return M, join_data(parts, 1).contiguous() if parts else None

    @cached_property
    def errors(self) -> Tensor:
        """The componentwise backward errors at ``w``, (B, 3): those of the game."""
        n, w = self.conditions.n, self.at.w
        return self.inequalities.errors(w[:, :n], w[:, n:])

    @property
    def tight_rows(self) -> Tensor:
        """(B, N - n), the rows with no room to spare."""
        n, A = self.conditions.n, self.inequalities.A
        slack = self.at.value[:, n:]
        if A is None:
            return slack > 0
        tol = TOLERANCE[self.conditions.problem.template.dtype]
        return slack <= tol * times(self.at.w[:, :n].abs(), A.abs().mT)

    @cached_property
    def has_finite_slopes(self) -> bool:
        """Whether autograd's derivatives are finite. K has zeros for any others."""
        slopes = self.at.graph.transposed(torch.ones_like(self.at.w))
        return math.isfinite(slopes.sum())
