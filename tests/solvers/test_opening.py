"""Quadratic games with a planted solution, which the opening should all but find."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgnep as tg
from tests.small_games import close, slopes
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.problem import Problem

SIZE, ROWS, BATCH = 20, 6, 16


@pytest.fixture(autouse=True)
def without_the_kernel(monkeypatch):
    monkeypatch.setenv("TORCHGNEP_KERNEL", "0")


def planted(kind, seed=0, length=1.0, force=1.0):
    """Return a game, its solution and its q. Some bounds and rows are active."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(BATCH, *shape, generator=generator, dtype=torch.float64)

    C, eye = normal(SIZE, SIZE) / SIZE**0.5, torch.eye(SIZE)
    M = {
        "symmetric": C @ C.mT + 0.3 * eye,
        "rotating": C - C.mT + 0.3 * eye,
        "aggregate": eye + torch.ones_like(C) / 3,
    }[kind]
    x, A = (0.7 * normal(SIZE)).clamp(-1, 1), normal(ROWS, SIZE) / SIZE**0.5
    is_active = torch.arange(ROWS) < 2
    b = (A @ x[..., None])[..., 0] + 0.5 * ~is_active
    q = -(M @ x[..., None])[..., 0] - A[:, is_active].sum(1) - x * (x.abs() == 1)
    q = (force * q).requires_grad_()
    rows = {"rows": tg.LinearInequality(A, length * b)}
    box = tg.Box(-length, length)
    return tg.QuadraticGame(force / length * M, q, [5] * 4, box, rows), length * x, q


@pytest.mark.parametrize("kind", ["symmetric", "rotating", "aggregate"])
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000))
def test_about_one_newton_step_is_left(kind, seed):
    game, x, _ = planted(kind, seed)
    solution = tg.AMPAL()(game)
    close(solution.x, x, atol=1e-10)
    assert solution.stats.newton_steps.double().mean() < 1.5


@pytest.mark.parametrize("force", [1e60, 1e-60])
def test_a_game_beyond_the_range_of_float32_is_solved_all_the_same(force):
    game, x, _ = planted("symmetric", force=force)
    close(tg.AMPAL()(game).x, x, atol=1e-9)


@pytest.mark.parametrize("length", [1e-3, 1e3, 1e8])
def test_the_units_of_the_variables_do_not_matter(length):
    game, x, _ = planted("rotating", length=length)
    solution = tg.AMPAL()(game)
    close(solution.x / length, x / length, atol=1e-10)
    assert solution.stats.newton_steps.double().mean() < 1.5


@pytest.mark.parametrize("length", [1e16, 1e20, 1e45])
def test_slacks_that_are_cut_off_give_no_false_status(length):
    game, x, _ = planted("symmetric", length=length, force=length)
    solution = tg.AMPAL(max_iterations=130, on_failure="ignore")(game)
    assert (solution.status != tg.Status.INFEASIBLE).all()
    solved = solution.converged
    close(solution.x[solved] / length, x[solved] / length, atol=1e-6)


@pytest.mark.parametrize("limit", [0, 1, 30, 103])
def test_the_steps_count_against_the_limit(limit):
    solver = tg.AMPAL(max_iterations=limit, tol=1e-30, on_failure="ignore")
    assert solver(planted("symmetric")[0]).stats.inner_iterations.max() == limit


def test_the_gradient_is_that_of_a_solve_without_it():
    game, _, q = planted("rotating")
    alone = tg.AMPAL(polish=False, tol=1e-10)(game)
    close(slopes(tg.AMPAL()(game).x, q), slopes(alone.x, q))


def test_a_few_batched_rows_do_not_copy_a_large_shared_matrix_for_each_sample():
    # Joined with the rows, the matrices would take 65 GB.
    size, batch = 2000, 2048
    A = torch.zeros(batch, 1, size, dtype=torch.float64)
    A[..., 0] = torch.linspace(1, 2, batch)[:, None]
    rows = {"row": tg.LinearInequality(A, 1.0)}
    game = tg.QuadraticGame(torch.eye(size) + 1, -torch.ones(size), [size], None, rows)
    assert Linearizer(Conditions(Problem(game)), "auto", None).constant is None
