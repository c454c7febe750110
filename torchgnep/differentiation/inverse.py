"""The linear solves of a backward pass, each checked and reported."""

from functools import cached_property

import torch
from torch import Tensor

from torchgnep.differentiation.ambiguity import is_ambiguous
from torchgnep.differentiation.base import Equilibrium
from torchgnep.differentiation.face import WEAK, Face
from torchgnep.differentiation.graph import check_usable
from torchgnep.jacobian.linearization import Linearization
from torchgnep.jacobian.own_hessian import Owners, OwnHessian
from torchgnep.kernel import Proposal
from torchgnep.linalg.batched import largest
from torchgnep.linalg.krylov import Effort
from torchgnep.linalg.scaling import Scaling
from torchgnep.linalg.systems import Answer, System
from torchgnep.problem.precision import TOLERANCE
from torchgnep.pytorch.settings import plain_numerics

# The relative residual that a solve may leave.
_TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-3}
# Refinement is cheap, so it goes on to this share of that.
_REFINED = 1e-3
# The ridge, in units of eps: the data's rounding leaves a singular matrix this regular.
_RIDGE = 10.0
# The same for GMRES on a large game, where each digit is costly.
_MATRIX_FREE = {torch.float64: 5e-9, torch.float32: 1e-5}
# Each round of refinement by entries reaches equations that much smaller.
_MAX_ROUNDS = 3
# A solution that magnifies the rounding of the data beyond this is not to be trusted.
_MAX_AMPLIFIED_ROUNDING = 1e-2
# A solve that leaves this share of its right side has found nothing.
_HOPELESS = 0.1

# Variables whose scales differ by this factor may hide larger differences.
_UNEVEN = 30.0


