import pytest
import torch

from tests.small_games import close, double
from torchgnep.linalg.krylov import Effort, gmres


def system(size):
    generator = torch.Generator().manual_seed(size)
    numbers = torch.randn(3, size + 1, size, generator=generator).double()
    return numbers[:, 1:] / size**0.5 + 1.5 * torch.eye(size), numbers[:, 0]


def run(matrix, rhs, target=1e-11, max_products=1000):
    target = torch.as_tensor(target).to(rhs).expand(len(rhs))[:, None]
    return gmres(
        lambda v: (matrix @ v[..., None])[..., 0], rhs, target, Effort(max_products)
    )


@pytest.mark.parametrize("size", [1, 5, 80])
def test_it_matches_a_direct_solve(size):
    matrix, rhs = system(size)
    close(run(matrix, rhs)[0], torch.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.parametrize("vectors", [1, 4])
def test_a_basis_in_blocks_gives_the_same(monkeypatch, vectors):
    matrix, rhs = system(80)
    monkeypatch.setattr("torchgnep.linalg.krylov._BLOCK_ENTRIES", vectors * 240)
    close(run(matrix, rhs)[0], torch.linalg.solve(matrix, rhs), atol=1e-9)


def test_the_reported_residual_is_the_true_one():
    matrix, rhs = system(80)
    y, error = run(matrix, rhs, max_products=4)[:2]
    close(error[:, 0], ((matrix @ y[..., None])[..., 0] - rhs).norm(dim=-1))
    assert error.min() > 1e-3


def test_a_nan_or_a_zero_in_one_sample_spoils_no_other():
    matrix, rhs = system(5)
    matrix[0], rhs[1] = torch.nan, 0
    y = run(matrix, rhs)[0]
    close(y[1:], torch.linalg.solve(matrix[1:], rhs[1:]))


def test_a_singular_system_gives_a_finite_least_squares_answer():
    matrix = double([1, 2, 0]).diag().expand(2, 3, 3)
    y, error = run(matrix, double([[1, 2, 0], [1, 2, 3]]))[:2]
    close(y[:, :2], [[1, 1], [1, 1]])
    close(error[:, 0], [0, 3])
    assert y.abs().max() < 100
