"""No entry of a game loosens the test of another, however huge or steep it is."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgnep as tg
from tests.small_games import Disc, alone, close, double, leaf, slopes

F32, F64 = torch.float32, torch.float64
ACCURACY = {F32: 1e-5, F64: 1e-9}
UNMOVED = tg.AMPAL(max_iterations=0, polish=False, on_failure="ignore")


def linear(costs, domain):
    player = tg.Player(len(costs), lambda x: (costs * x["x"]).sum(-1), domain)
    return tg.Game({"x": player})


@pytest.mark.parametrize(("dtype", "mask"), [(F32, 1e5), (F64, 1e8), (F32, 1e12)])
def test_a_pure_equilibrium_beside_a_huge_payoff(solve, dtype, mask):
    game = tg.games.matrix_game(torch.tensor([[1, 2], [0, -mask]], dtype=dtype))
    close(solve(game).x, [1, 0, 1, 0], ACCURACY[dtype])


@pytest.mark.parametrize(("dtype", "mask"), [(F32, 1e6), (F64, 1e12), (F32, 1e9)])
def test_a_masked_action_in_a_matrix_game(solve, dtype, mask):
    payoffs = leaf([[2, -1], [-1, 1], [-mask, -mask]], dtype)
    x = solve(tg.games.matrix_game(payoffs)).x
    close(x, [0.4, 0.6, 0, 0.4, 0.6], ACCURACY[dtype])
    # The first probability is (d - c) / (a - b - c + d).
    expected = torch.tensor([[-2, 2], [-3, 3], [0, 0]]) / 25
    close(slopes(x[0], payoffs), expected, 10 * ACCURACY[dtype])


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("mask", [1e4, 1e9, 1e30])
def test_a_masked_cost_on_a_simplex(solve, dtype, mask):
    costs = leaf([1, 2, mask], dtype)
    close(solve(linear(costs, tg.Simplex())).x, [1, 0, 0], ACCURACY[dtype])
    x, p = solve(linear(costs, tg.LogitSimplex(1))).x, 1 / (1 + math.exp(-1))
    close(x, [p, 1 - p, 0], ACCURACY[dtype])
    close(slopes(x[0], costs), [-p * (1 - p), p * (1 - p), 0], ACCURACY[dtype])


@pytest.mark.parametrize("steepness", [1, 30, 300])
def test_a_steep_convex_cost(solve, steepness):
    c = leaf([1, 0.5])
    player = tg.Player(2, lambda x: (steepness * (x["x"] - c).square().sum()).exp())
    x = solve(tg.Game({"x": player})).x
    close(x, [1, 0.5])
    close(slopes(x, c), [1, 1])


@pytest.mark.parametrize("power", [4, 8, 16])
def test_a_high_power_with_its_flat_root(solve, power):
    c = double([1, -2, 3])
    player = tg.Player(3, lambda x: ((x["x"] - c) ** power).sum())
    close(solve(tg.Game({"x": player})).x, c, atol=1e-6)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("form", ["cost", "gradient"])
@pytest.mark.parametrize("start", [None, 200, 1e4])
def test_a_price_under_logit_demand(solve, dtype, form, start):
    def gradient(x):
        share = (24 - x["p"]).sigmoid()
        return share * ((x["p"] - 1) * (1 - share) - 1)

    def cost(x):
        return -(x["p"] - 1) * (24 - x["p"]).sigmoid()

    player = tg.Player((), domain=tg.Box(0), **{form: locals()[form]})
    p = solve(tg.Game({"p": player}, dtype=dtype), start)["p"].double()
    close((p - 2).log() + p, 24, atol=1e-4)  # The first-order condition: p = 21.05.


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    exponents=st.lists(st.integers(-6, 6), min_size=2, max_size=5),
    wrong=st.integers(0, 4),
    dtype=st.sampled_from([F32, F64]),
    as_matrix=st.booleans(),
)
def test_one_wrong_entry_shows_among_any_others(exponents, wrong, dtype, as_matrix):
    target = 10.0 ** torch.tensor(exponents, dtype=dtype)
    stiffness = target.flip(0)
    player = tg.Player(
        len(target), lambda x: (stiffness * (x["x"] - target) ** 2).sum()
    )
    game = tg.Game({"x": player})
    if as_matrix:
        game = tg.QuadraticGame(stiffness.diag(), -stiffness * target, [len(target)])
    off = target.clone()
    off[wrong % len(off)] *= 1.001
    assert UNMOVED(game, target).converged
    assert not UNMOVED(game, off).converged
    close(tg.AMPAL()(game).x / target, torch.ones_like(target), ACCURACY[dtype])


@pytest.mark.parametrize("length", [1, 1e-9, 1e-20])
def test_zero_is_no_answer_to_a_tiny_game(length):
    game = alone(lambda x: (x / length - 3) ** 2, dtype=F64)
    assert not UNMOVED(game, 0).converged
    assert UNMOVED(game, 3 * length).converged


def test_a_custom_domain_absorbs_a_huge_force_and_nothing_else():
    class Positive(tg.Domain):
        def project(self, x):
            return x.clamp(min=0)

    target = double([-1e12, 2])
    player = tg.Player(2, lambda x: (x["x"] - target).square().sum(), Positive())
    assert UNMOVED(tg.Game({"x": player}), [0, 2]).converged
    assert not UNMOVED(tg.Game({"x": player}), [0, 2.001]).converged


@pytest.mark.parametrize("domain", [tg.Ball(1.0), Disc(1.0)], ids=["ball", "custom"])
def test_a_point_on_the_wrong_side_of_a_ball_is_refused(domain):
    game = linear(double([3, 4]), domain)
    assert UNMOVED(game, [-0.6, -0.8]).converged
    assert not UNMOVED(game, [0.6, 0.8]).converged
    assert not UNMOVED(game, [-0.8, -0.6]).converged


def test_terms_that_cancel_inside_a_float32_cost_are_allowed_for(solve):
    generator = torch.Generator().manual_seed(0)
    a = 30 + torch.rand(200, generator=generator)
    b = a + 1e-2 * torch.randn(200, generator=generator)
    player = tg.Player(200, gradient=lambda x: (1.7 * x["x"] + a) - b + 0.3 * x["x"])
    close(solve(tg.Game({"x": player})).x, (b - a) / 2, atol=1e-5)


def test_thousands_of_differences_of_equal_terms_are_all_seen():
    target = torch.linspace(1, 2, 3000, dtype=torch.float64)
    players = {
        "leader": tg.Player(3000, gradient=lambda x: x["leader"] - target),
        "follower": tg.Player(3000, gradient=lambda x: x["follower"] - x["leader"]),
    }
    point = {"leader": target, "follower": target * (1 + 1e-12)}
    assert UNMOVED(tg.Game(players), point).converged
