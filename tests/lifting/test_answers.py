"""Games with kinks end at the answers of algebra and of other solvers."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from sklearn.linear_model import Lasso
from torch.nn import functional as F

import torchgnep as tg
from tests.lifting.kinked_games import F32, F64, alone, normal, onto_l1_ball, prox
from tests.small_games import close, double


def shrunk(a):
    return a * (1 - 2 / a.norm(dim=-1, keepdim=True)).relu()


PROXES = {
    "l1": (lambda v: v.abs().sum(-1), lambda a: F.softshrink(a, 1)),
    "l2": (lambda v: 2 * v.norm(dim=-1), shrunk),
    "linf": (lambda v: 2 * v.norm(math.inf, -1), lambda a: a - onto_l1_ball(a, 2)),
    "abs, amax": (lambda v: 2 * v.abs().amax(-1), lambda a: a - onto_l1_ball(a, 2)),
    "hinge": (lambda v: v.relu().sum(-1), lambda a: a - a.clamp(0, 1)),
    "minimum": (lambda v: -v.clamp(max=0).sum(-1), lambda a: a - a.clamp(-1, 0)),
    "batch second": (
        lambda v: torch.stack([v, v]).abs().sum((0, -1)) / 2,
        lambda a: F.softshrink(a, 1),
    ),
}


@pytest.mark.parametrize("name", PROXES)
@pytest.mark.parametrize(("batch", "dtype"), [((), F64), ((2,), F32), ((2, 4), F64)])
def test_proximal_maps_and_their_slopes(name, batch, dtype):
    fee, exact = PROXES[name]
    a = normal(*batch, 4, dtype=dtype).requires_grad_()
    found, weights = tg.AMPAL(on_failure="raise")(prox(a, fee)).x, normal(4, seed=1)
    atol = 1e-9 if dtype == F64 else 1e-4
    close(found, exact(a), atol)
    slopes = (torch.autograd.grad((v * weights).sum(), a)[0] for v in (found, exact(a)))
    close(*slopes, 100 * atol)


@pytest.mark.parametrize(
    ("p", "exact"),
    [
        (1, lambda a: onto_l1_ball(a, 1)),
        (2, lambda a: a / a.norm(dim=-1, keepdim=True).clamp(min=1)),
        (math.inf, lambda a: a.clamp(-1, 1)),
    ],
)
def test_norms_in_constraints(p, exact):
    a = (normal(6, 5) * torch.logspace(-1, 0.5, 6)[:, None]).requires_grad_()
    game = prox(a, lambda v: 0, rows=lambda v: v.norm(p, -1) - 1)
    found = tg.AMPAL(on_failure="raise")(game).x
    close(found, exact(a))
    close(*(torch.autograd.grad(v.sin().sum(), a)[0] for v in (found, exact(a))))


@pytest.mark.parametrize(("size", "price"), [(1e-4, 1e6), (1e4, 1e-6), (1e3, 1e3)])
def test_units_do_not_matter(size, price):
    a = normal(3, 6)

    def cost(v):
        return price * ((v / size - a).square() / 2 + (v / size).abs()).sum(-1)

    close(tg.AMPAL()(alone(6, cost, batch_shape=3)).x / size, F.softshrink(a, 1))


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(-4, 4), min_size=1, max_size=6), st.integers(-9, 9))
def test_a_sum_of_distances_on_a_line(places, target):
    # Whole numbers make kinks coincide, and put answers on the edge of their slopes.
    a, b = double(target), double(places)
    found = tg.AMPAL()(alone((), lambda v: (v - a) ** 2 / 2 + (v - b).abs().sum())).x
    # The answer is a median of the places and of these steps (Li and Osher, 2009).
    steps = a + len(b) - 2 * torch.arange(len(b) + 1)
    close(found[0], torch.cat([b, steps]).median())


def test_lasso_agrees_with_scikit_learn():
    A = normal(100, 200)
    y = A[:, :10].sum(-1) + 0.1 * normal(100, seed=1)
    game = alone(200, lambda w: F.mse_loss(A @ w, y) / 2 + 0.05 * w.norm(1))
    peer = Lasso(0.05, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, y)
    close(tg.AMPAL()(game).x, peer.coef_, 1e-8)


def test_group_lasso_agrees_with_block_coordinate_descent():
    A, groups = normal(40, 20), [2, 3, 5, 5, 5]
    y = A[:, :5].sum(-1) + normal(40, seed=1)
    game = alone(
        20,
        lambda w: (
            (A @ w - y).square().sum() / 2 + 22 * sum(g.norm() for g in w.split(groups))
        ),
    )
    w = torch.zeros(20, dtype=F64)
    blocks = [(B, 1 / torch.linalg.norm(B, 2) ** 2) for B in A.split(groups, 1)]
    for _ in range(200):
        for own, (B, step) in zip(w.split(groups), blocks, strict=True):
            u = own - step * B.T @ (A @ w - y)
            own.copy_(u * (1 - 22 * step / u.norm()).relu())
    assert 0 < (w == 0).sum() < 20
    close(tg.AMPAL()(game).x, w)


def test_a_hinge_svm_agrees_with_clarabel():
    clarabel, sparse = (
        pytest.importorskip("clarabel"),
        pytest.importorskip("scipy.sparse"),
    )
    m, n = 300, 10
    A = normal(m, n)
    y = (A.sum(-1) + 2 * normal(m, seed=1)).sign()
    margins = y[:, None] * F.pad(A, (0, 1), value=1)
    game = alone(n + 1, lambda w: (1 - margins @ w).relu().sum() + w[:n] @ w[:n] / 2)

    settings, slack = clarabel.DefaultSettings(), -sparse.eye(m)
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    peer = clarabel.DefaultSolver(
        sparse.diags([1.0] * n + [0.0] * (m + 1), format="csc"),
        np.r_[np.zeros(n + 1), np.ones(m)],
        sparse.bmat([[-margins.numpy(), slack], [None, slack]], format="csc"),
        np.r_[-np.ones(m), np.zeros(m)],
        [clarabel.NonnegativeConeT(2 * m)],
        settings,
    ).solve()
    close(tg.AMPAL()(game).x, peer.x[: n + 1], 1e-6)


def test_a_minimax_fit_agrees_with_a_linear_program():
    A, y = normal(50, 5), normal(50, seed=1)
    rows = F.pad(torch.cat([A, -A]), (0, 1), value=-1)
    peer = linprog([0] * 5 + [1], rows.numpy(), np.r_[y, -y], bounds=(None, None))
    close(tg.AMPAL()(alone(5, lambda w: (A @ w - y).abs().max())).x, peer.x[:5])


def test_a_population_with_a_fee_for_change():
    # Each firm sells q at the price 10 - total, and pays 0.5 a unit to leave `old`.
    costs, old = double([1, 2, 2.1, 3]), double([1, 1.5, 1.6, 2]).requires_grad_()

    def cost(x):
        q = x["q"]
        return q * (costs - 10 + x.total("q")) + (q - old).abs() / 2

    game = tg.Game({"q": tg.Population(4, (), cost, tg.Box(0))})
    solution = tg.AMPAL()(game)
    # Firms 0 and 3 move: q = 8.5 - total and 7.5 - total, so 3 total = 16 + 3.1.
    total = 19.1 / 3
    close(solution.x, [8.5 - total, 1.5, 1.6, 7.5 - total])
    close(torch.autograd.grad(solution.x[0], old)[0], [0, -1 / 3, -1 / 3, 0])
    assert tg.verify(game, solution, starts=1).max_regret < 1e-9


def test_verify_finds_a_best_response_on_a_kink():
    game = prox(double([0.5, 2]), lambda v: v.abs().sum(-1))
    found = tg.verify(game, double([1, 1]), starts=2)
    close(found.best_response["v"], [0, 1])
    close(found.max_regret, 1)


def test_kinks_in_a_rivals_variable_are_not_the_players_own():
    # p pays |q| and earns |p - 5|, far from where it ends.
    players = {
        "p": tg.Player(
            (),
            lambda x: (
                (x["p"] - x["q"]) ** 2 - torch.stack([x["q"], x["p"] - 5]).abs().sum()
            ),
        ),
        "q": tg.Player((), lambda x: (x["q"] - x["p"]) ** 2 / 2 + x["q"].abs()),
    }
    close(tg.AMPAL()(tg.Game(players, dtype=F64)).x, [-0.5, 0])


def test_a_quadratic_game_with_a_kinked_and_a_linear_constraint():
    constraints = {
        "l1": tg.Inequality(lambda x: sum(v.abs().sum() for v in x.values()) - 2),
        "cap": tg.LinearInequality([[1.0, 0, 0]], [1.0]),
    }
    q = double([-4, 2, -0.2]).requires_grad_()
    solution = tg.AMPAL()(tg.QuadraticGame(torch.eye(3), q, [2, 1], None, constraints))
    close(solution.x, [1, -1, 0])
    close(solution.multipliers["l1"], 1)
    close(solution.multipliers["cap"], [2])
    close(torch.autograd.grad(solution.multipliers["l1"], q)[0], [0, 1, 0])


@pytest.mark.parametrize("order", [1, 2])
def test_gradcheck_through_nested_kinks(order):
    W, start = normal(6, 3, seed=2).abs(), {}

    def solve(A, b, a):
        def cost(name, x):
            both = torch.cat([x["p"], x["q"]], -1)
            hidden = ((both @ A + b).relu() @ W - 0.3).relu().sum(-1)
            return hidden + (x[name] - a).cosh().sum(-1)

        players = {
            "p": tg.Player(2, lambda x: cost("p", x)),
            "q": tg.Player(
                2,
                lambda x: (
                    (x["q"] - x["p"].sin()).square().sum(-1) + x["q"].abs().sum(-1)
                ),
            ),
        }
        solver = tg.AMPAL(backward=tg.Implicit(order), on_failure="raise")
        solution = solver(tg.Game(players, batch_shape=3), start.get("x"))
        start["x"] = solution.detach()
        return solution.x

    data = [v.requires_grad_() for v in (normal(4, 6), normal(6, seed=3), normal(3, 2))]
    x = solve(*data)
    assert ((x @ data[0] + data[1]).abs() < 1e-12).any() and (x.abs() < 1e-12).any()
    check = torch.autograd.gradcheck if order == 1 else torch.autograd.gradgradcheck
    assert check(solve, data, fast_mode=True)


def test_a_fee_on_a_simplex_changes_nothing():
    wish = torch.randn(40, 6, generator=torch.Generator().manual_seed(0)).double()

    def cost(x):
        return ((x["v"] - wish).square() / 2 + x["v"].abs()).sum(-1)

    game = tg.Game({"v": tg.Player(6, cost, tg.Simplex())}, batch_shape=40)
    corner = torch.eye(6)[0]
    close(tg.AMPAL(max_iterations=200)(game, corner).x, tg.Simplex().project(wish))
