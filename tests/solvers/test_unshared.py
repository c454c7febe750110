"""Constraints for which each player has multipliers of its own."""

import pytest
import torch
from torch.autograd import gradcheck

import torchgnep as tg
from tests.draws import Draw
from tests.small_games import close, double, leaf, slopes


def harker(cap=15.0, batch=(), form="function"):
    """Harker's game (1991) is solved by (5, 9) and (t, 15 - t) for t in [9, 10].

    On that segment the multipliers are 2 t / 3 - 6 and 3 t / 4 - 5.75.
    """
    M, q = double([[2, 8 / 3], [5 / 4, 2]]), double([-34, -24.25]).expand(*batch, 2)
    row = tg.Inequality(lambda x: x.flat.sum(-1, keepdim=True) - cap, shared=False)
    if form == "matrix":
        row = tg.LinearInequality([[1, 1]], cap, shared=False)
    return tg.QuadraticGame(M, q, [1, 1], tg.Box(0, 10), {"cap": row})


@pytest.mark.parametrize("form", ["function", "matrix"])
def test_a_start_at_any_equilibrium_stays_there(solve, form):
    t = double([9, 9.3, 9.9])
    start = torch.cat([torch.stack([t, 15 - t], -1), double([[5, 9]])])
    game = harker(batch=(4,), form=form)
    solution = solve(game, start)
    close(solution.x, start)
    expected = torch.stack([2 * t / 3 - 6, 3 * t / 4 - 5.75], -1)
    close(solution.multipliers["cap"][..., 0], torch.cat([expected, torch.zeros(1, 2)]))
    close(solve(game, solution).x, start)
    close(torch.stack(tg.certificates.kkt_residuals(game, solution)), torch.zeros(3, 4))
    close(tg.verify(game, solution, starts=1).max_regret, torch.zeros(4))


def test_many_starts_find_both_parts_of_the_set_and_nothing_else():
    x = tg.AMPAL()(harker(batch=(64,)), Draw(0).uniform(0, 10, 64, 2)).x
    is_inner = (x - double([5, 9])).abs().amax(-1) < 1e-7
    assert is_inner.any() and not is_inner.all()
    close(x[~is_inner].sum(-1) - 15, torch.zeros(int((~is_inner).sum())))
    assert (x[~is_inner, 0] >= 9 - 1e-7).all()


def test_without_a_start_the_gradient_is_that_of_equal_multipliers():
    def outputs(cap):
        solution = tg.AMPAL()(harker(cap))
        return solution.x, solution.multipliers["cap"]

    lam = outputs(double(13))[1]
    assert lam[0] == lam[1] > 0
    assert gradcheck(outputs, (leaf(13.0),))


def test_the_gradient_warns_where_the_start_chose_the_equilibrium():
    cap = leaf([[15.0], [15.0]])
    solution = tg.AMPAL()(harker(cap, (2,)), double([[9.5, 5.5], [5, 9]]))
    with pytest.warns(
        tg.SolveWarning, match="sample 0 may be wrong: with shared=False"
    ):
        slopes(solution.x, cap)
    # A solution as the start fixes the ratios, and then the gradient is exact.
    start = solution.detach()
    assert gradcheck(lambda c: tg.AMPAL()(harker(c, (2,)), start).x, (cap,))


def test_it_warns_too_where_a_start_is_even_by_symmetry():
    wishes, rows = leaf([3, 3]), {"cap": tg.LinearInequality([[1, 1]], 2, shared=False)}
    game = tg.QuadraticGame(torch.eye(2), -wishes, [1, 1], None, rows)
    with pytest.warns(tg.SolveWarning, match="with shared=False"):
        slopes(tg.AMPAL()(game, [1, 1])[0], wishes)


def test_everyone_pays_the_full_price_of_a_soft_row_whatever_the_start():
    rows = {"cap": tg.LinearInequality([[1, 1]], 2, shared=False, soft=1)}
    game = tg.QuadraticGame(torch.eye(2), double([-3, -4]), [1, 1], None, rows)
    solution = tg.AMPAL()(game, [2, 0])
    close(solution.x, [2, 3])
    close(solution.multipliers["cap"], [[1], [1]])


def test_a_game_without_a_variational_equilibrium_is_solved():
    # Player 0 needs the multiplier 1, and player 1 needs 2.
    rows = {"cap": tg.LinearInequality([[1, 1]], 1.0, shared=False)}
    game = tg.QuadraticGame(double([[0, 0], [0, 0]]), [-1, -2], [1, 1], None, rows)
    solution = tg.AMPAL(max_iterations=200)(game)
    close(solution.x.sum(), 1)
    close(solution.multipliers["cap"], [[1], [2]])


