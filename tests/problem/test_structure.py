"""Explicit Jacobians of callbacks, against torch.autograd.functional.jacobian."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchgnep as tg
from torchgnep.linalg.matrices import DenseMatrix, SparseMatrix
from torchgnep.problem.problem import Problem
from torchgnep.structure import jacobians, planner
from torchgnep.structure.colouring import colour
from torchgnep.structure.jacobians import Jacobians

F32, F64 = torch.float32, torch.float64


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(planner, "_PLANS", planner.plan_cache())


def rand(*shape, seed=0, dtype=F64):
    values = np.random.default_rng(seed).uniform(0.5, 1.5, shape)
    return torch.from_numpy(values).to(dtype)


class Solve:
    """Evaluates the Jacobian of ``function`` at points, and counts the cost."""

    def __init__(self, function, lifts_sums=True, must=False):
        self.function = function
        self.jacobians = Jacobians(lifts_sums=lifts_sums, must=must)
        self.generic_calls = 0

    def graph(self, x):
        with torch.enable_grad():
            point = x.clone().requires_grad_()
            return self.function(point), point

    def __call__(self, x):
        def generic():
            self.generic_calls += 1
            return self.graph(rand(*x.shape, seed=99, dtype=x.dtype))

        before = self.jacobians.products
        with torch.no_grad():
            matrix = self.jacobians.at(*self.graph(x), generic)
        self.cost = self.jacobians.products - before
        return matrix

    def checked(self, x):
        matrix = self(x)
        assert matrix.values.dtype == x.dtype and not matrix.values.requires_grad
        want = reference(self.function, x)
        tol = 1e-11 if x.dtype == F64 else 1e-4
        got = schur(matrix, x.shape[1]).to(x.dtype)
        torch.testing.assert_close(got, want, rtol=tol, atol=tol)
        return matrix


def reference(function, x):
    return torch.autograd.functional.jacobian(
        lambda v: function(v).sum(0), x
    ).transpose(0, 1)


def schur(matrix, width):
    full = matrix.dense().double()
    height = full.shape[1] - (full.shape[2] - width)
    inner = torch.linalg.solve(full[:, height:, width:], full[:, height:, :width])
    return full[:, :height, :width] - full[:, :height, width:] @ inner


def band(x):
    return x[:, 2:] * x[:, 1:-1].sin() + x[:, :-2] ** 2


def with_totals(x):
    members = x.view(len(x), -1, 4)
    return (members.square() / members.mean(1, keepdim=True)).flatten(1)


def nested_totals(x):
    mean = x.mean(-1, keepdim=True)
    spread = (x - mean).exp().sum(-1, keepdim=True)
    return x.exp() * spread + x * mean


def arrow(x):
    return torch.cat([x.square().sum(-1, keepdim=True), x[:, 1:] * x[:, :1]], -1)


def low_rank(x):
    factor = rand(x.shape[1], 2, dtype=x.dtype)
    return x**3 + (x @ factor / 100).tanh() @ factor.T


def short_sums(x):
    members = x.view(len(x), -1, 3)
    return (members * members.sum(-1, keepdim=True)).flatten(1)


def tall(x):
    return torch.cat([x * x.roll(k, 1) for k in (1, 5, 7)], -1)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    "function, lifts_sums, lifted, products",
    [
        (band, True, 0, 3),
        (with_totals, True, 4, 3),
        (nested_totals, True, 2, 5),
        (arrow, False, 0, 3),
        (low_rank, True, 2, 5),
        (short_sums, True, 0, 3),
        (tall, False, 0, 6),
    ],
)
def test_structure_is_found_once(function, lifts_sums, lifted, products, dtype):
    first, second = Solve(function, lifts_sums), Solve(function, lifts_sums)
    one = first.checked(rand(3, 120, seed=1, dtype=dtype))
    other = second.checked(rand(2, 120, seed=2, dtype=dtype))

    assert isinstance(one, SparseMatrix) and one.shape[1] == 120 + lifted
    assert other.pattern is one.pattern
    assert (first.generic_calls, second.generic_calls) == (1, 0)
    assert second.cost <= products + 1


def test_a_sum_that_is_used_once_is_not_lifted():
    def rows(x):
        return x.view(len(x), -1, 12).square().sum(-1)

    assert Solve(rows).checked(rand(2, 480)).shape == (40, 480)


@pytest.mark.parametrize("seed", range(12))
def test_random_patterns_with_long_lines(seed):
    rng = np.random.default_rng(seed)
    height, width = rng.integers(40, 300, 2)
    mask = rng.random((2, height, width)) < rng.uniform(0.2, 2) / max(height, width)
    mask[:, rng.integers(height, size=seed % 3)] = True
    mask[:, :, rng.integers(width, size=seed % 2)] = True
    A = torch.from_numpy(mask * rng.choice([-1.0, 1.0], mask.shape))
    x = rand(2, width)

    matrix = Solve(lambda v: (A * v.square()[:, None]).cumsum(-1)[..., -1], False)(x)

    torch.testing.assert_close(matrix.dense(), 2 * A * x[:, None])
    if isinstance(matrix, SparseMatrix):
        assert len(matrix.pattern.rows) == mask.any(0).sum()


@pytest.mark.parametrize("seed", range(5))
def test_lines_that_meet_get_different_colours(seed):
    mask = np.random.default_rng(seed).random((60, 80)) < 0.04
    colours = colour(*np.nonzero(mask), 60)
    assert ((colours >= 0) == mask.any(1)).all()
    for place in mask.T:
        assert len(set(colours[place])) == place.sum()


def test_products_grow_with_the_logarithm_of_the_size():
    search, later = {}, {}
    for size in (400, 40_000):
        solve = Solve(with_totals)
        matrix = solve(rand(1, size))
        assert matrix.values.shape == (1, 3 * size + 4)
        search[size] = solve.cost
        solve(rand(1, size, seed=1))
        later[size] = solve.cost
    assert search[40_000] <= search[400] + 20
    assert later[40_000] == later[400] <= 5


@pytest.mark.parametrize("height, width", [(5, 20), (20, 5), (100, 6), (0, 4)])
def test_small_functions_are_dense_in_the_cheaper_direction(height, width):
    A = rand(width, height)
    solve, x = Solve(lambda v: v.square() @ A), rand(3, width)
    matrix = solve(x)
    assert isinstance(matrix, DenseMatrix) and not solve.generic_calls
    torch.testing.assert_close(matrix.values, 2 * A.T * x[:, None])
    assert solve.cost <= min(height, 20)


@pytest.mark.parametrize("width", [8, 200])
def test_a_constant_jacobian_is_evaluated_once(width):
    solve = Solve(lambda x: 3 * x + x.mean(-1, keepdim=True) - x.roll(1, 1))
    first = solve.checked(rand(2, width))
    for seed in range(1, 4):
        assert solve(rand(2, width, seed=seed)) is first
        assert solve.cost == 1


@pytest.mark.parametrize("width", [8, 200])
def test_an_output_without_a_graph_has_a_zero_jacobian(width):
    matrix = Solve(torch.ones_like)(rand(2, width))
    assert matrix.shape == (width, width) and not matrix.dense().any()


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("width", [8, 200])
def test_a_change_in_a_tiny_row_is_seen(width, dtype):
    def function(x):
        return torch.cat([1e6 * x, 1e-6 * x[:, :1] ** 2], -1)

    solve = Solve(function)
    for value in (1.0, 2.0, 2.5):
        matrix = solve(torch.full((2, width), value, dtype=dtype))
        assert matrix.dense()[0, -1, 0].item() == pytest.approx(2e-6 * value)


@pytest.mark.parametrize(
    "switch",
    [
        torch.relu,
        lambda u: u.clamp(min=0) ** 3,
        lambda u: torch.maximum(u, u.new_zeros(())) * u.relu(),
        lambda u: torch.where(u > 0, u.sin(), 0),
    ],
)
def test_switches_that_are_off_are_foreseen(switch):
    def function(x):
        return x + switch(x.roll(1, 1) - 2) + switch(x.mean(-1, keepdim=True) - 2)

    solve, x = Solve(function), rand(1, 100)
    pattern = solve.checked(x).pattern
    for count in range(5, 100, 30):
        x[:, :count] = 4
        assert solve.checked(x).pattern is pattern


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_stale_pattern_grows_even_by_a_tiny_entry(dtype):
    scale = torch.logspace(-6, 6, 100, dtype=dtype)
    solve = Solve(lambda x: scale * (x + (x * (x > 2)).roll(7, 1)))
    x = rand(2, 100, dtype=dtype)
    assert len(solve(x).pattern.rows) == 100
    for count, column in enumerate((93, 40), 1):
        x = rand(2, 100, dtype=dtype)
        x[1, column] = 3
        matrix = solve(x)
        assert len(matrix.pattern.rows) == 100 + count
        want = reference(solve.function, x)
        torch.testing.assert_close(matrix.dense(), want, atol=0, rtol=1e-5)


def test_a_pattern_that_never_settles_ends_dense():
    solve = Solve(lambda x: x + (x * (x > 2)).roll(7, 1))
    for column in range(12):
        x = rand(1, 50)
        x[0, column] = 3
        matrix = solve.checked(x)
    assert isinstance(matrix, DenseMatrix)


def test_a_sum_that_was_idle_is_lifted_when_it_acts():
    def function(x):
        mean = x.mean(-1, keepdim=True)
        return x + mean * (mean > 2)

    solve = Solve(function)
    assert solve.checked(rand(2, 100)).shape == (100, 100)
    assert solve.checked(3 + rand(2, 100)).shape == (101, 101)


def test_cancellation_causes_no_search():
    solve = Solve(lambda x: 1000 * x.sin() - 1000 * (x - 1e-4).sin())
    pattern = solve(rand(16, 500, dtype=F32)).pattern
    for seed in range(1, 5):
        x = rand(16, 500, seed=seed, dtype=F32)
        assert solve(x).pattern is pattern
        assert solve.cost <= 11  # One colour, two checks, eight looks at the rounding.
    assert solve.jacobians._planner._repairs == 0


@pytest.mark.parametrize("function", [band, with_totals, tall])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_sample_disturbs_no_other(function, bad):
    solve, x = Solve(function), rand(3, 80)
    pattern = solve(x).pattern
    x = rand(3, 80, seed=1)
    x[1, 5] = bad
    matrix = solve(x)
    assert matrix.pattern is pattern and solve.cost <= 8
    assert matrix.values.isfinite().all()
    good = torch.tensor([0, 2])
    torch.testing.assert_close(
        schur(matrix.select(good), 80), reference(function, x[good])
    )


def test_a_wrong_hit_in_the_cache_is_mended():
    for seed in range(6):
        order = torch.from_numpy(np.random.default_rng(seed).permutation(100))
        matrix = Solve(lambda x, order=order: x[:, order] ** 2).checked(rand(2, 100))
        assert len(matrix.pattern.rows) <= 200


def test_a_sum_whose_first_axis_only_looks_like_the_batch():
    def function(x):
        members = x.view(4, 25, 4).permute(2, 1, 0)
        return (members * members.sum(1, keepdim=True)).permute(2, 1, 0).flatten(1)

    Solve(function).checked(rand(4, 100))


class Cube(torch.autograd.Function):
    """Has a first derivative only, and cannot be vmapped."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, v):
        return 3 * ctx.saved_tensors[0].detach() ** 2 * torch.tensor(v.detach().numpy())


