"""The stress test's games in dense form, through the kernel and beside it."""

import dataclasses

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgnep as tg
from experiments.stress.planted.games import PlantedGames
from experiments.stress.planted.judge import finite_difference, kkt_error
from experiments.stress.planted.recipes import Recipe
from torchgnep.judge.compiled import passes_dense
from torchgnep.judge.verdict import judge
from torchgnep.problem.dense_form import DenseForm
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem

F64 = torch.float64


def dense_recipe(seed):
    recipe, kinds = Recipe.from_seed(seed), ("free", "box", "simplex", "budget")
    names = (recipe.domains * len(recipe.sizes))[: len(recipe.sizes)]
    return dataclasses.replace(
        recipe,
        form="matrix",
        curve="none",
        domains=tuple(name if name in kinds else "box" for name in names),
        inequalities="none" if recipe.inequalities == "none" else "linear",
        equalities="none" if recipe.equalities == "none" else "matrix",
        scaling="all" if recipe.scaling == "players" else recipe.scaling,
        infeasible=False,
    )


def dense_game(seed, batch):
    return PlantedGames(dense_recipe(seed), batch=batch).game()


@pytest.mark.parametrize("seed", range(16))
def test_planted_games_on_both_paths(seed, on_both_paths):
    games = PlantedGames(dense_recipe(seed), batch=4)

    def job():
        t = games.zero().requires_grad_()
        solution = tg.AMPAL(on_failure="ignore", max_iterations=400)(games.game(t))
        return solution, torch.autograd.grad(solution.x.sum(), t)[0][:, 0]

    (ours, slope), (theirs, _) = on_both_paths(job)
    is_double = games.recipe.dtype == "float64"
    assert (ours.converged >= theirs.converged).all()
    assert (
        kkt_error(games, ours)[ours.converged] < (1e-6 if is_double else 1e-2)
    ).all()
    expected, condition = finite_difference(games)
    sound = ours.converged & (condition < (1e6 if is_double else 1e3))
    error = (slope / games.recipe.length - expected.sum(1)).abs()
    assert (error <= 1e-3 * (1 + expected.abs().sum(1)))[sound].all()


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6), leniency=st.sampled_from([1, 100]))
def test_it_accepts_nothing_that_the_judge_refuses(seed, leniency):
    game = dense_game(seed, batch=24)
    form, problem = DenseForm.of(game), Problem(game)
    found, tol = form.data.solve(), leniency * TOLERANCE[form.data.M.dtype]
    # Errors on both sides of the tolerance, which leave x on the bounds that hold it.
    generator = torch.Generator().manual_seed(seed)
    w = torch.cat([found.x, found.y], 1)
    noise = torch.randn(w.shape, generator=generator).to(w) * found.free
    w = w * (1 + tol * torch.logspace(-2.5, 1, 24).to(w)[:, None] * noise)
    point = found._replace(x=w[:, : problem.n], y=w[:, problem.n :])
    accepted = passes_dense(problem, point, tol)[1]
    with torch.no_grad():
        verdict = judge(problem, w[:, : problem.n + problem.m], tol, accepted)
    assert torch.equal(verdict.solved, accepted)
