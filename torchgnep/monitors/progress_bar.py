"""The monitor that shows a solve in the terminal."""

from typing import Any

from tqdm.auto import tqdm

from torchgnep.model.solution import Solution
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.monitors.common import OpenSolves, is_rank_0, largest_residual


class ProgressBar(Monitor):
    """Shows a long solve: the games that have ended, the iterations and the residual.

    The bar is removed when the solve ends. Under ``torch.distributed`` only rank 0
    shows one.

    Args:
        delay: The seconds a solve must last before its bar appears. In a training loop,
            a second or two keeps quick solves quiet.
    """

    def __init__(self, *, delay: float = 0.0) -> None:
        if not isinstance(delay, int | float) or not delay >= 0:
            raise ValueError(f"delay is {delay!r}. Pass a number of seconds >= 0.")
        self._delay = delay
        self._bars: OpenSolves[tqdm[Any]] = OpenSolves()

    def on_start(self) -> None:
        """Open the bar."""
        bar = tqdm(
            bar_format="Solving |{bar:20}| {elapsed}{postfix}",
            delay=self._delay,
            disable=not is_rank_0(),
            leave=False,
            miniters=0,  # Redraw even while no game ends.
        )
        self._bars.stack.append(bar)

    def on_progress(self, progress: Progress) -> None:
        """Advance the bar."""
        bar, ended = self._bars.stack[-1], progress.samples - progress.running
        bar.total = progress.samples
        bar.set_postfix_str(
            f"{ended}/{progress.samples} ended, iteration {progress.iterations}, "
            f"residual {largest_residual(progress):.1e}",
            refresh=False,
        )
        bar.update(ended - bar.n)

    def on_end(self, solution: Solution | None, seconds: float) -> None:
        """Remove the bar."""
        self._bars.stack.pop().close()
