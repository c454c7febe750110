"""The names under which pickles of version 0.1.0 look for these classes."""

from torchgnep.monitors.base import Monitor, Progress

__all__ = ["Monitor", "Progress"]
