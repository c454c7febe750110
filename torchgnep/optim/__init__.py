"""Games that are played on minibatches, in place, as ``torch.optim`` trains models."""

from torchgnep.optim.ampal import AMPAL

__all__ = ["AMPAL"]
