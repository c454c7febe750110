"""The module that ``AMPAL.fixed`` returns."""

from collections.abc import Iterable
from functools import partial
from numbers import Integral

from torchgnep.differentiation.base import Differentiation
from torchgnep.differentiation.implicit import Implicit
from torchgnep.problem.problem import Problem
from torchgnep.solvers.driver import Driver, Stage
from torchgnep.solvers.reporting import OnFailure
from torchgnep.solvers.solver import Monitors, Solver
from torchgnep.solvers.stages.first_order import fixed_stage

# The backward solve may take a product for each step, but always this many.
_LEAST_PRODUCTS = 20


class FixedSolver(Solver):
    """A fixed number of steps of AMP. See ``AMPAL.fixed``."""

    _is_exact = False

    def __init__(
        self,
        steps: int,
        monitor: Monitors,
        backward: Differentiation | None,
        on_failure: OnFailure,
    ) -> None:
        if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
            raise ValueError(
                f"steps is {steps!r}. Pass an int >= 1: about how often the costs' "
                "gradients may be evaluated."
            )
        products = max(int(steps), _LEAST_PRODUCTS)
        super().__init__(
            max_iterations=int(steps),
            backward=Implicit(max_iterations=products)
            if backward is None
            else backward,
            on_failure=on_failure,
            compiled=False,
            monitor=monitor,
            linear_solver="krylov",
            time_limit=None,
        )

    def _plan(self, driver: Driver, problem: Problem) -> Iterable[Stage]:
        return [partial(fixed_stage, self.max_iterations)]

    def extra_repr(self) -> str:
        """Return the number of steps, for ``print(model)``."""
        return f"steps={self.max_iterations}"
