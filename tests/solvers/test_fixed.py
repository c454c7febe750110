"""AMPAL.fixed, against algebra and the exact solver. G is in tests/small_games.py."""

import copy
import math

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import scaled_dot_product_attention, softplus
from torch.nn.parallel import DistributedDataParallel

import torchgnep as tg
from tests.counting import Operations
from tests.monitors.logs import logged
from tests.small_games import (
    Disc,
    alone,
    cap,
    close,
    double,
    game_g,
    leaf,
    pennies,
    players_of_g,
    slopes,
)

STEPS = 100
UNITS = [1e-4, 1e-2, 1e2, 1e4]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def fixed(game, start=None, steps=STEPS, **options):
    return tg.AMPAL.fixed(steps, **options)(game, start)


def agrees_with_the_exact_solver(game, atol=2e-3):
    found, exact = fixed(game), tg.AMPAL()(game)
    assert (found.status == tg.Status.APPROXIMATE).all()
    close(found.x, exact.x, atol)
    for name, multipliers in exact.multipliers.items():
        close(found.multipliers[name], multipliers, 5 * atol)


def nearest(target, domain):
    """One player who wants to be at ``target``."""
    player = tg.Player(
        target.shape, lambda x: (x["u"] - target).square().sum() / 2, domain
    )
    return tg.Game({"u": player})


def crowd(constraints=None, mask=None):
    """Members who want 1, 2 and 3, and mind the total."""
    wishes = double([1, 2, 3])

    def cost(x):
        return (x["u"] - wishes) ** 2 / 2 + 0.1 * x["u"] * x.total("u")

    members = tg.Population(3, (), cost, tg.Box(0), mask=mask)
    return tg.Game({"u": members}, constraints)


def attack(network, clean):
    """Each row of ``clean`` lowers its score, from a shared budget."""

    def cost(x):
        return softplus(network(clean + x["d"]))[:, 0] + x["d"].square().sum(-1)

    attackers = tg.Population(*clean.shape, cost, tg.Box(0, 1))
    budget = tg.Inequality(lambda x: x["d"].sum() - 0.01 * len(clean))
    return tg.Game({"d": attackers}, {"budget": budget})


def mlp(*middle):
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Linear(8, 1))


# Players


def test_g_is_approximated_in_silence_and_without_a_claim(g):
    solution = fixed(g(c=double([2, 4])), on_failure="raise")

    close(solution.x, [[0.5, 1.5], [1, 2]], 1e-4)
    close(solution.multipliers["cap"].flatten(), [1, 0], 1e-4)
    assert solution.status.tolist() == [tg.Status.APPROXIMATE] * 2
    assert not solution.converged.any()
    assert solution.stats.inner_iterations.tolist() == [STEPS] * 2


@pytest.mark.parametrize("target", [0.06, 1.3])
def test_twenty_steps_find_the_bottom_of_a_parabola(target):
    parabola = alone(lambda u: (u - double(target)) ** 2 / 2)
    close(fixed(parabola, steps=20).x / target, [1], 0.01)


def test_players_may_state_gradients():
    players = {
        "p": tg.Player((), gradient=lambda x: x["p"] + x["q"] - double(3)),
        "q": tg.Player((), gradient=lambda x: 2 * x["q"] - 4),
    }
    close(fixed(tg.Game(players, {"cap": cap(2)})).x, [0.5, 1.5], 1e-4)


def test_players_who_circle_each_other_close_in():
    close(fixed(pennies(double(0.3)), steps=200).x, [0.5, 0.3], 1e-3)


@pytest.mark.parametrize("mask", [None, [True, False, True]], ids=["all", "masked"])
def test_a_population(mask):
    game = crowd({"cap": tg.Inequality(lambda x: x.total("u") - 2.5)}, mask)
    agrees_with_the_exact_solver(game)
    assert mask is None or fixed(game, steps=3)["u"][1] == 0


def test_a_network_fits_a_line_and_its_module_is_left_alone():
    line, inputs = nn.Linear(1, 1).double(), double([[-1], [0], [2]])
    before = copy.deepcopy(line.state_dict())

    def cost(x):
        return (x.call("line", inputs) - (2 * inputs + 1)).square().mean()

    solution = fixed(tg.Game({"line": tg.Network(line, cost)}))
    close(solution.call("line", double([[5]])), [[11]], 1e-3)
    torch.testing.assert_close(line.state_dict(), before, atol=0, rtol=0)


# Domains and constraints

