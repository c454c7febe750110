"""Without the polish, a step of AMP reuses the value from the step before."""

import pytest
import torch

import torchgnep as tg
from tests.draws import random
from tests.small_games import close


@pytest.mark.parametrize("batch", [(), (4,)])
@pytest.mark.parametrize("has_row", [False, True])
def test_an_iteration_takes_about_one_evaluation(has_row, batch):
    turn, x = random(20, 20) / 4, random(*batch, 20, seed=1)
    M = torch.linspace(0.1, 2, 20).diag() + turn - turn.T
    q, calls = -x @ M.T - has_row * 0.5, []

    def gradient(p):
        calls.append(None)
        return p["u"] @ M.T + q

    row = tg.Inequality(lambda p: (p["u"] - x).sum(-1))
    players, rows = {"u": tg.Player(20, gradient=gradient)}, {"row": row}
    game = tg.Game(players, rows if has_row else None, batch_shape=batch)
    early = tg.AMPAL(polish=False, max_iterations=20, on_failure="ignore")(game)
    before = len(calls)
    calls.clear()
    solution = tg.AMPAL(polish=False)(game)
    close(solution.x, x, atol=1e-5)
    assert solution.stats.gradient_evaluations.max() <= len(calls)
    # The difference leaves out the fixed cost of tracing and scaling the game.
    more = (solution.stats.inner_iterations - early.stats.inner_iterations).max()
    assert more >= 100
    assert more <= len(calls) - before <= 1.3 * more
