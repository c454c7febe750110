"""The solvers' settings and starts, and AMP without the Newton polish."""

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, game_g, leaf, pennies, slopes


def test_amp_alone_solves_g_and_has_the_same_gradient(g):
    a = leaf([3, 4])
    solution = tg.AMPAL(polish=False)(g(a, double([2, 4])))
    close(solution.x, [[0.5, 1.5], [1, 2]], atol=1e-6)
    close(slopes(solution["p"], a), [1.5, -1], atol=1e-6)
    assert not solution.stats.newton_steps.any()


def test_amp_alone_solves_a_bilinear_game():
    close(tg.AMPAL(polish=False)(pennies(double(0.3))).x, [0.5, 0.3], atol=1e-6)


def test_amp_alone_solves_a_zero_sum_game():
    # Rock, paper, scissors with unequal stakes: play each in proportion to the stake
    # between the other two.
    A = double([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    M = torch.block_diag(A, A).roll(3, 1)
    game = tg.QuadraticGame(M, torch.zeros(6), [3, 3], tg.Simplex())
    close(tg.AMPAL(polish=False)(game).x, [3 / 6, 2 / 6, 1 / 6] * 2, atol=1e-6)


def test_amp_alone_solves_linear_costs():
    rows = {"rows": tg.LinearInequality([[1, 2], [3, 1]], [4, 7])}
    game = tg.QuadraticGame(
        torch.zeros(2, 2), double([-1, -1]), [1, 1], tg.Box(0), rows
    )
    solution = tg.AMPAL(polish=False)(game)
    close(solution.x, [2, 1], atol=1e-6)
    close(solution.multipliers["rows"], [0.4, 0.2], atol=1e-6)


def test_the_quadratic_penalty_solver(path, g):
    c = leaf([2, 4])
    solution = tg.AMPQP(linear_solver=path)(g(c=c))
    close(solution.x, [[0.5, 1.5], [1, 2]])
    close(slopes(solution["p"], c), [0.5, 0])


def test_the_quadratic_penalty_alone_reaches_a_modest_tolerance():
    solution = tg.AMPQP(polish=False, tol=1e-3)(game_g())
    close(solution.x, [0.5, 1.5], atol=1e-2)
    close(solution.multipliers["cap"], 1, atol=2e-2)


def test_a_looser_tolerance_takes_less_work():
    loose, tight = (tg.AMPAL(tol=tol, polish=False)(game_g()) for tol in (1e-2, 1e-10))
    assert loose.stats.inner_iterations < tight.stats.inner_iterations
    assert max(loose.residuals) <= 1e-2
    close(tight.x, [0.5, 1.5], atol=1e-8)


def test_gradient_evaluations_count_the_calls_of_a_callback():
    calls = []

    def gradient(x):
        calls.append(None)
        return x["x"] ** 3 - 8

    game = tg.Game({"x": tg.Player(3, gradient=gradient)})
    with torch.no_grad():
        tg.AMPAL()(game)  # The first solve also audits the callback.
        calls.clear()
        solution = tg.AMPAL()(game)
    # One more call records it.
    assert len(calls) - solution.stats.gradient_evaluations == 1


@pytest.mark.parametrize("polish", [True, False])
def test_a_warm_start_takes_no_more_work_and_no_gradient(solve, g, polish):
    before, after = leaf(2), leaf(2.01)
    start = solve(g(c=before))
    warm, cold = (solve(g(c=after), point, polish=polish) for point in (start, None))
    warm["p"].sum().backward()

    close(warm.x, [0.505, 1.505], atol=1e-6)
    assert warm.stats.gradient_evaluations <= cold.stats.gradient_evaluations
    assert before.grad is None
    close(after.grad, 0.5)


def test_a_start_at_the_solution_needs_no_step(solve, g):
    assert solve(g(), solve(g())).stats.inner_iterations == 0


@pytest.mark.parametrize(
    "start", [[7, -3], {"p": 7, "q": -3}, double([7, -3]), torch.tensor([7, -3])]
)
def test_each_form_of_start_is_used(start):
    solver = tg.AMPAL(max_iterations=0, polish=False, on_failure="ignore")
    close(solver(game_g(c=double([2, 4])), start).x, [[7, -3]] * 2)


def test_a_start_is_neither_changed_nor_shared(solve):
    start = double([1, 2])
    solve(game_g(c=4), start).x.add_(1)
    close(start, [1, 2])


def test_a_failed_sample_does_not_spoil_the_next_solve(solve):
    start = solve(game_g(c=double([2, torch.nan])), on_failure="ignore")
    close(solve(game_g(c=double([2, 4])), start).x, [[0.5, 1.5], [1, 2]])


@pytest.mark.parametrize(
    ("start", "message"),
    [([1, 2, 3], r"shape \(3,\).*\(2,\)"), ({"r": 0}, "'r'.*'p', 'q'")],
)
def test_a_start_that_does_not_fit_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        tg.AMPAL()(game_g(), start)


def test_a_start_from_another_batch_is_refused():
    start = tg.AMPAL()(game_g(c=double([2, 4, 5])))
    with pytest.raises(ValueError, match="start cold"):
        tg.AMPAL()(game_g(c=double([2, 4])), start)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": float("nan")},
        {"max_iterations": -1},
        {"max_iterations": 1e4},
        {"on_failure": "print"},
        {"linear_solver": "lu"},
        {"backward": "implicit"},
        {"backward": tg.Implicit},
        {"monitor": "runs"},
    ],
    ids=str,
)
def test_a_bad_setting_is_refused_by_name(options):
    with pytest.raises(
        (ValueError, TypeError), match=f"{next(iter(options))}.*[Pp]ass"
    ):
        tg.AMPAL(**options)


def test_a_tensor_in_place_of_a_game_is_refused():
    with pytest.raises(TypeError, match="EquilibriumLayer"):
        tg.AMPAL()(torch.ones(2))


def test_a_dense_jacobian_that_cannot_fit_is_refused_at_once():
    game = tg.Game({"x": tg.Player(100_000, gradient=lambda x: x["x"] - 1)})
    with pytest.raises(ValueError, match=r"100000 x 100000.*'krylov'"):
        tg.AMPAL(linear_solver="dense")(game)
    close(tg.AMPAL()(game).x, torch.ones(100_000), atol=1e-4)