class Inverse:
    """Solves with the conditions' Jacobian at the solution, on its free entries."""

    def __init__(
        self,
        equilibrium: Equilibrium,
        at: Linearization,
        max_products: int,
        drops_inexact: bool = False,
    ) -> None:
        self._equilibrium = equilibrium
        self._at, self._drops_inexact = at, drops_inexact
        self._effort = Effort(max_products, enough=_TOLERANCE[equilibrium.z.dtype])
        self._problem, self._linearizer = equilibrium.problem, equilibrium.linearizer
        self._versions = self._problem.data_versions()
        self._eps = torch.finfo(self._problem.template.dtype).eps

    @cached_property
    def _face(self) -> Face:
        return Face(
            self._linearizer.conditions,
            self._at,
            self._measured,
            self._equilibrium.solved,
        )

    @cached_property
    def _measured(self) -> Scaling:
        metric = self._equilibrium.scale.metric
        root = self._linearizer.conditions.extended_metric(metric).sqrt()
        return Scaling(root, root)

    @cached_property
    def _is_delicate(self) -> bool:
        """Whether entries may differ much in size, or care costs next to nothing."""
        problem, steps = self._problem, self._measured.left[:, : self._problem.n]
        is_even = bool((steps.amax(-1) < _UNEVEN * steps.amin(-1)).all())
        may_have_masks = problem.is_affine and bool(problem.region.coupled)
        is_plain = is_even and self._linearizer.is_thrifty and not may_have_masks
        return self._at.is_small or not is_plain

    @cached_property
    def _scaling(self) -> Scaling:
        """The measured scaling, fitted to the matrix if that is delicate."""
        scaling = self._at.balanced(self._measured)
        if not self._is_delicate:
            return scaling
        return self._with_curvature_in_sight(
            self._at.equilibrated(scaling, self._face.free)
        )

    def _with_curvature_in_sight(self, scaling: Scaling) -> Scaling:
        """Trade scale between variables and rows, to which equilibration is blind.

        A mask, or a start far away, can leave the curvature of the free variables below
        the ridge.
        """
        conditions, n = self._linearizer.conditions, self._problem.n
        if conditions.size == n or conditions.sizes[3]:
            return scaling
        curvature = largest(self._curvatures(scaling))
        if not (is_faint := (curvature > 0) & (curvature < 1 / _UNEVEN)).any():
            return scaling
        factors = curvature.where(is_faint, 1).rsqrt().repeat(1, conditions.size)
        factors[:, n:].reciprocal_()
        return Scaling(scaling.left * factors, scaling.right * factors)

    def _curvatures(self, scaling: Scaling) -> Tensor:
        """Return the scaled size of each row of H on the free variables, (B, n)."""
        n, free = self._problem.n, self._face.free
        moves = self._linearizer.conditions.padded((scaling.right * free)[:, :n])
        return (self._at.term_sizes(moves) * scaling.left * free)[:, :n]

    @cached_property
    def _shares(self) -> Tensor | None:
        """The share of the data's rounding in each entry, (B, N), if it may be below 1.

        Rounding is relative, so a soft variable beside stiff ones has less.
        """
        if self._at.matrix is None or not self._is_delicate:
            return None
        own, n = self._curvatures(self._scaling).clamp_(max=1), self._problem.n
        softest = own.masked_fill(~self._face.free[:, :n], 1).amin(-1, keepdim=True)
        shares = self._linearizer.conditions.padded(own.masked_fill(own == 0, 1))
        # Rows act through their squares over the curvature, and so does their rounding.
        rows = slice(n, sum(self._linearizer.conditions.sizes[:3]))
        shares[:, n:] = 1
        shares[:, rows] = (_RIDGE**2 * self._eps / softest).clamp_(max=1)
        return shares

    def _with_ridge(self, ridge: float, free: Tensor) -> System:
        ridges = torch.full_like(self._at.w[:, :1], ridge)
        return self._at.system(None, free, self._scaling, ridges, self._effort)

    @cached_property
    def _system(self) -> System:
        ridge = _RIDGE * self._eps * (self._at.matrix is not None)
        if self._shares is None:
            return self._with_ridge(ridge, self._face.free)
        return self._at.system(
            None, self._face.free, self._scaling, ridge * self._shares, self._effort
        )

    def __call__(self, rhs: Tensor, transpose: bool) -> Tensor:
        """Return ``inverse(K) @ rhs``, or with the transpose, (B, N)."""
        check_usable([rhs], self._problem.data_versions() == self._versions)
        if transpose and (y := self._by_kernel(rhs)) is not None:
            return y
        with plain_numerics():
            # A NaN from the loss is passed on, as any layer would, but not solved for.
            rhs = rhs.masked_fill(~self._face.free, 0)
            size = largest(rhs).nan_to_num_(torch.nan, torch.nan)
            y, error, inexact = self._solve(
                (rhs / size).nan_to_num_(0, 0, 0), transpose
            )
            if not self._problem.is_exact:
                y = self._without_the_restless(y, error)
            report = self._equilibrium.report
            report.solved(error, inexact)
            if transpose and (ambiguous := ~inexact & self._is_ambiguous(y)).any():
                report.doubt(
                    ambiguous,
                    "it depends on multipliers that are not unique, since curved "
                    "constraints touch at the solution. Remove the one that is "
                    "redundant",
                )
        return y.masked_fill_(inexact & self._drops_inexact, 0).mul_(size)

    def _without_the_restless(self, y: Tensor, error: Tensor) -> Tensor:
        """Hold fixed the owners whose cost curves down along y, and failed samples.

        They are at no minimum that could follow the data, so their part of y would be
        huge and point anywhere.
        """
        problem = self._problem
        y = y.masked_fill(~(error <= _HOPELESS), 0)
        if problem.has_costs:
            owners, move = Owners(problem), y[:, : problem.n].to(problem.template)
            hessian = OwnHessian(problem, owners, self._equilibrium.z)
            work = move * hessian.of_costs(move)
            is_restless = owners.sums(work) < self._eps**0.5 * owners.sums(work.abs())
            y[:, : problem.n].masked_fill_(owners.spread(is_restless), 0)
        return y

    @cached_property
    def _regular_face(self) -> Proposal | None:
        """The model's free entries and scale, if no sample needs any care."""
        if (model := self._equilibrium.model) is None:
            return None
        weak = WEAK * TOLERANCE[self._problem.template.dtype]
        found = model.inequalities.solve(model.at.w, True, weak, rounding=self._eps)
        is_regular = found.regular
        if not self._problem.rows.is_linear or model.conditions.has_curved_domains:
            # Curved rows that are tight without a force can make a gradient ambiguous.
            is_idle = model.tight_rows & ~found.free[:, self._problem.n :]
            is_regular = is_regular & ~is_idle.any(-1)
        return found if is_regular.all() else None

    def _by_kernel(self, rhs: Tensor) -> Tensor | None:
        """Return ``inverse(K).T @ rhs``, if the compiled kernel finds it."""
        model, face, n = self._equilibrium.model, self._regular_face, self._problem.n
        if model is None or face is None:
            return None
        *parts, error = model.inequalities.adjoint(
            face.free, face.scale, rhs[:, :n], rhs[:, n:]
        )
        inexact = ~(error <= _REFINED * _TOLERANCE[torch.float64])
        if inexact.any():
            return None
        self._equilibrium.report.solved(error, inexact)
        return torch.cat(parts, 1).neg_()

    def _solve(self, rhs: Tensor, transpose: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, its relative residual, and where that is not good enough."""
        system, tol = self._system, _TOLERANCE[self._problem.template.dtype]
        if self._at.matrix is None:
            aim = (
                _REFINED * tol
                if self._at.is_small
                else _MATRIX_FREE[self._problem.template.dtype]
            )
            y, error = system.solve(rhs, aim, transpose)
            if self._is_delicate:
                y = self._refined_by_entries(y, rhs, aim, transpose)
            return (
                y.nan_to_num_(0, 0, 0),
                error,
                ~(error <= tol) | self._is_huge(y, rhs, transpose),
            )
        y, error = system.solve(rhs, _REFINED * tol, transpose)
        if (inexact := ~(error <= tol) | self._is_huge(y, rhs, transpose)).any():
            y = torch.where(inexact, self._filtered(rhs, transpose).y, y)
        return y.nan_to_num_(0, 0, 0), error, inexact

    def _refined_by_entries(
        self, y: Tensor, rhs: Tensor, aim: float, transpose: bool
    ) -> Tensor:
        """Solve again for small equations, which GMRES neglects beside large ones."""
        tol = _TOLERANCE[self._problem.template.dtype]
        for _ in range(_MAX_ROUNDS):
            residual = self._system.residual(y, rhs, transpose)
            terms = self._at.term_sizes(y.abs(), transpose) + rhs.abs()
            if not (residual.abs() > tol * terms).any():
                break
            residual.masked_fill_(residual.abs() <= aim * terms, 0)
            change, error = self._system.solve(residual, aim, transpose)
            y = y + change.where(error <= tol, 0)
        return y

    def _is_huge(self, y: Tensor, rhs: Tensor, transpose: bool) -> Tensor:
        """Tell where the variables' part of y is mostly magnified rounding error."""
        left, right = self._system.sides(transpose)
        n, size = self._problem.n, rhs.shape[1]
        y = y if self._shares is None else y * self._shares
        found = largest(y[:, :n] / right[:, :n])
        return self._eps * found > _MAX_AMPLIFIED_ROUNDING * largest(
            rhs * left[:, :size]
        )

    def _filtered(self, rhs: Tensor, transpose: bool) -> Answer:
        """Return ``R K R rhs`` with ``R = inverse(K + ridge)``.

        It is the shortest least-squares solution, but for the directions in which K is
        smaller than the ridge.
        """
        ridge = self._eps ** (1 / 3)
        system = self._with_ridge(ridge, self._face.free)
        first = system.solve(rhs, torch.inf, transpose).y
        return system.solve(
            rhs - ridge * first / self._scaling.step, torch.inf, transpose
        )

    def _is_ambiguous(self, y: Tensor) -> Tensor:
        conditions = self._linearizer.conditions
        return is_ambiguous(
            conditions,
            self._at,
            self._face,
            self._scaling,
            self._system,
            self._with_ridge,
            y,
        )
