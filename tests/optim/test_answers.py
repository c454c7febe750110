"""Where the play ends, against algebra and the exact solver."""

import pytest
import torch
from torch import nn

import torchgnep as tg
from tests.optim.loops import KINDS, leaf, near, run, vector


class Orthant(tg.Domain):
    def project(self, x):
        return x.clamp(min=0)


DOMAINS = [
    tg.Ball(1.0),
    tg.Box(0, 1),
    tg.Budget(1.0),
    tg.CappedSimplex(1.0, 0.5),
    tg.L1Ball(1.0),
    tg.LogitSimplex(0.5),
    tg.SecondOrderCone(),
    tg.SemidefiniteCone(),
    tg.Simplex(allowed=[True, False, True]),
    Orthant(),
]


def capped(player, x, steps, is_equality=False):
    """Minimise (x - 3)^2 / 2 with x <= 1, or x = 1. Then x = 1, at the price 2."""
    play = tg.optim.AMPAL({"x": player})

    def terms(_):
        cap = {"cap": x.sum() - 1}
        costs = {"x": (x - 3).square().sum() / 2}
        return (costs, None, cap) if is_equality else (costs, cap)

    run(play, steps, terms)
    return play


@pytest.mark.parametrize("kind", ["tensor", "adam"])
@pytest.mark.parametrize("domain", DOMAINS, ids=lambda domain: type(domain).__name__)
def test_a_player_ends_at_the_nearest_point_of_its_domain(domain, kind):
    target = vector(0.9, -1.5, 0.8)
    if isinstance(domain, tg.SemidefiniteCone):
        target = vector([1, 2], [2, 0.5])

    def cost(x):
        return (x["x"] - target).square().sum() / 2

    x = torch.zeros_like(target, requires_grad=True)
    play = tg.optim.AMPAL({"x": KINDS[kind](x)}, domains={"x": domain})
    run(play, 250 if kind == "tensor" else 150, lambda _: [{"x": cost({"x": x})}])
    game = tg.Game({"x": tg.Player(target.shape, cost, domain)}, dtype=x.dtype)
    near(x, tg.AMPAL()(game)["x"], 1e-2)


@pytest.mark.parametrize(
    ("unit", "money", "offset"), [(1e-6, 1e5, 0), (1e6, 1e-5, 0), (1, 1, 1e4)]
)
@pytest.mark.parametrize(("cap", "total", "price"), [(4, 4, 3), (9, 6, 0)])
def test_a_duopoly_shares_a_capacity_in_any_units(
    unit, money, offset, cap, total, price
):
    # Stationarity reads total + x_i - m_i + price = 0, with m = (10, 8).
    a, b = leaf(0), leaf(0)
    play = tg.optim.AMPAL({"a": a, "b": b})

    def terms(_):
        s = (a + b).sum()
        costs = {"a": money * a * (s - 10) + offset, "b": money * b * (s - 8)}
        return costs, {"cap": unit * (s - cap)}

    run(play, 300, terms)
    near(torch.cat([a, b]), [total / 2 + 1, total / 2 - 1], 1e-2)
    near(play.multipliers["cap"] * unit / money, price, 2e-2)


def test_each_entry_of_a_constraint_has_its_own_units_and_sign():
    x, y, units = leaf([0, 0], [0, 0]), leaf(0, 0), vector([1, 1e3], [1e-3, 1])
    play = tg.optim.AMPAL({"x": x, "y": y})

    def terms(_):
        costs = {"x": (x - 3).square().sum() / 2, "y": (y - 3).square().sum() / 2}
        caps = units * (x - vector([1, 2], [1, 5]))
        return costs, {"caps": caps}, {"levels": y - vector(1, 4)}

    run(play, 400, terms)
    near(x, [[1, 2], [1, 3]], 1e-2)
    near(play.multipliers["caps"] * units, [[2, 1], [2, 0]], 2e-2)
    near(play.multipliers["levels"], [2, -1], 2e-2)


@pytest.mark.parametrize("is_equality", [False, True])
@pytest.mark.parametrize(
    ("optimizer", "rate"),
    [(torch.optim.SGD, 0.1), (torch.optim.Adam, 0.05)],
)
def test_an_optimizer_settles_at_a_constraint(optimizer, rate, is_equality):
    x = leaf(0)
    play = capped(optimizer([x], rate), x, 600, is_equality)
    with play.averaged():  # At a constant rate, Adam itself never comes to rest.
        near(x, [1], 0.05)
        near(play.multipliers["cap"], 2, 0.5)


def test_players_who_circle_come_to_rest():
    x, y = leaf(1), leaf(1)
    play = tg.optim.AMPAL(
        {k: torch.optim.SGD([v], 0.3) for k, v in [("x", x), ("y", y)]}
    )
    run(play, 200, lambda _: [{"x": x @ y, "y": -x @ y}])
    near(torch.cat([x, y]), [0, 0], 1e-3)


