"""What depends on the dtype of a game."""

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest

# The default tolerance: about the square root of eps in float64, and 100 eps in
# float32, below which long sums are rounding error.
TOLERANCE = {torch.float64: 1e-8, torch.float32: 1e-5}
# A larger entry makes no more of the others negligible than one of this size.
_LARGEST_UNIT = 1e6
# The kind of device that has no float64.
NARROW_DEVICE = "mps"


def widest(template: Tensor) -> torch.dtype:
    """Return the dtype of Newton's method and the judge: float64 where there is one."""
    return torch.float32 if template.device.type == NARROW_DEVICE else torch.float64


def negligible(v: Tensor) -> Tensor:
    """Return the size, (B, 1), below which an entry of ``v`` is 0 but for rounding.

    It is some units in the last place of the largest entry, as float64 holds it.
    """
    return (
        largest(v).clamp_(max=_LARGEST_UNIT).mul_(64 * torch.finfo(torch.float64).eps)
    )
