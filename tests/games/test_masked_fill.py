"""An action whose payoffs are filled with a huge loss is never played.

Each game is a 2 x 2 one with a tempting third action for every player. In
[[a, b], [c, d]] without a saddle point, the first row has the probability
(d - c) / (a - b - c + d), and the first column (d - b) / (a - b - c + d).
"""

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, leaf, slopes

PAYOFFS = [[3.0, -1.0, -9.0], [-2.0, 1.0, -9.0], [9.0, 9.0, 0.0]]
ROW, COLUMN = [3 / 7, 4 / 7, 0], [2 / 7, 5 / 7, 0]
ROW_SLOPES = [[-3 / 49, 3 / 49, 0], [-4 / 49, 4 / 49, 0], [0, 0, 0]]
THIRD = torch.tensor([False, False, True])


def zero_sum(A, fill):
    return A.masked_fill(THIRD[:, None], fill).masked_fill(THIRD, -fill)


def own_actions(A, fill):
    return A.masked_fill(THIRD[:, None], fill), (-A).masked_fill(THIRD, fill)


def both_actions(A, fill):
    return [table.masked_fill(THIRD[:, None] | THIRD, fill) for table in (A, -A)]


def polymatrix(A, fill):
    own, other = own_actions(A, fill)
    return tg.games.polymatrix_game({("a", "b"): own, ("b", "a"): other.mT})


def three_players(A, fill):
    # The third player's two actions change nothing, and it would like the masked one.
    tables = [table[..., None].expand(3, 3, 2) for table in own_actions(A, fill)]
    last = A.new_tensor([0, 1]).expand(3, 3, 2).masked_fill(THIRD[1:], fill)
    return tg.games.normal_form([*tables, last])


GAMES = {
    "zero-sum": lambda A, fill: tg.games.matrix_game(zero_sum(A, fill)),
    "columns first": lambda A, fill: tg.games.matrix_game(-zero_sum(-A.mT, fill).mT),
    "own actions": lambda A, fill: tg.games.matrix_game(*own_actions(A, fill)),
    "both actions": lambda A, fill: tg.games.matrix_game(*both_actions(A, fill)),
    "polymatrix": polymatrix,
    "two players": lambda A, fill: tg.games.normal_form(own_actions(A, fill)),
    "three players": three_players,
    "teams": lambda A, fill: tg.games.team_game(zero_sum(A, fill)[None, None]),
}


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fill", [-1e20, -torch.inf, "lowest"])
def test_filled_actions_get_zero_and_no_gradient(name, dtype, fill):
    A = leaf(PAYOFFS, dtype)
    fill = torch.finfo(dtype).min if fill == "lowest" else fill
    solution = tg.AMPAL()(GAMES[name](A, fill))
    assert solution.converged
    close(solution.x[:6], ROW + COLUMN, 1e-5)
    assert solution.x[2] == solution.x[5] == 0
    # Where each player has its own table, both still come from A.
    close(slopes(solution.x[0], A), ROW_SLOPES, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_lowest_value_of_a_narrow_dtype_masks_too(dtype):
    A = zero_sum(torch.tensor(PAYOFFS, dtype=dtype), torch.finfo(dtype).min)
    close(tg.AMPAL()(tg.games.matrix_game(A)).x, ROW + COLUMN, 1e-5)


def test_each_sample_has_its_own_mask_under_a_temperature():
    is_masked = torch.eye(3, dtype=torch.bool)
    A = torch.zeros(3, 3, 2).masked_fill(is_masked[..., None], -torch.inf)
    solution = tg.AMPAL()(tg.games.matrix_game(A, temperature=0.5))
    close(solution["row"], ~is_masked / 2, 1e-5)


def test_each_member_of_a_team_has_its_own_mask():
    gains = torch.tensor([1.0, 2.0, 3.0]).expand(2, 1, 3)[..., None]
    is_masked = torch.tensor([[False, True, True], [False, False, True]])
    payoffs = gains.masked_fill(is_masked[:, None, :, None], -1e20)
    close(tg.AMPAL()(tg.games.team_game(payoffs))["first"], torch.eye(2, 3), 1e-5)


def test_a_fill_and_allowed_add_up():
    A = torch.tensor(PAYOFFS).masked_fill(THIRD[:, None], -torch.inf)
    game = tg.games.matrix_game(A, allowed={"column": ~THIRD})
    close(tg.AMPAL()(game).x, ROW + COLUMN, 1e-5)


def test_one_fill_masks_rows_and_columns_of_a_zero_sum_game():
    A = torch.tensor(PAYOFFS).masked_fill(THIRD[:, None] | THIRD, -1e20)
    close(tg.AMPAL()(tg.games.matrix_game(A)).x, ROW + COLUMN, 1e-5)
