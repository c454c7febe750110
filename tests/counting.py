"""Counts torch operations, which on a GPU are the whole cost of a small solve."""

from collections import Counter

from torch.utils._python_dispatch import TorchDispatchMode

# Their result, or its shape, has to reach the host.
WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2"}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))

    @property
    def waits(self):
        return sum(self.counts[name] for name in WAITS)
