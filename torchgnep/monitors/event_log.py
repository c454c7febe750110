"""A folder of TensorBoard's event files."""

import math
import os
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class EventLog:
    """A folder of scalars, opened at the first write: the rank is known by then."""

    def __init__(self, target: "SummaryWriter | str | os.PathLike[str]") -> None:
        self._writer: Any = None
        self._process = os.getpid()
        if hasattr(target, "add_scalar") and hasattr(target, "get_logdir"):
            self._writer, target = target, target.get_logdir()
        if not isinstance(target, str | os.PathLike) or target == "":
            raise TypeError(
                f"TensorBoardMonitor got {target!r}. Pass a folder or a SummaryWriter."
            )
        self.folder = os.fspath(target)
        # A purge hides all tags, and a given writer's may count steps of another kind.
        self.is_private = self._writer is None

    def add(self, values: dict[str, float], step: int) -> None:
        """Queue the finite ones among ``values``, by tag."""
        with self._surviving():
            self._open()
            for tag, value in values.items():
                if math.isfinite(value):
                    self._writer.add_scalar(encodable(tag), value, step)

    def purge(self, step: int) -> None:
        """Mark a restart, at which readers drop the points from ``step`` on."""
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog

        self._open()
        # The viewer takes a folder's first such mark for the start of its first run.
        for _ in range(2):
            mark = Event(session_log=SessionLog(status=SessionLog.START))
            self._writer.file_writer.add_event(mark, step)

    def flush(self) -> None:
        """Wait until all is on disk."""
        if self._is_open():
            with self._surviving():
                self._writer.flush()

    def close(self) -> None:
        """Flush, and end the writer's thread."""
        if self._is_open():
            with self._surviving():
                self._writer.close()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """Warn if a folder that was open fails: a log is not worth a training run."""
        was_open = self._is_open()
        try:
            yield
        except OSError as error:
            if not was_open:
                raise
            self._writer = None
            warnings.warn(
                f"The log in {self.folder!r} could not be written ({error}), so some "
                "points are lost. It is opened again at the next write.",
                stacklevel=1,
            )

    def _open(self) -> None:
        if not self._is_open():
            # Importing TensorBoard takes a second, which only its users should pay.
            from torch.utils.tensorboard import SummaryWriter

            self._writer, self._process = SummaryWriter(self.folder), os.getpid()
            weakref.finalize(self, _close, self._writer)

    def _is_open(self) -> bool:
        # A writer's thread does not survive a fork; waiting for it would never end.
        return self._writer is not None and self._process == os.getpid()


def _close(writer: "SummaryWriter") -> None:
    with suppress(OSError):
        writer.close()


def encodable(text: str) -> str:
    """Spell out lone surrogates, which UTF-8 cannot hold."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")