def distances(x):
    origin = x.new_zeros(len(x), 1, 1)
    return torch.cdist(x[..., None], origin, p=3).squeeze(-1)


@pytest.mark.parametrize("once", [Cube.apply, distances])
@pytest.mark.parametrize("function", [with_totals, tall, arrow])
@pytest.mark.parametrize("width", [16, 64])
def test_operations_without_forward_products(once, function, width):
    for seed in range(2):
        Solve(lambda x: once(function(x))).checked(rand(2, width, seed=seed))


def test_no_structure_is_dense_or_none_and_is_remembered(monkeypatch):
    def function(x):
        return x.cumsum(-1).sin()

    assert isinstance(Solve(function).checked(rand(2, 100)), DenseMatrix)
    first, second = Solve(function), Solve(function)
    assert first(rand(1, 20_000)) is None and first.cost <= 150
    assert first(rand(1, 20_000)) is None and first.cost == 0
    assert second(rand(1, 20_000)) is None and second.cost == 0
    monkeypatch.setattr(jacobians, "_MAX_DENSE_SIDE", 50)
    assert Solve(function)(rand(2, 100)) is None
    Solve(function, must=True).checked(rand(2, 100))


def test_a_generic_point_may_be_refused():
    def refuse():
        raise ValueError("Outside of the support.")

    x = rand(2, 100)
    matrix = Jacobians(lifts_sums=True).at(*Solve(band).graph(x), refuse)
    torch.testing.assert_close(matrix.dense(), reference(band, x))


