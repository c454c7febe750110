"""The compiled kernel, in each instruction set. scripts/sanitize runs this file too."""

import itertools
import math
import signal
import sys

import pytest
import torch

from torchgnep import kernel
from torchgnep.kernel import library
from torchgnep.linalg.kernel_lu import KernelLU

F64 = torch.float64


@pytest.fixture(autouse=True, params=[16, 32, 64], ids="{} bytes".format)
def vectors(request):
    module = library.native()
    assert module is not None, "Build the kernel: pip install --editable ."
    if module.configure((library.thread_team(), 0), request.param) < request.param:
        pytest.skip("This processor has no such vectors.")
    yield
    library.native.cache_clear()


def normal(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=F64)


def times(matrix, v):
    return (matrix @ v[..., None])[..., 0]


def planted(n, m, batch=4, seed=0, curvature=1.0):
    """Return inequalities with a known x and y. The first may be an equality."""
    draw = normal(seed)
    C, K, A = draw(batch, n, n), draw(batch, n, n), draw(batch, m, n)
    M = curvature * (C @ C.mT / n + (K - K.mT) / n**0.5 + 0.1 * torch.eye(n))
    side = (torch.arange(n) % 4 == 3) * draw(batch, n).sign()
    x = torch.where(side != 0, side, 0.9 * draw(batch, n).tanh())
    y = (torch.arange(m) < min(m // 2, n // 3)) * (0.5 + draw(batch, m).abs())
    y[:, :1] *= -1
    kinds = bytes(bool(j == 0 and y[0, 0]) for j in range(m))
    q, b = -times(M, x) - times(A.mT, y) - side, times(A, x) + (y == 0)
    return kernel.Inequalities(batch, M, q, -1.0, 1.0, A, b, kinds), x, y


def whole(data):
    corner = data.A.new_zeros(data.batch, *2 * [len(data.is_equality)])
    top, bottom = torch.cat([data.M, data.A.mT], 2), torch.cat([-data.A, corner], 2)
    return torch.cat([top, bottom], 1)


@pytest.mark.parametrize(
    ("n", "m"), [(1, 0), (1, 3), (7, 1), (8, 8), (16, 0), (17, 40), (33, 9), (70, 50)]
)
@pytest.mark.parametrize("curvature", [1, 1e-4])
def test_the_planted_point_and_its_adjoint_are_found(n, m, curvature):
    data, x, y = planted(n, m, curvature=curvature)
    found = data.solve(weak=1e-10)
    assert found.regular.all()
    torch.testing.assert_close((found.x, found.y), (x, y), atol=1e-8, rtol=0)
    assert torch.equal(found.free, torch.cat([x.abs() < 1, y != 0], 1))
    assert data.errors(found.x, found.y).max() < 1e-12

    rhs = normal(1)(4, n + m)
    *parts, residual = data.adjoint(found.free, found.scale, rhs[:, :n], rhs[:, n:])
    v = torch.cat(parts, 1)
    assert ((times(whole(data).mT, v) + rhs)[found.free].abs() < 1e-8).all()
    assert not v[~found.free].any()
    assert residual.max() < 1e-9


@pytest.mark.parametrize("dtype", kernel.DTYPES)
def test_the_units_of_variables_and_constraints_do_not_matter(dtype):
    data, x, _ = planted(20, 12)
    unit, row = 1e3 ** normal(1)(4, 20).tanh(), 1e5 ** normal(2)(4, 12).tanh()
    M = unit[..., None] * data.M * unit[:, None]
    A = row[..., None] * data.A * unit[:, None]
    parts = M, unit * data.q, -1 / unit, 1 / unit, A, row * data.b
    found = kernel.Inequalities(
        4, *(v.to(dtype) for v in parts), data.is_equality
    ).solve()
    torch.testing.assert_close(found.x * unit, x, atol=1e-4, rtol=0)
    assert torch.equal(found.counts[:, 0], data.solve().counts[:, 0])


def test_constraints_may_be_written_into_the_matrix():
    data, x, y = planted(12, 8)
    lower = torch.tensor([-1.0] * 12 + [-math.inf] + [0.0] * 7, dtype=F64)
    upper = torch.tensor([1.0] * 12 + [math.inf] * 8, dtype=F64)
    offset = torch.cat([data.q, data.b], 1)
    found = kernel.Inequalities(4, whole(data), offset, lower, upper).solve()
    torch.testing.assert_close(found.x, torch.cat([x, y], 1))


def test_dependent_constraints_are_solved_but_not_regular():
    data, x, _ = planted(12, 8)
    twice = data._replace(
        A=data.A.repeat(1, 2, 1),
        b=data.b.repeat(1, 2),
        is_equality=2 * data.is_equality,
    )
    found = twice.solve(weak=1e-10)
    torch.testing.assert_close(found.x, x)
    assert not found.regular.any()


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_linear_program_ends_at_its_vertex(size):
    # The cheapest three of ten goods, each up to 1.
    q = size * normal(0)(6, 10)
    M, A = torch.zeros(10, 10, dtype=F64), torch.ones(1, 10, dtype=F64)
    found = kernel.Inequalities(6, M, q, 0.0, 1.0, A, 3.0, b"\1").solve()
    torch.testing.assert_close(found.x, (q <= q.sort().values[:, 2:3]).double())


def test_what_has_no_solution_is_not_finished():
    one = torch.ones(2, 2, dtype=F64)
    apart = torch.tensor([1.0, -1.0], dtype=F64)
    unbounded = kernel.Inequalities(1, one, apart, -math.inf, math.inf)
    infeasible = kernel.Inequalities(1, one, 0.0, 0.0, 1.0, one, -1.0, b"\0\0")
    assert not unbounded.solve().finished
    assert not infeasible.solve().finished


@pytest.mark.parametrize("dtype", kernel.DTYPES)
def test_a_bad_sample_harms_no_other(dtype):
    data = planted(9, 5, batch=3)[0]
    data = data._replace(lower=-torch.ones(3, 9), upper=torch.ones(3, 9))
    data = kernel.Inequalities(3, *(v.to(dtype) for v in data[1:7]), data.is_equality)
    expected, huge = data.solve(), torch.finfo(dtype).max
    values = [math.nan, math.inf, -math.inf, huge, -huge, 1 / huge, 0]
    for name, value, width in itertools.product(data._fields[1:7], values, [1, 99]):
        spoiled = getattr(data, name).clone()
        spoiled[1].view(-1)[:width] = value
        bad = data._replace(**{name: spoiled})
        found = bad.solve(weak=1e-10)
        assert torch.equal(found.x[::2], expected.x[::2])
        assert not (math.isnan(value) and found.finished[1])
        assert bad.errors(found.x, found.y)[::2].max() < 1e-6
        assert bad.adjoint(found.free, found.scale, 1.0, 1.0)[0][::2].isfinite().all()
    for value in values:
        assert data.solve(value, True).x.isfinite().all()


def test_shared_matrices_serve_samples_that_take_the_interior_path():
    data = planted(15, 7, batch=1, curvature=1e-4)[0]
    shared = data._replace(batch=5, q=data.q + normal(1)(5, 15))
    copied = shared._replace(M=data.M.repeat(5, 1, 1), A=data.A.repeat(5, 1, 1))
    expanded = shared._replace(M=data.M.expand(5, -1, -1))
    assert shared.solve().finished.all()
    assert torch.equal(shared.solve().x, copied.solve().x)
    assert torch.equal(shared.solve().x, expanded.solve().x)


@pytest.mark.parametrize(("batch", "n"), [(0, 3), (2, 0)])
def test_empty_input_gives_empty_results(batch, n):
    M = torch.zeros(batch, n, n)
    data = kernel.Inequalities(batch, M, 1.0, 0.0, 1.0)
    found = data.solve(weak=1e-7)
    assert data.adjoint(found.free, found.scale, 1.0, 1.0)[0].shape == (batch, n)
    ones = torch.ones(batch, n)
    assert KernelLU.of(M, ones, None, ones).solve(ones).shape == (batch, n)


def test_wrong_sizes_and_dtypes_are_refused():
    data = planted(4, 2)[0]
    with pytest.raises(ValueError, match="expected 4 entries"):
        data._replace(q=data.q[:2]).solve()
    with pytest.raises(TypeError, match="float32"):
        data._replace(q=data.q.float()).solve()


def test_threads_change_nothing(monkeypatch):
    data = planted(30, 10, batch=24)[0]
    expected = data.solve()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(data.solve(), expected, atol=0, rtol=0)
    assert library.thread_team() or sys.platform != "linux"


def test_nothing_is_begun_once_the_time_is_up():
    found = planted(9, 5)[0].solve(seconds=-1)
    assert not found.finished.any()
    assert not found.counts.any()


def test_a_signal_ends_a_call_that_would_take_minutes():
    data = planted(300, 0, batch=1, curvature=1e-5)[0]
    many = data._replace(
        batch=20_000, M=data.M.float(), q=data.q.float(), A=None, b=0.0
    )
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            many.solve(seconds=1e3)
    finally:
        signal.signal(signal.SIGALRM, earlier)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 31, 64, 90])
