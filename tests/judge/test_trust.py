"""A point is called solved only if it solves the game that the user wrote."""

import math

import pytest
import torch
from torch import nn

import torchgnep as tg
from tests.callbacks.single import single
from tests.draws import Draw, random
from tests.small_games import alone, close, double, leaf, slopes
from torchgnep import Status

QUIET = tg.AMPAL(on_failure="ignore")


@pytest.mark.parametrize("source", ["batch", "vector"])
def test_samples_that_end_early_do_not_change_the_data_of_the_others(source):
    """With t above the threshold h, (x - t) + 4 (x - h) = 0."""
    size = 96
    targets = Draw(1).uniform(5, 6, size, size)
    targets[::4], targets[1::4], targets[2::4] = 0, 0, 0
    levels = torch.linspace(1, 3, size, dtype=torch.float64)

    def threshold():
        return targets.mean(0) if source == "batch" else levels.mean()

    def cost(x):
        return ((x - targets) ** 2 + 4 * (x - threshold()).relu() ** 2).sum(-1)

    found = tg.AMPAL()(single(size, cost, batch_shape=size)).x
    close(found, torch.minimum(targets, (targets + 4 * threshold()) / 5), atol=1e-6)


def test_a_convex_and_a_concave_kink_in_one_place_act_as_their_sum():
    """The slope of the kinks is -2 on the left and 1.5 on the right."""
    targets = double([-3, -2.1, -1, 1, 1.6, 1.9, 4]).requires_grad_()

    def cost(x):
        return ((x - targets) ** 2 / 2 + 2 * x.abs() - x.relu() / 2).sum()

    found = tg.AMPAL()(single(7, cost)).x
    close(found, [-1, -0.1, 0, 0, 0.1, 0.4, 2.5])
    close(slopes(found, targets), [1, 1, 0, 0, 1, 1, 1])


def test_a_game_from_costs_leaves_a_players_saddle():
    Q = torch.diag(double([2, -1]))
    game = tg.QuadraticGame.from_costs([Q], [double([-1, 0])], [2], tg.Box(-3, 3))
    close(tg.AMPAL()(game).x.abs(), [0.5, 3])


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_ridge_in_scripted_code_is_left():
    ramp = torch.jit.script(nn.ReLU())
    close(tg.AMPAL()(single((), lambda x: x**2 - 3 * ramp(x))).x, [1.5])


def test_a_huge_bound_is_not_overstepped():
    limit = {"limit": tg.Inequality(lambda x: x["x"] - 5e17)}
    solution = QUIET(single((), lambda x: (x - 8e17) ** 2, None, limit))
    assert not solution.converged or solution.x <= 5e17 * (1 + 1e-6)


@pytest.mark.parametrize("offset", [-500, 250])
def test_a_constant_in_all_payoffs_changes_no_strategy(offset):
    """The payoffs are exact in float32, and both players mix as (1 + k) : (3 + k)."""
    k = torch.arange(8.0)
    payoffs = -torch.ones(8, 2, 2)
    payoffs[:, 0, 0], payoffs[:, 1, 1] = 2 + k, k
    solution = tg.AMPAL()(tg.games.matrix_game(offset + payoffs / 256))
    for name in ("row", "column"):
        close(solution[name][:, 0], (1 + k) / (4 + 2 * k), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_log_determinant_ends_at_the_inverse(seed):
    root = random(2, 2, seed=seed, dtype=torch.float32)
    S = root @ root.T + torch.eye(2)

    def cost(P):
        return (S @ P).trace() - 2 * P.logdet()

    game = single((2, 2), cost, tg.SemidefiniteCone(), dtype=torch.float32)
    close(tg.AMPAL()(game)["x"] @ S, 2 * torch.eye(2), atol=2e-3)


def test_a_start_beside_a_pole_is_no_answer():
    game = single(
        2, lambda x: x.square().sum() - 4 * (x[0] - x[1]).log(), dtype=torch.float32
    )
    close(tg.AMPAL()(game, torch.tensor([2 + 2e-6, 2])).x, [1, -1], atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"backward": tg.Implicit(order=2)},
        {"backward": tg.Unrolled(3)},
        {"max_iterations": 180},
        {"time_limit": 1e4},
    ],
    ids=["order", "unrolled", "iterations", "time"],
)
def test_idle_settings_pick_no_other_equilibrium(options):
    game = tg.games.matrix_game(random(60, 4, 4, seed=3), random(60, 4, 4, seed=4))
    plain = QUIET(game)
    is_quick = plain.converged & (plain.stats.inner_iterations < 100)
    assert is_quick.sum() > 40
    other = tg.AMPAL(on_failure="ignore", **options)(game)
    close(other.x[is_quick], plain.x[is_quick])


