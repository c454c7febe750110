"""Newton steps without a line search.

For a quadratic game this is the primal-dual active set method, which ends in a few
steps unless it meets a singular matrix or a cycle. At a sign of either, a sample goes
on with a proximal term as large as its residual.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgnep.judge.infeasibility import proves_infeasible
from torchgnep.linalg.batched import PerSample, largest
from torchgnep.optimality.plan import DENSE_FIRST_SIZE
from torchgnep.optimality.system import NormalSystem
from torchgnep.problem.scale import PRECISION, working_length
from torchgnep.solvers.amp.subproblem import Candidate
from torchgnep.solvers.polish.newton import Newton

_MAX_STEPS = 30
# Steps in a row that may fail to improve: a change of active set often does.
_PATIENCE = 4
# A step succeeds if it leaves less than this share of the least residual so far.
_PROGRESS = 0.9
# A step that multiplies that residual by this is taken back; by its square, if damped.
_SETBACK = 4.0
# A step this many times as long as the point is no sign of convergence.
_WILD_STRIDE = 1e4
# A step this many times as long as the residual may come from a singular matrix.
_SINGULAR_GROWTH = {torch.float64: 1e7, torch.float32: 1e4}


def polish_target(tol: float, dtype: torch.dtype) -> float:
    """Return the residual to aim for: a step more is cheap, and gradients profit."""
    return min(tol, max(1e-4 * tol, 5 * torch.finfo(dtype).eps))


class FullSteps(PerSample):
    """One run of full steps. A dense Jacobian from autograd serves ``period`` of them.

    Attributes:
        best: The best point seen, which may be the start.
        infeasible: (B, 1), where a certificate of infeasibility has turned up.
    """

    def __init__(
        self, newton: Newton, start: Candidate, tol: float, period: int
    ) -> None:
        self.best = start
        self._newton, self._tol, self._period = newton, tol, period
        self._target = polish_target(tol, start.z.dtype)
        self._best_distance = newton.distance(start)
        # Where the solution is zero, accuracy relative to it cannot be had.
        self._least_size = PRECISION[start.z.dtype].least_size * self._best_distance
        self._failures = self._damping = torch.zeros_like(self._best_distance)
        self.infeasible = torch.zeros_like(self._failures, dtype=torch.bool)
        self._is_contracting = torch.zeros_like(self.infeasible)
        self._least_stride = torch.full_like(self._failures, torch.inf)
        # The least residual of any step so far, and its u.
        self._record = torch.full_like(self._failures, torch.inf)

    def run(
        self, u: Tensor, going: Tensor, report: Callable[[Candidate], None] | None
    ) -> None:
        """Step from ``u`` where ``going``, and ``report`` after each step."""
        self._u = self._record_u = u
        del u  # It is large, and soon replaced.
        self._go_on(going, _MAX_STEPS, report)

    def _go_on(
        self, going: Tensor, steps: int, report: Callable[[Candidate], None] | None
    ) -> None:
        newton = self._newton
        for left in range(steps, -1, -1):
            may_be_stale = (_MAX_STEPS - left) % self._period > 0
            system = newton.system(self._u, may_be_stale=may_be_stale)
            distance = self.consider(Candidate(system.point, system.operator), going)
            if report is not None and left < _MAX_STEPS:
                report(self.best)
            going, size = self._unfinished(going)
            if not left or not going.any() or newton.is_exhausted:
                return
            # A change of the active set swells the residual, the more so if many
            # variables are clipped at once. While steps shrink, that is no failure.
            excused = self._is_contracting & (distance < torch.inf)
            self._record = self._record.masked_fill(excused, torch.inf)
            failed = going & ~(distance < _PROGRESS * self._record)
            self._failures = (self._failures + 1.0).mul_(failed)
            if has_failures := bool(failed.any()):
                going = going & ~self._should_give_up(failed, size)
            if not (remaining := int(going.sum())):
                return
            lost = self._retreat(going, distance, failed if has_failures else None)
            if lost is not None:
                del system  # Its graph is large.
                system = newton.system(self._u, may_be_stale=may_be_stale)
                distance = torch.where(lost, self._record, distance)
            change, going = self._step(system, self._u, going, distance, size)
            self._u = torch.addcmul(self._u, change, newton.scale.unit)
            self._note_stride(largest(change), distance, size)
            del system, change
            if newton.is_worth_shrinking(remaining):
                return self._go_on_with_fewer(going, left - 1, report)

    def _note_stride(self, stride: Tensor, distance: Tensor, size: Tensor) -> None:
        """Note where a step is the shortest so far, and neither wild nor noise."""
        wild = _WILD_STRIDE * working_length(size)
        is_short = stride < torch.minimum(_PROGRESS * self._least_stride, wild)
        self._is_contracting = is_short & (distance > self._tol * size)
        self._least_stride = torch.fmin(self._least_stride, stride)

    def _go_on_with_fewer(
        self, going: Tensor, steps: int, report: Callable[[Candidate], None] | None
    ) -> None:
        """Drop the samples that have finished."""
        index = going[:, 0].nonzero()[:, 0]
        if not len(index):
            return
        fewer, everyone = self.select(index), going[index]

        def tell(best: Candidate) -> None:
            if report is not None:
                report(self.best.put(index, everyone, best))

        fewer._go_on(everyone, steps, report and tell)
        self.best = self.best.put(index, everyone, fewer.best)
        self.infeasible[index], self._newton.steps[index] = (
            fewer.infeasible,
            fewer._newton.steps,
        )

    def _retreat(
        self, going: Tensor, distance: Tensor, failed: Tensor | None
    ) -> Tensor | None:
        """Adapt the damping. Return the samples sent back to their record, if any."""
        record, self._record = self._record, torch.fmin(self._record, distance)
        is_undamped, self._damping = self._damping == 0.0, self._damping / 2.0
        if failed is None:
            self._record_u = self._u
            return None
        self._record_u = torch.where(failed, self._record_u, self._u)
        is_cycling = self._failures > 1
        limit = torch.where(is_undamped, _SETBACK, _SETBACK**2) * record
        lost = going & ((is_cycling & is_undamped) | ~(distance < limit))
        self._damping.masked_fill_(is_cycling, 1)
        raised = (8 * self._damping).clamp(min=1)
        self._damping = torch.where(lost, raised, self._damping)
        self._u = torch.where(lost, self._record_u, self._u)
        return lost if lost.any() else None

    def consider(self, point: Candidate, going: Tensor) -> Tensor:
        """Keep ``point`` where it is the best so far, and return its residual."""
        distance = self._newton.distance(point)
        better = going & (distance < self._best_distance)
        self.best = self.best.merge(better, point)
        self._best_distance = torch.where(better, distance, self._best_distance)
        return distance

    def _unfinished(self, going: Tensor) -> tuple[Tensor, Tensor]:
        """Return the samples that need another step, and the size of their points."""
        extent = largest(self._newton.problem.split(self.best.z)[0])
        size = self._newton.scale.bounded(extent)
        enough = torch.minimum(size, extent.add_(self._least_size)).mul_(self._target)
        return going & (self._best_distance > enough), size

    def _should_give_up(self, failed: Tensor, size: Tensor) -> Tensor:
        # Below the tolerance, a failure is most likely rounding error.
        enough = min(100 * self._target, self._tol) * size
        enough = torch.where(self._failures > 2.0, self._tol * size, enough)
        return failed & (self._best_distance <= enough) | (self._failures > _PATIENCE)

    def _step(
        self,
        system: NormalSystem,
        u: Tensor,
        going: Tensor,
        distance: Tensor,
        size: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return the next step, and the samples that go on."""
        newton = self._newton
        remainder = newton.remainder(u, system.point, system.operator)
        residual = (distance / working_length(size)).clamp_(max=1)
        accuracy = residual
        if not newton.plan.is_dense:
            # As accurate as the step can use, and no more than the target needs.
            accuracy = torch.maximum(residual, 0.1 * self._target * size / distance)
        ridge = self._damping * residual
        change, usable = newton.step(system, remainder, going, ridge, accuracy)
        if not newton.plan.is_dense:
            # The Krylov method stagnates on a singular matrix.
            if (again := going & ~usable & (self._damping == 0)).any():
                self._damping.masked_fill_(again, 1)
                damped, now_usable = newton.step(
                    system, remainder, again, residual, accuracy
                )
                change, usable = torch.where(again, damped, change), usable | now_usable
            going = usable

        growth = _SINGULAR_GROWTH[u.dtype]
        if not (largest(change) > growth * distance).any():
            return change, going
        # A long step in x may be right; multipliers that outrun x are not.
        primal, dual = map(largest, newton.problem.split(system.projected(change)))
        is_singular = going & (dual > growth * torch.maximum(distance, primal))
        if is_singular.any():
            self.infeasible = self.infeasible | (
                is_singular & self._shows_conflict(system, change)
            )
            going, is_singular = (
                going & ~self.infeasible,
                is_singular & ~self.infeasible,
            )
        self._damping.masked_fill_(is_singular, 1)
        # Damping cannot remove the last digits unless the game is monotone.
        is_small = newton.plan.is_dense and u.shape[-1] <= DENSE_FIRST_SIZE
        is_close = is_singular & (residual < self._tol) & is_small
        if (is_far := is_singular & ~is_close).any():
            damped = newton.step(system, remainder, is_far, residual, accuracy)[0]
            change = torch.where(is_far, damped, change)
        if is_close.any():
            change = torch.where(
                is_close, system.least_squares(remainder, is_close), change
            )
        return change, going

    def _shows_conflict(self, system: NormalSystem, change: Tensor) -> Tensor:
        """Try the multipliers' change as a certificate of infeasibility."""
        problem, scale = self._newton.problem, self._newton.scale
        growth = problem.split(system.projected(change) * scale.unit)[1]
        return proves_infeasible(
            problem, scale, problem.split(system.point)[0], growth, self._tol
        )
