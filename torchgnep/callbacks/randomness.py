"""Refuses random callbacks: with them, each evaluation would see another game."""

import random
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgnep.pytorch.private import version
from torchgnep.pytorch.tracing import Recording

# In units of eps: some kernels add up in another order in each call.
_ROUNDING = 256


class Generators:
    """The present states of the global random number generators."""

    def __init__(self) -> None:
        self._torch = _torch_states()
        self._numpy, self._python = np.random.get_state(), random.getstate()

    def restore(self) -> None:
        """Put the generators back."""
        for module, state in self._torch.items():
            module.set_rng_state(state)
        np.random.set_state(self._numpy)
        random.setstate(self._python)


def refuse_randomness(
    calls: Mapping[str, Callable[[], Tensor]],
    results: Mapping[str, Tensor],
    captured: list[Tensor],
    start: Generators,
) -> None:
    """Raise if a callback draws random numbers, and leave no trace of its draws.

    Args:
        calls: By role, a call of each callback.
        results: What the same calls have just returned.
        captured: The tensors that they read.
        start: The generators before any callback was called.
    """
    # A callback that seeds itself ends in these states again.
    versions, states = _versions(captured), _torch_states()
    again = {role: call() for role, call in calls.items()}
    has_drawn = _has_drawn(states)
    if not has_drawn and torch.equal(joined(results), joined(again)):
        return
    for role, call in calls.items():
        # Another thread may have drawn, so look at the operations of this one.
        if has_drawn and (draws := _draws(call)):
            cause = f"it calls {', '.join(sorted(draws))}"
        # A buffer that settles, as that of spectral_norm, is left to the audits.
        elif _differ(results[role], again[role]) and _versions(captured) == versions:
            cause = "two calls at one point gave different results"
        else:
            continue
        start.restore()
        raise ValueError(
            f"The {role} is random: {cause}. Such a game has no fixed equilibrium. "
            "Call .eval() on modules with dropout, or draw the random numbers once, "
            "outside the callback."
        )


def joined(results: Mapping[str, Tensor]) -> Tensor:
    """Return all entries end to end, so that one wait for the device serves them."""
    return torch.cat([result.flatten() for result in results.values()])


def _torch_states() -> dict[Any, Tensor]:
    modules: list[Any] = [torch]
    if accelerator := torch.accelerator.current_accelerator(check_available=False):
        module = torch.get_device_module(accelerator)
        # Asking for the state would start a device that is not in use.
        if getattr(module, "is_initialized", module.is_available)():
            modules.append(module)
    return {module: module.get_rng_state() for module in modules}


def _has_drawn(states: dict[Any, Tensor]) -> bool:
    return not all(torch.equal(m.get_rng_state(), s) for m, s in states.items())


def _draws(call: Callable[[], Tensor]) -> set[str]:
    """Return the random operations of ``call``, also those of scripted code."""
    with Recording([]) as recording:
        call()
    return {
        func.overloadpacket.__name__.strip("_")
        for func, *_ in recording.operations
        if torch.Tag.nondeterministic_seeded in func.tags
    }


def _versions(tensors: list[Tensor]) -> list[int]:
    return [version(tensor) for tensor in tensors if not tensor.is_inference()]


def _differ(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return True
    first, second = first.detach(), second.detach()
    if torch.equal(first, second):
        return False
    rounding = _ROUNDING * torch.finfo(first.dtype).eps
    size = 1 + first.abs().nan_to_num(0, 0).max()
    return bool(((first - second).abs() > rounding * size).any())
