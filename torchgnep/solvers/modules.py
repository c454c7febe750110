"""AMPAL and AMPQP."""

from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Real
from typing import Any, ClassVar, TypeVar, cast

from torch import Tensor

from torchgnep.differentiation.base import Differentiation
from torchgnep.differentiation.implicit import Implicit
from torchgnep.jacobian.linearization import LinearSolverName
from torchgnep.problem.problem import Problem
from torchgnep.solvers.driver import Driver, Stage
from torchgnep.solvers.fixed import FixedSolver
from torchgnep.solvers.plan import plan
from torchgnep.solvers.reporting import OnFailure
from torchgnep.solvers.solver import Monitors, Solver
from torchgnep.solvers.stages.adaptive import Settings
from torchgnep.solvers.textbook.solver import TextbookSolver

_FIRST_ORDER = Implicit()


_Init = TypeVar("_Init", bound=Callable[..., None])


def _by_name_only(init: _Init) -> _Init:
    @wraps(init)
    def checked(self: Solver, *given: object, **settings: object) -> None:
        if given:
            name = type(self).__name__
            raise TypeError(
                f"{name} takes its settings by name, and no game. Make the solver "
                f"first, and then call it: {name}()(game)."
            )
        init(self, **settings)

    return cast(_Init, checked)


class _AdaptiveSolver(Solver):
    _keeps_multipliers: ClassVar[bool]

    @_by_name_only
    def __init__(
        self,
        *,
        tol: float | None = None,
        max_iterations: int = 50_000,
        polish: bool = True,
        backward: Differentiation = _FIRST_ORDER,
        on_failure: OnFailure = "warn",
        compiled: bool = False,
        monitor: Monitors = None,
        linear_solver: LinearSolverName = "auto",
        time_limit: float | None = None,
    ) -> None:
        super().__init__(
            max_iterations=max_iterations,
            backward=backward,
            on_failure=on_failure,
            compiled=compiled,
            monitor=monitor,
            linear_solver=linear_solver,
            time_limit=time_limit,
        )
        if tol is not None and not (isinstance(tol, Real | Tensor) and 0 < tol < 1):
            raise ValueError(
                f"tol is {tol!r}. It is relative: pass 0 < tol < 1, or None."
            )
        self.tol = tol
        self.polish = polish

    @classmethod
    def textbook(cls, **options: Any) -> Solver:
        """Return the algorithm as published, set up as in the paper's experiments.

        It neither scales nor polishes, and its residuals are the absolute R_f, R_o and
        R_c.

        Args:
            **options: ``backward``, ``on_failure``, ``compiled``, ``monitor``,
                ``linear_solver`` and ``time_limit`` as in ``AMPAL``, and these, shown
                with defaults:

        Keyword Args:
            tol (1e-4): The largest residual of a solved sample.
            gamma (4; from 100 variables on, 2): The factor by which penalties grow.
            beta (1): The first penalty of inequalities: a number, or a mapping by the
                constraint's name (with ``per_player``, by the player's).
            rho (1): Likewise for equalities.
            growth ("conditional"): Penalties grow only if ``|min(-g, lam)|`` has not
                fallen by the factor ``gamma``; or ``"always"``, as in the listings.
            delta (None): delta_0. If given, subproblem k also ends once its residual,
                or the theorem's bound on its gap, is at most ``delta / gamma**k``.
            inner_tol (1e-6): The residual at which any subproblem ends.
            max_inner (2000): The limit on the steps of one subproblem.
            max_outer (50): The limit on subproblems.
            max_penalty (1e12): The solve ends before a penalty would exceed it.
            penalize_bounds (True): Whether a ``Box`` is penalised as a constraint is.
                Other domains are always projected onto.
            per_player (None): Whether each player has its own multipliers and penalty,
                with G = 0. The multiplier of a shared constraint then has an axis over
                its players, after the batch. By default true only if no constraint is
                shared and some constraint reads a rival.
            max_multiplier (1e6): The cap on the multipliers in a subproblem.
            least_squares_start (True): Whether the first multipliers are fitted to
                the start by nonnegative least squares, or 0. AMPQP keeps none.
            lipschitz_f (None): A Lipschitz constant of the pseudo-gradient. If given,
                AMP takes the theorems' steps, which assume linear constraints. If not,
                it estimates its constants on the way, and restarts.
            modulus (0): By which the pseudo-gradient is strongly monotone.
            accelerated (True): If false, G = 0: AMP is the extragradient method.
            average (False): Whether to return, and test, the mean of the outer
                iterates, as the listing of Algorithm 2 does, instead of the last.
        """
        return TextbookSolver(cls._keeps_multipliers, **options)

    def _plan(self, driver: Driver, problem: Problem) -> Iterable[Stage]:
        settings = Settings(self.tol, self.polish, self._keeps_multipliers)
        return plan(settings, driver, problem)

    def extra_repr(self) -> str:
        """Return the main settings, for ``print(model)``."""
        names = ("tol", "max_iterations", "polish", "backward", "on_failure")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


class AMPAL(_AdaptiveSolver):
    """Accelerated mirror-prox inside an augmented Lagrangian, finished by Newton steps.

    ``solver(game, start=None)`` returns a ``Solution``. Nothing needs tuning: step
    sizes, restarts and penalties adapt for each sample.

    Args:
        tol: The share of its own terms that may be left of each force and constraint.
            By default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: The limit on AMP's steps in all. Newton's method may take as
            many, and at least 10, with 20 matrix-free products for each.
        polish: Whether to try Newton steps. Without them AMP converges alone.
        backward: ``Implicit()`` or ``Unrolled(steps)``.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"``: what to do about unsolved
            samples and inexact backward solves.
        compiled: Whether to run the inner step through ``torch.compile``.
        monitor: A ``Monitor``, or a list of them.
        linear_solver: ``"dense"`` factors, a matrix-free ``"krylov"`` method, or
            ``"auto"`` to choose by the game's structure. It serves the polish and the
            backward pass. On the interior path, ``"krylov"`` too forms a Jacobian that
            is no larger than the basis of its iteration.
        time_limit: In seconds. The solve returns within a few steps of it, and the
            samples that have not ended get ``Status.TIME_LIMIT``.
    """

    _keeps_multipliers = True

    @staticmethod
    def fixed(
        steps: int,
        *,
        monitor: Monitors = None,
        backward: Differentiation | None = None,
        on_failure: OnFailure = "warn",
    ) -> Solver:
        """Return a solver that takes a fixed number of cheap steps, and claims nothing.

        Each step evaluates the costs' gradients once, on the callbacks as they are
        written. Step sizes are found on the way, for each sample, player and member.
        The result is the last point, inside the domains, with ``Status.APPROXIMATE``.

        Args:
            steps: Their number.
            monitor: As in ``AMPAL``.
            backward: By default the point is differentiated as if it were exact, by
                ``Implicit`` with as many products as steps, and at least 20.
            on_failure: What to do about samples that are not finite.
        """
        return FixedSolver(steps, monitor, backward, on_failure)


class AMPQP(_AdaptiveSolver):
    """Accelerated mirror-prox on a growing quadratic penalty, finished by Newton steps.

    The arguments are those of ``AMPAL``, which is usually faster. Without the polish
    the error falls only as 1 / penalty, so ask for a modest ``tol``.
    """

    _keeps_multipliers = False
