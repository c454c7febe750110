"""Shields a solve from the autograd and precision modes of its caller."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchgnep.problem.inspection import NO_TRANSFORMS
from torchgnep.problem.saved_tensors import without_hooks
from torchgnep.problem.settings import plain_numerics


@contextmanager
def isolated() -> Iterator[None]:
    """Make autograd usable inside a solve, and keep the caller's grad mode.

    Under activation checkpointing our own backward passes would each recompute the
    model, so its hooks are set aside.
    """
    if torch._C._are_functorch_transforms_active():  # There is no public way to ask.
        raise RuntimeError(NO_TRANSFORMS)
    wants_gradients = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(wants_gradients),
        plain_numerics(),
        without_hooks(),
    ):
        yield
