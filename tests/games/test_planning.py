from functools import partial
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchgnep as tg
from torchgnep import games

close = partial(np.testing.assert_allclose, atol=1e-7, rtol=0)
STARTS = np.array([[-2.0, 0.3], [2.0, -0.1], [0.5, -2.5]])
SETTINGS = {"separation": 1.0, "horizon": 5, "time_step": 0.5}


def drive(accelerations):
    position, velocity, path = STARTS, -STARTS / 2, []
    for step in accelerations.reshape(3, 5, 2).transpose(1, 0, 2):
        position = position + 0.5 * velocity + 0.125 * step
        velocity = velocity + 0.5 * step
        path.append(position)
    return np.stack(path, 1)


def test_constant_acceleration_gives_a_parabola():
    path, velocity = games.vehicle_motion(
        np.array([[1.0]]), 2, np.full((1, 4, 1), 3), time_step=[0.5, 0.1]
    )
    times = np.outer([0.5, 0.1], [1, 2, 3, 4])
    close(path[:, 0, :, 0], 1 + 2 * times + 1.5 * times**2)
    close(velocity[:, 0, :, 0], 2 + 3 * times)


def test_the_plan_is_a_local_minimum_of_the_total_cost():
    # Costs are private, so a shared multiplier makes this one optimisation problem.
    urgency = np.array([1.0, 2.0, 0.5])
    game = games.vehicles(
        STARTS,
        -STARTS / 2,
        -STARTS,
        urgency=urgency,
        damping=0,
        max_acceleration=1,
        **SETTINGS,
    )
    solution = tg.AMPAL()(game)

    def total(a):
        return urgency @ ((drive(a) + STARTS[:, None]) ** 2).sum((1, 2)) + a @ a

    def room(a):
        gaps = [np.linalg.norm(p - q, axis=-1) for p, q in combinations(drive(a), 2)]
        return np.r_[np.ravel(gaps) - 1, 1 - (a.reshape(-1, 2) ** 2).sum(-1)]

    nearby = solution.x.numpy() + np.random.default_rng(0).normal(0, 0.05, 30)
    expected = minimize(
        total,
        nearby,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12},
    )
    close(solution.x, expected.x, atol=1e-4)
    assert solution.multipliers["separation"].max() > 0.1


def test_the_start_decides_the_side_on_which_vehicles_pass():
    starts = np.array([[-2.0, 0.0], [2.0, 0.0]])
    game = games.vehicles(starts, -starts / 2, -starts, **SETTINGS)
    swerve = torch.zeros(2, 5, 2, dtype=torch.float64)
    swerve[:, 0, 1] = torch.tensor([1, -1])
    left, right = (
        tg.AMPAL()(game, {"accelerations": side * swerve})["accelerations"]
        for side in (1, -1)
    )
    assert left[0, 0, 1] > 0.1
    close(left, right * torch.tensor([1, -1]))


def test_gradients_match_finite_differences():
    def build(positions, goals, separation, time_step, effort):
        return games.vehicles(
            positions,
            -positions / 2,
            goals,
            separation=separation,
            horizon=5,
            time_step=time_step,
            effort=effort,
        )

    values = STARTS[:2], -STARTS[:2], [0.8, 1.0], 0.5, [1.0, 2.0]
    data = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    solver = tg.AMPAL(tol=1e-11)
    start = solver(build(*data)).detach()
    assert torch.autograd.gradcheck(
        lambda *data: solver(build(*data), start).x, data, fast_mode=True
    )


def test_a_lone_vehicle_takes_the_least_squares_step():
    # It minimises (a / 2 - 1)^2 + 3 a^2 + a^2.
    game = games.vehicles(
        np.zeros((1, 1)), 0, 1, separation=1, horizon=1, time_step=1, damping=3
    )
    close(tg.AMPAL()(game).x, [2 / 17])


def test_a_bad_horizon_is_refused():
    with pytest.raises(ValueError, match="horizon is 0"):
        games.vehicles(STARTS, 0, 0, separation=1, horizon=0, time_step=1)


def test_verify_exposes_head_on_braking_as_no_equilibrium():
    ends = np.array([[-2.0], [2.0]])
    settings = {"separation": 1, "horizon": 6, "time_step": 0.3}
    braking = tg.AMPAL()(games.vehicles(ends, -ends, -ends, **settings))
    ends = np.pad(ends, [(0, 0), (0, 1)])
    game = games.vehicles(ends, -ends, -ends, **settings)
    point = {"accelerations": torch.nn.functional.pad(braking["accelerations"], (0, 1))}
    assert tg.verify(game, point).max_regret > 1
