"""The test for dense games, which must be no more lenient than the judge."""

from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgnep as tg
from tests.planted import dense_game
from torchgnep.judge.compiled import passes_dense
from torchgnep.judge.verdict import judge
from torchgnep.problem.dense_form import DenseForm
from torchgnep.problem.precision import TOLERANCE
from torchgnep.problem.problem import Problem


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


@pytest.mark.parametrize(
    ("x", "y", "faults"),
    [
        ([1, 1], [1, 0], [0, 0, 0]),
        ([1, 1], [0.5, 0], [0, 1, 0]),
        ([1, 1.5], [0.5, 0], [1, 0, 0]),
        ([1, 0.5], [1.5, 0], [0, 0, 1]),
        ([1, 1], [2, -1], [0, 0, 1]),
        ([2, 1], [1, 0], [1, 1, 0]),
        ([1, torch.nan], [1, 0], [1, 1, 1]),
    ],
)
def test_each_fault_shows_in_its_own_residual(x, y, faults):
    # The point nearest to (3, 2) with x_0 <= 1 as a bound, and x_1 <= 1 stated twice.
    limits = {"limits": tg.LinearInequality([[0, 1], [0, 1]], 1)}
    game = tg.QuadraticGame(torch.eye(2), [-3, -2], [2], tg.Box(0, [1, 9]), limits)
    point = SimpleNamespace(x=torch.tensor([x]).float(), y=torch.tensor([y]).float())
    residuals, solved = passes_dense(Problem(game), point, 1e-5)
    assert (residuals[0] > 1e-5).tolist() == faults
    assert solved != any(faults)
