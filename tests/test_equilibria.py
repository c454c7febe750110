"""The search for many equilibria, on games in which all are known."""

import itertools
import json
from pathlib import Path

import pytest
import torch
from torch.autograd import gradcheck

import torchgnep as tg
from tests.small_games import Disc, alone, close, double, leaf

REFERENCES = json.loads(
    (Path(__file__).parent / "collection" / "references.json").read_text()
)


def misses(found, expected):
    """How far the worst of the expected points is from all that were found."""
    return (found[:, None] - expected.to(found)).abs().amax(-1).amin(0).max()


def coordination(rewards):
    """On each support, both players mix in inverse proportion to the rewards."""
    supports = double([*itertools.product([0, 1], repeat=len(rewards))][1:])
    mixes = supports / rewards
    return (mixes / mixes.sum(-1, keepdim=True)).repeat(1, 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("rewards", "starts"), [((1, 1, 1), 64), ((1, 2, 3), 64), ((500, 10, 90), 128)]
)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_coordination_game_has_seven(dtype, rewards, starts, seed):
    A = torch.tensor(rewards, dtype=dtype).diag()
    found = tg.equilibria(tg.games.matrix_game(A, A), starts, seed)
    assert found.status.shape == (7,)
    assert found.converged.all()
    assert misses(found.x, coordination(double(rewards))) < 1e-5


@pytest.mark.parametrize("can_batch", [True, False])
def test_callbacks_see_the_shapes_that_they_were_written_for(can_batch):
    rewards = double([1, 2])

    def cost(x):
        assert x["a"].shape == (2,)
        if not can_batch and x["a"][0] > 5:
            raise AssertionError
        return -sum(rewards[i] * x["a"][i] * x["b"][i] for i in range(2))

    players = {name: tg.Player(2, cost, tg.Simplex()) for name in "ab"}
    found = tg.equilibria(tg.Game(players), starts=12)
    assert len(found.x) == 3
    assert misses(found.x, coordination(rewards)) < 1e-8


def test_every_equilibrium_has_its_own_gradient():
    def x(rewards):
        return tg.equilibria(tg.games.matrix_game(rewards.diag(), rewards.diag())).x

    assert gradcheck(x, leaf([1, 2, 3]), fast_mode=True)


def test_a_double_well_has_two_and_its_hilltop_is_none():
    tilt = leaf(0.0)
    found = tg.equilibria(alone(lambda x: x**4 / 4 - x**2 / 2 - tilt * x), starts=10)
    close(found["x"], [-1, 1])
    close(torch.autograd.grad(found.x.sum(), tilt)[0], 1)  # Each has the curvature 2.


@pytest.mark.parametrize("name", ["A.3", "A.5", "A.12"])
def test_the_collection(name):
    found = tg.equilibria(tg.collection.load(name).game, 512 if name == "A.3" else 8)
    assert len(found.x) == len(REFERENCES[name])
    assert misses(found.x, double(REFERENCES[name])) < 1e-6


@pytest.mark.parametrize("as_matrices", [True, False])
def test_own_multipliers_give_points_all_along_a_segment(as_matrices):
    """The players want 1 and 1/2, but share 1. The first gets from 1/2 to 1."""
    cap = {"cap": tg.LinearInequality([[1, 1]], [1], shared=False)}
    game = tg.QuadraticGame(torch.eye(2).double(), [-1, -0.5], [1, 1], None, cap)
    if not as_matrices:
        cap = {"cap": tg.Inequality(lambda x: x[0][0] + x[1][0] - 1, shared=False)}
        game = tg.Game(game.players, cap)
    found = tg.equilibria(game, 32)
    first = found.x[:, 0]
    close(found.x.sum(-1), torch.ones_like(first))
    close(found.multipliers["cap"].flatten(1), double([1, 0.5]) - found.x)
    assert 0.5 - 1e-8 < first.min() < 0.6
    assert 0.9 < first.max() < 1 + 1e-8
    assert len(first) >= 8


def test_members_sets_and_weights_are_not_taken_for_the_starts():
    """There are as many starts in a batch as members."""
    sizes = double([1, 2, 3])
    players = {
        "many": tg.Population(
            3, 2, lambda x: -x["many"][:, 0], tg.Budget(sizes[:, None])
        ),
        "disc": tg.Player(2, lambda x: x["disc"][1], Disc(2.0)),
        "taxed": tg.Population(3, (), lambda x: x["taxed"].square() / 2),
    }
    need = tg.Inequality(lambda x: 6 - x["taxed"].sum(), weights={"taxed": sizes})
    found = tg.equilibria(tg.Game(players, {"need": need}), starts=13)
    close(found.x, [[1, 0, 2, 0, 3, 0, 0, -2, 1, 2, 3]], atol=1e-6)


def test_a_batch_of_one_loses_its_axes_and_the_generator_is_left_alone():
    state, A = torch.get_rng_state(), torch.eye(2)[None, None]
    assert tg.equilibria(tg.games.matrix_game(A, A), 16)["row"].shape == (3, 2)
    assert torch.get_rng_state().equal(state)


def test_finding_none_is_said():
    never = {"never": tg.LinearInequality([[1.0]], [-1])}
    game = tg.QuadraticGame([[1.0]], [0.0], [1], tg.Box(0), never)
    with pytest.warns(tg.SolveWarning, match="No equilibrium was found"):
        assert tg.equilibria(game, 4).x.shape == (0, 1)


@pytest.mark.parametrize(
    ("batch", "options", "error", "message"),
    [
        ((2,), {}, ValueError, "takes one game"),
        ((), {"starts": 0}, ValueError, "starts"),
        ((), {"seed": 0.5}, ValueError, "seed"),
        ((), {"solver": tg.AMPAL}, TypeError, "solver"),
    ],
)
def test_bad_arguments_are_refused(batch, options, error, message):
    with pytest.raises(error, match=message):
        tg.equilibria(tg.games.matrix_game(torch.ones(*batch, 2, 2)), **options)
