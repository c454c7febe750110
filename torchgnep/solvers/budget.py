"""The limits on the work of one solve."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from torchgnep.pytorch.deadline import interrupted

# Newton's method may take as many steps as AMP, but always enough for a warm start.
_LEAST_NEWTON_STEPS = 10
# It may take this many Jacobian products in GMRES for each of those steps.
_PRODUCTS_PER_STEP = 20


class Budget:
    """Counts the steps and products of all stages, and watches the clock.

    Attributes:
        max_iterations: The limit on AMP's steps, from which the others follow.
        iterations: Those that have been taken.
        newton_steps: Those that are left.
        products: Those that are left.
    """

    def __init__(
        self, max_iterations: int, time_limit: float | None, began: float
    ) -> None:
        self.max_iterations = self._limit = max_iterations
        self.iterations = 0
        self.newton_steps = max(max_iterations, _LEAST_NEWTON_STEPS)
        self.products = _PRODUCTS_PER_STEP * self.newton_steps
        self._deadline = math.inf if time_limit is None else began + time_limit

    @property
    def iterations_left(self) -> int:
        """The steps of AMP that the present stage may still take."""
        return self._limit - self.iterations

    @contextmanager
    def at_most(self, iterations: int) -> Iterator[None]:
        """Return a context in which AMP takes no more than so many steps."""
        whole = self._limit
        self._limit = min(whole, self.iterations + iterations)
        try:
            yield
        finally:
            self._limit = whole

    def until_late(self) -> AbstractContextManager[None]:
        """Return a context that is left, without an error, once the time is up."""
        is_limited = self._deadline < math.inf
        return interrupted(self.is_late) if is_limited else nullcontext()

    def seconds_left(self) -> float:
        """Return the time until the limit."""
        return self._deadline - time.perf_counter()

    def is_late(self) -> bool:
        """Tell whether the time is up."""
        return time.perf_counter() > self._deadline

    def is_spent(self) -> bool:
        """Tell whether Newton's method must stop."""
        return self.newton_steps <= 0 or self.products <= 0 or self.is_late()
