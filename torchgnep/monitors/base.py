"""The interface through which solves are observed."""

from dataclasses import dataclass

from torchgnep.model.solution import Solution


@dataclass(frozen=True)
class Progress:
    """One moment of a solve, in plain numbers.

    Attributes:
        iterations: Inner iterations so far. The Newton polish reports each of its
            steps too, at the same count.
        max_iterations: Their limit.
        samples: The size of the batch.
        running: The samples that have not ended.
        feasibility: The largest among the samples just reviewed.
        optimality: Likewise.
        complementarity: Likewise.
        penalty: The median among those samples.
        step_size: Likewise; AMP's gamma.
    """

    iterations: int
    max_iterations: int
    samples: int
    running: int
    feasibility: float
    optimality: float
    complementarity: float
    penalty: float
    step_size: float


class Monitor:
    """Observes solves. Subclass it and override the methods that you need.

    A monitor gets plain numbers and detached tensors, and changes no result.
    """

    def _begin(self, is_training: bool) -> None:
        """A solver in this mode, which ``train()`` and ``eval()`` set, has a game."""
        self.on_start()

    def on_start(self) -> None:
        """A solve begins."""

    def on_progress(self, progress: Progress) -> None:
        """The solver has looked at its residuals."""

    def on_end(self, solution: Solution | None, seconds: float) -> None:
        """The solve is over. ``solution`` is None after an exception or Ctrl-C."""

    def on_backward(self, residual: float, inexact: int) -> None:
        """A backward pass has solved its linear systems.

        Args:
            residual: The largest relative residual in the batch.
            inexact: The number of samples that missed the tolerance.
        """
