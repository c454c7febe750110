"""Games of any number of players, against expected payoffs by einsum."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchgnep as tg
from tests.draws import DTYPES, random
from tests.small_games import close, leaf


def action_values(payoffs, solution, player):
    letters = "abcd"[: len(payoffs)]
    rivals = [i for i in range(len(payoffs)) if i != player]
    inputs = ",".join(["..." + letters, *("..." + letters[i] for i in rivals)])
    strategies = [solution[i] for i in rivals]
    return torch.einsum(f"{inputs}->...{letters[player]}", payoffs[player], *strategies)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("actions", [(3,), (2, 4), (2, 3, 4, 2)])
def test_nobody_has_a_better_action(dtype, actions):
    payoffs = random(len(actions), 2, 3, *actions, dtype=dtype)
    solution = tg.AMPAL()(tg.games.normal_form(payoffs))
    assert solution.x.shape == (2, 3, sum(actions))
    for player in range(len(actions)):
        values = action_values(payoffs, solution, player)
        close((values * solution[player]).sum(-1), values.amax(-1), atol=1e-4)


def test_logit_players_answer_with_a_softmax_of_their_allowed_actions():
    allowed = torch.tensor([[True, False, True], [True, True, False]])
    payoffs = random(3, 2, 2, 3, 2)
    poisoned = payoffs.masked_fill(~allowed[:, None, :, None], math.nan)
    game = tg.games.normal_form([*poisoned], [0.5, 2], allowed={1: allowed})
    solution = tg.AMPAL()(game)
    for player, mask in enumerate([torch.tensor(True), allowed, torch.tensor(True)]):
        values = action_values(payoffs, solution, player).masked_fill(~mask, -math.inf)
        close(solution[player], (values / torch.tensor([[0.5], [2]])).softmax(-1))


def test_it_has_two_derivatives():
    solver = tg.AMPAL(backward=tg.Implicit(order=2))

    def x(payoffs, temperature):
        return solver(tg.games.normal_form(payoffs, temperature)).x

    inputs = random(3, 2, 3, 2).requires_grad_(), leaf(1.5)
    assert gradcheck(x, inputs, fast_mode=True)
    assert gradgradcheck(x, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("payoffs", "error", "message"),
    [
        ([], TypeError, "one table for each player"),
        (3.0, TypeError, "one table for each player"),
        (torch.zeros(3, 2, 2), ValueError, "there are 3 players"),
        ([torch.zeros(2, 3), torch.zeros(3, 2)], ValueError, "actions of player"),
    ],
)
def test_bad_tables_are_refused(payoffs, error, message):
    with pytest.raises(error, match=message):
        tg.games.normal_form(payoffs)
