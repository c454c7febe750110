"""The names under which pickles of version 0.1.0 look for these classes."""

from torchgnep.monitors.common import OpenSolves as _OpenSolves
from torchgnep.monitors.progress_bar import ProgressBar
from torchgnep.monitors.tensorboard import TensorBoardMonitor

__all__ = ["ProgressBar", "TensorBoardMonitor", "_OpenSolves"]
