"""What a sample passes on when its backward solve misses the tolerance."""

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, leaf, slopes

# In the first game, any strategy of the column player will do. In the second, the first
# column has the probability (d - b) / (a - b - c + d).
PAYOFFS = [[[1.0, 1.0], [0.0, 0.0]], [[3.0, -1.0], [-2.0, 1.0]]]
REGULAR = [[-2 / 49, -5 / 49], [2 / 49, 5 / 49]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [1, 2])
def test_only_the_tied_sample_loses_its_gradient(solve, dtype, order):
    payoffs, backward = leaf(PAYOFFS, dtype), tg.Implicit(order, inexact="zero")
    solution = solve(tg.games.matrix_game(payoffs), backward=backward)
    with pytest.warns(tg.SolveWarning, match="sample 0 missed its tolerance"):
        tied, regular = slopes(solution["column"][:, 0], payoffs)
    assert not tied.any()
    close(regular, REGULAR, 1e-4)


def test_shared_data_gets_the_gradient_of_the_other_samples():
    shift = leaf([[0.0, 0.0], [0.0, 0.0]])
    solver = tg.AMPAL(backward=tg.Implicit(inexact="zero"), on_failure="ignore")
    solution = solver(tg.games.matrix_game(shift.new_tensor(PAYOFFS) + shift))
    close(slopes(solution["column"][:, 0], shift), REGULAR)


def test_another_choice_is_refused():
    with pytest.raises(ValueError, match="Pass 'keep' or 'zero'"):
        tg.Implicit(inexact="drop")
