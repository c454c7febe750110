"""The Jacobian K of the optimality conditions, and linear systems with it.

    K = [[H, (W J).T, A.T], [-J, 0, 0], [-A, 0, 0]]

H is the derivative of the players' forces. K is formed from the structure that the
data and the callbacks show; where that would cost too much, only its products are.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal

import torch
from torch import Tensor

from torchgnep.jacobian.blocks import BlockFinder
from torchgnep.jacobian.hubs import Hubs
from torchgnep.jacobian.probing import balance, probed_sizes
from torchgnep.jacobian.set_elimination import Core, ReducedSystem, is_reducible
from torchgnep.linalg import direct
from torchgnep.linalg.assembly import Assembler, Block
from torchgnep.linalg.dense import DenseLU
from torchgnep.linalg.factors import Factorizer
from torchgnep.linalg.krylov import Effort, Product, basis_is_square
from torchgnep.linalg.matrices import DenseMatrix, Matrix
from torchgnep.linalg.matrix_free import DiagonalBlock, KrylovSystem
from torchgnep.linalg.scaling import Scaling, bordered, equilibrated, largest_entries
from torchgnep.linalg.systems import FactoredSystem, System
from torchgnep.problem.conditions import Conditions, Evaluation
from torchgnep.problem.problem import Problem
from torchgnep.problem.split_rows import SplitRows
from torchgnep.structure.derivatives import GraphJacobian

LinearSolverName = Literal["auto", "dense", "krylov"]

# The most numbers in a batch of Jacobians that are dense at the user's wish.
MAX_DENSE_ENTRIES = 2**28
# Beyond this many unknowns, the search for structure costs more than a whole solve.
_MAX_STRUCTURED_SIZE = 2**19
# Beyond this many unknowns, GMRES takes fewer products than a dense Jacobian does.
LARGE = 400
# A Newton step by GMRES costs about as much as this many products in one batch.
_CHEAP_PRODUCTS = 48
# Below this many numbers, a shared matrix may be copied for each sample.
_FREE_ENTRIES = 2**26
# Products with random vectors scatter, so they count only if off by this factor.
_PROBED_SLACK = 1e3
# A pass over this many entries costs no more than the overhead of a Newton step.
_SMALL_ENTRIES = 2**15


def check_affordable(name: LinearSolverName, problem: Problem) -> None:
    """Refuse dense Jacobians that cannot fit in memory."""
    size = problem.n + problem.m
    if name == "dense" and (entries := problem.batch * size**2) > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"linear_solver='dense' needs {problem.batch} Jacobians of {size} x "
            f"{size}, {entries:.1e} numbers; the limit is {MAX_DENSE_ENTRIES:.1e}. "
            "Use linear_solver='auto' or 'krylov', or a smaller batch."
        )


class Linearizer:
    """Linearises the conditions of one solve, and keeps what does not change in it.

    Attributes:
        accelerate: Wraps a matrix-free product that is about to be used many times.
        is_large: Whether GMRES takes fewer products than a dense K does.
        is_thrifty: Whether a large K is formed only if that takes few products.
        has_factors: Whether the last K was formed, and can be factored.
    """

    def __init__(
        self,
        conditions: Conditions,
        name: LinearSolverName,
        accelerate: Callable[[Product], Product],
    ) -> None:
        self.conditions, self.accelerate = conditions, accelerate
        self._name, self._is_dense = name, name == "dense"
        is_small = (
            conditions.problem.is_affine or conditions.size <= _MAX_STRUCTURED_SIZE
        )
        self._is_explicit = self._is_dense or (name == "auto" and is_small)
        self._finder, self._assembler = BlockFinder(self._is_dense), Assembler()
        # The path's few factors serve L1 balls better than GMRES, unless a network
        # makes K dense.
        has_network = bool(conditions.problem.game._modules)
        self.is_thrifty = has_network or not isinstance(conditions.sets, SplitRows)
        self.has_factors = False
        self.is_large = conditions.size > LARGE or conditions.problem.has_large_network
        self.hubs = Hubs()
        self._form: object = None
        self._factorizer: Factorizer | None = None

    @property
    def affords_path(self) -> bool:
        """Whether the dozens of solves on an interior path are worth their cost yet."""
        return self.has_factors or not (self.is_large and self.is_thrifty)

    @property
    def is_affine(self) -> bool:
        """Whether G is known to be affine, apart from the entropy."""
        return self.conditions.is_affine or self.constant is not None

    def at(self, w: Tensor) -> "Linearization":
        """Evaluate G at ``w``, ready to form K there."""
        if (K := self.constant) is not None:
            if K.shape[0] > w.shape[1]:  # The lifted sums come from the callbacks.
                return Linearization(self, w, self.conditions.evaluate(w).value)
            return Linearization(self, w, K.product(w).add_(self.offset))
        with torch.enable_grad():
            point = w.detach().requires_grad_()
            return self.recorded(point, self.conditions.evaluate(point))

    def recorded(self, w: Tensor, evaluation: Evaluation) -> "Linearization":
        """Return the linearisation from G with its graph to ``w``."""
        return Linearization(self, w, evaluation.value.detach(), evaluation)

    @cached_property
    def constant(self) -> Matrix | None:
        """K, if the game is given by matrices alone and K can be factored."""
        return self.matrix(None) if self.conditions.is_affine else None

    @cached_property
    def offset(self) -> Tensor:
        """G at 0."""
        zeros = self.conditions.lower.new_zeros(
            self.conditions.batch, self.conditions.size
        )
        return self.conditions.evaluate(zeros).value

    def matrix(self, evaluation: Evaluation | None) -> Matrix | None:
        """Return K, bordered by any lifted sums; None if it costs too much."""
        saves = self.is_thrifty and self.is_large and not self._is_dense
        most, self.has_factors = _CHEAP_PRODUCTS if saves else math.inf, False
        found = self._is_explicit and self._finder.blocks(
            self.conditions, evaluation, most
        )
        if not found or not (self._is_dense or _is_affordable(found[0])):
            return None
        matrix = self._assembler(*found)
        if self._is_dense:
            self._factorizer = DenseLU()
            self.has_factors = True
            return DenseMatrix(matrix.dense())
        form = matrix.shape if isinstance(matrix, DenseMatrix) else matrix.pattern
        if form != self._form:
            batch, primal = self.conditions.batch, self.conditions.n
            self._factorizer, self._form = direct.choose(matrix, batch, primal), form
        self.has_factors = self._is_explicit = self._factorizer is not None
        return matrix if self._is_explicit else None

    def blocks(self, evaluation: Evaluation) -> list[Block]:
        """Return the blocks of a ``dense`` linearizer's K, with H first."""
        found = self._finder.blocks(self.conditions, evaluation, math.inf)
        assert found is not None
        return found[0]

    def frozen(self, one: "Linearization", other: "Linearization") -> "Linearizer":
        """Return a linearizer that keeps K, if it is alike at both points."""
        K, second = one.matrix, other.matrix
        if K is None or second is None:
            return self
        if K.values.shape != second.values.shape or not K.values.equal(second.values):
            return self
        model = copy.copy(self)
        model.constant, model.offset = second, one.value
        if second.shape[0] == self.conditions.size:
            model.offset = one.value - second.product(one.w)
        return model

    def for_hard_systems(self) -> "Linearizer":
        """Return a linearizer for systems that are ill-conditioned, as on the path.

        GMRES fills its whole basis in each of them. Where that basis would be as large
        as K, forming K saves products and costs no more memory.
        """
        conditions = self.conditions
        if self._name == "krylov" and basis_is_square(
            conditions.batch, conditions.size
        ):
            return Linearizer(conditions, "auto", self.accelerate)
        return self

    def dense(self) -> "Linearizer":
        """Return a new linearizer that forms K as a dense matrix."""
        return Linearizer(self.conditions, "dense", self.accelerate)

    def of(self, conditions: Conditions) -> "Linearizer":
        """Return a new linearizer with the same settings, for other conditions."""
        return Linearizer(conditions, self._name, self.accelerate)

    def for_same(self, problem: Problem) -> "Linearizer":
        """Return this, with its findings, for a ``problem`` with the same K."""
        chosen = copy.copy(self)
        chosen.conditions = copy.copy(self.conditions)
        chosen.conditions.problem = problem
        return chosen

    def select(self, index: Tensor, w: Tensor) -> "Linearizer":
        """Return the same for the samples in ``index``; ``w`` is the point now."""
        chosen = copy.copy(self)
        chosen.conditions = self.conditions.select(index, w)
        if (constant := vars(self).get("constant")) is not None:
            chosen.constant, chosen.offset = constant.select(index), self.offset[index]
        return chosen


