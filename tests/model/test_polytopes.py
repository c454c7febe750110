"""The capped simplex and the L1 ball, against bisection, SciPy and algebra."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, linprog
from torch.autograd import gradcheck, gradgradcheck
from torch.nn.functional import softplus

import torchgnep as tg
from tests.draws import DTYPES, random
from tests.small_games import close, derivative, double, leaf, slopes


def capped_by_bisection(u, total, upper, lower):
    t = brentq(lambda t: np.clip(u - t, lower, upper).sum() - total, -1e3, 1e3)
    return np.clip(u - t, lower, upper)


def l1_by_bisection(u, radius, center):
    sizes = np.abs(u - center)
    if sizes.sum() <= radius:
        return u
    t = brentq(lambda t: np.maximum(sizes - t, 0).sum() - radius, 0, 1e3)
    return center + np.sign(u - center) * np.maximum(sizes - t, 0)


def nearest(target, domain):
    size = target.shape[-1]
    return tg.QuadraticGame(torch.eye(size).to(target), -target, [size], domain)


@pytest.mark.parametrize("width", [1, 2, 7, 40])
@pytest.mark.parametrize("is_tracked", [False, True])
def test_projections_agree_with_bisection(width, is_tracked):
    u, center = 3 * random(30, width), random(30, width, seed=1)
    u[:10] = u[:10].round()  # Ties.
    upper = center + random(30, width, seed=2).abs()
    total = center.lerp(upper, random(30, 1, seed=3).sigmoid()).sum(-1)
    upper[20:, 0] = math.inf
    radius = width * random(30, seed=4).abs() * 3
    with torch.set_grad_enabled(is_tracked):
        capped = tg.CappedSimplex(total, upper, center).project(u)
        shrunk = tg.L1Ball(radius, center).project(u)
    for found, outside, data in (
        (capped, capped_by_bisection, (u, total, upper, center)),
        (shrunk, l1_by_bisection, (u, radius, center)),
    ):
        cases = zip(*(v.numpy() for v in data), strict=True)
        close(found, np.stack([outside(*case) for case in cases]), atol=1e-9)


def test_huge_entries_cost_the_others_no_digits():
    u = torch.tensor([1e12, 0.5, 0.25, -1e12, 3e11])
    close(tg.CappedSimplex(3, 1).project(u), [1, 0.625, 0.375, 0, 1])


def test_the_projections_have_two_derivatives():
    u, center = random(3, 5).requires_grad_(), (random(5, seed=1) / 9).requires_grad_()
    size, upper = leaf([1.5, 0.7, 2.6]), leaf([0.6, 0.5, 0.9, 0.4, 0.8])

    def both(u, size, upper, center):
        capped = tg.CappedSimplex(size, upper, center).project(u)
        return capped.square(), tg.L1Ball(size, center).project(u).square()

    assert gradcheck(both, (u, size, upper, center))
    assert gradgradcheck(both, (u, size, upper, center))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_linear_programs_agree_with_scipy(dtype, scale):
    """Each has one more constraint, so that its solution is no vertex of the set."""
    c, a, center = (random(6, 8, seed=seed) for seed in range(3))
    zero, ones = torch.zeros(8, 8, dtype=dtype), np.ones((1, 8))

    def value(domain, limit):
        row = tg.LinearInequality(a[:, None].to(dtype), scale * limit.to(dtype))
        game = tg.QuadraticGame(zero, c.to(dtype), [8], domain, {"row": row})
        return (c * tg.AMPAL()(game).x).sum(-1) / scale

    limit = a.sum(-1, keepdim=True) * 3 / 8
    cases = list(zip(*(v.numpy() for v in (c, a, limit, center)), strict=True))
    expected = [linprog(c, [a], b, ones, [3], (-0.5, 1)).fun for c, a, b, _ in cases]
    capped = tg.CappedSimplex(3 * scale, scale, -scale / 2)
    close(value(capped, limit), expected, atol=1e-4)

    expected = [
        c @ z + linprog(np.r_[c, -c], [np.r_[a, -a], np.ones(16)], [0, 2]).fun
        for c, a, _, z in cases
    ]
    ball = tg.L1Ball(2 * scale, scale * center.to(dtype))
    close(value(ball, (a * center).sum(-1, keepdim=True)), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["capped", "ball"])
def test_equilibria_have_two_derivatives_in_all_the_data(kind):
    M = random(6, 6) / 3 + 1.5 * torch.eye(6)
    q, size = (2 * random(2, 6, seed=1)).requires_grad_(), leaf([1.1, 0.9])
    upper, lower = leaf([0.5, 0.6, 0.7]), leaf([0.1, -0.2, 0.0])
    solver = tg.AMPAL(backward=tg.Implicit(order=2))

    def x(q, size, upper, lower):
        capped, ball = tg.CappedSimplex(size, upper, lower), tg.L1Ball(size, lower)
        domain = capped if kind == "capped" else ball
        return solver(tg.QuadraticGame(M, q, [3, 3], domain)).x.square()

    assert gradcheck(x, (q, size, upper, lower), fast_mode=True)
    assert gradgradcheck(x, (q, size, upper, lower), fast_mode=True)


def test_inside_the_ball_the_center_holds_nothing(solve):
    slope = derivative(lambda z: solve(nearest(z, tg.L1Ball(1))).x, [0, 0.2, 0])
    close(slope, torch.eye(3))


@pytest.mark.parametrize("dtype", DTYPES)
def test_soft_thresholding_gives_exact_zeros_and_their_gradient(solve, dtype):
    target, radius = leaf([3, -2.5, 0.5, 0], dtype), leaf(1.5, dtype)
    center = leaf([0, 0, 0.3, 0], dtype)
    x = solve(nearest(target, tg.L1Ball(radius, center))).x
    close(x, [1, -0.5, 0.3, 0], atol=1e-5)
    assert x[2:].equal(center[2:])
    close(slopes(x[0], target), [0.5, 0.5, 0, 0], atol=1e-4)
    close(slopes(x[1], radius), -0.5, atol=1e-4)
    close(slopes(x[2], center), [0, 0, 1, 0], atol=1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_vertex_moves_with_its_caps(solve, dtype):
    """The two best are full and the third takes the rest."""
    upper, c = leaf([0.3] * 4, dtype), torch.tensor([-3, 1, -2, 0], dtype=dtype)
    game = tg.Game(
        {"x": tg.Player(4, lambda x: x["x"] @ c, tg.CappedSimplex(0.7, upper))}
    )
    x = solve(game).x
    close(x, [0.3, 0, 0.3, 0.1], atol=1e-6)
    close(slopes(x[3], upper), [-1, 0, -1, 0], atol=1e-4)


def test_the_judge_refuses_a_wrong_vertex_and_verify_prices_it():
    c = double([-3, 1, -2, 0])
    for domain, wrong, regret in (
        (tg.CappedSimplex(2, 1), [1, 0, 0, 1], 2),
        (tg.L1Ball(2), [0, 0, 2, 0], 2),
        (tg.L1Ball(2), [1e-20, -2, 0, 0], 4),
    ):
        game = tg.Game({"x": tg.Player(4, lambda x: x["x"] @ c, domain)})
        solver = tg.AMPAL(max_iterations=0, on_failure="ignore")
        assert not solver(game, double(wrong)).converged
        close(tg.verify(game, double(wrong), starts=1).max_regret, regret)


@pytest.mark.parametrize(
    ("domain", "best"), [(tg.L1Ball(2), 4), (tg.CappedSimplex(2, 1), 2)]
)
def test_a_concave_cost_ends_in_a_vertex(domain, best):
    player = tg.Player(4, lambda x: -x["x"].square().sum(-1), domain)
    x = tg.AMPAL()(tg.Game({"x": player}, dtype=torch.float64)).x
    close(x.square().sum(), best)


@pytest.mark.parametrize("dtype", DTYPES)
def test_attackers_in_l1_balls_make_a_learner_pay_for_its_largest_weight(dtype):
    """The worst case lowers each margin by radius * max|w|, with ties at the top."""
    features, radius = random(40, 12, dtype=dtype), 0.8
    signs = (features[:, :4].sum(-1) + random(40, seed=1, dtype=dtype) / 2).sign()

    def margins(x):
        return signs * (x["inputs"] @ x["w"])

    def learner(x):
        return softplus(-margins(x)).mean() + 0.01 * x["w"].square().sum()

    attackers = tg.Population(40, 12, margins, tg.L1Ball(radius, features))
    solution = tg.AMPAL()(tg.Game({"w": tg.Player(12, learner), "inputs": attackers}))
    w = solution["w"]
    worst = signs * (features @ w) - radius * w.abs().max()
    close(margins(solution), worst, atol=1e-4)
    pull = (signs * torch.sigmoid(-worst)) @ solution["inputs"] / 40
    close(pull, 0.02 * w, atol=1e-5)
    assert (w.abs() > w.abs().max() - 1e-4).sum() > 1


def test_all_kinds_of_set_share_one_game(solve):
    targets = 2 * random(3, 6, 4)
    domains = [
        tg.L1Ball(double([1, 9, 2])),
        tg.Ball(1, 0.5),
        tg.Box(0, 1),
        tg.CappedSimplex(2, 0.8),
        tg.Budget(1),
        tg.L1Ball(0, 0.25),
    ]
    game = tg.QuadraticGame(torch.eye(24), -targets.flatten(1), [4] * 6, domains)
    expected = [domain.project(targets[:, i]) for i, domain in enumerate(domains)]
    close(solve(game).x, torch.cat(expected, -1))


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (tg.CappedSimplex(4, 1), "upper bounds add up to less"),
        (tg.CappedSimplex(1, 1, 0.5), "lower bounds add up to more"),
        (tg.CappedSimplex(1, [1, 1, -1]), "lower > upper"),
        (tg.CappedSimplex(1, 1, -math.inf), "infinite lower bound"),
        (tg.CappedSimplex(1, [1, 1]), "does not broadcast"),
        (tg.L1Ball(-1), "radius is negative"),
        (tg.L1Ball(1, [0, 0]), "does not broadcast"),
    ],
)
def test_bad_data_is_refused(domain, message):
    with pytest.raises(ValueError, match=message):
        tg.Game({"x": tg.Player(3, lambda x: x["x"].sum(), domain)})
