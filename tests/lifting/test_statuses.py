"""What is reported of games with kinks, and what those without pay."""

import io

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchgnep as tg
from tests.lifting.kinked_games import F32, F64, alone, normal, prox
from tests.small_games import close, double, leaf, slopes
from torchgnep.problem.problem import Problem
from torchgnep.reductions.kinks.composites import COMPOSITES
from torchgnep.solvers import plan


def l1(v):
    return v.abs().sum(-1)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    ("cost", "domain", "answers"),
    [
        (lambda v: v**2 / 2 - v.abs(), None, [-1, 1]),
        (lambda v: v**2 / 2 - v.relu(), None, [1]),
        (lambda v: v**2 / 2 + v.clamp(max=0), None, [-1]),
        (lambda v: v**2 / 2 + 2.9 * v - 3 * v.relu(), tg.Box(0), [0.1]),
        (lambda v: v**2 / 2 + 2 * v - v.abs(), tg.Box(0), [0]),
        (lambda v: (v - 0.2) ** 2 + v.abs() - v.abs() / 2, None, [0]),
        (lambda v: v.abs() - v**2 + v**4, None, [0]),
        (lambda v: (v - 0.2) ** 2 + (0.5 + v.abs()).log(), None, [0]),
    ],
)
def test_only_local_minima_are_solved(cost, domain, answers, dtype):
    found = tg.AMPAL(on_failure="raise")(alone((), cost, domain, dtype=dtype)).x
    assert min(abs(found.item() - answer) for answer in answers) < 1e-5


def test_a_saddle_along_a_kink_is_left():
    def cost(v):
        return (v[0] - v[1]).abs() + (v.sum() ** 2 - 1) ** 2 + (v[0] - v[1]) / 2

    close(tg.AMPAL()(alone(2, cost, dtype=F64)).x.abs(), [0.5, 0.5])


def test_hide_and_seek_has_no_equilibrium():
    # The seeker wants to be where the hider is, and there the hider gains by any move.
    def hide(x):
        return x["hide"] ** 2 / 2 - (x["hide"] - x["seek"]).abs()

    seek = tg.Player((), lambda x: (x["seek"] - x["hide"]) ** 2)
    game = tg.Game({"hide": tg.Player((), hide), "seek": seek}, dtype=F64)
    assert not tg.AMPAL(max_iterations=60, on_failure="ignore")(game).converged


@pytest.mark.parametrize(
    "term",
    [
        lambda v: v.abs() ** 2,
        lambda v: v.relu().square(),
        lambda v: v.norm(dim=-1, keepdim=True) ** 2,
        lambda v: v * normal(4).requires_grad_().abs(),
        lambda v: (v - 9).norm(dim=-1, keepdim=True) / 9,
        lambda v: v.norm(dim=-1, keepdim=True) / 40,
        lambda v: (v + 9).abs(),
    ],
)
def test_what_is_smooth_in_effect_takes_the_same_steps(term, monkeypatch):
    game = prox(normal(5, 4), lambda v: term(v).sum(-1) + v.cosh().sum(-1))
    found = tg.AMPAL()(game)
    monkeypatch.setattr(plan, "find_sites", lambda _: [])
    plain = tg.AMPAL()(game)
    assert found.x.equal(plain.x) and all(
        map(torch.equal, found.stats[1:5], plain.stats[1:5])
    )


def test_a_smooth_game_on_a_simplex_is_not_searched(monkeypatch):
    monkeypatch.setattr("torchgnep.reductions.kinks.sites.traced", None)
    assert tg.AMPAL()(prox(normal(4), lambda v: 0, domain=tg.Simplex())).converged


def test_a_saved_solution_is_a_warm_start():
    game, stored = prox(normal(3, 6), l1), io.BytesIO()
    torch.save(tg.AMPAL()(game), stored)
    stored.seek(0)
    again = tg.AMPAL()(game, torch.load(stored))
    close(again.x, F.softshrink(normal(3, 6), 1))
    assert not again.stats.inner_iterations.any()


def test_a_failed_sample_harms_no_other():
    a = leaf([[0.5, 2], [torch.nan, 1], [-3, 0.1]])
    with pytest.warns(tg.SolveWarning, match="NON_FINITE, sample 1"):
        x = tg.AMPAL()(prox(a, l1)).x
    close(x[::2], [[0, 1], [-2, 0]])
    close(slopes(x, a), [[0, 1], [0, 0], [1, 0]])


def test_an_impossible_constraint_with_a_kink():
    limit = double([1, -1])
    game = prox(double([[2, 0.5], [2, 0.5]]), lambda v: 0, rows=lambda v: l1(v) - limit)
    solution = tg.AMPAL(on_failure="ignore")(game)
    assert solution.status.tolist() == [tg.Status.SOLVED, tg.Status.INFEASIBLE]
    close(solution.x[0], [1, 0])
    assert solution.stats.inner_iterations[1] < 200


