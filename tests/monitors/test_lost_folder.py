import shutil

import pytest
import torch

import torchgnep as tg


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_deleted_log_folder_costs_a_warning_and_no_solution(tmp_path):
    solver = tg.AMPAL(monitor=tg.TensorBoardMonitor(tmp_path / "log"))
    game = tg.Game({"x": tg.Player((), lambda x: (x["x"] - 3) ** 2)})
    solver(game)
    shutil.rmtree(tmp_path / "log")
    with pytest.warns(UserWarning, match="could not be written"):
        solutions = [solver(game).x for _ in range(3)]

    torch.testing.assert_close(torch.cat(solutions), torch.full((3,), 3.0))
    assert any((tmp_path / "log").glob("*tfevents*"))
