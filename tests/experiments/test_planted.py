"""The generator and its judge, checked without the solver where that is possible."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from experiments.stress.planted.games import PlantedGames
from experiments.stress.planted.judge import finite_difference, kkt_error
from experiments.stress.planted.recipes import Recipe
from experiments.stress.planted.sets import SETS, Draw

PLAIN = replace(
    Recipe.from_seed(0),
    monotone="strong",
    condition=10.0,
    curve="none",
    form="matrix",
    sizes=(3, 2),
    domains=("free", "free"),
    inequalities="none",
    equalities="none",
    degeneracy="none",
    scaling="none",
    length=1.0,
    infeasible=False,
    dtype="float64",
)


def planted_answer(games):
    """The planted solution, as a solver would return it for an unscaled game."""
    widths = [rows.tight.shape[-1] for rows in games.shared.values()]
    prices = games.prices[:, games.prices.shape[-1] - sum(widths) :]
    multipliers = dict(zip(games.shared, prices.split(widths, -1), strict=True))
    return SimpleNamespace(x=games.x, multipliers=multipliers)


@pytest.mark.parametrize("domain", SETS)
@pytest.mark.parametrize("inequalities", ["linear", "ellipsoid", "norm", "logsumexp"])
def test_the_judge_accepts_the_planted_point_and_none_nearby(domain, inequalities):
    games = PlantedGames(
        replace(
            PLAIN, domains=(domain,) * 2, inequalities=inequalities, equalities="matrix"
        )
    )
    answer = planted_answer(games)
    assert kkt_error(games, answer).max() < 1e-12
    answer.x = games.x + 1e-3 * Draw(0).direction(*games.x.shape)
    assert kkt_error(games, answer).min() > 1e-6


def test_every_pseudo_gradient_is_monotone():
    for seed in range(40):
        games = PlantedGames(Recipe.from_seed(seed), batch=4)
        u, v = Draw(seed + 1).normal(2, *games.x.shape)
        change = games.field(u, games.zero()) - games.field(v, games.zero())
        assert (change * (u - v)).sum(-1).min() > -1e-12


def test_the_stated_condition_is_that_of_the_symmetric_part():
    M = PlantedGames(replace(PLAIN, condition=1e6)).game().M
    np.testing.assert_allclose(np.linalg.cond((M + M.mT).numpy()), 1e6, rtol=1e-6)


@pytest.mark.parametrize("degeneracy", ["none", "redundant", "crowded"])
def test_a_linear_program_agrees_on_which_games_are_feasible(degeneracy):
    recipe = replace(
        PLAIN, inequalities="linear", infeasible=True, degeneracy=degeneracy
    )
    games = PlantedGames(recipe)
    rows = games.game().constraints["inequalities"]
    found = [
        linprog(np.zeros(5), A.numpy(), b.numpy(), bounds=(None, None)).success
        for A, b in zip(rows.A, rows.b, strict=True)
    ]
    assert found == games.feasible.tolist() == [True, False] * 8


def test_finite_differences_match_the_inverse_of_the_matrix():
    games = PlantedGames(PLAIN)
    here, there = games.game(), games.game(games.zero() + 1)
    push = (there.M - here.M) @ games.x[..., None] + (there.q - here.q)[..., None]
    slope, condition = finite_difference(games)
    torch.testing.assert_close(slope, -torch.linalg.solve(here.M, push)[..., 0])
    assert condition.max() < 100


def test_no_derivative_is_claimed_among_many_equilibria():
    _, condition = finite_difference(PlantedGames(replace(PLAIN, monotone="linear")))
    assert condition.isinf().all()


def test_a_seed_fixes_the_games_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second = (PlantedGames(Recipe.from_seed(5)) for _ in range(2))
    assert torch.equal(first.x, second.x)
    assert torch.equal(first.prices, second.prices)
    assert torch.equal(state, torch.get_rng_state())
