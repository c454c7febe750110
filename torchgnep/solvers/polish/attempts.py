"""When to try the Newton polish, in which form, and whether to keep its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchgnep.judge.infeasibility import LeastViolation, proves_infeasible
from torchgnep.linalg.batched import PerSample, largest
from torchgnep.optimality.plan import DENSE_FIRST_SIZE, LinearPlan
from torchgnep.optimality.schur import SchurPattern
from torchgnep.problem.measurement import measure
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import PRECISION
from torchgnep.solvers.amp.subproblem import Candidate
from torchgnep.solvers.amp.watchdog import RUNAWAY
from torchgnep.solvers.estimate import Estimate
from torchgnep.solvers.polish.full_steps import FullSteps, polish_target
from torchgnep.solvers.polish.newton import Newton
from torchgnep.solvers.polish.path import follow_path

# Attempts with full steps alone, before the slower path-following is tried too.
_QUICK_ATTEMPTS = 2
# Preconditioned attempts are long, and later ones would only repeat the same path.
_LAST_PRECONDITIONED = 5
# A dense Newton step of size DENSE_FIRST_SIZE costs about this many AMP steps.
_DENSE_STEP_COST = 10
_LEAST_PRODUCTS = 200
# From this size on, a dense Jacobian costs more than the rest of a step. In the quick
# attempts it then serves several, as most steps only look for the active set.
_COSTLY_JACOBIAN_SIZE, _JACOBIAN_PERIOD = 32, 3

# Gives the u at which full steps begin; or is the seed of a path that leads to it.
Origin = Callable[[], Tensor] | int
Report = Callable[[Tensor], None] | None


class Attempts(PerSample):
    """The polish attempts of one solve.

    Attributes:
        steps: (B, 1), the Newton steps so far.
        infeasible: (B, 1), where they have proved that no point is feasible.
    """

    def __init__(self, is_warm: Tensor, plan: LinearPlan, tol: float) -> None:
        self.steps = torch.zeros_like(is_warm, dtype=torch.long)
        self.infeasible = torch.zeros_like(is_warm)
        self._is_warm, self._plan, self._tol = is_warm, plan, tol
        self._is_feasible = torch.zeros_like(is_warm)
        self._violation = torch.zeros_like(self.steps)
        self._count, self._products, self._is_possible = 0, _LEAST_PRODUCTS, True
        self._period = 1

    def improve(
        self,
        problem: Problem,
        estimate: Estimate,
        live: Tensor,
        iterations: int,
        is_due: bool,
        report: Report,
        guess: Callable[[], Tensor],
    ) -> tuple[Estimate, Tensor]:
        """Polish if it is time; return the estimate, and where it has moved, (B, 1).

        ``report`` is told the best residuals so far after each full step. ``guess``
        returns the u at which full steps begin, unless a path is followed first.
        """
        wanted = self._wanted(problem, estimate, live, iterations, is_due)
        count, self._count = self._count, self._count + is_due
        if not (self._is_possible and wanted.any()) or problem.gradient_fault:
            return estimate, torch.zeros_like(wanted)

        # Large factors must wait until AMP has had as much time as they will take.
        size = (problem.n + problem.m) / DENSE_FIRST_SIZE
        steps = iterations / (_DENSE_STEP_COST * size**2) if size > 1 else torch.inf
        self._plan.can_afford_dense = steps >= 2 or not is_due
        self._plan.schur = None
        self._products = max(_LEAST_PRODUCTS, iterations // 4)
        is_hard = is_due and count >= _QUICK_ATTEMPTS
        is_costly = problem.n + problem.m >= _COSTLY_JACOBIAN_SIZE
        self._period = _JACOBIAN_PERIOD if is_costly and not is_hard else 1
        if is_hard and count <= _LAST_PRECONDITIONED and not self._plan.is_dense:
            self._plan.schur = SchurPattern.find(problem)
        is_cheap = self._plan.schur is not None or not self._plan.may_turn_dense
        careful = is_hard and (steps >= 8 or is_cheap)
        if is_due:
            # While the violation falls, a large solve for a proof would be wasted.
            earlier, self._violation = self._violation, estimate.residuals[:, :1]
            if is_hard:
                suspects = wanted & ((self._violation > 0.8 * earlier) | (size <= 1))
                self._seek_certificate(problem, estimate, suspects)

        tol, wanted = self._tol, wanted & ~self.infeasible
        best = self._run(problem, estimate, wanted, count if careful else guess, report)
        # A point that is only somewhat better is not worth AMP's momentum.
        moved = wanted & ((best.worst <= tol) | (best.worst < 0.01 * estimate.worst))
        best = estimate.merge(moved, best).refreshed(problem, moved, tol)
        if (unsolved := moved & ~(best.worst <= tol)).any():
            # Far enough away, rounding hides a residual; AMP would never come back.
            extent = largest(problem.split(best.point.z)[0])
            moved = moved & ~(unsolved & (extent > RUNAWAY * best.scale.reach))
        estimate = estimate.merge(moved, best)

        if not (careful and count > _QUICK_ATTEMPTS and self._plan.is_dense):
            return estimate, moved
        if (wanted := wanted & ~(estimate.worst <= tol) & ~self.infeasible).any():
            # Unless the game is monotone, AMP may be trapped far from any equilibrium.
            start = _elsewhere(problem, estimate, count)
            best = self._run(problem, start, wanted, count + 100, report)
            solved = wanted & (best.worst <= tol)
            estimate = estimate.merge(solved, best).refreshed(problem, solved, tol)
            moved = moved | solved
        return estimate, moved

    def _wanted(
        self,
        problem: Problem,
        estimate: Estimate,
        live: Tensor,
        iterations: int,
        is_due: bool,
    ) -> Tensor:
        worst, x = estimate.worst, problem.split(estimate.point.z)[0]
        if not is_due:
            # A solved sample is polished too, for the sake of its gradient.
            is_ready = worst <= self._tol
            live = live & (is_ready if iterations else is_ready | self._is_warm)
            if not live.any():
                return live
        # The test of a solution has a floor on sizes; the polish goes on below it.
        share = largest(x).div_(PRECISION[x.dtype].least_size).clamp_(max=1.0)
        return live & (worst > polish_target(self._tol, x.dtype) * share)

    def _seek_certificate(
        self, problem: Problem, estimate: Estimate, wanted: Tensor
    ) -> None:
        """Find the least violation: it proves infeasibility, or ends the suspicion."""
        tol, scale, split = self._tol, estimate.scale, problem.split
        self._is_feasible = self._is_feasible | (estimate.residuals[:, :1] <= tol)
        if not (wanted := wanted & ~self._is_feasible).any():
            return
        x, weights = split(estimate.point.z)[0], split(scale.metric)[1]
        y = (-weights * split(estimate.point.operator)[1]).clamp(min=problem.rows.floor)
        relaxed, z = LeastViolation(problem, weights), problem.join(x, y)
        plan = replace(self._plan, keeps_factors=False, schur=None, balance=None)
        newton = Newton(relaxed, scale, plan, self._products)
        # To the last digit: the proof needs forces that cancel almost exactly.
        finest = torch.finfo(x.dtype).eps
        start = Candidate(z, relaxed.operator(z))
        best = self._polish(
            newton, start, wanted, finest, partial(newton.shifted, start)
        )
        x, y = split(best.z)
        self.infeasible = self.infeasible | (
            wanted & proves_infeasible(problem, scale, x, y, tol)
        )
        violation = problem.rows.values(x).clamp(min=problem.rows.floor)
        violation = largest(violation * split(scale.row_factor)[1])
        self._is_feasible = self._is_feasible | (violation <= tol * scale.size(x))

    def _run(
        self,
        problem: Problem,
        start: Estimate,
        wanted: Tensor,
        origin: Origin,
        report: Report,
    ) -> Estimate:
        if not wanted.any():
            return start
        scale = start.scale

        def tell(point: Candidate) -> None:
            assert report is not None
            report(Estimate.at(problem, point, scale).residuals)

        self._plan.balance = None
        newton = Newton(problem, scale, self._plan, self._products)
        best = self._polish(
            newton, start.point, wanted, self._tol, origin, report and tell
        )
        return Estimate.at(problem, best, scale)

    def _polish(
        self,
        newton: Newton,
        start: Candidate,
        wanted: Tensor,
        tol: float,
        origin: Origin,
        report: Callable[[Candidate], None] | None = None,
    ) -> Candidate:
        """Take full steps from ``origin``."""
        steps = FullSteps(newton, start, tol, self._period)
        try:
            if isinstance(origin, int):
                origin = partial(_end_of_path, newton, steps, start, wanted, origin)
            steps.run(origin(), wanted, report)
        except RuntimeError as error:
            # Some operations of torch have no second derivative. AMP needs none.
            if "is not implemented" not in str(error):
                raise
            self._is_possible = False
        self.steps, self.infeasible = (
            self.steps + newton.steps,
            self.infeasible | steps.infeasible,
        )
        return steps.best


def _end_of_path(
    newton: Newton, steps: FullSteps, start: Candidate, wanted: Tensor, seed: int
) -> Tensor:
    """Follow the path until full steps can take over, or to its end if they cannot."""
    problem, tol = newton.problem, PRECISION[start.z.dtype].tol
    u, _ = follow_path(newton, start, wanted, seed, tol**0.75)
    if problem.is_affine:
        return u
    # A cost such as x log x is undefined on the boundary, which the path never touches.
    slope = problem.operator(problem.project(u, newton.scale.metric))
    if (undefined := wanted & ~slope.isfinite().all(-1, keepdim=True)).any():
        _, z = follow_path(newton, start, undefined, seed, tol / 100)
        steps.consider(Candidate(z, problem.operator(z)), undefined)
    return u


def _elsewhere(problem: Problem, estimate: Estimate, seed: int) -> Estimate:
    """Return an arbitrary point of the domains, of about the game's natural length."""
    spread = estimate.scale.reach * 4.0 ** -(seed % 3)
    x = problem.region.project(spread * problem.noise(seed).abs())
    z = problem.join(x, x.new_zeros(len(x), problem.m))
    point = Candidate(z, problem.operator(z))
    return Estimate.at(
        problem, point, measure(problem, z, point.operator, estimate.scale)
    )
