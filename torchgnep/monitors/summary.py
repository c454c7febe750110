"""The numbers that sum up the solves of one step."""

import math
from collections import Counter

from torchgnep.model.solution import Solution
from torchgnep.model.status import Status, is_answer

# An exact zero is drawn at about float64's rounding error.
_SMALLEST_SHOWN = 1e-16
_COUNTS = (
    "inner_iterations",
    "gradient_evaluations",
    "newton_steps",
    "jacobian_products",
)


class Summary:
    """The statuses of all samples, and the largest of each other figure."""

    def __init__(self, step: int) -> None:
        self.step = step
        self._statuses = Counter[int]()
        self._largest: dict[str, float] = {}

    @property
    def statuses(self) -> set[Status]:
        """Those that have occurred."""
        return set(map(Status, self._statuses))

    def add(self, solution: Solution, seconds: float) -> None:
        """Count one more solve."""
        self._statuses.update(solution.status.flatten().tolist())
        self._note("/time_seconds", seconds)
        for count in _COUNTS:
            self._note(f"/{count}", int(getattr(solution.stats, count).max()))
        for kind, residuals in solution.residuals._asdict().items():
            if (finite := residuals[residuals.isfinite()]).numel():
                worst = log10(float(finite.max()))
                self._note(f"_residuals/log10_{kind}", worst)
                self._note("/log10_residual", worst)
        for constraint, multipliers in solution.multipliers.items():
            if (solved := multipliers[is_answer(solution.status)]).numel():
                self._note(f"_multipliers/{constraint}", float(solved.abs().max()))

    def _note(self, tag: str, value: float) -> None:
        self._largest[tag] = max(value, self._largest.get(tag, value))

    def values(self, name: str, shown: set[Status]) -> dict[str, float]:
        """Return the figures by tag, with a share for each status that is ``shown``."""
        total = self._statuses.total()
        shares = {f"/share_{s.name.lower()}": self._statuses[s] / total for s in shown}
        values = shares | {"/log10_residual": math.nan} | self._largest
        return {name + tag: value for tag, value in values.items()}


def log10(value: float) -> float:
    """Return what a logarithmic axis would show; TensorBoard opens with linear ones."""
    return math.log10(value if value != 0 else _SMALLEST_SHOWN)
