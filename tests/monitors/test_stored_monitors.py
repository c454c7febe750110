"""Monitors saved by version 0.1.0 must keep loading, and logging."""

from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgnep as tg

STORED = Path(__file__).with_name("stored_monitors_v1.pt")


def test_a_stored_solver_goes_on_logging(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The monitor was saved at step 4, in the folder "log".
    stored = torch.load(STORED, weights_only=False)
    solver = stored["solver"]
    kinds = [type(monitor) for monitor in solver.monitor]
    assert kinds == [tg.TensorBoardMonitor, tg.ProgressBar, tg.Monitor]
    assert stored["progress"] == tg.Progress(1, 2, 3, 2, 0.1, 0.2, 0.3, 1.0, 0.5)

    x = solver(tg.QuadraticGame([[2.0]], [-1.0], [1])).x

    assert x.item() == pytest.approx(0.5, abs=1e-4)
    points = EventAccumulator("log").Reload().Scalars("stored/share_solved")
    assert [(point.step, point.value) for point in points] == [(4, 1)]
    assert Path("log", "stored_curve_000004").is_dir()