def _is_affordable(blocks: list[Block]) -> bool:
    """Tell whether assembly would not copy a large shared matrix for each sample."""
    values = [block.matrix.values for block in blocks]
    entries = max(map(len, values)) * sum(v[0].numel() for v in values)
    return entries <= max(_FREE_ENTRIES, 8 * sum(v.numel() for v in values))


class Linearization:
    """G, without the entropy, and K at one point. Callbacks are not called again."""

    def __init__(
        self,
        linearizer: Linearizer,
        w: Tensor,
        value: Tensor,
        evaluation: Evaluation | None = None,
    ) -> None:
        self.w, self.value = w.detach(), value
        self._linearizer, self._conditions = linearizer, linearizer.conditions
        self._point, self._evaluation = w, evaluation

    @cached_property
    def force(self) -> Tensor:
        """G, with the entropy."""
        if self._conditions.temperature is None:
            return self.value
        return self.value + self._conditions.entropy(self.w)

    @cached_property
    def matrix(self) -> Matrix | None:
        """K without ``domain_curvature``, unless only its products are known."""
        linearizer = self._linearizer
        matrix = (
            linearizer.constant
            if linearizer.is_affine
            else linearizer.matrix(self._evaluation)
        )
        self._factorizer = linearizer._factorizer
        return matrix

    @cached_property
    def graph(self) -> GraphJacobian:
        """K by autograd."""
        assert self._evaluation is not None
        return GraphJacobian(self._evaluation.value, self._point)

    def product(self, v: Tensor) -> Tensor:
        """Return ``K @ v`` by autograd."""
        self._conditions.problem.work.jacobian_products += 1
        return self.graph.product(v).nan_to_num(0, 0, 0)

    def transposed(self, v: Tensor) -> Tensor:
        """Return ``K.T @ v`` by autograd."""
        self._conditions.problem.work.jacobian_products += 1
        return self.graph.transposed(v).nan_to_num(0, 0, 0)

    @cached_property
    def _sizes(self) -> Matrix:
        assert self.matrix is not None
        return self.matrix.with_values(self.matrix.values.abs())

    def term_sizes(self, v: Tensor, transpose: bool = False) -> Tensor:
        """Return about ``|K| @ v``, or with the transpose, for ``v >= 0``."""
        conditions, product = self._conditions, "transposed" if transpose else "product"
        if self.matrix is None:
            signs = conditions.problem.noise(0, conditions.size)
            plain, mixed = (getattr(self, product)(u).abs_() for u in (v, v * signs))
            return torch.maximum(plain, mixed)
        multiply: Product = getattr(self._sizes, product)
        if not (extra := self.matrix.shape[0] - conditions.size):
            return multiply(v)
        sums = multiply(torch.nn.functional.pad(v, (0, extra)))[:, -extra:]
        return multiply(torch.cat([v, sums], -1))[:, :-extra]

    @cached_property
    def force_sizes(self) -> Tensor:
        """The size of the terms that add up to each entry of ``force``."""
        sizes, temperature = self.term_sizes(self.w.abs()), self._conditions.temperature
        return sizes if temperature is None else sizes.add_(temperature)

    @property
    def is_small(self) -> bool:
        """Whether ``equilibrated`` costs next to nothing."""
        return (
            self.w if self.matrix is None else self.matrix.values
        ).numel() <= _SMALL_ENTRIES

    def equilibrated(self, scaling: Scaling, free: Tensor | None = None) -> Scaling:
        """Fit ``scaling`` to K, or to its rows and columns that are ``free``."""
        if self.matrix is not None:
            return equilibrated(partial(largest_entries, self._sizes), scaling, free)
        return equilibrated(
            partial(probed_sizes, self, self._conditions), scaling, free, _PROBED_SLACK
        )

    def balanced(self, scaling: Scaling) -> Scaling:
        """Return the scaling that suits GMRES on a population, if there is one."""
        if self.matrix is not None or not self._conditions.problem.game._populations:
            return scaling
        root = balance(self, self._conditions, scaling).sqrt_()
        return Scaling(scaling.left * root, root.mul_(scaling.right))

    def system(
        self,
        diagonal: Tensor | None,
        free: Tensor,
        scaling: Scaling,
        ridge: Tensor,
        effort: Effort,
    ) -> System:
        """Return the system of ``K + diag(diagonal)`` on the ``free`` entries."""
        conditions = self._conditions
        own = self._entropy_curvature if self.matrix is None else self.domain_curvature
        diagonal = own if diagonal is None else diagonal + own
        if self.matrix is None:
            krylov = partial(
                KrylovSystem,
                effort=effort,
                accelerate=self._linearizer.accelerate,
                blocks=self._hubs,
            )
            if not is_reducible(conditions):
                return krylov(self, diagonal, free, scaling, ridge)
            assert self._evaluation is not None
            core = Core(conditions, self._evaluation, self.w)
            return ReducedSystem(self, core, diagonal, free, scaling, ridge, krylov)
        if self.matrix.shape[0] > conditions.size:
            scaling = bordered(self._sizes, scaling)
        assert self._factorizer is not None
        return FactoredSystem(
            self.matrix, self._factorizer, diagonal, free, scaling, ridge, effort.enough
        )

    @cached_property
    def _hubs(self) -> list[DiagonalBlock]:
        if self._evaluation is None or self._conditions.size <= LARGE:
            return []
        return self._linearizer.hubs.blocks(self._conditions, self._evaluation)

    @property
    def _entropy_curvature(self) -> Tensor:
        w, temperature = self.w, self._conditions.temperature
        if temperature is None:
            return w.new_zeros(()).expand_as(w)
        # The floor keeps products of scaled entries from overflowing.
        return temperature / w.abs().clamp_(min=torch.finfo(w.dtype).tiny ** 0.75)

    @property
    def domain_curvature(self) -> Tensor:
        """The diagonal that entropy and balls add to ``matrix``, (B, N)."""
        conditions, sets = self._conditions, self._conditions.sets
        if sets is None or sets.bend is None:
            return self._entropy_curvature
        return self._entropy_curvature + conditions.padded(
            sets.curvature(conditions.split(self.w)[2])
        )
