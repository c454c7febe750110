"""Loads the compiled module, and hands it tensors as addresses."""

import ctypes
import functools
import importlib
import math
import os
import warnings
from typing import Any

import torch
from torch import Tensor

from torchgnep.pytorch import private

SWITCH = "TORCHGNEP_KERNEL"
DTYPES = (torch.float32, torch.float64)
# The search for a pivot keeps a line's number in 16 bits.
MOST_ENTRIES = 2**16 - 1
_VECTOR_BYTES = {"DEFAULT": 16, "AVX2": 32}

Operand = Tensor | float
Address = tuple[int, int] | float


def is_enabled() -> bool:
    """Tell whether the kernel is built, and not switched off."""
    return os.environ.get(SWITCH) != "0" and native() is not None


@functools.cache
def native() -> Any:
    """Return the compiled module, or None with a warning if there is none."""
    try:
        module = importlib.import_module(f"{__package__}._native")
    except ImportError as error:
        warnings.warn(
            f"torchgnep's compiled kernel is missing ({error}), so small dense games "
            "take many times as long. Install a C++ compiler (GCC or Clang, not "
            "MSVC) and Python's headers, then install torchgnep again. "
            f"{SWITCH}=0 silences this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    # Torch's choice can be lowered by ATEN_CPU_CAPABILITY, and ours follows it.
    capability = torch.backends.cpu.get_cpu_capability()
    module.configure((thread_team(), 0), _VECTOR_BYTES.get(capability, 64))
    return module


def thread_team() -> int:
    """Return the address of the call that runs torch's OpenMP threads, or 0.

    Threads of our own would compete with those, which spin after each operation.
    """
    try:
        function = ctypes.CDLL(private.LIBRARY).GOMP_parallel
    except (OSError, AttributeError):
        return 0
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Call:
    """One call on a batch. It checks the tensors, and keeps their copies alive."""

    def __init__(self, batch: int, dtype: torch.dtype) -> None:
        if dtype not in DTYPES:
            raise TypeError(f"The kernel takes float32 or float64, not {dtype}.")
        self._batch, self._dtype = batch, dtype
        self._copies: list[Tensor] = []

    def vector(
        self, value: Operand, size: int, dtype: torch.dtype | None = None
    ) -> Address:
        """Pass a number, or a tensor with ``size`` entries for all samples or each."""
        if not isinstance(value, Tensor):
            return value
        if value.dtype is not (dtype or self._dtype) or not value.is_cpu:
            raise TypeError(
                f"The kernel expected {dtype or self._dtype} on the CPU, and got "
                f"{value.dtype} on {value.device}."
            )
        count = value.numel()
        if count != size and count != size * self._batch:
            raise ValueError(
                f"The kernel expected {size} entries, shared or for each of "
                f"{self._batch} samples, and got the shape {tuple(value.shape)}."
            )
        if count and not (value.data_ptr() and value.untyped_storage().nbytes()):
            value = self._materialized(value)
        if not value.is_contiguous() or value.is_neg():
            if len(value) == self._batch and count > size and not value.stride(0):
                value, count = value[0], size
            value = value.detach().resolve_neg().contiguous()
            self._copies.append(value)
        return value.data_ptr(), size if count > size else 0

    def _materialized(self, value: Tensor) -> Tensor:
        """Give memory to a tensor that autograd knows to be zero."""
        if not private.is_zero_without_memory(value):
            raise TypeError(
                f"The kernel cannot read a {type(value).__name__} without memory of "
                "its own. Pass a plain tensor, keep its storage until the backward "
                f"pass is over, or set {SWITCH}=0."
            )
        self._copies.append(torch.zeros(value.shape, dtype=value.dtype, device="cpu"))
        return self._copies[-1]

    def run(self, name: str, *arguments: object, seconds: float = math.inf) -> None:
        """Call the module's function of this name."""
        is_double, threads = self._dtype is torch.float64, torch.get_num_threads()
        getattr(native(), name)(*arguments, self._batch, is_double, threads, seconds)


def written(result: Tensor, size: int) -> Address:
    """Pass a new tensor, of which each sample fills ``size`` entries."""
    return result.data_ptr(), size
