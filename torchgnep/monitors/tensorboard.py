"""The monitor that logs solves for TensorBoard."""

import glob
import math
import os
import re
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch import Tensor

from torchgnep.model.solution import Residuals, Solution
from torchgnep.model.status import Status
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.monitors.common import OpenSolves, is_rank_0, largest_residual
from torchgnep.monitors.event_log import EventLog, encodable
from torchgnep.monitors.summary import Summary, log10

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_MOST_CHARTS = 16
_NOT_IN_FILE_NAMES = re.compile(r'[\x00-\x1f"%*/:<>?\\|]')


class TensorBoardMonitor(Monitor):
    """Logs a summary of each solve, and the convergence curve inside some.

    Summaries are drawn over ``step``. Each curve is a run of its own, in a subfolder,
    so that the curves of early and late solves share a chart. Everything is on disk
    when a solve returns or is interrupted. Under ``torch.distributed`` only rank 0
    writes.

    A solver in ``eval()`` mode leaves ``step`` as it is. Its solves are summed up under
    ``name + "_eval"``, at the step of the latest training solve; until there is one,
    each has a step of its own.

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
        step: The step of the next training solve. It counts them, unless you set it.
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
        self._solves = OpenSolves[_Solve]()
        self._modes = OpenSolves[bool]()
        self._lock = threading.Lock()
        self._last_curves: dict[str, int] = {}
        self._statuses_seen = {Status.SOLVED}
        self._counted, self._evaluations = -1, 0
        self._latest: tuple[str, int] | None = None
        self._validation = Summary(-1)
        self._worst_backward = (0.0, 0)
        # A forked process must not hide what its parent goes on writing.
        self._resumes_in: int | None = os.getpid()

    def _begin(self, is_training: bool) -> None:
        self._modes.stack.append(is_training)
        try:
            self.on_start()
        finally:
            self._modes.stack.pop()

    def _place(self, is_training: bool) -> tuple[str, int]:
        """Return the name and the step under which a solve would be logged now."""
        if is_training:
            return self._name, self.step
        latest = self.step - (self.step == self._counted)
        return f"{self._name}_eval", latest if self.step else self._evaluations

    def on_start(self) -> None:
        """Open a curve if one is due."""
        curve, is_training = None, self._modes.stack[-1:] != [False]
        with self._lock:
            (name, step), every = self._place(is_training), self._curve_every
            if self._resumes_in == os.getpid() and self.step and is_rank_0():
                self._purge(self.step)
            self._resumes_in = None
            is_due = every and step % every == 0 and step != self._last_curves.get(name)
            if is_due and is_rank_0():
                self._last_curves[name] = step
                curve = _Curve(self._log.folder, name, step)
        self._solves.stack.append(_Solve(is_training, curve))

    def on_progress(self, progress: Progress) -> None:
        """Add a point to the curve."""
        if curve := self._solves.stack[-1].curve:
            curve.add(progress)

    def on_end(self, solution: Solution | None, seconds: float) -> None:
        """Close the curve, and log the summary."""
        is_training, curve = self._solves.stack.pop()
        if curve:
            curve.log.close()
        # TensorBoard drops what a step out of order overtakes, so threads take their
        # step and write it in one go.
        with self._lock:
            name, step = place = self._place(is_training)
            if not is_training and step != self._validation.step:
                self._validation = Summary(step)
            if is_rank_0():
                if solution is not None and solution.status.numel():
                    summary = Summary(step) if is_training else self._validation
                    summary.add(solution, seconds)
                    # A kind of failure gets its chart when it first occurs.
                    self._statuses_seen |= summary.statuses
                    self._log.add(summary.values(name, self._statuses_seen), step)
                self._log.flush()
            if is_training:
                self.step = self._counted = self.step + 1
            else:
                self._evaluations += 1
            if place != self._latest:
                self._latest, self._worst_backward = place, (0.0, 0)

    def on_backward(self, residual: float, inexact: int) -> None:
        """Log the backward solve, at the step of the latest solve."""
        if not is_rank_0():
            return
        with self._lock:
            # A step shows its last value only, which must not hide a worse one.
            worst, missed = self._worst_backward
            worst = max(worst, residual) if math.isfinite(residual) else worst
            self._worst_backward = worst, missed = worst, missed + inexact
            name, step = self._latest or (self._name, max(self.step - 1, 0))
            values = {
                f"{name}/backward_inexact": missed,
                f"{name}_residuals/log10_backward": log10(worst),
            }
            self._log.add(values, step)
            self._log.flush()

    def _on_minibatch(
        self,
        step: int,
        costs: dict[str, float],
        running: dict[str, Tensor],
        prices: dict[str, Tensor],
    ) -> None:
        """Log a step of ``optim.AMPAL``, whose own count survives a resumed run."""
        if not is_rank_0():
            return
        values = {f"{self._name}_costs/{name}": cost for name, cost in costs.items()}
        for name, value in running.items():
            values |= _entries(f"{self._name}_constraints/{name}", value)
            values |= _entries(f"{self._name}_prices/{name}", prices[name])
        with self._lock:
            if self._resumes_in == os.getpid() and step:
                self._purge(step)
            self._resumes_in, self.step = None, step + 1
            self._log.add(values, step)
            self._log.flush()

    def _purge(self, step: int) -> None:
        """Hide what an earlier run has logged from ``step`` on. No file is deleted."""
        folder = Path(self._log.folder)
        if self._log.is_private and any(folder.glob("*tfevents*")):
            self._log.purge(step)
        for prefix in map(_curve_prefix, (self._name, f"{self._name}_eval")):
            for path in folder.glob(f"{glob.escape(prefix)}*"):
                number = path.name.removeprefix(prefix)
                if number.isdecimal() and int(number) >= step and path.is_dir():
                    curve = EventLog(path)
                    curve.purge(0)
                    curve.close()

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
            f"{group}/log10_{field}": log10(getattr(progress, field))
            for field in (*Residuals._fields, "penalty", "step_size")
        }
        values[f"{group}/log10_residual"] = log10(largest_residual(progress))
        values[f"{group}/share_running"] = progress.running / progress.samples
        self.log.add(values, self._position)


class _Solve(NamedTuple):
    """A solve that is open."""

    is_training: bool
    curve: _Curve | None


def _entries(tag: str, value: Tensor) -> dict[str, float]:
    """Return a chart for each entry of ``value``, or of many for their extremes."""
    if value.numel() > _MOST_CHARTS:
        return {f"{tag}/min": float(value.min()), f"{tag}/max": float(value.max())}
    entries = enumerate(value.flatten().tolist())
    return {f"{tag}/{i}" if value.dim() else tag: entry for i, entry in entries}


def _curve_prefix(name: str) -> str:
    """Return how the folders of this monitor's curves begin."""
    stem = _NOT_IN_FILE_NAMES.sub(lambda m: f"%{ord(m[0]):02X}", encodable(name))
    return f"{stem}_curve_"


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= least