def test_the_graph_is_left_as_it_was():
    solve, x = Solve(lambda v: with_totals(v).relu()), rand(2, 80)
    output, point = solve.graph(x)
    solve.jacobians.at(output, point, lambda: (output, point))
    (gradient,) = torch.autograd.grad(output.sum(), point)
    torch.testing.assert_close(gradient, reference(solve.function, x).sum(1))


def test_the_cache_is_bounded_and_shared_by_threads(monkeypatch):
    monkeypatch.setattr(planner, "_CACHED_PLANS", 3)
    monkeypatch.setattr(planner, "_PLANS", planner.plan_cache())
    with ThreadPoolExecutor(4) as pool:
        widths = [40, 44, 48, 52, 56] * 2
        list(pool.map(lambda n: Solve(with_totals).checked(rand(2, n)), widths))
    assert len(planner._PLANS._findings) == 3


def test_new_tensors_follow_the_graph():
    x, solve = rand(2, 80), Solve(lambda v: with_totals(v).relu())
    with torch.device("meta"):
        matrix = solve(x)
    torch.testing.assert_close(schur(matrix, 80), reference(solve.function, x))


def auction():
    bidders, resources = rand(3, 10), rand(3, 5)
    return tg.games.auction(bidders, resources, resources, bidders, resources)


def weighted_market():
    def cost(x):
        return (x["q"] * x.total("q", rand(30)).sqrt()).sum(-1)

    return tg.Game({"q": tg.Population(30, 2, cost)}, batch_shape=(3,))


def ring_road():
    nodes = np.arange(12)
    links = np.stack([nodes, np.roll(nodes, 1)], 1)
    return tg.games.traffic(links, rand(3, 12, 12), rand(12), 10 * rand(12))


@pytest.mark.parametrize(
    "build, lifted", [(auction, 5), (weighted_market, 2), (ring_road, 12)]
)
def test_games_with_totals_take_four_products(build, lifted):
    problem = Problem(build())

    def field(x):
        _, pull = problem.rows.linearize(x) if problem.m else (None, None)
        return problem.gradient(x) + (pull(rand(3, problem.m), True) if pull else 0)

    Solve(field)(rand(3, problem.n))
    solve = Solve(field)
    assert solve.checked(rand(3, problem.n, seed=1)).shape[0] == problem.n + lifted
    assert solve.cost <= 4