TARGET = double([0.9, -0.4, 1.3])
DOMAINS = {
    "box": (tg.Box(0, 1), TARGET),
    "half_line": (tg.Box(0), TARGET),
    "simplex": (tg.Simplex(), TARGET),
    "allowed": (tg.Simplex(allowed=[True, True, False]), TARGET),
    "budget": (tg.Budget(1.5), TARGET),
    "ball": (tg.Ball(1.0), TARGET),
    "l1_ball": (tg.L1Ball(1.5), TARGET),
    "capped_simplex": (tg.CappedSimplex(1.0, 0.6), TARGET),
    "second_order_cone": (tg.SecondOrderCone(), TARGET),
    "semidefinite_cone": (tg.SemidefiniteCone(), double([[1, 2], [2, -1]])),
    "custom": (Disc(1.0), TARGET),
}


@pytest.mark.parametrize(("domain", "target"), DOMAINS.values(), ids=DOMAINS)
def test_each_domain_holds_after_any_step_and_its_nearest_point_is_found(
    domain, target
):
    early = fixed(nearest(target, domain), steps=1)["u"]
    close(early, domain.project(early))
    close(fixed(nearest(target, domain))["u"], domain.project(target), 1e-3)


@pytest.mark.parametrize("temperature", [0.1, 1.0])
def test_a_logit_player_answers_with_the_softmax(temperature):
    player = tg.Player(3, lambda x: x["u"] @ TARGET, tg.LogitSimplex(temperature))
    found = fixed(tg.Game({"u": player})).x
    close(found, (-TARGET / temperature).softmax(0), 1e-4)


CONSTRAINTS = {
    "slack": cap(5),
    "soft_and_paid": cap(2, soft=0.5),
    "soft_and_kept": cap(2, soft=5.0),
    "weights": cap(2, weights={"q": 3.0}),
    "binds": cap(2, binds=["p"]),
    "curved": tg.Inequality(lambda x: x["p"] ** 2 + x["q"] ** 2 - 2),
    "equality": tg.Equality(lambda x: x["p"] + x["q"] - 4),
    "linear_equality": tg.LinearEquality([[1, -1]], [0.5]),
    "two_rows": tg.LinearInequality([[1, 1], [0, 1]], [2, 1.2]),
}


