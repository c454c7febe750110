"""Forbidden actions: a masked game is the game with those actions deleted."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchgnep as tg
from tests.draws import DTYPES, random
from tests.small_games import close, double, leaf, slopes

POISONS = [math.nan, -math.inf, 1e30]
ALLOWED = torch.tensor([[True, False, True, True], [False, True, True, False]])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("poison", POISONS)
@pytest.mark.parametrize("temperature", [None, 0.5])
def test_a_population_ignores_forbidden_costs(dtype, poison, temperature):
    costs = random(3, 2, 4, dtype=dtype).masked_fill(~ALLOWED, poison).requires_grad_()
    scores = costs.neg().masked_fill(~ALLOWED, -math.inf)
    domain, expected = tg.Simplex(allowed=ALLOWED), (1e4 * scores).softmax(-1)
    if temperature:
        domain = tg.LogitSimplex(temperature, allowed=ALLOWED)
        expected = (scores / temperature).softmax(-1)
    players = {"x": tg.Population(2, 4, lambda x: (costs * x["x"]).sum(-1), domain)}
    game = tg.Game(players, batch_shape=3)
    x = tg.AMPAL()(game)["x"]
    assert (x[:, ~ALLOWED] == 0).all()
    close(x, expected, atol=1e-5)
    close(slopes(x[..., 2], costs), slopes(expected[..., 2], costs), atol=1e-4)


def test_verify_prices_no_forbidden_action():
    costs, allowed = double([1, -math.inf, 3]), [True, False, True]
    player = tg.Player(3, lambda x: x["x"] @ costs, tg.Simplex(allowed=allowed))
    certificate = tg.verify(tg.Game({"x": player}), [0.5, 0, 0.5], starts=1)
    close(certificate.max_regret, 1)
    close(tg.verify(tg.Game({"x": player}), [0, 1, 0], starts=1).violation, 1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("poison", POISONS)
def test_a_matrix_game_with_a_forbidden_action(dtype, poison):
    payoffs = leaf([[2, -1], [-1, 1], [poison, poison]], dtype)
    game = tg.games.matrix_game(payoffs, allowed={"row": [1, 1, 0]})
    solution = tg.AMPAL()(game)
    close(solution.x, [0.4, 0.6, 0, 0.4, 0.6], atol=1e-5)
    assert solution["row"][2] == 0
    # The first probability is (d - c) / (a - b - c + d).
    expected = [[-0.08, 0.08], [-0.12, 0.12], [0, 0]]
    close(slopes(solution["row"][0], payoffs), expected, atol=1e-4)
    assert tg.verify(game, solution, starts=1).max_regret < 1e-5


@pytest.mark.parametrize("poison", [5.0, 1e30, math.nan])
@pytest.mark.parametrize("form", [torch.clone, np.array, torch.Tensor.tolist])
def test_samples_share_a_matrix_but_not_a_mask(solve, poison, form):
    M = torch.eye(4).double()
    M[0] = M[:, 0] = poison
    M[0, 0] = 1
    domain = tg.Simplex(
        allowed=[[False, True, True, True], [True, False, False, False]]
    )
    M = M.numpy() if form is np.array else form(M)
    x = solve(tg.QuadraticGame(M, double([0, -0.5, 0, 1]), [4], domain)).x
    close(x, [[0, 0.75, 0.25, 0], [1, 0, 0, 0]])


def test_a_sparse_matrix_is_masked_too():
    M = scipy.sparse.csr_array([[1, math.nan, 0], [math.inf, 1, 0], [0, 0, 1]])
    game = tg.QuadraticGame(M, [0, 0, 0.5], [3], tg.Simplex(allowed=[1, 0, 1]))
    close(tg.AMPAL()(game).x, [0.75, 0, 0.25])


def test_masked_games_have_two_derivatives():
    solver = tg.AMPAL(backward=tg.Implicit(order=2))

    def x(payoffs, temperature):
        game = tg.games.matrix_game(
            payoffs, temperature=temperature, allowed=[*ALLOWED]
        )
        return solver(game).x

    inputs = random(4, 4).requires_grad_(), leaf(0.7)
    assert gradcheck(x, inputs, fast_mode=True)
    assert gradgradcheck(x, inputs, fast_mode=True)


def test_teams_and_polymatrix_games_lose_their_forbidden_actions():
    keep, payoffs = torch.tensor([True, False, True]), random(2, 2, 3, 3)
    poisoned = payoffs.masked_fill(~keep, math.nan)
    usage = random(1, 2, 3, seed=1).abs()

    def teams(payoffs, usage, **options):
        limit = {"second_usage": usage, "second_limits": [usage.amin(-1).sum() + 0.1]}
        return tg.games.team_game(payoffs, temperature=0.5, **limit, **options)

    def pair(payoffs, **options):
        blocks = {("first", "second"): payoffs, ("second", "first"): -payoffs.mT}
        return tg.games.polymatrix_game(blocks, temperature=0.5, **options)

    allowed, usage[..., 1] = {"second": keep}, math.inf
    for masked, smaller in (
        (
            teams(poisoned, usage, allowed=allowed),
            teams(payoffs[..., keep], usage[..., keep]),
        ),
        (pair(poisoned, allowed=allowed), pair(payoffs[..., keep])),
    ):
        found, expected = tg.AMPAL()(masked), tg.AMPAL()(smaller)
        close(found["first"], expected["first"])
        close(found["second"][..., keep], expected["second"])


@pytest.mark.parametrize(
    ("allowed", "error", "message"),
    [
        ({"row": [0, 0]}, ValueError, "allows no action"),
        ({"row": [0.5, 1]}, ValueError, "other than 0 and 1"),
        ({"row": [1, 1, 1]}, ValueError, "has shape"),
        ({"rows": [1, 1]}, ValueError, "the players are 'row', 'column'"),
        ([True, False], TypeError, "a mask for each of the players"),
    ],
)
def test_bad_masks_are_refused(allowed, error, message):
    with pytest.raises(error, match=message):
        tg.games.matrix_game([[1, 2], [3, 4]], allowed=allowed)
