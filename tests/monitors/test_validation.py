"""Solves in eval mode are logged apart, and leave the training step alone."""

import pytest
import torch

import torchgnep as tg
from tests.monitors.logs import logged, steps
from tests.small_games import double, leaf, quadratic_g


def test_validation_is_summed_up_at_the_latest_training_step(tmp_path):
    monitor = tg.TensorBoardMonitor(tmp_path, curve_every=None)
    model = tg.EquilibriumLayer(
        quadratic_g, tg.AMPAL(monitor=monitor, on_failure="ignore")
    )
    for _ in range(2):
        for _ in range(3):
            model.train()(leaf([3, 4])).sum().backward()
        model.eval()(double([torch.nan, 4]))
        model(leaf([[3, 4]] * 3)).sum().backward()
    log = logged(tmp_path)
    assert monitor.step == 6
    assert log["solver/share_solved"] == [(step, 1) for step in range(6)]
    assert steps(tmp_path, "solver/backward_inexact") == list(range(6))
    assert dict(log["solver_eval/share_solved"]) == {2: 0.75, 5: 0.75}
    assert steps(tmp_path, "solver_eval/backward_inexact") == [2, 5]


@pytest.mark.parametrize(
    ("is_training", "tag", "step"), [(True, "solver", 3), (False, "solver_eval", 0)]
)
def test_a_program_that_never_trains_sees_each_solve(tmp_path, is_training, tag, step):
    monitor = tg.TensorBoardMonitor(tmp_path)
    solver = tg.AMPAL(monitor=monitor).train(is_training)
    with torch.no_grad():
        for _ in range(3):
            solver(quadratic_g())
    assert steps(tmp_path, f"{tag}/share_solved") == [0, 1, 2]
    assert (tmp_path / f"{tag}_curve_000000").is_dir()
    assert monitor.step == step


def test_a_subclass_keeps_its_hook_without_arguments(tmp_path):
    class Counting(tg.TensorBoardMonitor):
        starts = 0

        def on_start(self):
            self.starts += 1
            super().on_start()

    monitor = Counting(tmp_path, step=7)
    tg.AMPAL(monitor=monitor).eval()(quadratic_g())
    assert (monitor.starts, monitor.step) == (1, 7)
    assert steps(tmp_path, "solver_eval/share_solved") == [7]
