"""Shields a solve from the autograd and precision modes of its caller."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchgnep.callbacks.trace import NO_TRANSFORMS
from torchgnep.pytorch import private
from torchgnep.pytorch.private import without_hooks
from torchgnep.pytorch.rewrite import SOLVES
from torchgnep.pytorch.settings import NO_ANOMALIES, plain_numerics


@contextmanager
def isolated(has_callbacks: bool = True, is_exact: bool = True) -> Iterator[None]:
    """Make autograd usable inside a solve, and keep the caller's grad mode.

    Under activation checkpointing our own backward passes would each recompute the
    model, so its hooks are set aside.
    """
    if private.are_transforms_active():
        raise RuntimeError(NO_TRANSFORMS)
    wants_gradients = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(wants_gradients),
        plain_numerics(has_callbacks) if is_exact else NO_ANOMALIES,
        without_hooks(),
    ):
        token = SOLVES.set(SOLVES.get() + 1)
        try:
            yield
        finally:
            SOLVES.reset(token)
