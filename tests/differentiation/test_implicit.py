"""First and second derivatives against algebra. G is defined in small_games."""

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

import torchgnep as tg
from tests.small_games import (
    alone,
    close,
    derivative,
    double,
    game_g,
    leaf,
    players_of_g,
    slopes,
)


def test_the_table_of_g(solve, g):
    a, c = leaf([[3, 4], [3, 4]]), leaf([2, 4])
    solution = solve(g(a, c))

    close(solution.x, [[0.5, 1.5], [1, 2]])
    close(solution.multipliers["cap"].flatten(), [1, 0])
    close(slopes(solution["p"], a), [[0.5, -0.5], [1, -0.5]])
    close(slopes(solution["q"], a), [[-0.5, 0.5], [0, 0.5]])
    close(slopes(solution["p"], c), [0.5, 0])
    close(slopes(solution["q"], c), [0.5, 0])


@pytest.mark.parametrize("c", [2, 4])
def test_gradcheck_passes_with_default_settings(solve, g, c):
    def outputs(a, c):
        solution = solve(g(a, c))
        return solution.x, solution.multipliers["cap"]

    assert gradcheck(outputs, (leaf([3, 4]), leaf(c)))


@pytest.mark.parametrize("start", [[0.5, 1.5], [-40, 70], "solution"])
def test_the_gradient_does_not_depend_on_the_start(solve, start):
    a, c = leaf([3, 4]), leaf(2)
    start = solve(game_g(a, c)) if start == "solution" else start
    close(slopes(solve(game_g(a, c), start)["p"], a), [0.5, -0.5])


def test_one_scalar_player(solve):
    theta = leaf(2)
    solution = solve(alone(lambda x: x**2 / 2 - theta * x))
    close(solution["x"], 2)
    close(slopes(solution["x"], theta), 1)


def test_a_captured_parameter_gets_its_gradient(solve):
    w = nn.Parameter(double(1))
    solve(game_g(w * double([3, 4])))["p"].backward()
    close(w.grad, -0.5)


def test_a_parameter_used_only_inside_a_module_cost(solve):
    class Cost(nn.Module):
        def __init__(self):
            super().__init__()
            self.target = nn.Parameter(double(3))

        def forward(self, x):
            return (x["x"] - self.target**2) ** 2

    cost = Cost()
    solve(tg.Game({"x": tg.Player((), cost)})).x.sum().backward()
    close(cost.target.grad, 6)


def test_a_loss_on_the_multiplier_alone(solve, g):
    a, c = leaf([3, 4]), leaf(2)
    solve(g(a, c)).multipliers["cap"].sum().backward()
    close(c.grad, -1)
    close(a.grad, [1, 0])


def test_a_learnable_bound(solve, g):
    def x(u):
        return solve(g(domains=(None, tg.Box(upper=u)))).x

    close(x(double(1)), [1, 1])
    close(derivative(x, 1), [-1, 1])


def test_a_variable_fixed_by_equal_bounds_follows_them(solve):
    def x(u):
        return solve(game_g(c=9, domains=(None, tg.Box(u, u)))).x

    close(derivative(x, 1), [-1, 1])
    close(derivative(x, 2), [-1, 1])  # Here the bounds exert no force.


def test_a_shared_tensor_gets_the_sum_over_the_batch(solve, g):
    a = leaf([3, 4])
    close(slopes(solve(g(a, double([2, 1])))["p"], a), [1, -1])


def test_tensors_inside_a_list_keep_their_graph(solve):
    c = leaf(2)
    game = tg.Game(players_of_g(), {"cap": tg.LinearInequality([[1, 1]], [c])})
    close(slopes(solve(game)["p"], c), 0.5)


def test_one_solve_feeds_another(solve):
    c = leaf(2)
    first = solve(game_g(c=c))["q"]
    close(slopes(solve(game_g(c=first))["q"], c), 0.25)


def test_the_result_has_no_graph_when_nothing_is_learned(solve, g):
    assert not solve(g()).x.requires_grad


def test_a_nan_from_the_loss_stays_in_its_sample(solve, g):
    c = leaf([2, 2])
    (solve(g(c=c))["p"].flatten() * double([torch.nan, 1])).sum().backward()
    assert c.grad[0].isnan()
    close(c.grad[1], 0.5)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_the_size_of_the_loss_does_not_matter(solve, factor):
    c = leaf(2)
    close(slopes(factor * solve(game_g(c=c))["p"], c) / factor, 0.5)


def test_changing_data_in_place_before_backward_is_refused_or_harmless(solve):
    M, q = leaf([[2, 1], [0, 1]]), leaf([-3, -1])
    x = solve(tg.QuadraticGame(M, q, [1, 1])).x
    with torch.no_grad():
        M.mul_(2)
    try:
        close(slopes(x[0], q), [-0.5, 0.5])
    except RuntimeError as error:
        assert "inplace" in str(error)


@pytest.mark.parametrize(
    ("on_failure", "told"),
    [("warn", pytest.warns(tg.SolveWarning)), ("raise", pytest.raises(tg.SolveError))],
)
def test_a_backward_solve_cut_short_is_reported(on_failure, told):
    q = leaf([1] * 20)
    solver = tg.AMPAL(
        linear_solver="krylov",
        backward=tg.Implicit(max_iterations=2),
        on_failure=on_failure,
    )
    x = solver(tg.QuadraticGame(torch.arange(1.0, 21).diag(), q, [10, 10])).x
    with told as report:
        x.sum().backward()
    message = report.value if on_failure == "raise" else report[0].message
    assert "backward solve" in str(message)
    assert "max_iterations" in str(message)


def cube_root(solve, theta, order):
    game = alone(lambda x: x**4 / 4 - theta * x)
    x = solve(game, backward=tg.Implicit(order=order))["x"]
    return x, torch.autograd.grad(x, theta, create_graph=True)[0]


def test_second_derivative_of_a_cube_root(solve):
    theta = leaf(1)
    x, first = cube_root(solve, theta, order=2)
    (second,) = torch.autograd.grad(first, theta, create_graph=True)
    close(torch.stack([x, first, second]), [1, 1 / 3, -2 / 9])
    with pytest.raises(RuntimeError, match="higher order"):
        torch.autograd.grad(second, theta)


def test_order_one_refuses_a_second_derivative(solve):
    theta = leaf(1)
    _, first = cube_root(solve, theta, order=1)
    close(first, 1 / 3)
    with pytest.raises(RuntimeError, match="order=2"):
        torch.autograd.grad(first, theta)


def test_order_one_refuses_a_hessian_rather_than_return_zeros(solve):
    with pytest.raises(RuntimeError, match="order=2"):
        torch.autograd.functional.hessian(
            lambda theta: solve(alone(lambda x: x**4 / 4 - theta * x))["x"], double(1)
        )


def test_the_functional_jacobian(solve, g):
    close(derivative(lambda a: solve(g(a, 4)).x, [3, 4]), [[1, -0.5], [0, 0.5]])


def test_the_vectorised_jacobian_is_right_or_refused_with_a_remedy(solve):
    try:
        found = torch.autograd.functional.jacobian(
            lambda a: solve(game_g(a, 4)).x, double([3, 4]), vectorize=True
        )
    except RuntimeError as error:
        assert "vectorize" in str(error)
    else:
        close(found, [[1, -0.5], [0, 0.5]])


@pytest.mark.parametrize("options", [{"order": 3}, {"max_iterations": 0}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tg.Implicit(**options)