@pytest.mark.parametrize("constraint", CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_each_kind_of_constraint(constraint):
    agrees_with_the_exact_solver(tg.Game(players_of_g(), {"c": constraint}))


def test_each_member_may_have_a_constraint_of_its_own():
    own = tg.Inequality(lambda x: x["u"] + 0.1 * x.total("u") - 1.5, members="u")
    agrees_with_the_exact_solver(crowd({"own": own}))


@pytest.mark.parametrize("weak", [0.5, 1e-2, 1e-4])
def test_a_shared_budget_goes_to_the_member_who_gains_most(weak):
    members = tg.Population(2, (), lambda x: -double([1, weak]) * x["u"], tg.Box(0, 1))
    budget = tg.Inequality(lambda x: x["u"].sum() - 0.1)
    close(fixed(tg.Game({"u": members}, {"b": budget}), steps=50).x, [0.1, 0], 0.01)


def test_with_multipliers_of_their_own_each_player_is_balanced():
    solution = fixed(tg.Game(players_of_g(), {"cap": cap(2, shared=False)}))
    (p, q), prices = solution.x, solution.multipliers["cap"]

    close(p + q, 2, 1e-3)
    close(prices, torch.stack([3 - p - q, 4 - 2 * q]), 1e-3)
    assert (prices >= 0).all()


def test_an_infeasible_game_is_not_recognised_but_its_residual_tells():
    limit = {"cap": tg.Inequality(lambda x: x["x"] + double(1))}
    solution = fixed(alone(torch.square, tg.Box(0, 1), limit))
    assert solution.status == tg.Status.APPROXIMATE
    assert solution.residuals.feasibility > 0.1


# Units


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("of", ["variables", "costs", "constraint"])
def test_units_do_not_matter(of, unit):
    length, cost, row = (
        unit if of == name else 1 for name in ("variables", "costs", "constraint")
    )

    def scaled(function, factor):
        return lambda x: factor * function({name: x[name] / length for name in "pq"})

    players = {
        n: tg.Player((), scaled(p.cost, cost)) for n, p in players_of_g().items()
    }
    solution = fixed(tg.Game(players, {"cap": tg.Inequality(scaled(cap(2).fn, row))}))

    close(solution.x / length, [0.5, 1.5], 1e-3)
    close(solution.multipliers["cap"] * row / cost, 1, 1e-2)


@pytest.mark.parametrize("unit", UNITS)
def test_each_player_may_have_its_own_unit_of_cost(unit):
    close(fixed(tg.Game(players_of_g(scales=(unit, 1 / unit)))).x, [1, 2], 1e-3)


# Bad input


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_sample_that_is_not_finite_harms_no_other(g, bad):
    a, healthy = leaf([[3, 4], [bad, 4], [2, 5]]), leaf([[3, 4], [2, 5]])
    with pytest.warns(tg.SolveWarning, match="NON_FINITE, sample 1"):
        solution = fixed(g(a), steps=30)
    expected = fixed(g(healthy), steps=30)

    assert solution.status[1] == tg.Status.NON_FINITE
    assert (solution.status[::2] == tg.Status.APPROXIMATE).all()
    close(solution.x[::2], expected.x, 1e-10)
    slope = slopes(solution["p"], a)
    close(slope[::2], slopes(expected["p"], healthy))
    close(slope[1], [0, 0])


def test_a_sample_that_is_not_finite_raises_on_request():
    with pytest.raises(tg.SolveError, match="NON_FINITE"):
        fixed(game_g(double([math.nan, 4])), steps=3, on_failure="raise")


@pytest.mark.parametrize("steps", [0, -1, 2.5, 10.0, True, None, "10"])
def test_bad_steps_are_refused(steps):
    with pytest.raises(ValueError, match=r"steps is .*int >= 1"):
        tg.AMPAL.fixed(steps)


# Starts


@pytest.mark.parametrize("start", [double([1, 2]), {"p": 1.0, "q": 2.0}], ids=type)
def test_a_start_at_the_equilibrium_is_kept(g, start):
    close(fixed(g(c=4.0), start, steps=5).x, [1, 2])


def test_an_exact_solution_is_kept_with_its_multipliers(g):
    close(fixed(g(), tg.AMPAL()(g()), steps=5).x, [0.5, 1.5], 1e-4)


def test_a_start_chooses_among_equilibria():
    wells = alone(lambda u: (u.square() - double(1)).square())
    close(torch.cat([fixed(wells, start).x for start in (-0.8, 0.8)]), [-1, 1], 1e-4)


def test_an_approximate_solution_is_a_start_for_both_solvers(g):
    first = fixed(g(), steps=10)
    second = fixed(g(), first, steps=10)
    before, after = ((s.x - double([0.5, 1.5])).norm() for s in (first, second))

    assert after < before / 2
    close(tg.AMPAL()(g(), first).x, [0.5, 1.5])


def test_short_runs_that_start_from_each_other_close_in():
    solution = None
    for _ in range(20):
        solution = fixed(game_g(), solution, steps=5)
    close(solution.x, [0.5, 1.5], 1e-3)


def test_residuals_fall_with_the_steps(g):
    few, many = (max(fixed(g(), steps=steps).residuals) for steps in (3, STEPS))
    assert many < 1e-4 < few


# Gradients


def test_the_gradients_of_g(g):
    a, c = leaf([3, 4]), leaf(2)
    solution = fixed(g(a, c), steps=50)
    by_a, by_c = slopes(solution["p"], a, c)

    close(by_a, [0.5, -0.5], 1e-3)
    close(by_c, 0.5, 1e-3)
    close(slopes(solution.multipliers["cap"], c), -1, 1e-3)


def test_the_gradient_in_a_network_is_near_the_exact_one():
    network, clean = mlp().double(), torch.randn(6, 4).double()

    def gradient(solver):
        changes = solver(attack(network, clean))["d"]
        loss = (changes * clean).sum()
        return nn.utils.parameters_to_vector(slopes(loss, *network.parameters()))

    found, exact = gradient(tg.AMPAL.fixed(50)), gradient(tg.AMPAL())
    assert (found - exact).norm() < 0.02 * exact.norm()


def test_an_equilibrium_layer():
    a, layer = leaf([3, 4]), tg.EquilibriumLayer(game_g, tg.AMPAL.fixed(50))
    x = layer(a)

    close(x, [0.5, 1.5], 1e-3)
    close(slopes(x[0], a), [0.5, -0.5], 1e-3)
    assert "steps=50" in repr(layer)


def test_torch_func_grad(g):
    slope = torch.func.grad(lambda a: fixed(g(a), steps=50).x[0])(double([3, 4]))
    close(slope, [0.5, -0.5], 1e-3)


class Margins(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.solver = nn.Parameter(double([3, 4])), tg.AMPAL.fixed(50)

    def forward(self, c):
        return self.solver(game_g(self.a, c))["p"]


@pytest.mark.skipif(not dist.is_available(), reason="needs gloo")
def test_distributed_data_parallel():
    model = Margins()
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        parallel = DistributedDataParallel(model)
        for c in 2, 4:
            parallel(double(c)).backward()
        del parallel  # Gloo can deadlock if a DDP wrapper outlives its group.
    finally:
        dist.destroy_process_group()
    close(model.a.grad, [0.5 + 1, -0.5 - 0.5], 1e-3)


# Beside the rest of torch


def test_tensorboard_gets_the_status_the_steps_and_a_curve(tmp_path):
    fixed(game_g(), steps=20, monitor=tg.TensorBoardMonitor(tmp_path, curve_every=1))
    scalars = logged(tmp_path)

    assert scalars["solver/share_approximate"] == [(0, 1)]
    assert scalars["solver/inner_iterations"] == [(0, 20)]
    close(double(scalars["solver_multipliers/cap"][0][1]), 1, 0.05)
    (folder,) = {path.parent for path in tmp_path.glob("*/**/*tfevents*")}
    assert max(map(len, logged(folder).values())) == 20


def test_autocast_stays_on_in_the_loop():
    network, dtypes = mlp(), []
    network.register_forward_hook(lambda _, __, output: dtypes.append(output.dtype))
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        solution = fixed(attack(network, torch.randn(6, 4)), steps=20)

    assert dtypes.count(torch.bfloat16) >= 20
    assert solution.x.dtype == torch.float32
    assert solution.status == tg.Status.APPROXIMATE


def test_fused_attention_stays_on_in_the_loop_and_the_point_has_a_gradient():
    text = torch.randn(1, 2, 3, 8, requires_grad=True)

    def cost(x):
        tokens = text + x["u"]
        mixed = scaled_dot_product_attention(tokens, tokens, tokens)
        return mixed.mean() + x["u"].square().sum()

    game = tg.Game({"u": tg.Player(8, cost)})
    with Operations() as operations:
        fixed(game, steps=20)

    fused = operations.counts["_scaled_dot_product_flash_attention_for_cpu_backward"]
    assert fused >= 20
    found, exact = (slopes(s.x.square(), text) for s in (fixed(game), tg.AMPAL()(game)))
    assert (found - exact).norm() < 0.02 * exact.norm()


@pytest.mark.parametrize("wants_gradient", [False, True])
def test_dropout_is_allowed(wants_gradient):
    network = mlp(nn.Dropout(0.2)).requires_grad_(wants_gradient)
    solution = fixed(attack(network, torch.randn(6, 4)), steps=20)

    assert solution.status == tg.Status.APPROXIMATE
    if wants_gradient:
        assert slopes(solution.x.square(), network[0].weight).isfinite().all()


@pytest.mark.parametrize("wants_gradient", [False, True])
def test_batch_norm_statistics_are_left_unchanged(wants_gradient):
    network, clean = mlp(nn.BatchNorm1d(8)), torch.randn(6, 4)
    network.requires_grad_(wants_gradient)
    before = copy.deepcopy(network.state_dict())
    player = tg.Player((6, 4), lambda x: network(clean + x["d"]).square().sum())
    solution = fixed(tg.Game({"d": player}), steps=5)
    if wants_gradient:
        solution.x.sum().backward()

    torch.testing.assert_close(network.state_dict(), before, atol=0, rtol=0)
    assert network.training


# The price

PRICED = {
    "g": game_g,
    "curved": lambda: tg.Game(players_of_g(), {"c": CONSTRAINTS["curved"]}),
    "unshared": lambda: tg.Game(players_of_g(), {"c": cap(2, shared=False)}),
    "soft": lambda: tg.Game(players_of_g(), {"c": cap(2, soft=0.5)}),
    "masked": lambda: crowd(mask=[True, False, True]),
    "relu": lambda: attack(mlp(nn.ReLU()), torch.randn(6, 4)),
    **{name: lambda d=d, t=t: nearest(t, d) for name, (d, t) in DOMAINS.items()},
}


@pytest.mark.parametrize("build", PRICED.values(), ids=PRICED)
def test_no_value_is_read_back_inside_the_loop(build):
    game = build()

    def waits(steps):
        with torch.no_grad(), Operations() as operations:
            fixed(game, steps=steps)
        return operations.waits

    waits(1)  # The first solve of a game also audits it.
    assert waits(12) <= waits(4)


@pytest.mark.parametrize("steps", [1, 10, 40])
def test_the_costs_are_evaluated_about_once_a_step(steps):
    network, calls = mlp(nn.ReLU()), []
    network.register_forward_hook(lambda *_: calls.append(None))
    with torch.no_grad():
        solution = fixed(attack(network, torch.randn(6, 4)), steps=steps)

    assert steps <= len(calls) <= steps + 5
    assert steps <= solution.stats.gradient_evaluations <= steps + 5


def test_attackers_whose_cost_curves_down_are_held_fixed():
    weight = double([1.0, -2.0, 0.5]).requires_grad_()
    clean = torch.linspace(-4, 4, 12, dtype=torch.float64).view(4, 3)

    def loss(change):
        return torch.nn.functional.softplus((clean + change) @ weight)

    attackers = tg.Population(4, 3, lambda x: -loss(x["d"]), tg.Box(-1, 1))
    budget = tg.Inequality(lambda x: x["d"].square().sum() - 0.01)
    change = tg.AMPAL.fixed(3)(tg.Game({"d": attackers}, {"budget": budget}))["d"]
    through, detached = (
        torch.autograd.grad(loss(d).sum(), weight)[0] for d in (change, change.detach())
    )
    close(through, detached)
