"""Models and games that a release has saved must keep loading, and solving."""

from operator import attrgetter
from pathlib import Path

import pytest
import torch

import torchgnep as tg
from tests.small_games import close


def load(name):
    return torch.load(Path(__file__).with_name(name), weights_only=False)


def test_layers_saved_by_the_first_release_still_solve():
    layers = load("stored_layers_v1.pt")
    assert len(layers) == 3
    for layer in layers:  # Each has build=tg.QuadraticGame.
        q = torch.tensor([-3.0, -4.0], dtype=torch.float64, requires_grad=True)
        x = layer([[1, 1], [0, 2]], q, [1, 1])
        x[0].backward()
        torch.testing.assert_close(x.detach(), q.new_tensor([1, 2]), atol=1e-3, rtol=0)
        torch.testing.assert_close(q.grad, q.new_tensor([-1, 0.5]), atol=1e-3, rtol=0)


# In all but the network's game, each variable would like to be 1.
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quadratic", [0.5, 0.5]),
        ("weights", [0.25, 0.75]),
        ("simplex", [0.5, 0.5]),
        ("logit", [0.5, 0.5]),
        ("population", [0.5] * 4),
        ("function", [0.5, 1]),
    ],
)
def test_games_saved_by_the_first_release_still_solve(name, expected):
    close(tg.AMPAL()(load("stored_games_v1.pt")[name]).x, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("capped", [0.25, 0.75]),
        ("l1", [0.5, 0.5]),
        ("allowed", [1, 0]),
        ("cone", [1, 1]),
        ("soft", [0.75, 1]),
        ("members", [0.5, 1, 0, 0]),
        ("network", [2, 1]),
        ("unshared", [0.5, 0.5]),
    ],
)
def test_saved_games_with_later_features_still_solve(name, expected):
    stored = load("stored_additions_v1.pt")
    close(stored["solver"](stored["games"][name]).x, expected, atol=1e-4)


def test_saved_settings_statuses_and_own_multipliers_are_whole():
    stored = load("stored_additions_v1.pt")
    assert stored["solver"].time_limit == 60
    assert stored["late"].status == tg.Status.TIME_LIMIT
    close(stored["domain"].project(-torch.eye(2)), torch.zeros(2, 2))
    resumed = stored["solver"](stored["games"]["unshared"], stored["unshared"])
    close(resumed.x, [0.75, 0.25], atol=1e-5)
    close(resumed.multipliers["c"], [[0.25], [0.75]], atol=1e-5)


def test_every_public_name_that_was_saved_is_found_again():
    for name, saved in load("stored_everything_v1.pt")["names"].items():
        assert saved == attrgetter(name)(tg), name


def test_saved_results_and_settings_are_whole():
    values = load("stored_everything_v1.pt")["values"]
    close(values["solution"].x, [0.5, 0.5])
    assert [status.value for status in values["statuses"]] == list(range(7))
    assert values["progress"] == tg.Progress(1, 2, 3, 1, 0.1, 0.2, 0.3, 1.0, 0.5)
    assert values["implicit"] == tg.Implicit(2, 77)
    assert values["unrolled"] == tg.Unrolled(5)
    assert values["board"].step == 3
    assert values["certificate"].max_regret < 1e-6
    assert values["stats"].newton_steps == values["solution"].stats.newton_steps


@pytest.mark.parametrize("solver", ["AMPAL", "AMPQP", "textbook", "textbook_qp"])
def test_saved_solvers_solve_a_saved_game(solver):
    stored = load("stored_everything_v1.pt")
    close(stored["solvers"][solver](stored["games"]["plain"]).x, [0.5, 0.5], atol=1e-3)


def test_saved_ready_made_games_keep_their_answers():
    stored = load("stored_everything_v1.pt")
    for name, game in stored["games"].items():
        close(tg.AMPAL()(game).x, stored["answers"][name], atol=1e-5)
    for entry in stored["entries"].values():
        assert tg.AMPAL()(entry.game).converged
    close(stored["layer"](torch.eye(2)), [0.5] * 4, atol=1e-5)
