"""What the TensorBoard monitor and the progress bar both need."""

import threading
from typing import Generic, TypeVar

import torch

from torchgnep.monitors.base import Progress

_Display = TypeVar("_Display")


class OpenSolves(threading.local, Generic[_Display]):
    """The displays of this thread's open solves; a callback may start another solve."""

    def __init__(self) -> None:
        self.stack: list[_Display] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


def largest_residual(progress: Progress) -> float:
    """Return the largest of the three residuals."""
    return max(progress.feasibility, progress.optimality, progress.complementarity)


def is_rank_0() -> bool:
    """Tell whether this process is alone, or the first of its group."""
    distributed = torch.distributed
    in_group = distributed.is_available() and distributed.is_initialized()
    return not in_group or distributed.get_rank() == 0