def test_the_multipliers_of_an_equality_may_differ_in_sign():
    rows = {"sum": tg.LinearEquality([[1, 1]], 0.0, shared=False)}
    game = tg.QuadraticGame(double([[1, 0], [0, 1]]), [-1, 0], [1, 1], None, rows)
    solution = tg.AMPAL()(game, [3, -3])
    close(solution.multipliers["sum"], [[-2], [3]])


@pytest.mark.parametrize(
    ("is_curved", "dtype"), [(False, torch.float64), (True, torch.float32)]
)
def test_twenty_players_with_forty_rows(is_curved, dtype):
    draw, batch, n = Draw(0), 2, 60
    S, R = draw.normal(2, n, n).to(dtype) / n**0.5
    M, q = S @ S.T + R - R.T + torch.eye(n) / 2, 3 * draw.normal(n).to(dtype)
    A, b = draw.normal(40, n).to(dtype), draw.uniform(0.5, 2, 40).to(dtype)
    C = draw.uniform(0, 0.1, 40, n).to(dtype) * is_curved

    def g(v):
        return v @ A.T + v.square() @ C.T - b

    rows = tg.LinearInequality(A, b, shared=False)
    if is_curved:
        rows = tg.Inequality(lambda x: g(x.flat), shared=False)
    game = tg.QuadraticGame(M, q.expand(batch, n), [3] * 20, None, {"rows": rows})
    solution = tg.AMPAL()(game, draw.normal(batch, n))
    x, lam = solution.x, solution.multipliers["rows"]
    assert lam.shape == (batch, 20, 40) and (lam >= 0).all()
    # Each player's problem is convex, so its own KKT conditions are enough.
    pushes = (lam.repeat_interleave(3, 1) * (A + 2 * C * x[:, None]).mT).sum(-1)
    atol = 1e-3 if dtype == torch.float32 else 1e-7
    close(x @ M.T + q + pushes, torch.zeros(batch, n), atol)
    close(torch.minimum(lam, -g(x)[:, None]), torch.zeros_like(lam), atol)
    assert torch.pdist(x).min() > 1e-2


@pytest.mark.parametrize("count", [3, 500])
def test_each_member_of_a_population_has_its_own(count):
    # Any split of the total in which nobody has more than it wants is an equilibrium.
    players = {
        "bystander": tg.Player((), lambda x: (x["bystander"] - 1) ** 2),
        "u": tg.Population(count, (), lambda x: (x["u"] - 2) ** 2 / 2),
        "p": tg.Player((), lambda x: (x["p"] - 2) ** 2 / 2),
    }
    split = Draw(0).uniform(0, 1, 2, count + 1)
    total = split.sum(-1)
    cap = tg.Inequality(
        lambda x: x.flat[:, 1:].sum(-1) - total, binds=["p", "u"], shared=False
    )
    game = tg.Game(players, {"cap": cap}, batch_shape=2)
    solution = tg.AMPAL()(game, {"u": split[:, :-1], "p": split[:, -1]})
    close(solution.x[:, 1:], split)
    close(solution.multipliers["cap"], 2 - split)


def test_what_contradicts_it_is_refused():
    row = tg.LinearInequality([[1, 1]], 1, shared=False, weights={"0": 2})
    with pytest.raises(ValueError, match="both weights and shared=False"):
        tg.QuadraticGame(torch.eye(2), [0, 0], [1, 1], None, {"cap": row})
    with pytest.raises(ValueError, match="per_player=True"):
        tg.AMPAL.textbook()(harker())


def test_the_shares_reach_a_game_with_kinks():
    # Player 0 is held at its kink, and the others split what is left as they began.
    def cost(x):
        return (x["u"] - double([1, 4, 4])) ** 2 / 2 + 2 * x["u"].abs()

    def solve(total, start):
        cap = tg.Inequality(lambda x: x["u"].sum() - total, shared=False)
        return tg.AMPAL()(
            tg.Game({"u": tg.Population(3, (), cost)}, {"cap": cap}), start
        )

    total = leaf(2.0)
    solution = solve(total, solve(2.0, [0, 0.5, 1.5]))
    close(solution.x, [0, 0.5, 1.5])
    close(solution.multipliers["cap"][1:], [1.5, 0.5])
    close(slopes(solution.x[1], total), 0.75)


def test_a_start_with_multipliers_of_both_signs_gives_no_negative_one():
    def game(kind):
        players = {n: tg.Player((), lambda x, n=n: (x[n] - 2) ** 2 / 2) for n in "ab"}
        return tg.Game(
            players, {"c": kind(lambda x: x["a"] + x["b"] - 3, shared=False)}
        )

    start = tg.AMPAL()(game(tg.Equality), [3.0, 0.0])
    assert start.multipliers["c"].min() < 0
    solution = tg.AMPAL()(game(tg.Inequality), start)
    assert solution.multipliers["c"].min() >= 0
    assert tg.verify(game(tg.Inequality), solution).max_regret < 1e-5
