"""The limits on time and work, and what a failure is blamed on."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, game_g, leaf, slopes


@pytest.fixture
def clock(monkeypatch):
    """A clock that stands still, until a test moves its ``now``."""
    clock = SimpleNamespace(now=0.0)
    clock.perf_counter = lambda: clock.now
    for module in ("solver", "budget"):
        monkeypatch.setattr(f"torchgnep.solvers.{module}.time", clock)
    return clock


def jump_game(heights, on_call=lambda: None):
    """The force x - 1 jumps by ``heights`` at 0.5. If it jumps past 0, no x will do."""

    def force(x):
        on_call()
        return x["x"] - 1 + heights * (x["x"] > 0.5)

    return tg.Game({"x": tg.Player((), gradient=force)}, batch_shape=(len(heights),))


@pytest.mark.parametrize("polish", [True, False])
def test_the_time_limit_keeps_the_samples_that_were_solved(clock, path, polish):
    def tick():
        clock.now += 1

    heights = leaf([0, 2])
    solver = tg.AMPAL(time_limit=600, polish=polish, linear_solver=path)
    with pytest.warns(tg.SolveWarning, match="TIME_LIMIT, sample 1: the time ran out"):
        solution = solver(jump_game(heights, tick))

    assert solution.status.tolist() == [tg.Status.SOLVED, tg.Status.TIME_LIMIT]
    close(solution.x[0], [1])
    close(slopes(solution.x, heights), [-1, 0])
    assert 600 < clock.now < 680  # One second for each call of the force.


@pytest.mark.parametrize("make", [tg.AMPAL, tg.AMPQP, tg.AMPAL.textbook])
def test_no_time_at_all(make):
    solution = make(time_limit=0, on_failure="ignore")(game_g())
    assert solution.status == tg.Status.TIME_LIMIT
    assert solution.x.isfinite().all()


@pytest.mark.parametrize("limit", [-1, float("nan"), "1"])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(ValueError, match="Pass seconds >= 0"):
        tg.AMPAL(time_limit=limit)


@pytest.mark.parametrize("limit", [20, 100])
def test_max_iterations_bounds_newtons_work(solve, limit):
    calls = itertools.count()
    game = jump_game(double([2]), lambda: next(calls))
    stats = solve(game, max_iterations=limit, on_failure="ignore").stats
    assert stats.inner_iterations <= limit and stats.newton_steps <= limit
    assert stats.jacobian_products <= 40 * limit and next(calls) <= 30 * limit


def kinked():
    a = double([0.5, 2])
    return tg.Game(
        {
            "x": tg.Player(
                2, lambda x: (x["x"] - a).square().sum() + 9 * x["x"].sort()[0][1]
            )
        }
    )


def two_discs():
    """Outside both discs and inside the box: the rows are not convex, and never met."""
    rows = tg.Inequality(
        lambda x: 9 - (x["x"] - double([[0.5], [-0.5]])).square().sum(-1)
    )
    player = tg.Player(2, lambda x: x["x"].square().sum(), tg.Box(-1, 1))
    return tg.Game({"x": player}, {"outside": rows})


def thirds():
    target = torch.tensor([1.0, 2.0, 5.0])
    return tg.Game(
        {"x": tg.Player(3, gradient=lambda x: x["x"].exp() * 3 - 7 * target)}
    )


def general_sum():
    payoffs = np.random.default_rng(0).standard_normal((64, 2, 10, 10))[26]
    return tg.games.matrix_game(*payoffs, temperature=0.01)


@pytest.mark.parametrize(
    ("build", "options", "advice"),
    [
        (kinked, {}, "kink of 'sort', which the solver cannot handle"),
        (two_discs, {}, "still violated, so they may contradict each other"),
        (thirds, {"tol": 1e-12}, "precision of float32 is exhausted. Use float64"),
        (general_sum, {"polish": False}, "not monotone"),
        (game_g, {"max_iterations": 3, "polish": False}, "Raise max_iterations"),
    ],
)
def test_the_warning_names_the_likely_cause(build, options, advice):
    with pytest.warns(tg.SolveWarning, match=advice):
        tg.AMPAL(**{"max_iterations": 120} | options)(build())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_impossible_row_among_other_curved_ones_is_found_at_once(solve, dtype):
    def rows(x):
        v = x["x"]
        return torch.stack([v.exp().sum() - 9, v @ v + 1, (v - 1).square().sum() - 4])

    player = tg.Player(3, lambda x: (x["x"] - 2).square().sum())
    game = tg.Game({"x": player}, {"rows": tg.Inequality(rows)}, dtype=dtype)
    solution = solve(game, on_failure="ignore")
    assert solution.status == tg.Status.INFEASIBLE
    assert solution.stats.inner_iterations <= 40
