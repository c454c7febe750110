"""The test for dense games, which must be no more lenient than the judge."""

from types import SimpleNamespace

import pytest
import torch

import torchgnep as tg
from torchgnep.judge.compiled import passes_dense
from torchgnep.problem.problem import Problem


@pytest.mark.parametrize(
    ("x", "y", "faults"),
    [
        ([1, 1], [1, 0], [0, 0, 0]),
        ([1, 1], [0.5, 0], [0, 1, 0]),
        ([1, 1.5], [0.5, 0], [1, 0, 0]),
        ([1, 0.5], [1.5, 0], [0, 0, 1]),
        ([1, 1], [2, -1], [0, 0, 1]),
        ([2, 1], [1, 0], [1, 1, 0]),
        ([1, torch.nan], [1, 0], [1, 1, 1]),
    ],
)
def test_each_fault_shows_in_its_own_residual(x, y, faults):
    # The point nearest to (3, 2) with x_0 <= 1 as a bound, and x_1 <= 1 stated twice.
    limits = {"limits": tg.LinearInequality([[0, 1], [0, 1]], 1)}
    game = tg.QuadraticGame(torch.eye(2), [-3, -2], [2], tg.Box(0, [1, 9]), limits)
    point = SimpleNamespace(x=torch.tensor([x]).float(), y=torch.tensor([y]).float())
    residuals, solved = passes_dense(Problem(game), point, 1e-5)
    assert (residuals[0] > 1e-5).tolist() == faults
    assert solved != any(faults)
