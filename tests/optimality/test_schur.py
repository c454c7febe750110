import pytest
import torch

import torchgnep as tg
from torchgnep.optimality.schur import SchurPattern
from torchgnep.problem.problem import Problem


def problem_with(A, domain=None, **options):
    half = A.shape[1] // 2
    players = {
        name: tg.Player(half, gradient=lambda x, n=name: x[n], domain=domain)
        for name in "pq"
    }
    rows = tg.LinearEquality(A, 0, **options)
    return Problem(tg.Game(players, {"rows": rows}, batch_shape=2))


@pytest.mark.parametrize("seed", range(3))
def test_it_inverts_the_matrix_whose_curvature_is_diagonal(seed):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return 0.5 + torch.rand(shape, generator=generator, dtype=torch.float64)

    A = torch.block_diag(draw(3, 5), draw(1, 2), draw(2, 3))
    A = A[torch.randperm(6, generator=generator)][
        :, torch.randperm(10, generator=generator)
    ]
    pattern = SchurPattern.find(problem_with(A.to_sparse(), weights={"q": 2}))
    assert (pattern.blocks, pattern.width) == (3, 3)

    H = A.new_zeros(16, 16)
    H[:10, 10:], H[10:, :10] = (A * A.new_tensor([1] * 5 + [2] * 5)).T, -A
    slope, diagonal, left, right, v = draw(5, 2, 16)
    matrix = left[:, :, None] * H * (right * slope)[:, None] + diagonal.diag_embed()
    y = pattern.inverse(slope, diagonal, left, right)(v)
    torch.testing.assert_close(y, torch.linalg.solve(matrix, v))


def test_there_is_none_for_dense_rows_coupled_domains_or_huge_blocks():
    A = torch.ones(2, 4)
    assert SchurPattern.find(problem_with(A)) is None
    assert SchurPattern.find(problem_with(A.to_sparse(), tg.Simplex())) is None
    assert SchurPattern.find(problem_with(torch.ones(5000, 2).to_sparse())) is None
