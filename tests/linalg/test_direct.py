"""Each back end against NumPy's dense solver, on Newton matrices of many structures."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchgnep.linalg.dense import DenseLU
from torchgnep.linalg.direct import choose
from torchgnep.linalg.levels import Blocks, Pivots
from torchgnep.linalg.matrices import DenseMatrix, Pattern, SparseMatrix
from torchgnep.linalg.sparse import count_fill

BATCH = 3


def saddle(H, J):
    return sp.bmat([[H, J.T], [J, None]]).tocoo(), H.shape[0]


def sums(count, length):
    """Rows that sum a count x length table along each axis. They are dependent."""
    across = sp.kron(sp.eye(count), np.ones((1, length)))
    return sp.vstack([across, sp.kron(np.ones((1, count)), sp.eye(length))])


def band(size, width):
    return sum(sp.eye(size, k=k) for k in range(-width, width + 1))


def members(sizes):
    return sp.block_diag([np.ones((size, size)) for size in sizes])


def scattered(height, width, density):
    return sp.coo_array(np.random.default_rng(0).random((height, width)) < density)


# The pattern, the number of variables, the batch to plan for, and whether it is dense.
STRUCTURES = {
    "tiny": (*saddle(members([2]), np.ones((1, 2))), 1, True),
    "dense": (*saddle(members([50]), np.ones((25, 50))), 64, True),
    "tall": (*saddle(members([10]), np.ones((150, 10))), 64, True),
    "tall-sparse": (*saddle(members([10]), np.ones((150, 10))), 64, False),
    "small-sparse": (*saddle(band(20, 1), scattered(5, 20, 0.2)), 1, False),
    "diagonal": (sp.eye(300).tocoo(), 300, 256, False),
    "transport": (*saddle(sp.eye(400), sums(20, 20)), 64, False),
    "fleet": (*saddle(sp.eye(600), sums(150, 4)), 256, False),
    "members": (*saddle(members([18, 20] * 12), np.ones((3, 456))), 64, False),
    "chain": (*saddle(members([12] * 40), sp.kron(band(40, 1), [[1] * 12])), 64, False),
    "band": (*saddle(band(400, 2), sp.eye(100, 400) + sp.eye(100, 400, 1)), 1, False),
    "arrow": (*saddle(band(500, 1), np.ones((1, 500))), 1, False),
    "one-sided": (*saddle(sp.eye(300, k=3), scattered(100, 300, 0.01)), 128, False),
}


@cache
def system(name):
    pattern, primal, batch, is_dense = STRUCTURES[name]
    size, rng = pattern.shape[0], np.random.default_rng(1)
    rows, columns = (torch.tensor(v).long() for v in (pattern.row, pattern.col))
    values = torch.tensor(rng.uniform(-1, 1, (BATCH, len(rows))))
    matrix = SparseMatrix(Pattern(rows, columns, (size, size)), values)
    diagonal = 1 + matrix.dense().square().sum(-1).sqrt() * 2
    matrix = DenseMatrix(matrix.dense()) if is_dense else matrix
    scale = torch.tensor(rng.uniform(0.3, 3, (BATCH, size)))
    rhs = torch.tensor(rng.standard_normal((BATCH, size)))
    return choose(matrix, batch, primal), matrix, diagonal, scale, rhs


def expected(matrix, diagonal, free, rhs, transpose=False):
    K = (matrix.dense() + diagonal.diag_embed()).numpy()
    x = np.zeros(rhs.shape)
    for own, out, kept, b in zip(K, x, free.numpy(), rhs.numpy(), strict=True):
        own = own[kept][:, kept]
        out[kept] = np.linalg.solve(own.T if transpose else own, b[kept])
    return torch.tensor(x)


def mask(shape, share):
    return torch.tensor(np.random.default_rng(2).random(shape) < share)


each_structure = pytest.mark.parametrize("name", STRUCTURES)


@each_structure
@pytest.mark.parametrize("share", [1, 0.8, 0.05, 0])
def test_solves_match_numpy_and_ignore_what_is_not_free(name, share):
    factorizer, matrix, diagonal, scale, rhs = system(name)
    free = mask(rhs.shape, share)
    if isinstance(matrix, DenseMatrix):
        kept = free[:, :, None] & free[:, None]
    else:
        kept = free[:, matrix.pattern.rows] & free[:, matrix.pattern.columns]
    kept |= matrix.values == 0
    spoilt = matrix.with_values(matrix.values.where(kept, torch.nan))
    shift, b = diagonal.where(free, torch.inf), rhs.where(free, torch.nan)
    with torch.device("meta"):
        factors = factorizer.factor(spoilt, shift, None if share == 1 else free, scale)
        solutions = {flag: factors.solve(b, flag) for flag in (False, True)}
    for transpose, x in solutions.items():
        want = expected(matrix, diagonal, free, rhs, transpose)
        torch.testing.assert_close(x, want, atol=1e-10, rtol=0)
        assert (x[~free] == 0).all()


@each_structure
@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_shared_values_are_left_unchanged(name, share, dtype):
    factorizer, matrix, diagonal, scale, rhs = system(name)
    matrix, free = matrix.with_values(matrix.values[:1]), mask(rhs.shape, share)
    inputs = [v.to(dtype, copy=True) for v in (matrix.values, diagonal, scale, rhs)]
    values, shift, hint, b = copies = [v.clone() for v in inputs]
    factors = factorizer.factor(matrix.with_values(values), shift, free, hint)
    want = expected(matrix, diagonal, free, rhs)
    torch.testing.assert_close(factors.solve(b), want.to(dtype))
    assert all(map(torch.equal, inputs, copies))


@each_structure
@pytest.mark.parametrize("fault", [0, torch.nan, torch.inf])
def test_a_failed_sample_harms_no_other(name, fault):
    factorizer, matrix, diagonal, scale, rhs = system(name)
    values, shift = matrix.values.clone(), diagonal.clone()
    values[1], shift[1] = fault, 0
    x = factorizer.factor(matrix.with_values(values), shift, None, scale).solve(rhs)
    want = expected(matrix, diagonal, mask(rhs.shape, 1), rhs)
    torch.testing.assert_close(x[::2], want[::2])


def test_the_structures_reach_every_back_end():
    assert isinstance(system("dense")[0], DenseLU)
    assert isinstance(system("small-sparse")[0], DenseLU)
    assert system("band")[0].core.graph is not None
    assert len(system("transport")[0].core.unknowns) <= 40
    kinds = set()
    for name in "transport", "tall-sparse", "members", "chain":
        factorizer, matrix, diagonal, scale, _ = system(name)
        for level in factorizer.factor(matrix, diagonal, None, scale).levels:
            kinds.add((type(level), len(level.level.border) == 1))
    assert kinds >= {(Pivots, False), (Blocks, False), (Blocks, True)}


@pytest.mark.parametrize("name", [name for name in STRUCTURES if name != "one-sided"])
def test_refinement_solves_interior_point_systems(name):
    # H is skew, rows may be dependent, and the weights span 24 orders of magnitude.
    factorizer, matrix, _, _, x = system(name)
    pattern, primal, _, is_dense = STRUCTURES[name]
    signs = torch.tensor(np.sign(pattern.col - pattern.row)).double()[None]
    places = (torch.tensor(v).long() for v in (pattern.row, pattern.col))
    matrix = SparseMatrix(Pattern(*places, pattern.shape), signs)
    matrix = DenseMatrix(matrix.dense()) if is_dense else matrix
    weights = torch.tensor(10 ** np.random.default_rng(3).uniform(-4, 20, x.shape))
    weights[:, primal:] = 0
    scale = (1 + weights).rsqrt()
    rhs = matrix.product(x * scale) + weights * x * scale
    shifted, y = weights + factorizer.least_ridge / scale**2, torch.zeros_like(x)
    factors = factorizer.factor(matrix, shifted, None, scale)
    for _ in range(4):
        y += factors.solve(rhs - matrix.product(y) - shifted * y)
    assert ((rhs - matrix.product(y) - shifted * y) * scale).abs().max() < 1e-10


def sparse(matrix):
    matrix = sp.coo_array(matrix)
    places = (torch.tensor(v).long() for v in (matrix.row, matrix.col))
    return SparseMatrix(Pattern(*places, matrix.shape), torch.tensor(matrix.data)[None])


def test_sparse_factors_pivot_where_the_diagonal_fails():
    matrix = sparse(sp.eye(600, k=1) - sp.eye(600, k=-1))
    x = torch.arange(600.0).double().sin()[None]
    factorizer, ones = choose(matrix, 1, 600), torch.ones_like(x)
    assert factorizer.core.graph is not None
    factors = factorizer.factor(matrix, 1e-15 * ones, None, ones)
    torch.testing.assert_close(factors.solve(matrix.product(x)), x)


def test_repeated_places_add_up():
    _, matrix, diagonal, scale, rhs = system("transport")
    rows, columns = matrix.pattern.rows.repeat(2), matrix.pattern.columns.repeat(2)
    values = torch.cat([3 * matrix.values, -2 * matrix.values], 1)
    twice = SparseMatrix(Pattern(rows, columns, matrix.shape), values)
    x = choose(twice, 64, 400).factor(twice, diagonal, None, scale).solve(rhs)
    torch.testing.assert_close(x, expected(matrix, diagonal, mask(rhs.shape, 1), rhs))


def test_condensing_notices_a_block_that_is_no_longer_diagonal():
    factorizer, matrix, diagonal, scale, rhs = system("tall")
    matrix = DenseMatrix(matrix.values.clone())
    matrix.values[1, -1, -2] = 1
    x = factorizer.factor(matrix, diagonal, None, scale).solve(rhs)
    torch.testing.assert_close(x, expected(matrix, diagonal, mask(rhs.shape, 1), rhs))


def test_plans_are_kept_by_content_and_only_a_few():
    first = choose(sparse(band(90, 1)), 1, 90)
    assert choose(sparse(2 * band(90, 1)), 1, 90) is first
    for size in range(91, 111):
        assert choose(sparse(band(size, 1)), 1, size) is not first
    assert choose(sparse(band(90, 1)), 1, 90) is not first


def test_factors_that_fit_no_memory_are_refused():
    assert choose(sparse(band(2000, 2)), 10**6, 2000) is None
    assert (
        choose(DenseMatrix(torch.ones(1, 1, 1).expand(1, 10**5, 10**5)), 1, 9) is None
    )


def test_fill_is_counted_as_dense_elimination_finds_it():
    for density in 0.01, 0.03, 0.1:
        edges = scattered(60, 60, density)
        graph = sp.csr_array(edges + edges.T + sp.eye(60))
        filled = graph.toarray() != 0
        for k in range(60):
            filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
        assert count_fill(graph, np.inf)[0] == filled.sum()
        assert count_fill(graph, filled.sum() - 1)[0] == np.inf


def test_a_large_random_pattern_is_refused_without_being_ordered(monkeypatch):
    monkeypatch.setattr("torchgnep.linalg.planning.minimum_degree", None)
    size, rng = 15000, np.random.default_rng(0)
    rows, columns = torch.tensor(rng.integers(size, size=(2, 8 * size)))
    matrix = SparseMatrix(Pattern(rows, columns, (size, size)), torch.ones(1, 8 * size))
    assert choose(matrix, 1, size) is None


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_sign_is_that_of_the_determinant(name):
    factorizer, matrix, diagonal, scale, _ = system(name)
    diagonal = diagonal.clone()
    for sample in range(BATCH):
        diagonal[sample, :sample] *= -1
    K = (matrix.dense() + diagonal.diag_embed()).numpy()
    found = factorizer.factor(matrix, diagonal, None, scale).sign()
    assert found[:, 0].tolist() == np.linalg.slogdet(K).sign.tolist()
