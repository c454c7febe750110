"""The right gradient where one exists, and a finite one elsewhere."""

import warnings

import pytest
import torch

import torchgnep as tg
from tests.small_games import (
    alone,
    cap,
    close,
    derivative,
    double,
    leaf,
    pennies,
    players_of_g,
    slopes,
)


def test_a_constraint_listed_twice(solve):
    c = leaf(2)
    solution = solve(tg.Game(players_of_g(), {"one": cap(c), "two": cap(c)}))
    close(solution.x, [0.5, 1.5])
    total = solution.multipliers["one"] + solution.multipliers["two"]
    close(total, 1)
    close(torch.stack([slopes(y, c) for y in (*solution.x, total)]), [0.5, 0.5, -1])


def test_redundant_equalities_keep_small_multipliers(solve):
    c = leaf(4)
    rows = tg.LinearEquality([[1, 1], [-2, -2]], torch.stack([c, -2 * c]))
    solution = solve(tg.Game(players_of_g(), {"rows": rows}))
    close(solution.x, [1.5, 2.5])
    close(slopes(solution["p"], c), 0.5)
    close(solution.multipliers["rows"] @ double([1, -2]), -1)
    assert solution.multipliers["rows"].abs().max() < 100


def test_a_row_that_repeats_the_simplex(solve):
    q = leaf([0.2, 0, 5])
    rows = {"sum": tg.LinearEquality([[1, 1, 1]], 1)}
    solution = solve(tg.QuadraticGame(torch.eye(3), q, [3], tg.Simplex(), rows))
    close(solution.x, [0.4, 0.6, 0])
    close(slopes(solution.x[0], q), [-0.5, 0.5, 0])


@pytest.mark.parametrize("start", [None, [1, 2], [9, 9]])
def test_at_a_kink_the_row_counts_as_slack(solve, g, start):
    a, c = leaf([3, 4]), leaf(3)
    solution = solve(g(a, c), start)
    close(solution.x, [1, 2])
    close(slopes(solution["p"], a), [1, -0.5])
    close(slopes(solution["p"], c), 0)


@pytest.mark.parametrize("start", [None, 5, -5])
def test_at_a_kink_the_bound_counts_as_slack(solve, start):
    theta = leaf(1)
    solution = solve(alone(lambda x: (x - theta) ** 2, tg.Box(upper=1)), start)
    close(slopes(solution.x, theta), 1)


def test_zero_curvature_gives_no_bias(solve):
    close(solve(pennies(double(0.3))).x, [0.5, 0.3], atol=1e-8)
    close(derivative(lambda theta: solve(pennies(theta)).x, 0.3), [0, 1], atol=1e-9)


def test_the_vertex_of_a_linear_program_follows_its_rows(solve):
    # Maximise x + y under x + 2 y <= 4 and 3 x + y <= 7: the vertex is (2, 1).
    q, b = leaf([-1, -1]), leaf([4, 7])
    rows = {"rows": tg.LinearInequality([[1, 2], [3, 1]], b)}
    solution = solve(tg.QuadraticGame(torch.zeros(2, 2), q, [1, 1], tg.Box(0), rows))
    close(solution.x, [2, 1])
    close(slopes(solution.x, b), [0.4, 0.2])
    close(slopes(solution.x, q), [0, 0])


def in_touching_discs(theta, other_radius):
    """Maximise theta @ x in the unit disc, and in one that touches it at (1, 0)."""

    def disc(radius, factor):
        center = theta.new_tensor([1 - radius, 0])
        return tg.Inequality(
            lambda x: factor * ((x["x"] - center).square().sum(-1) - radius**2)
        )

    player = tg.Player(2, lambda x: -(theta * x["x"]).sum(-1))
    rows = {"unit": disc(1, 1), "other": disc(other_radius, 3)}
    return tg.Game({"x": player}, rows, batch_shape=theta.shape[:-1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gradient_that_rests_on_a_choice_of_multipliers_warns(dtype):
    theta = leaf([[0, 1], [1, 0]], dtype)
    x = tg.AMPAL()(in_touching_discs(theta, 5)).x
    with pytest.warns(tg.SolveWarning, match="sample 1 may be wrong"):
        slopes(x, theta)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_curved_row_stated_twice_has_the_exact_gradient(solve, dtype):
    theta = leaf([1, 0], dtype)  # x = theta / |theta|
    close(slopes(solve(in_touching_discs(theta, 1)).x, theta), [0, 1], atol=1e-4)


def among_many(theta):
    def cost(x):
        return (x["p"] + x["q"] - theta) ** 2

    return tg.Game({"p": tg.Player((), cost), "q": tg.Player((), cost)})


def test_what_all_equilibria_share_has_its_exact_gradient(solve):
    theta = leaf(2)
    total = solve(among_many(theta)).x.sum()
    close(total, 2)
    close(slopes(total, theta), 1)


def test_what_differs_among_equilibria_has_a_modest_gradient_and_a_warning(solve):
    theta = leaf(2)
    p = solve(among_many(theta))["p"]
    with pytest.warns(tg.SolveWarning, match="not unique"):
        assert slopes(p, theta).abs() <= 1


def test_a_singular_jacobian_at_the_start(solve):
    theta = leaf(8)
    solution = solve(alone(lambda x: x**4 / 4 - theta * x), 0)
    close(solution["x"], 2)
    close(slopes(solution.x, theta), 1 / 12)


@pytest.mark.parametrize("start", [0, 1])
def test_a_singular_jacobian_at_the_solution(solve, start):
    theta = leaf(0)
    solution = solve(alone(lambda x: x**4 / 4 - theta * x), start)
    close(solution["x"], 0, atol=1e-2)
    with warnings.catch_warnings(action="ignore", category=tg.SolveWarning):
        assert slopes(solution.x, theta).isfinite()


def test_an_infinite_slope_at_a_bound_gives_no_nan(solve):
    # The curvature of x**1.5 is infinite at 0, where the first variable rests.
    theta = leaf([-1, 3])
    player = tg.Player(2, lambda x: (x["x"] ** 1.5 - theta * x["x"]).sum(), tg.Box(0))
    solution = solve(tg.Game({"x": player}))
    close(solution.x, [0, 4])
    close(slopes(solution.x, theta), [0, 8 / 3])


@pytest.mark.parametrize("condition", [1e3, 1e6, 1e8])
def test_ill_conditioned_games(solve, condition):
    random = torch.randn(8, 8, generator=torch.Generator().manual_seed(0)).double()
    basis = torch.linalg.qr(random).Q
    M = (basis * condition ** -torch.linspace(0, 1, 8).double()) @ basis.T
    q = (-M @ random[0]).requires_grad_()

    x = solve(tg.QuadraticGame(M, q, [4, 4])).x

    close(x, random[0], atol=1e-4)
    exact = -torch.linalg.solve(M.T, torch.ones_like(q))
    close(slopes(x, q) / exact.norm(), exact / exact.norm(), atol=1e-6)