def test_a_solve_that_is_cut_short_keeps_its_progress():
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    start = double([-1.2, 1])
    solver = tg.AMPAL(max_iterations=20, polish=False, on_failure="ignore")
    solution = solver(single(2, valley), start)
    assert solution.status == Status.ITERATION_LIMIT
    assert valley(solution.x) < valley(start) / 2


@pytest.mark.parametrize(
    "domain",
    [tg.Ball, tg.L1Ball, tg.Simplex, tg.Budget, lambda size: tg.Box(1, size)],
)
def test_a_domain_that_training_has_emptied_is_infeasible(domain):
    size = double(2)
    game = single(3, lambda x: (x - 1).square().sum(), domain(size))
    assert QUIET(game).converged
    size.neg_()
    assert QUIET(game).status == Status.INFEASIBLE


def test_a_reused_game_follows_tensors_in_a_list():
    top = leaf(2)
    game = single(2, lambda x: (x - 5).square().sum(), tg.Box(-1, [4, top]))
    for expected in (2, 3):
        found = tg.AMPAL()(game).x
        close(found, [4, expected])
        close(torch.autograd.grad(found.sum(), top)[0], 1)
        with torch.no_grad():
            top += 1


def test_a_reused_game_follows_the_costs_that_it_was_made_from():
    c = double([2])
    game = tg.QuadraticGame.from_costs([double([[4]])], [c], [1])
    close(tg.AMPAL()(game).x, [-0.5])
    c *= 3
    close(tg.AMPAL()(game).x, [-1.5])


def test_a_sample_with_an_empty_box_fails_alone():
    top = leaf([2, -1, 9])
    solution = QUIET(single((), lambda x: (x - 4) ** 2, tg.Box(0, top), batch_shape=3))
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    close(solution["x"][::2], [2, 4])
    close(slopes(solution.x, top), [1, 0, 0])


def test_a_sample_with_an_undefined_price_fails_alone():
    limit = tg.Inequality(lambda x: x["x"], soft=double([math.nan, 2]))
    solution = QUIET(alone(lambda x: (x - 4) ** 2, None, {"c": limit}, batch_shape=2))
    assert solution.converged.tolist() == [False, True]
    close(solution["x"][1], 3)


@pytest.mark.parametrize(
    ("pull", "bad", "slope"),
    [
        (lambda a, w: 1 / (a * w), 0, -1),
        (lambda a, w: a**w, -2, 2 * math.log(4)),
    ],
    ids=["quotient", "power"],
)
def test_a_failed_sample_adds_nothing_to_a_shared_gradient(pull, bad, slope):
    w, a = leaf(0.5), double([4, bad])
    solution = QUIET(single((), lambda x: x * (x / 2 - pull(a, w)), batch_shape=2))
    assert solution.converged.tolist() == [True, False]
    close(slopes(solution.x[0], w), slope)


def test_the_warning_names_the_constraints_in_conflict():
    constraints = {
        "ceiling": tg.Inequality(lambda x: x["x"][1] + 1),
        "idle": tg.Inequality(lambda x: x["x"][0] - 7),
        "quota": tg.Inequality(lambda x: 1 - x["x"][1]),
    }
    with pytest.warns(tg.SolveWarning, match="ceiling.*quota") as caught:
        tg.AMPAL()(single(2, lambda x: x.square().sum(), None, constraints))
    assert "'idle'" not in str(caught[0].message)


def test_a_matrix_that_is_resized_before_the_backward_pass_is_an_error():
    storage, q = 3 * torch.eye(4, dtype=torch.float64), leaf([1, 2])
    found = tg.AMPAL()(tg.QuadraticGame(storage[1:3, 1:3], q, [1, 1])).x
    storage.resize_(0)
    with pytest.raises(RuntimeError, match="modified"):
        found.sum().backward()


@pytest.mark.parametrize(
    ("mistake", "word"),
    [
        (lambda: tg.QuadraticGame(torch.eye(3), torch.zeros(3), 3), "sizes"),
        (lambda: tg.AMPQP(tol="tight"), "tol"),
        (lambda: tg.AMPAL(alone(torch.cosh)), "AMPAL"),
    ],
)
def test_an_error_names_the_argument_at_fault(mistake, word):
    with pytest.raises((TypeError, ValueError), match=word):
        mistake()
