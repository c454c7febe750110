"""What the judges find about one game, and which fault that amounts to."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from experiments.stress.extreme.recipes import ExtremeRecipe
from experiments.stress.pitfalls.recipes import PitfallRecipe
from experiments.stress.planted.recipes import Recipe

AnyRecipe = Recipe | ExtremeRecipe | PitfallRecipe

FALSE_STATUSES = ("false SOLVED", "false INFEASIBLE", "false SADDLE")
SILENT, WARNED = "silently wrong gradient", "wrong gradient, with a warning"
# Both the status and the fault of each game in a batch that ended with an exception.
RAISED = "raised"


class Limits(NamedTuple):
    """What the judges allow in one precision.

    Attributes:
        point: The error of a solved game: 100 times the solver's tolerance, since the
            two measure in different units.
        curvature: The least relative curvature that counts as up or as down.
        gradient: The relative error of a derivative.
        condition: Beyond it, this precision does not fix the derivative that well.
    """

    point: float
    curvature: float
    gradient: float
    condition: float


LIMITS = {
    "float64": Limits(1e-6, 1e-4, 1e-4, 1e8),
    "float32": Limits(1e-3, 1e-2, 1e-2, 1e3),
}


class Finding(NamedTuple):
    """What a judge says about the point returned for one game.

    Attributes:
        feasible: Whether any point meets the constraints.
        flaw: Why this one is no equilibrium, not even a local one; or ''.
        may_be_saddle: False in a convex game and at a strict local minimum.
        gradient: The loss's derivative, or None if none is well determined.
        gradient_scale: The size against which an error in it is measured.
        defined: False if the game must fail: its data has a NaN, or it has no answer.
    """

    feasible: bool = True
    flaw: str = ""
    may_be_saddle: bool = False
    gradient: float | None = None
    gradient_scale: float = 1.0
    defined: bool = True


@dataclass(frozen=True)
class Result:
    """How one game went. ``warned`` tells whether its backward pass warned."""

    recipe: AnyRecipe
    sample: int
    status: str
    iterations: int
    gradient: float
    finding: Finding
    warned: bool = False

    @property
    def gradient_error(self) -> float | None:
        """The relative error of the gradient, or None if nothing was compared."""
        finding = self.finding
        if self.status != "SOLVED" or finding.flaw or finding.gradient is None:
            return None
        error = abs(self.gradient - finding.gradient) / finding.gradient_scale
        return error if math.isfinite(error) else math.inf

    @property
    def fault(self) -> str:
        """The worst thing that went wrong, or ''."""
        if self.status == RAISED:
            return RAISED
        finding, is_solved = self.finding, self.status == "SOLVED"
        is_false = {
            "SOLVED": bool(finding.flaw) or not finding.feasible,
            "INFEASIBLE": finding.feasible,
            "SADDLE": not finding.may_be_saddle,
        }
        if is_false.get(self.status):
            return f"false {self.status}"
        if (
            not math.isfinite(self.gradient)
            or (self.gradient and not is_solved)
            or (self.gradient_error or 0) > LIMITS[self.recipe.dtype].gradient
        ):
            return WARNED if self.warned else SILENT
        if not finding.defined:
            return ""
        if finding.feasible:
            return "" if is_solved else "unsolved"
        return "" if self.status == "INFEASIBLE" else "infeasibility missed"

    def __str__(self) -> str:
        error, flaw = self.gradient_error, self.finding.flaw
        return (
            f"sample {self.sample}: {self.fault}; {self.status} after "
            f"{self.iterations} iterations"
            + (f"; {flaw}" if flaw else "")
            + ("" if error is None else f"; gradient error {error:.0e}")
        )
