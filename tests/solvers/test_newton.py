"""Games that need the interior path, or one of its safeguards."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import linprog
from torch.nn.functional import softplus

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes

DTYPES = [torch.float64, torch.float32]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("places", [3, 4, 9])
def test_degenerate_linear_programs_take_a_few_dozen_steps(places, dtype):
    rng = np.random.default_rng(places)
    costs = rng.uniform(0, 1, (8, places, places))
    supplies = rng.integers(1, 9, (8, places)).astype(float)
    demands = rng.permuted(supplies, axis=1)
    data = (torch.tensor(v, dtype=dtype) for v in (costs[:, None], supplies, demands))
    solution = tg.AMPAL()(tg.games.transport(*data))

    eye, ones = np.eye(places), np.ones(places)
    sums = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    least = [
        linprog(c.ravel(), A_eq=sums, b_eq=np.r_[s, d]).fun
        for c, s, d in zip(costs, supplies, demands, strict=True)
    ]
    close((solution.x * double(costs).flatten(1)).sum(1), least, atol=1e-3)
    assert solution.stats.newton_steps.max() <= 60


@pytest.mark.parametrize("dtype", DTYPES)
def test_general_sum_games_are_all_solved(dtype):
    A, B = torch.tensor(
        np.random.default_rng(1).normal(size=(2, 16, 12, 12)), dtype=dtype
    )
    p, q = tg.AMPAL()(tg.games.matrix_game(A, B)).x.split(12, -1)
    for mix, values in ((p, (A @ q[..., None])[..., 0]), (q, (p[:, None] @ B)[:, 0])):
        close((mix * values).sum(-1), values.amax(-1), atol=1e-4)


def test_a_logit_branch_with_folds_is_followed():
    A, B = double(np.random.default_rng(0).standard_normal((64, 2, 10, 10))[26])
    p, q = tg.AMPAL()(tg.games.matrix_game(A, B, temperature=0.01)).x.split(10)
    close(p, (A @ q / 0.01).softmax(0))
    close(q, (p @ B / 0.01).softmax(0))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("far", [1e3, 1e6])
def test_logistic_losses_from_far_away(solve, far, dtype):
    share = leaf([0.2, 0.5, 0.9], dtype)
    player = tg.Player(3, lambda x: (softplus(x["x"]) - share * x["x"]).sum())
    solution = solve(tg.Game({"x": player}), far * torch.tensor([1, -0.7, 0.3]))
    close(solution.x, share.logit(), atol=1e-4)
    close(slopes(solution.x, share), 1 / (share * (1 - share)), atol=1e-3)
    assert solution.stats.inner_iterations <= 100


@pytest.mark.parametrize("polish", [True, False])
def test_one_player_on_a_wall_does_not_hide_another(polish):
    center = double([0.2, 0.3, 0.5])
    players = {
        "steep": tg.Player(
            3,
            lambda x: (500 * (x["steep"] - center).square().sum()).exp(),
            tg.Simplex(),
        ),
        "mild": tg.Player(3, lambda x: (x["mild"] - x["steep"]).square().sum()),
    }
    solution = tg.AMPAL(polish=polish)(tg.Game(players), {"steep": double([1, 0, 0])})
    close(solution.x, center.repeat(2), atol=1e-6)
    assert solution.stats.inner_iterations <= 300


@pytest.mark.usefixtures("without_kernel")
def test_affine_callbacks_are_not_called_along_the_path():
    rng = np.random.default_rng(0)
    A, q = double(rng.normal(size=(40, 10))), double(rng.normal(size=10))
    player = tg.Player(10, lambda x: q @ x["x"])
    solution = tg.AMPAL()(
        tg.Game({"x": player}, {"rows": tg.Inequality(lambda x: A @ x["x"] - 1)})
    )
    close(solution.x, linprog(q.numpy(), A.numpy(), np.ones(40), bounds=(None, None)).x)
    assert solution.stats.newton_steps > 6
    assert solution.stats.gradient_evaluations < 50


@pytest.mark.usefixtures("without_kernel")
def test_an_easy_sample_does_not_take_the_steps_of_a_hard_one():
    rng = np.random.default_rng(0)
    A, q = double(rng.normal(size=(60, 20))), double(rng.normal(size=(16, 20)))
    curvature = double([[0]] + [[100]] * 15)

    def cost(x):
        return (q * x["x"] + curvature * (x["x"] ** 2 + x["x"] ** 4)).sum(-1)

    rows = {"rows": tg.LinearInequality(A, torch.ones(60).double())}
    solution = tg.AMPAL()(tg.Game({"x": tg.Player(20, cost)}, rows, batch_shape=(16,)))
    close(
        solution.x[0],
        linprog(q[0].numpy(), A.numpy(), np.ones(60), bounds=(None, None)).x,
    )
    assert 2 * solution.stats.newton_steps[1:].max() < solution.stats.newton_steps[0]


@pytest.mark.parametrize("source", ["scipy", "torch"])
def test_a_sparse_matrix_gives_the_answer_and_gradient_of_a_dense_one(solve, source):
    M = sp.diags([-1.5, 3, -0.5], [-1, 0, 1], (30, 30)).tocsr()
    q, dense = leaf(np.sin(np.arange(30))), leaf(M.toarray())
    given = M if source == "scipy" else dense.to_sparse()
    x = solve(tg.QuadraticGame(given, q, [10, 20])).x
    expected = torch.linalg.solve(dense, -q)
    close(x, expected)
    close(slopes(x, q), slopes(expected, q))
    if source == "torch":
        close(slopes(x, dense), slopes(expected, dense) * (dense != 0))
