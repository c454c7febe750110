"""The compiled kernel for batches of small dense problems on the CPU.

It knows nothing of games, and records no graph. Ask ``is_enabled()`` before any other
call. It computes in float64, whatever the dtype of the data.
"""

from torchgnep.kernel.inequalities import Inequalities, Proposal
from torchgnep.kernel.library import DTYPES, is_enabled

__all__ = ["DTYPES", "Inequalities", "Proposal", "is_enabled"]
