"""A small game near one point, as a quadratic game in dense matrices."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.linalg import kernel
from torchgnep.linalg.batched import times
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.linearization import Linearization, Linearizer
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.rows import MAX_SLACK
from torchgnep.problem.split_rows import SplitRows

# Up to so many variables and rows, and entries in the batch, dense matrices are the
# fastest, whatever their structure.
_MOST_VARIABLES, _MOST_UNKNOWNS, _MOST_ENTRIES = 96, 160, 2**23


def has_linear_models(conditions: Conditions, most: int | None = None) -> bool:
    """Tell whether the compiled kernel can take this game's models.

    If ``most`` is given, it is the limit on their variables and unknowns.
    """
    problem, size = conditions.problem, conditions.size
    return (
        problem.template.is_cpu
        and problem.n <= (most or _MOST_VARIABLES)
        and size <= (most or _MOST_UNKNOWNS)
        and problem.batch * size**2 <= _MOST_ENTRIES
        and all(each._is_plain for each in problem.game.constraints.values())
        and problem.rows.has_potential
        and conditions.temperature is None
        and not problem.region.custom
        and not isinstance(conditions.sets, SplitRows)
        and not problem.gradient_fault
        and kernel.is_enabled()
    )


class LinearModel:
    """The optimality conditions with G replaced by its tangent at ``w``, (B, N).

    Attributes:
        at: G and its Jacobian K at ``w``.
        inequalities: The model, in the kernel's form.
    """

    def __init__(
        self, linearizer: Linearizer, w: Tensor, last: "LinearModel | None" = None
    ) -> None:
        self.conditions = conditions = linearizer.conditions
        self.at: Linearization = linearizer.at(w)
        assert self.at.matrix is not None
        K, n = self.at.matrix.dense(), conditions.n
        if conditions.has_curved_domains:
            K = K + self.at.domain_curvature.diag_embed()
        offset = self.at.value - times(w, K.mT)
        q, b = offset.split_with_sizes((n, conditions.size - n), 1)
        if last is None:
            lower, floor = conditions.lower.split_with_sizes((n, b.shape[1]), 1)
            lower, upper = lower.contiguous(), conditions.upper[:, :n].contiguous()
            is_equality = (floor[0] < 0).numpy().tobytes()
        else:
            _, _, _, lower, upper, _, _, is_equality = last.inequalities
        M = K[:, :n, :n].contiguous()
        A = K[:, :n, n:].mT.contiguous() if is_equality else None
        b = b.masked_fill(b > MAX_SLACK / 2, math.inf)
        self.inequalities: kernel.Inequalities = kernel.Inequalities(
            conditions.batch, M, q.contiguous(), lower, upper, A, b, is_equality
        )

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
