"""The monitor that logs solves for TensorBoard."""

import glob
import math
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torchgnep.model.solution import Residuals, Solution
from torchgnep.model.status import Status
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.monitors.common import OpenSolves, is_rank_0, largest_residual
from torchgnep.monitors.event_log import EventLog, encodable

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# An exact zero is drawn at about float64's rounding error.
_SMALLEST_SHOWN = 1e-16
_COUNTS = (
    "inner_iterations",
    "gradient_evaluations",
    "newton_steps",
    "jacobian_products",
)
_NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f"%*/:<>?\\|]')


class TensorBoardMonitor(Monitor):
    """Logs a summary of each solve, and the convergence curve inside some.

    Summaries are drawn over ``step``. Each curve is a run of its own, in a subfolder,
    so that the curves of early and late solves share a chart. Everything is on disk
    when a solve returns or is interrupted. Under ``torch.distributed`` only rank 0
    writes.

    A deep copy of a solver shares its monitor, as it would a logger. An unpickled
    monitor opens the folder again and goes on counting.

    Args:
        writer_or_folder: A ``SummaryWriter``, which stays yours to close, or a folder.
        name: Begins every tag. Give each solver that shares a writer its own.
        curve_every: Log the curve of the solves whose step this divides; None for none.
        step: The step of the first solve. To resume a run, pass the saved ``step``:
            what the folder holds from that step on is then hidden. A writer of your
            own needs its ``purge_step`` for that.

    Attributes:
        step: The step of the next solve. It counts solves, unless you set it.
    """

    def __init__(
        self,
        writer_or_folder: "SummaryWriter | str | os.PathLike[str]",
        *,
        name: str = "solver",
        curve_every: int | None = 100,
        step: int = 0,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(f"name is {name!r}. Pass a string that is not empty.")
        if curve_every is not None and not _is_count(curve_every, 1):
            raise ValueError(
                f"curve_every is {curve_every!r}. Pass an int >= 1, or None."
            )
        if not _is_count(step, 0):
            raise ValueError(f"step is {step!r}. Pass an int >= 0.")
        self.step = step
        self._name, self._curve_every = name, curve_every
        self._log = EventLog(writer_or_folder)
        self._curves = OpenSolves[_Curve | None]()
        self._lock = threading.Lock()
        self._last_curve: int | None = None
        self._statuses_seen = {Status.SOLVED}
        self._worst_backward = (0.0, 0)
        # A forked process must not hide what its parent goes on writing.
        self._resumes_in: int | None = os.getpid()

    def on_start(self) -> None:
        """Open a curve if one is due."""
        curve = None
        with self._lock:
            step, every = self.step, self._curve_every
            if self._resumes_in == os.getpid() and step and is_rank_0():
                self._purge(step)
            self._resumes_in = None
            if every and step % every == 0 and step != self._last_curve and is_rank_0():
                self._last_curve = step
                curve = _Curve(self._log.folder, self._name, step)
        self._curves.stack.append(curve)

    def on_progress(self, progress: Progress) -> None:
        """Add a point to the curve."""
        if curve := self._curves.stack[-1]:
            curve.add(progress)

    def on_end(self, solution: Solution | None, seconds: float) -> None:
        """Close the curve, and log the summary."""
        if curve := self._curves.stack.pop():
            curve.log.close()
        # TensorBoard drops what a step out of order overtakes, so threads take their
        # step and write it in one go.
        with self._lock:
            if is_rank_0():
                if solution is not None and solution.status.numel():
                    self._log.add(dict(self._summary(solution, seconds)), self.step)
                self._log.flush()
            self.step += 1
            self._worst_backward = (0.0, 0)

    def on_backward(self, residual: float, inexact: int) -> None:
        """Log the backward solve, at the step of the latest solve."""
        if not is_rank_0():
            return
        with self._lock:
            # A step shows its last value only, which must not hide a worse one.
            worst, missed = self._worst_backward
            worst = max(worst, residual) if math.isfinite(residual) else worst
            self._worst_backward = worst, missed = worst, missed + inexact
            values = {
                f"{self._name}/backward_inexact": missed,
                f"{self._name}_residuals/log10_backward": _log10(worst),
            }
            self._log.add(values, max(self.step - 1, 0))
            self._log.flush()

    def _purge(self, step: int) -> None:
        """Hide what an earlier run has logged from ``step`` on. No file is deleted."""
        folder = Path(self._log.folder)
        if self._log.is_private and any(folder.glob("*tfevents*")):
            self._log.purge(step)
        prefix = _curve_prefix(self._name)
        for path in folder.glob(f"{glob.escape(prefix)}*"):
            number = path.name.removeprefix(prefix)
            if number.isdecimal() and int(number) >= step and path.is_dir():
                curve = EventLog(path)
                curve.purge(0)
                curve.close()

    def _summary(
        self, solution: Solution, seconds: float
    ) -> Iterator[tuple[str, float]]:
        name, statuses = self._name, solution.status.flatten()
        counts = {status: int((statuses == status).sum()) for status in Status}
        # A kind of failure gets its chart when it first occurs.
        self._statuses_seen |= {status for status in Status if counts[status]}
        for status in self._statuses_seen:
            yield f"{name}/share_{status.name.lower()}", counts[status] / len(statuses)
        yield f"{name}/time_seconds", seconds
        for count in _COUNTS:
            yield f"{name}/{count}", int(getattr(solution.stats, count).max())
        largest = []
        for kind, residuals in solution.residuals._asdict().items():
            if (finite := residuals[residuals.isfinite()]).numel():
                largest.append(_log10(float(finite.max())))
                yield f"{name}_residuals/log10_{kind}", largest[-1]
        yield f"{name}/log10_residual", max(largest, default=math.nan)
        for constraint, multipliers in solution.multipliers.items():
            if (solved := multipliers[solution.converged]).numel():
                yield f"{name}_multipliers/{constraint}", float(solved.abs().max())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {
            "writer_or_folder": self._log.folder,
            "name": self._name,
            "curve_every": self._curve_every,
            "step": int(self.step),
            "is_private": self._log.is_private,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = dict(state)
        is_private = arguments.pop("is_private", False)  # Version 0.1.0 did not say.
        TensorBoardMonitor.__init__(self, **arguments)
        self._log.is_private = is_private


class _Curve:
    """The course of one solve, over its AMP steps and Newton steps."""

    def __init__(self, folder: str, name: str, step: int) -> None:
        self._name = name
        self.log = EventLog(os.path.join(folder, f"{_curve_prefix(name)}{step:06d}"))
        self._iterations, self._position = 0, -1

    def add(self, progress: Progress) -> None:
        """Log one moment. A Newton step adds no iteration, but needs its own place."""
        self._position += max(progress.iterations - self._iterations, 1)
        self._iterations = progress.iterations
        group = f"{self._name}_curves"
        values = {
            f"{group}/log10_{field}": _log10(getattr(progress, field))
            for field in (*Residuals._fields, "penalty", "step_size")
        }
        values[f"{group}/log10_residual"] = _log10(largest_residual(progress))
        values[f"{group}/share_running"] = progress.running / progress.samples
        self.log.add(values, self._position)


def _curve_prefix(name: str) -> str:
    """Return how the folders of this monitor's curves begin."""
    stem = _NOT_IN_FILE_NAMES.sub(lambda m: f"%{ord(m[0]):02X}", encodable(name))
    return f"{stem}_curve_"


def _log10(value: float) -> float:
    """Return what a logarithmic axis would show; TensorBoard opens with linear ones."""
    return math.log10(value if value != 0 else _SMALLEST_SHOWN)


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= least
