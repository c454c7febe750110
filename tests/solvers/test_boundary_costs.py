import math

import pytest
import torch

import torchgnep as tg


@pytest.mark.parametrize("temperature", [1, 0.1, 0.02])
def test_an_entropy_written_into_the_cost_gives_the_softmax(temperature):
    # Its slope is infinite on the boundary, within rounding of which the answer lies.
    prices = torch.tensor([0, 0.05, 1, 3], dtype=torch.float64, requires_grad=True)

    def cost(x):
        return (x["x"] * (prices + temperature * x["x"].log())).sum()

    x = tg.AMPAL()(tg.Game({"x": tg.Player(4, cost, tg.Simplex())})).x
    expected = (-prices / temperature).softmax(-1)
    torch.testing.assert_close(x, expected)
    slopes = [torch.autograd.grad(v[0], prices)[0] for v in (x, expected)]
    torch.testing.assert_close(*slopes, atol=1e-6, rtol=0)


@pytest.mark.parametrize("weight", [0.1, 0.03])
def test_an_entropy_under_dependent_equalities_gives_sinkhorns_plan(weight):
    corners = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]], dtype=torch.float64)
    costs = torch.cdist(corners, corners)
    supply, demand = costs.new_tensor([[0.4, 0.3, 0.2, 0.1], [0.1, 0.1, 0.3, 0.5]])
    plan = (-costs / weight).exp()
    for _ in range(5000):
        plan = plan * (supply / plan.sum(1))[:, None]
        plan = plan * demand / plan.sum(0)

    def cost(x):
        return (costs * x["x"] + weight * torch.xlogy(x["x"], x["x"])).sum()

    margins = {
        "supply": tg.Equality(lambda x: x["x"].sum(1) - supply),
        "demand": tg.Equality(lambda x: x["x"].sum(0) - demand),
    }
    solution = tg.AMPAL()(tg.Game({"x": tg.Player((4, 4), cost, tg.Box(0))}, margins))
    torch.testing.assert_close(solution["x"], plan, atol=1e-6, rtol=0)
    assert solution.stats.newton_steps < 100


@pytest.mark.parametrize("temperature", [0.01, 0.003])
def test_a_cold_tree_is_near_its_nash_equilibrium(temperature):
    payoffs = torch.randn(4, 7, 5, generator=torch.Generator().manual_seed(0)).double()
    trees = [(0, 2), (1, 2), (2, 2)], [(0, 2), (0, 2)]
    game = tg.games.sequence_form(payoffs, *trees, temperature=temperature)
    solution = tg.AMPAL()(game)

    # No plan's entropy exceeds the logarithm of the number of plans, which is 4.
    regret = tg.verify(tg.games.sequence_form(payoffs, *trees), solution.x).max_regret
    assert solution.converged.all()
    assert (regret <= temperature * math.log(4) + 1e-7).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_squared_modulus_has_its_curvature_at_zero(dtype):
    target = torch.tensor([2, 0.5, -1], dtype=dtype, requires_grad=True)

    def cost(x):
        z = torch.complex(*x["x"]) if dtype.is_complex else x["x"][0]
        return (z - target).abs().square().sum()

    shape = (1 + dtype.is_complex, 3)
    tg.AMPAL()(tg.Game({"x": tg.Player(shape, cost)}))["x"][0].sum().backward()
    torch.testing.assert_close(target.grad, torch.ones_like(target))


def test_a_failure_on_a_nuclear_norm_names_it():
    target = torch.tensor([[3, 1, 0], [1, 2, 0.5], [0, 0.4, 0.3]], dtype=torch.float64)

    def cost(x):
        norm = torch.linalg.matrix_norm(x["x"], "nuc")
        return (x["x"] - target).square().sum() / 2 + 0.8 * norm

    with pytest.warns(tg.SolveWarning, match="matrix_norm"):
        tg.AMPAL(max_iterations=500)(tg.Game({"x": tg.Player((3, 3), cost)}))
