"""Newton's method as the outer loop sees it: from AMP's point to a better one."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import LARGE, Linearizer
from torchgnep.judge.infeasibility import proves_infeasible
from torchgnep.linalg.batched import largest
from torchgnep.linalg.scaling import Scaling
from torchgnep.problem.conditions import Conditions
from torchgnep.solvers.amp.estimate import Estimate
from torchgnep.solvers.amp.opening import guess, opening_length
from torchgnep.solvers.amp.watchdog import RUNAWAY
from torchgnep.solvers.budget import Budget
from torchgnep.solvers.newton.method import attempt
from torchgnep.solvers.newton.record import NEAR
from torchgnep.solvers.newton.workspace import Workspace
from torchgnep.structure.derivatives import lacks_derivative

Report = Callable[[Tensor], None] | None

# In Jacobian products: the most that is spent on renting, and one step of AMP.
_RENT, _STEP = 1000, 6
# Beyond this many natural lengths, a point's size does not excuse a violation.
_FAR = 100.0


@dataclass
class Polished:
    """What an attempt found.

    Attributes:
        z: (B, n + m).
        is_new: (B, 1), where AMP may go on from there. Unless the game is monotone, a
            small residual may mean a saddle or a flat tail, and no nearby solution.
        is_close: (B, 1), where it may well be a solution.
    """

    z: Tensor
    is_new: Tensor
    is_close: Tensor


class Polish:
    """The attempts of one solve, which follow two rules.

    Rent or buy: a large game takes GMRES and full steps alone, until those and AMP have
    cost about as much as a formed Jacobian and the interior path would.

    Restarts: once a path has failed, each later one begins anew, with a scaling that is
    fitted to the matrix and with random weights.

    Attributes:
        steps: (B, 1), the Newton steps so far.
        infeasible: (B, 1), where they have proved that no point is feasible.
        ray: (B, n + m), a step of the last attempt that had no end, or 0; or None.
    """

    def __init__(
        self, linearizer: Linearizer, budget: Budget, tol: float, like: Tensor
    ) -> None:
        self.steps = torch.zeros_like(like, dtype=torch.long)
        self.infeasible = self._is_feasible = torch.zeros_like(like, dtype=torch.bool)
        self._linearizer, self._budget, self._tol = linearizer, budget, tol
        self._is_possible = not linearizer.conditions.problem.gradient_fault
        self._restarts, self._spent_before = 0, self._spent()
        self._guess: Tensor | None = None
        self.ray: Tensor | None = None

    def _spent(self) -> int:
        work = self._linearizer.conditions.problem.work
        return work.jacobian_products + _STEP * self._budget.iterations

    def open(self, estimate: Estimate, limit: int) -> int:
        """Take the opening's steps, if ``limit`` allows; say how many."""
        steps = opening_length(self._linearizer)
        conditions = self._linearizer.conditions
        if not 0 < steps < limit:
            return 0
        w = conditions.extended(estimate.point.z, estimate.point.operator)
        self._guess = guess(
            self._linearizer,
            w,
            conditions.extended_metric(estimate.scale.metric),
            steps,
        )
        return steps

    def improve(
        self,
        estimate: Estimate,
        share: Tensor,
        near: Tensor,
        far: Tensor,
        report: Report,
    ) -> Polished:
        """Make one attempt.

        Args:
            estimate: AMP's point.
            share: (B, 1), the step that AMP takes, as a share of the metric.
            near: (B, 1), the samples that begin with full steps.
            far: (B, 1), those that may take the interior path.
            report: Is told the residuals after each step.
        """
        conditions, z = self._linearizer.conditions, estimate.point.z
        self._linearizer.is_thrifty &= self._spent() - self._spent_before < _RENT
        nothing = Polished(z, torch.zeros_like(near), torch.zeros_like(near))
        if not self._is_possible or self._budget.is_spent():
            return nothing
        space = self._workspace(self._linearizer, estimate, report)
        w = conditions.extended(z, estimate.point.operator)
        try:
            if conditions.problem.game._populations and conditions.size > LARGE:
                space.scaling = space.at(w).balanced(space.scaling)
            u, self._guess = self._guess, None
            if u is None:
                # A step longer than AMP's would pin every variable of a stiff game.
                u = w - share * space.scaling.step * conditions.extended_operator(
                    w, estimate.point.operator
                )
            if self._restarts:
                space.expect_hard_systems()
                space.scaling = space.at(w).equilibrated(space.scaling)
                space.is_careful, space.trusts_one_step = True, False
            best = attempt(space, w, u, near, far, self._restarts)
            far = far & space.linearizer.affords_path
            self.steps, self.ray = self.steps + best.steps, conditions.point(best.ray)
            self._restarts += bool(far.any())
            is_new, z = best.distance < torch.inf, conditions.point(best.w)
            self.infeasible = self.infeasible | best.is_infeasible
            is_doubtful = self._is_too_far_to_tell(estimate, z)
            failed = far & ~self.infeasible & (is_doubtful | ~(best.error <= self._tol))
            if conditions.problem.m and failed.any():
                self._seek_conflict(estimate, failed)
        except RuntimeError as error:
            # Some operations of torch have no second derivative. AMP needs none.
            if not lacks_derivative(error):
                raise
            self._is_possible = False
            return nothing
        # Far enough away, rounding hides a residual; AMP would never come back.
        is_home = largest(z[:, : conditions.problem.n]) < RUNAWAY * estimate.scale.reach
        is_credible = (is_home | best.is_monotone) & (~is_doubtful | self._is_feasible)
        return Polished(
            torch.where(is_new, z, estimate.point.z),
            is_new & is_home & best.is_monotone & is_credible,
            is_credible & (best.error <= NEAR * self._tol),
        )

    def _is_too_far_to_tell(self, estimate: Estimate, z: Tensor) -> Tensor:
        """Tell where rows are violated by little only beside a point that has run off.

        Far enough out, even rows that contradict each other seem to hold.
        """
        problem, scale = self._linearizer.conditions.problem, estimate.scale
        x, room = problem.split(z)[0], _FAR * scale.reach
        if not (is_far := (largest(x) > room) & (problem.m > 0)).any():
            return is_far
        violation = problem.rows.violation(problem.rows.values(x))
        # Rounding may hide as much.
        blur = torch.finfo(x.dtype).eps * largest(x)
        distance = largest(violation * problem.split(scale.row_factor)[1])
        return is_far & (distance + blur > self._tol * room)

    def _workspace(
        self, linearizer: Linearizer, estimate: Estimate, report: Report
    ) -> Workspace:
        linearizer.conditions.set_metric(estimate.scale.metric)
        root = linearizer.conditions.extended_metric(estimate.scale.metric).sqrt()
        return Workspace(
            linearizer, Scaling(root, root), self._budget, self._tol, report
        )

    def _seek_conflict(self, estimate: Estimate, wanted: Tensor) -> None:
        """Minimise the rows' squared violations, which is a game with a solution.

        Its multipliers are the weighted violations. If they are not zero, they are the
        weights with which the rows contradict each other.
        """
        self._is_feasible = self._is_feasible | (estimate.residuals[:, :1] <= self._tol)
        if self._budget.is_spent() or not (wanted := wanted & ~self._is_feasible).any():
            return
        problem = self._linearizer.conditions.problem
        x = problem.split(estimate.point.z)[0]
        weights = problem.split(estimate.scale.metric)[1]
        relaxed = problem.without_costs()
        conditions = Conditions(relaxed)
        conditions.compliance = weights.to(conditions.dtype).reciprocal()
        space = self._workspace(self._linearizer.of(conditions), estimate, None)
        z = problem.join(x, weights * problem.rows.violation(problem.rows.values(x)))
        w = conditions.extended(z, relaxed.operator(z))
        # To the last digit: the proof needs forces that cancel almost exactly.
        space.tol, space.trusts_one_step = 1e-2 * self._tol, False
        best = attempt(space, w, w, wanted, wanted, 0)
        self.steps = self.steps + best.steps
        x, weighted = problem.split(conditions.point(best.w))
        self.infeasible = self.infeasible | (
            wanted & proves_infeasible(problem, x, weighted, self._tol)
        )
        violation = problem.rows.violation(problem.rows.values(x))
        violation *= problem.split(estimate.scale.row_factor)[1]
        self._is_feasible = self._is_feasible | (
            wanted & (largest(violation) <= self._tol * estimate.scale.size(x))
        )
