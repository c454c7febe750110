"""Constraints that may be violated at a price."""

import math

import pytest
import torch
from scipy.optimize import lsq_linear
from torch.autograd import gradcheck
from torch.func import grad, vmap

import torchgnep as tg
from tests.draws import Draw
from tests.small_games import M_OF_G, close, double, leaf, slopes


def soft_g(c, price, form, equal=False):
    """The game G, in which p + q <= c, or == c, has a price. Its lam is 3 - c."""
    if form == "matrix":
        kind = tg.LinearEquality if equal else tg.LinearInequality
        cap = kind(double([[1, 1]]), c[..., None], soft=price[..., None])
        return tg.QuadraticGame(double(M_OF_G), [-3, -4], [1, 1], None, {"cap": cap})
    kind = tg.Equality if equal else tg.Inequality
    players = {
        "p": tg.Player((), lambda x: x["p"] * (x["p"] / 2 + x["q"] - 3)),
        "q": tg.Player((), lambda x: x["q"] * (x["q"] - 4)),
    }
    cap = kind(lambda x: x["p"] + x["q"] - c, soft=price)
    return tg.Game(players, {"cap": cap}, batch_shape=c.shape)


@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("form", ["matrix", "function"])
def test_the_price_caps_the_multiplier(solve, form, equal):
    c, price = leaf([0.0, 2.0, 3.5, 9.0, -9.0]), leaf([2, 2, 2, 2, math.inf])
    game = soft_g(c, price, form, equal)
    solution = solve(game)
    lam = (3 - c).clamp(-price if equal else torch.zeros(5), price)
    x = torch.stack([1 - lam / 2, 2 - lam / 2], -1)
    close(solution.x, x)
    close(found := solution.multipliers["cap"].flatten(), lam)
    for pair in ((solution.x, x), (found, lam)):
        close(*(torch.stack(slopes(v, c, price)) for v in pair))
    certificate = tg.verify(game, solution, starts=1)
    close(certificate.max_regret + certificate.violation, torch.zeros(5))
    for measure in (tg.certificates.kkt_residuals, tg.certificates.epsilon_kkt):
        close(measure(game, solution).feasibility, torch.zeros(5))
        close(measure(game, solution).complementarity, torch.zeros(5))


def test_regret_counts_the_fine():
    # At (1, 2) q pays 2 (1 + q) besides its cost: it gains 1 by moving to 1.
    game = soft_g(double(0), double(2), "function")
    certificate = tg.verify(game, [1, 2], starts=1)
    close(certificate.regret["q"], 1)
    close(certificate.regret["p"], 2)  # It stops at -1.