@pytest.mark.parametrize("dtype", kernel.DTYPES)
def test_the_factors_agree_with_lapack(size, dtype):
    draw = normal(size)
    matrix, diagonal, rhs = (
        v.to(dtype) for v in (draw(5, size, size), draw(5, size), draw(5, size))
    )
    free = draw(5, size) > -1
    free[0], free[1] = False, True
    factors = KernelLU.of(matrix, diagonal, free, 0.5 + rhs.abs())
    K = (matrix + diagonal.diag_embed()).double()
    K = K.where(free[:, None] & free[..., None], torch.eye(size))
    for transpose in (False, True):
        expected = torch.linalg.solve(K.mT if transpose else K, (rhs * free).double())
        torch.testing.assert_close(factors.solve(rhs, transpose), expected.to(dtype))
    assert torch.equal(factors.sign()[:, 0], K.slogdet().sign.long())


@pytest.mark.parametrize("value", [0, math.nan, math.inf])
def test_a_singular_matrix_harms_no_other(value):
    matrix, ones = 2 * torch.eye(11).repeat(3, 1, 1), torch.ones(3, 11)
    matrix[1] = value
    x = KernelLU.of(matrix, 0 * ones, None, ones).solve(ones)
    torch.testing.assert_close(x[::2], ones[::2] / 2)
