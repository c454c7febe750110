"""Recovers an argument that torch withholds from a ``TorchFunctionMode``.

Under any mode, torch 2.13 runs ``l1_loss`` without its ``weight``.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch.nn.functional import l1_loss


def all_options(
    func: Callable[..., Any], kwargs: dict[str, Any] | None
) -> dict[str, Any]:
    """Return the options of the running call of ``func``, also those withheld."""
    frame: FrameType | None = sys._getframe(1) if func is l1_loss else None
    # Each mode on the way has called it again, without the weight.
    while frame and "weight" not in (kwargs or {}):
        if frame.f_code is l1_loss.__code__:
            weight = frame.f_locals.get("weight")
            if weight is not None:
                return {**(kwargs or {}), "weight": weight}
        frame = frame.f_back
    return kwargs or {}