@pytest.mark.parametrize(
    "options", [{}, {"polish": False}, {"backward": tg.Unrolled(300)}]
)
@pytest.mark.parametrize("solver", [tg.AMPAL, tg.AMPQP])
def test_every_solver_and_gradient_knows_the_cap(solver, options):
    price = leaf(2.0)
    x = solver(**options)(soft_g(double(0), price, "matrix")).x
    close(x, [0, 1], atol=1e-6)
    close(slopes(x, price), -1, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
@pytest.mark.parametrize("equal", [False, True])
def test_contradictory_rows_agree_with_their_dual(equal, size, dtype):
    # The multipliers minimise |a - A.T lam|**2 / 2 + b @ lam within their bounds.
    draw = Draw(0)
    A, a, b = draw.normal(8, 20, 6), draw.normal(8, 6), draw.normal(8, 20) - 1
    price = size * draw.uniform(0.1, 1, 20)
    kind = tg.LinearEquality if equal else tg.LinearInequality
    rows = {"rows": kind(A.to(dtype), b.to(dtype), soft=price.to(dtype))}
    solution = tg.AMPAL()(tg.QuadraticGame(torch.eye(6), -a.to(dtype), [6], None, rows))
    x, lam = solution.x.double(), solution.multipliers["rows"].double()
    g = (A @ x[..., None])[..., 0] - b
    primal = (x - a).square().sum(-1) / 2 + (
        price * (g.abs() if equal else g.relu())
    ).sum(-1)
    left = a - (lam[:, None] @ A)[:, 0]
    dual = (a.square() - left.square()).sum(-1) / 2 - (b * lam).sum(-1)
    assert (lam.abs() <= price * (1 + 1e-6)).all() and (equal or (lam >= 0).all())
    close(dual / primal, torch.ones(8), atol=1e-4 if dtype == torch.float32 else 1e-8)


def test_a_soft_equality_gives_the_bounded_least_squares_of_scipy():
    A, a = Draw(0).normal(4, 7), 3 * Draw(1).normal(7)
    rows = {"rows": tg.LinearEquality(A, 0.0, soft=0.5)}
    solution = tg.AMPAL()(tg.QuadraticGame(torch.eye(7), -a, [7], None, rows))
    close(solution.multipliers["rows"], lsq_linear(A.T, a, (-0.5, 0.5), "bvls").x)


def test_curved_rows_in_a_ball_pass_gradcheck(solve):
    def point(centers, price):
        def rows(x):
            return (x["y"] - centers).square().sum(-1) - 1

        player = tg.Player(2, lambda x: (x["y"] - 3).square().sum(), tg.Ball(1.0))
        game = tg.Game({"y": player}, {"near": tg.Inequality(rows, soft=price)})
        return solve(game).x

    centers = leaf([[3.0, 0.1], [-2.0, 0.5], [0.3, -2.0], [0.5, 0.5]])
    assert gradcheck(point, (centers, leaf([0.2, 0.3, 0.1, 1.0])), fast_mode=True)


def test_members_pay_their_own_weighted_price():
    weights = double([1, 2, 4])
    crowd = tg.Population(3, (), lambda x: (x["u"] - 3) ** 2 / 2)
    limit = tg.Inequality(lambda x: x["u"], members="u", soft=1, weights={"u": weights})
    game = tg.Game({"u": crowd}, {"limit": limit})
    close(tg.AMPAL()(game)["u"], [2, 1, 0])
    close(tg.verify(game, [3, 3, 3], starts=1).regret["u"], [0.5, 2, 7.5])


def test_only_hard_rows_make_a_game_infeasible():
    price = double([[1, 1], [math.inf, 1], [math.inf, math.inf]])
    rows = {"rows": tg.LinearInequality([[1], [-1]], -1.0, soft=price)}
    game = tg.QuadraticGame([[1]], [0], [1], None, rows)
    solution = tg.AMPAL(on_failure="ignore")(game)
    assert solution.status.tolist() == [0, 0, tg.Status.INFEASIBLE]
    close(solution.x[:2], [[0], [-1]])


def test_a_violated_row_does_not_hold_a_player_on_a_maximum():
    # The fine cancels the slope at 0, where the cost curves down.
    player = tg.Player((), lambda x: -x["y"] - x["y"] ** 2, tg.Box(-1, 1))
    rows = {"row": tg.Inequality(lambda x: x["y"] + 5, soft=1)}
    game = tg.Game({"y": player}, rows, dtype=torch.float64)
    close(tg.AMPAL()(game).x.abs(), [1])


@pytest.mark.parametrize(
    ("price", "complaint"),
    [(0, "not positive"), (math.nan, "not positive"), ([1, 2], "does not broadcast")],
)
def test_a_bad_price_is_refused(price, complaint):
    rows = {"row": tg.Inequality(lambda x: x["y"], soft=price)}
    with pytest.raises(ValueError, match=complaint):
        tg.AMPAL()(tg.Game({"y": tg.Player(3, lambda x: x["y"].square().sum())}, rows))


def test_a_flag_is_no_price_and_the_textbook_has_none():
    with pytest.raises(TypeError, match="price of a unit"):
        tg.LinearEquality([[1]], 0, soft=True)
    with pytest.raises(ValueError, match="do not cap"):
        tg.AMPAL.textbook()(soft_g(double(0), double(2), "matrix"))


@pytest.mark.parametrize("form", ["matrix", "function"])
def test_the_price_may_be_vmapped(form):
    def total(price):
        return tg.AMPAL()(soft_g(double(0), price, form)).x.sum()

    close(vmap(grad(total))(double([1, 2, 5])), [-1, -1, 0])
