import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, minimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgnep as tg
from experiments import charging

SOLVER = tg.AMPAL(on_failure="raise")


@pytest.fixture
def small():
    torch.manual_seed(0)
    fleet = charging.Fleet(*(part.double() for part in charging.Fleet.draw(4)))
    days = charging.Days(*(part.double() for part in charging.Days.draw(1, fleet)))
    return fleet, days


def least(function, fleet, days):
    """Return the schedules, (cars, 24), at which SciPy finds ``function`` least."""
    limits, needs = fleet.limits.numpy(), days.needs[0].numpy()
    return minimize(
        lambda x: function(x.reshape(limits.shape)),
        np.zeros(limits.size),
        method="SLSQP",
        bounds=Bounds(0, limits.ravel()),
        constraints=LinearConstraint(np.eye(len(needs)).repeat(24, 1), needs, needs),
        options={"ftol": 1e-12, "maxiter": 500},
    ).x.reshape(limits.shape)


def test_the_equilibrium_minimises_the_potential_of_the_bills(small):
    fleet, days = small
    prices = 3 * days.forecast
    linear, wear = (prices + fleet.haste).numpy(), fleet.wear.numpy()

    def potential(x):
        congestion = (np.square(x.sum(0)).sum() + np.square(x).sum()) / (2 * len(x))
        return (x * (linear + wear * x)).sum() + congestion

    ours = SOLVER(charging.charging_game(fleet, days, prices))["cars"][0]
    np.testing.assert_allclose(ours, least(potential, fleet, days), atol=1e-4)


def test_the_planner_reaches_the_least_variance(small):
    fleet, days = small
    base = days.base[0].numpy()
    best = least(lambda x: (base + x.mean(0)).var(), fleet, days)
    load = charging.total_load(days, SOLVER(charging.planners_game(fleet, days)))
    np.testing.assert_allclose(load[0], base + best.mean(0), atol=1e-4)


def test_the_gradient_in_the_prices_matches_finite_differences(small):
    fleet, days = small
    directions = torch.randn(3, 24).double()

    def loss(weights):
        prices = 3 * days.forecast + weights @ directions
        solution = SOLVER(charging.charging_game(fleet, days, prices))
        return charging.unevenness(charging.total_load(days, solution))

    weights = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, weights, atol=1e-7)


def test_a_tiny_run(tmp_path):
    sizes = [
        "--cars",
        "20",
        "--steps",
        "8",
        "--tuning",
        "1",
        "--tests",
        "2",
        "--seeds",
        "1",
    ]
    (scores,) = charging.main([*sizes, "--out", str(tmp_path)])

    unevenness = {name: measures["unevenness"] for name, measures in scores.items()}
    assert len(unevenness) == 5
    assert min(unevenness, key=unevenness.get) == "planner"
    assert max(unevenness, key=unevenness.get) == "flat"
    log = EventAccumulator(str(tmp_path / "seed_0")).Reload()
    assert len(log.Scalars("unevenness")) == 8
    assert (tmp_path / "charging.png").exists()
