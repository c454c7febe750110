"""Precision and units change neither the answer nor which equilibrium it is."""

import numpy as np
import pytest
import torch

import torchgnep as tg
from tests.small_games import (
    M_OF_G,
    alone,
    close,
    double,
    game_g,
    leaf,
    players_of_g,
    slopes,
)

ACCURACY = {torch.float32: 1e-4, torch.float64: 1e-7}


@pytest.mark.parametrize("default", ACCURACY)
def test_float32_whatever_the_default_dtype(solve, g, default):
    a, before = leaf([3, 4], torch.float32), torch.get_default_dtype()
    torch.set_default_dtype(default)
    try:
        solution = solve(g(a))
    finally:
        torch.set_default_dtype(before)
    assert solution.x.dtype == solution.multipliers["cap"].dtype == torch.float32
    close(solution.x, [0.5, 1.5], atol=1e-4)
    close(slopes(solution["p"], a), [0.5, -0.5], atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_data_is_solved_in_float32(g, dtype):
    a = leaf([3, 4], dtype)
    solution = tg.AMPAL()(g(a))
    assert solution.x.dtype == torch.float32
    close(slopes(solution["p"], a), [0.5, -0.5], atol=1e-3)


def test_the_widest_data_sets_the_precision_unless_it_is_stated():
    a = leaf([3, 4], torch.float32)
    assert tg.AMPAL()(game_g(a, double(2))).x.dtype == torch.float64
    assert tg.AMPAL()(tg.Game(players_of_g(), dtype=torch.float32)).x.dtype == a.dtype
    arrays = tg.QuadraticGame(np.array(M_OF_G), [-3, -4], [1, 1])
    assert tg.AMPAL()(arrays).x.dtype == torch.float64


def test_a_float32_matrix_inside_a_float64_cost(solve):
    W = torch.eye(2, requires_grad=True)
    player = tg.Player(2, lambda x: (W @ x["x"] - double([1, 2])).square().sum())
    solution = solve(tg.Game({"x": player}))
    close(solution.x, [1, 2])
    close(slopes(solution.x[0], W), [[-1, -2], [0, 0]])


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_scaling_both_costs(solve, g, factor, dtype):
    a = leaf([3, 4], dtype)
    solution = solve(g(a, scales=(factor, factor)))
    close(solution.x, [0.5, 1.5], ACCURACY[dtype])
    close(solution.multipliers["cap"].sum() / factor, 1, ACCURACY[dtype])
    close(slopes(solution["p"], a), [0.5, -0.5], ACCURACY[dtype])


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_a_constraint(solve, factor, dtype):
    c = leaf(2, dtype)
    rows = {"cap": tg.Inequality(lambda x: factor * (x["p"] + x["q"] - c))}
    solution = solve(tg.Game(players_of_g(), rows, dtype=dtype))
    close(solution.x, [0.5, 1.5], ACCURACY[dtype])
    close(solution.multipliers["cap"] * factor, 1, ACCURACY[dtype])
    close(slopes(solution["p"], c), 0.5, ACCURACY[dtype])


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize("length", [1e-9, 1e-4, 1e9])
def test_scaling_the_variables(solve, g, length, dtype):
    solution = solve(g(length * torch.tensor([3, 4], dtype=dtype), 2 * length))
    close(solution.x / length, [0.5, 1.5], ACCURACY[dtype])


def test_scaling_one_cost_selects_another_equilibrium(solve, g):
    close(solve(g(scales=(1, 2))).x, [0.25, 1.75])


def test_a_player_with_a_tiny_cost_still_plays_its_best(solve, g):
    close(solve(g(c=9, scales=(1e-9, 1e3))).x, [1, 2])


def test_a_large_constant_in_a_cost_does_not_matter(solve):
    close(solve(alone(lambda x: 1e12 + (x - double(2)) ** 2))["x"], 2)


def test_a_huge_force_against_a_bound_hides_no_other_error(solve):
    game = tg.QuadraticGame(torch.eye(2), double([1e9, -1]), [2], tg.Box(0))
    close(solve(game).x, [0, 1])


def test_a_far_bound_does_not_loosen_the_tolerance(solve, g):
    far = tg.Box(-1e20, 1e20)
    close(solve(g(c=double([2, 1e20]), domains=(far, far))).x, [[0.5, 1.5], [1, 2]])