@pytest.mark.parametrize("p", [1, torch.inf])
def test_two_balls_with_corners_that_may_miss_each_other(p):
    centers = normal(2, 4)
    radius = (centers[0] - centers[1]).norm(p) * double([0.3, 0.6])[:, None]
    game = prox(
        normal(2, 4, seed=1) * 3,
        lambda v: 0,
        rows=lambda v: (v[:, None] - centers).norm(p, -1) - radius,
    )
    solution = tg.AMPAL(on_failure="ignore")(game)
    assert solution.status.tolist() == [tg.Status.INFEASIBLE, tg.Status.SOLVED]


@pytest.mark.parametrize(
    ("solver", "atol"),
    [
        (tg.AMPQP(), 1e-7),
        (tg.AMPAL(polish=False), 1e-6),
        (tg.AMPAL(linear_solver="krylov"), 1e-6),
        (tg.AMPAL(backward=tg.Unrolled(150)), 1e-4),
    ],
)
def test_other_settings(solver, atol):
    a = leaf([0.5, 2])
    x = solver(prox(a, l1)).x
    close(x, [0, 1], atol)
    close(slopes(x, a), [0, 1], atol)


def test_limits_hold_over_all_stages():
    game = prox(normal(3, 6), l1)
    late = tg.AMPAL(time_limit=0, on_failure="ignore")(game)
    assert (late.status == tg.Status.TIME_LIMIT).all()
    for limit in (0, 10, 15):
        solver = tg.AMPAL(max_iterations=limit, polish=False, on_failure="ignore")
        short = solver(game)
        assert (short.status == tg.Status.ITERATION_LIMIT).all()
        assert (short.stats.inner_iterations == limit).all()


def test_a_monitor_sees_one_solve():
    class Recorder(tg.Monitor):
        def on_progress(self, progress):
            seen.append(progress.iterations)

        def on_end(self, solution, seconds):
            ends.append(solution)

    seen, ends = [], []
    solution = tg.AMPAL(monitor=Recorder())(prox(normal(6), l1))
    assert seen == sorted(seen) and seen[-1] == solution.stats.inner_iterations
    assert len(ends) == 1 and ends[0].x.equal(solution.x)


def test_the_warning_names_only_what_cannot_be_handled():
    game = prox(double([0.5, 0.4, 3]), lambda v: l1(v) / 9 + v.sort().values[1:].sum())
    with pytest.warns(tg.SolveWarning, match="kink of 'sort', which"):
        tg.AMPAL(max_iterations=100)(game)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_weighted_loss_keeps_its_weights(dtype):
    weight = leaf([1, 0.25], dtype)

    def fee(v):
        return F.l1_loss(v, double([0, 0]), reduction="sum", weight=weight)

    x = tg.AMPAL()(prox(double([0.5, 0.75]), fee)).x
    close(x, [0, 0.5])
    close(slopes(x, weight), [0, -1])


def test_a_rule_that_changes_the_cost_is_not_used(monkeypatch):
    problem = Problem(prox(double([0.3, 3]), lambda v: F.softshrink(v, 0.5).sum()))
    assert plan.find_sites(problem)
    monkeypatch.setitem(COMPOSITES, "softshrink", lambda v, lambd: v.abs())
    assert not plan.find_sites(problem)


@pytest.mark.parametrize("batch", [(), (2,), (2, 1)])
def test_a_relu_network_plays(batch):
    # relu(w) is drawn to -1 and to 3, and the weight decay to 0.5.
    module = nn.Sequential(nn.Linear(1, 2, bias=False), nn.ReLU(inplace=True)).double()
    nn.init.ones_(module[0].weight)
    targets = leaf([-1, 3])

    def cost(x):
        errors = x.call("net", double([1])) - targets
        return (errors.square() + (x["net"] - 0.5).square()).sum(-1)

    solution = tg.AMPAL()(tg.Game({"net": tg.Network(module, cost)}, batch_shape=batch))
    close(solution.x, double([0, 1.75]).expand(*batch, 2))
    close(slopes(solution.x.flatten()[:2], targets), [0, 0.5])


def test_the_weights_of_a_loss_survive_a_transform():
    def solved(weight):
        def fee(v):
            return F.l1_loss(v, double([0, 0]), reduction="sum", weight=weight)

        return tg.AMPAL()(prox(double([0.5, 0.75]), fee)).x

    close(torch.vmap(solved)(double([[1, 0.25], [0.25, 1]])), [[0, 0.5], [0.25, 0]])
