"""A player with a cost ends at a local minimum of it, or the status says otherwise."""

import pytest
import torch

import torchgnep as tg
from tests.small_games import Disc, alone, close, double, leaf, slopes
from torchgnep import Status

UNMOVED = tg.AMPAL(max_iterations=0, polish=False, on_failure="ignore")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("cost", "domain"),
    [
        (lambda x: -(x**2), tg.Box(-1, 1)),
        (lambda x: -(x**2), tg.Box(0, 1)),
        (lambda x: x**4 / 4 - x**2 / 2, None),
        (lambda x: 1e12 - x**4, tg.Box(-1, 1)),
        (lambda x: x**3, tg.Box(-1, 1)),
    ],
)
def test_the_solver_leaves_a_maximum(solve, cost, domain, dtype):
    close(solve(alone(cost, domain, dtype=dtype))["x"].abs(), 1, atol=1e-5)


def test_amp_alone_leaves_it_too_and_the_gradient_is_that_of_the_minimum():
    theta = leaf(4)
    x = tg.AMPAL(polish=False)(alone(lambda x: x**4 / 4 - theta * x**2 / 2))["x"].abs()
    close(x, 2, atol=1e-6)
    close(slopes(x, theta), 0.25, atol=1e-6)


def test_a_saddle_that_it_cannot_leave_is_named_and_has_no_gradient():
    theta = leaf([1, -1])
    game = alone(lambda x: x**4 / 4 + theta * x**2 / 2, batch_shape=2)
    with pytest.warns(tg.SolveWarning, match="SADDLE, sample 1:.*another start"):
        solution = tg.AMPAL(max_iterations=0)(game)
    assert solution.status.tolist() == [Status.SOLVED, Status.SADDLE]
    close(slopes(solution.x, theta), [0, 0])


def test_without_a_cost_there_is_no_saddle():
    player = tg.Player((), gradient=lambda x: -x["x"], domain=tg.Box(-1, 1))
    assert UNMOVED(tg.Game({"x": player})).converged
    assert UNMOVED(tg.QuadraticGame([[-1.0]], [0.0], [1], tg.Box(-1, 1))).converged


def test_a_rivals_effect_is_no_curvature_of_ones_own():
    players = {
        "p": tg.Player((), lambda x: x["p"] * (x["p"] + 9 * x["q"])),
        "q": tg.Player((), lambda x: x["q"] * (x["q"] + 9 * x["p"])),
    }
    assert UNMOVED(tg.Game(players)).converged


@pytest.mark.parametrize(("row", "status"), [([0, 1], 0), ([1, 0], Status.SADDLE)])
@pytest.mark.parametrize("as_matrix", [True, False])
def test_only_moves_along_the_rows_count(row, status, as_matrix):
    player = tg.Player(2, lambda x: x["x"][0] ** 2 - x["x"][1] ** 2, tg.Box(-1, 1))
    rows = tg.Equality(lambda x: x["x"] @ double(row))
    rows = tg.LinearEquality(double([row]), 0) if as_matrix else rows
    assert UNMOVED(tg.Game({"x": player}, {"rows": rows})).status == status


def test_a_curved_row_can_make_a_saddle(solve):
    # The nearest point to (0, 1/2) outside the unit disc; (0, -1) is the farthest.
    player = tg.Player(2, lambda x: (x["x"] - double([0, 0.5])).square().sum())
    outside = tg.Inequality(lambda x: 1 - x["x"].square().sum())
    close(solve(tg.Game({"x": player}, {"out": outside}), [0, -1]).x, [0, 1])


@pytest.mark.parametrize("domain", [tg.Ball(1.0), Disc(1.0)], ids=["ball", "custom"])
def test_the_least_eigenvector_on_a_ball(solve, domain):
    weights = double([-1, -3, 2])
    game = tg.Game({"x": tg.Player(3, lambda x: x["x"].square() @ weights, domain)})
    assert UNMOVED(game, [0, 1, 0]).converged
    assert UNMOVED(game, [1, 0, 0]).status == Status.SADDLE
    close(solve(game, [1, 0, 0]).x.abs(), [0, 1, 0])


def test_a_concave_cost_on_a_simplex_ends_at_a_vertex(solve):
    player = tg.Player(4, lambda x: -x["x"].square().sum(), tg.Simplex())
    close(solve(tg.Game({"x": player}, dtype=torch.float64)).x.max(), 1)


def test_one_member_of_a_large_population_is_enough(solve):
    curvature = torch.ones(3000, 2, dtype=torch.float64)
    curvature[1234, 1] = -1

    def cost(x):
        own = x["x"]
        return (own**4 / 4 + curvature * own**2 / 2).sum(-1) + 0.1 * own.prod(-1) ** 2

    game = tg.Game({"x": tg.Population(3000, 2, cost)})
    assert UNMOVED(game).status == Status.SADDLE
    close(tg.AMPAL()(game)["x"].abs(), (curvature < 0).double())


def test_two_vehicles_exactly_head_on_pass_each_other():
    places = double([[-1, 0], [1, 0]])
    game = tg.games.vehicles(
        places, -places, -places, separation=0.5, horizon=10, time_step=0.2
    )
    plan = tg.AMPAL()(game)["accelerations"]
    path, _ = tg.games.vehicle_motion(places, -places, plan, time_step=0.2)
    assert path[0, -1, 0] > path[1, -1, 0]


@pytest.mark.parametrize("seed", range(2))
def test_a_network_as_the_learner_ends_at_a_local_minimum(seed):
    generator = torch.Generator().manual_seed(seed)
    angle = torch.pi * torch.rand(2, 30, generator=generator, dtype=torch.float64)
    arcs = torch.stack([angle.cos(), angle.sin()], -1)
    points = torch.cat([arcs[0], double([1, 0.5]) - arcs[1]])
    labels = double([1] * 30 + [-1] * 30)

    def margins(w, shift):
        hidden = ((points + shift) @ w[:32].view(2, 16) + w[32:48]).tanh()
        return labels * (hidden @ w[48:64] + w[64])

    def learner(x):
        loss = torch.nn.functional.softplus(-margins(x["w"], x["d"])).mean()
        return loss + 5e-4 * x["w"].square().sum()

    def attackers(x):
        loss = torch.nn.functional.softplus(-margins(x["w"], x["d"]))
        return 20 * x["d"].square().sum(-1) - loss

    players = {"w": tg.Player(65, learner), "d": tg.Population(60, 2, attackers)}
    first = torch.rand(65, generator=generator, dtype=torch.float64) - 0.5
    solution = tg.AMPAL()(tg.Game(players), {"w": first})
    w, d = solution["w"], solution["d"]
    hessian = torch.autograd.functional.hessian(lambda v: learner({"w": v, "d": d}), w)
    assert torch.linalg.eigvalsh(hessian)[0] > -1e-6
    assert (margins(w, 0) > 0).double().mean() > 0.95


def test_a_price_of_rounding_error_holds_no_row():
    def cost(x):  # At (1, 1) the row is tight, and the player gains by leaving it.
        u, v = x["x"] - 1
        return u**2 - v**2 + 1e-9 * v

    shifted = tg.Player(2, cost, tg.Box(0, 2))
    rows = {"up": tg.Inequality(lambda x: 1 - x["x"][1])}
    solution = tg.AMPAL()(tg.Game({"x": shifted}, rows), torch.ones(2))
    close(solution.x, [1, 2], atol=1e-4)
