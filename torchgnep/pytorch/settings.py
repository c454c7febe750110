"""PyTorch settings that a solve overrides while it runs.

PyTorch keeps these for the whole process. So each is changed only if it must be, and
is put back when the last thread that needs it is done.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch

from torchgnep.pytorch import private


class Override:
    """A context, shared by all threads, in which a setting is ``wanted(setting)``."""

    def __init__(
        self,
        read: Callable[[], Any],
        write: Callable[[Any], object],
        wanted: Callable[[Any], Any],
    ) -> None:
        self._read, self._write, self._wanted = read, write, wanted
        self._lock = threading.Lock()
        self._users = 0
        self._change: tuple[Any, Any] | None = None

    def __enter__(self) -> None:
        with self._lock:
            found = self._read()
            if (wanted := self._wanted(found)) != found:
                self._write(wanted)
                self._change = found, self._read()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users or self._change is None:
                return
            (found, written), self._change = self._change, None
            if self._read() == written:  # Else the user has since chosen anew.
                self._write(found)


def _full_precision(
    read: Callable[[], Any], write: Callable[[Any], object], full: Any, parts: list[Any]
) -> Override:
    """Return the override of one overall switch, and of each back end's ``parts``."""

    def read_all() -> tuple[Any, ...]:
        try:
            overall = read()
        except RuntimeError:  # The back ends were set one by one.
            overall = None
        return overall, *[part.fp32_precision for part in parts]

    def write_all(precision: tuple[Any, ...]) -> None:
        overall, *each = precision
        if overall is not None:
            write(overall)
        for part, own in zip(parts, each, strict=True):
            for value in ("none", own):  # Inherit, wherever that gives the same.
                if part.fp32_precision != own:
                    part.fp32_precision = value

    def wanted(precision: tuple[Any, ...]) -> tuple[Any, ...]:
        if set(precision) <= {None, full, "none", "ieee"}:
            return precision
        return None if precision[0] is None else full, *["ieee"] * len(parts)

    return Override(read_all, write_all, wanted)


_backends: Any = torch.backends
# Torch 2.9 warns of the first reading, which would else come in a user's solve.
with warnings.catch_warnings(action="ignore"), suppress(RuntimeError):
    torch.get_float32_matmul_precision()
_FULL_PRECISION = _full_precision(
    torch.get_float32_matmul_precision,
    torch.set_float32_matmul_precision,
    "highest",
    [_backends.cuda.matmul, _backends.mkldnn.matmul],
)
# Convolutions and recurrent layers have switches of their own, which cuDNN turns on.
_FULL_LAYERS = _full_precision(
    partial(getattr, _backends.cudnn, "allow_tf32"),
    partial(setattr, _backends.cudnn, "allow_tf32"),
    False,
    [
        getattr(b, kind)
        for b in (_backends.cudnn, _backends.mkldnn)
        for kind in ("conv", "rnn")
    ],
)

# Trial points may give NaN. That is no anomaly: the step is shortened.
NO_ANOMALIES = Override(
    lambda: (torch.is_anomaly_enabled(), torch.is_anomaly_check_nan_enabled()),
    lambda mode: torch.set_anomaly_enabled(*mode),
    lambda mode: (False, False) if mode[0] else mode,
)

_KERNELS = ("math", "flash", "mem_efficient", "cudnn")


def _write_kernels(enabled: tuple[bool, ...]) -> None:
    for kernel, is_on in zip(_KERNELS, enabled, strict=True):
        getattr(torch.backends.cuda, f"enable_{kernel}_sdp")(is_on)


# The fused attention kernels, also those for the CPU, have no second derivative.
MATH_ATTENTION = Override(
    lambda: tuple(getattr(torch.backends.cuda, f"{k}_sdp_enabled")() for k in _KERNELS),
    _write_kernels,
    lambda _: tuple(kernel == "math" for kernel in _KERNELS),
)

# Nor has compiled code. The public set_stance cannot tell the present stance.
EAGER = Override(
    private.compiler_stance,
    private.set_compiler_stance,
    lambda _: private.eager_stance(),
)


@contextmanager
def plain_numerics(has_layers: bool = True) -> Iterator[None]:
    """Compute in full precision, without autocast and without anomaly detection."""
    accelerator = torch.accelerator.current_accelerator()
    with _FULL_PRECISION, NO_ANOMALIES, ExitStack() as stack:
        if has_layers:
            stack.enter_context(_FULL_LAYERS)
        for device_type in ["cpu"] + ([accelerator.type] if accelerator else []):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
