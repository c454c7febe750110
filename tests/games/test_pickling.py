"""Every ready-made game can be pickled, and those that are stored keep loading."""

import pickle
from pathlib import Path

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes

A = double([[3, -1], [-2, 1]])
MIXED = [3 / 7, 4 / 7, 2 / 7, 5 / 7]

# The arguments of each constructor, and the equilibrium as algebra gives it.
CASES = {
    # With the score 0 whatever it does, the attacker has no reason to move.
    "adversarial_classification": (
        (double([[1], [-1]]), [1, 0]),
        {"classifier": [0, 0]},
        [0],
    ),
    # 1 = 4 / (1 + x)**2.
    "auction": ((double([4]), [1], [1], [9], [9]), {}, [1]),
    "cournot": ((double([1, 2]), 9, 1), {}, [3, 2]),
    # Its equilibria are many, so its value is checked.
    "kuhn_poker": ((), {"ante": double(1)}, None),
    "market": ((double([[3]]), [1], [9], [9]), {"quadratic": 1}, [2]),
    "matrix_game": ((A,), {}, MIXED),
    "normal_form": (
        (double([0, 1]).expand(3, 2, 2, 2) + A[0].view(2, 1, 1) + A[1].view(2, 1),),
        {},
        [1, 0, 0, 1, 0, 1],
    ),
    "polymatrix_game": (({("a", "b"): A, ("b", "a"): -A.T},), {}, MIXED),
    "sequence_form": (
        (torch.nn.functional.pad(A, (1, 0, 1, 0)), [(0, 2)], [(0, 2)]),
        {},
        [1, *MIXED[:2], 1, *MIXED[2:]],
    ),
    "team_game": ((A[None, None],), {"first_limits": 1}, MIXED),
    # The two links take 1 + f and 2 + 2 f.
    "traffic": (
        ([[0, 1], [0, 1]], double([[0, 4]]), [1, 2], 1),
        {"b": 1, "power": 1},
        [3, 1],
    ),
    "transport": ((double([[[1, 2]]]), [3], [1, 2]), {}, [1, 2]),
    # Both are at their goals, and far apart.
    "vehicles": (
        (double([[0], [5]]), [[0], [0]], [[0], [5]]),
        {"separation": 1, "horizon": 1, "time_step": 1},
        [0, 0],
    ),
}


def make(name):
    args, options, _ = CASES[name]
    return getattr(tg.games, name)(*args, **options)


def check(name, game):
    solution = tg.AMPAL()(game)
    assert solution.converged
    if name == "kuhn_poker":
        close(game.players["second"].cost(solution), -1 / 18)
    else:
        close(solution.x, CASES[name][-1], 1e-6)


def test_no_ready_made_game_is_left_out():
    assert set(CASES) == set(tg.games.__all__) - {"vehicle_motion"}


@pytest.mark.parametrize("name", CASES)
def test_a_game_can_be_pickled_again_after_a_solve(name):
    game = pickle.loads(pickle.dumps(make(name)))
    check(name, game)
    check(name, pickle.loads(pickle.dumps(game)))


def test_stored_games_still_solve():
    path = Path(__file__).with_name("stored_games_with_callbacks_v1.pt")
    games = torch.load(path, weights_only=False)
    assert len(games) == 11
    for name, game in games.items():
        check(name, game)


def test_gradients_reach_the_data_that_was_pickled_with_the_game():
    costs = leaf([1, 2])
    costs, game = pickle.loads(pickle.dumps((costs, tg.games.cournot(costs, 9, 1))))
    close(slopes(tg.AMPAL()(game).x[0], costs), [-2 / 3, 1 / 3])