def test_a_matrix_game_ends_at_its_mixed_equilibrium():
    payoffs, row, column = vector([2, -1], [-1, 1]), leaf(1, 0), leaf(0, 1)
    players = {"row": row, "column": column}
    play = tg.optim.AMPAL(players, domains=dict.fromkeys(players, tg.Simplex()))

    def terms(_):
        gain = row @ payoffs @ column
        return [{"row": -gain, "column": gain}]

    run(play, 300, terms)
    near(torch.stack([row, column]), [[0.4, 0.6]] * 2, 1e-2)


def test_noise_in_a_constraint_and_its_gradient_leaves_no_bias():
    # A penalty on each minibatch's own value would see E[wind^2] = 2, not 1.
    torch.manual_seed(0)
    x, winds = leaf(0), 2 * torch.cat([torch.randperm(100) % 2 for _ in range(24)])
    play = tg.optim.AMPAL({"x": x})
    run(play, winds, lambda w: ({"x": (x - 3).square() / 2}, {"cap": w * x.sum() - 1}))
    with play.averaged():
        near(x, [1], 0.1)
        near(play.multipliers["cap"], 2, 0.2)


def test_a_constraint_that_is_often_absent_still_holds():
    x = leaf(0)
    play = tg.optim.AMPAL({"x": torch.optim.SGD([x], 0.05)})
    run(
        play,
        800,
        lambda t: ({"x": (x - 3).square() / 2}, {"cap": None if t % 2 else x - 1}),
    )
    with play.averaged():
        near(x, [1], 0.05)


@pytest.mark.parametrize("kind", ["tensor", "sgd"])
def test_a_start_at_a_cost_of_zero_is_left_for_the_constraint(kind):
    x = leaf(0)
    play = tg.optim.AMPAL({"x": KINDS[kind](x)})
    run(play, 600, lambda _: ({"x": x @ x}, {"floor": 1 - x}))
    near(x, [1], 0.1)


def test_one_far_slack_minibatch_does_not_silence_a_constraint():
    x = leaf(0)
    play = tg.optim.AMPAL({"x": x})
    run(
        play,
        1000,
        lambda t: ({"x": (x - 3).square() / 2}, {"cap": x - 1 - 100 * (t == 3)}),
    )
    near(x, [1], 0.1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_a_tensor_in_half_precision_moves(dtype):
    x = torch.ones(1, dtype=dtype, requires_grad=True)
    run(tg.optim.AMPAL({"x": x}), 200, lambda _: [{"x": (x - 3).square()}])
    near(x, [3], 0.1)


def test_a_gradient_that_the_domain_rules_out_may_be_infinite():
    # The sum of sqrt(c x) is largest where x is proportional to c.
    x, domain = leaf(1, 1, 1), tg.Simplex(allowed=[False, True, True])
    play = tg.optim.AMPAL({"x": x}, domains={"x": domain})
    run(play, 150, lambda _: [{"x": -(x * vector(1, 1, 2)).sqrt().sum()}])
    near(x, [0, 1 / 3, 2 / 3], 1e-2)


def test_a_network_under_autocast_meets_its_constraint():
    torch.manual_seed(0)
    net, inputs = nn.Linear(1, 1), torch.tensor([[-1.0], [1.0]])
    play = tg.optim.AMPAL({"net": torch.optim.SGD(net.parameters(), 0.1)})

    @torch.autocast("cpu", torch.bfloat16)
    def terms(_):
        scores = net(inputs)
        return {"net": (scores - 3).square().mean() / 2}, {"cap": scores.mean() - 1}

    run(play, 400, terms)
    assert play.multipliers["cap"].dtype is torch.float32
    with play.averaged():
        near(net.bias, [1], 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_random_monotone_games_end_at_the_exact_solution(seed):
    torch.manual_seed(seed)
    coupling, targets, rows = torch.randn(3, 2, 2, dtype=torch.float64)
    unit = 10 ** torch.empty(()).uniform_(-3, 3).item()

    def cost_a(x):
        return (x["a"] - 2 * targets[0]).square().sum() + x["a"] @ coupling @ x["b"]

    def cost_b(x):
        return (x["b"] - 2 * targets[1]).square().sum() - x["a"] @ coupling @ x["b"]

    def excess(x):
        return unit * (rows[0] @ x["a"] + rows[1] @ x["b"] - 0.1)

    x, domains = (
        {"a": leaf(0, 0), "b": leaf(0, 0)},
        {"a": tg.Box(-1, 1), "b": tg.Ball(2)},
    )
    play = tg.optim.AMPAL(x, domains=domains)
    run(play, 400, lambda _: ({"a": cost_a(x), "b": cost_b(x)}, {"g": excess(x)}))

    costs = {"a": cost_a, "b": cost_b}
    players = {name: tg.Player(2, costs[name], domains[name]) for name in x}
    game = tg.Game(players, {"g": tg.Inequality(excess)}, dtype=torch.float64)
    exact = tg.AMPAL()(game)
    for name in x:
        near(x[name], exact[name], 2e-2)
    near(unit * play.multipliers["g"], unit * exact.multipliers["g"], 5e-2)
