"""PyTorch settings that a solve overrides while it runs.

PyTorch keeps these for the whole process. So each is changed only if it must be, and
is put back when the last thread that needs it is done.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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


# Beside one precision for all matrix products, each back end has its own.
_MATMULS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def _read_precision() -> tuple[str | None, ...]:
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # The back ends were set one by one.
        overall = None
    return overall, *(matmul.fp32_precision for matmul in _MATMULS)


def _write_precision(precision: tuple[str | None, ...]) -> None:
    overall, *each = precision
    if overall is not None:
        torch.set_float32_matmul_precision(overall)
    for matmul, own in zip(_MATMULS, each, strict=True):
        matmul.fp32_precision = "none"  # Inherit, wherever that gives the same.
        if matmul.fp32_precision != own:
            matmul.fp32_precision = own


def _highest(precision: tuple[str | None, ...]) -> tuple[str | None, ...]:
    if set(precision) <= {None, "highest", "none", "ieee"}:
        return precision
    return precision[0] and "highest", "ieee", "ieee"


_FULL_PRECISION = Override(_read_precision, _write_precision, _highest)


# Convolutions and recurrent layers have switches of their own, which cuDNN turns on.
_LAYERS: list[Any] = [
    getattr(backend, kind)
    for backend in (torch.backends.cudnn, torch.backends.mkldnn)
    for kind in ("conv", "rnn")
]


def _write_layers(precisions: tuple[str, ...]) -> None:
    for layer, precision in zip(_LAYERS, precisions, strict=True):
        layer.fp32_precision = precision


_FULL_LAYERS = Override(
    lambda: tuple(layer.fp32_precision for layer in _LAYERS),
    _write_layers,
    lambda found: tuple(own if own == "none" else "ieee" for own in found),
)

# Trial points may give NaN. That is no anomaly: the step is shortened.
_NO_ANOMALIES = Override(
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
def plain_numerics() -> Iterator[None]:
    """Compute in full precision, without autocast and without anomaly detection."""
    accelerator = torch.accelerator.current_accelerator()
    with _FULL_PRECISION, _FULL_LAYERS, _NO_ANOMALIES, ExitStack() as stack:
        for device_type in ["cpu"] + ([accelerator.type] if accelerator else []):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
