"""Times contestants in turn, and measures their peak memory."""

import ctypes
import gc
import math
import re
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

# A contestant repeats until it has had this many seconds in a turn.
_TURN_SECONDS = 0.3


@dataclass(frozen=True)
class Timed:
    """The answer of a contestant that keeps its own time."""

    answer: Tensor
    seconds: float


Run = Callable[[], Tensor | Timed]


@dataclass(frozen=True)
class Measurement:
    """A contestant's answer, median time, and peak memory over the baseline."""

    answer: Tensor
    seconds: float
    peak_bytes: float


def race(contestants: Mapping[str, Run], turns: int) -> dict[str, Measurement]:
    """Run each contestant once untimed, once for its memory, and then in ``turns``."""
    answers = {name: _timed(run).answer for name, run in contestants.items()}
    peaks = {name: peak_bytes(run) for name, run in contestants.items()}
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(turns):
        for name, run in contestants.items():
            end = time.perf_counter() + _TURN_SECONDS
            while time.perf_counter() < end:
                times[name].append(_timed(run).seconds)
    return {
        name: Measurement(answers[name], statistics.median(times[name]), peaks[name])
        for name in contestants
    }


def two_digits(value: float) -> str:
    """Return a figure with two significant digits, since more would not repeat."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def milliseconds(seconds: float) -> str:
    """Return the time as text."""
    return two_digits(1e3 * seconds)


def megabytes(count: float) -> str:
    """Return a number of bytes as text, in whole megabytes."""
    return two_digits(count / 1e6) if count >= 1e7 else f"{count / 1e6:.0f}"


def _timed(run: Run) -> Timed:
    threads, began = torch.get_num_threads(), time.perf_counter()
    result = run()
    seconds = time.perf_counter() - began
    # ProxQP leaves the process with fewer threads, which would slow the next in turn.
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    return result if isinstance(result, Timed) else Timed(result, seconds)


def peak_bytes(run: Run) -> float:
    """Return how far ``run`` raises resident memory; NaN without Linux and glibc."""

    def read(field: str) -> int:
        found = re.search(
            rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text()
        )
        assert found is not None
        return 1024 * int(found[1])

    gc.collect()
    try:
        # Else freed memory would be reused unseen.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    except OSError:
        return math.nan
    baseline = read("VmRSS")
    _timed(run)
    return read("VmHWM") - baseline
