"""Games without an equilibrium, whose forces look small far out, and honest twins."""

import pytest
import torch

import torchgnep as tg
from tests.draws import DTYPES, random
from tests.small_games import close

FAR = {torch.float32: 1e7, torch.float64: 1e13}
FORMS = ["matrices", "callbacks"]
RACE = [[1, -1], [-1, 1]]
# Each has an M and a q for which M x + q is never 0.
HOPELESS = {
    "race": (RACE, [-1, -1]),
    "chain": ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, -2, 0.5]),
    "ring": ([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], [-1, 0, 0]),
    "rank one": ([[1, 2], [2, 4]], [1, -1]),
}


def affine(form, M, q, dtype):
    """Returns the game of scalar players whose forces are M x + q."""
    M, q = (torch.as_tensor(v, dtype=dtype) for v in (M, q))
    if form == "matrices":
        return tg.QuadraticGame(M, q, [1] * len(M))
    halved = M - M.diag().diag() / 2

    def player(i):
        return tg.Player((), lambda x: x[f"p{i}"] * (x.flat @ halved[i] + q[..., i]))

    players = {f"p{i}": player(i) for i in range(len(M))}
    return tg.Game(players, batch_shape=q.shape[:-1], dtype=dtype)


def sharpe(means, total, dtype):
    means = torch.tensor(means, dtype=dtype)
    player = tg.Player(len(means), lambda x: -(means @ x["w"]) / x["w"].norm())
    return tg.Game({"w": player}, {"sum": tg.Equality(lambda x: x["w"].sum() - total)})


def attempt(game, start=None, steps=300):
    return tg.AMPAL(max_iterations=steps, on_failure="ignore")(game, start)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", HOPELESS)
def test_a_quadratic_game_without_a_solution_diverges(name, form, dtype):
    solution = attempt(affine(form, *HOPELESS[name], dtype), steps=1000)
    assert solution.status == tg.Status.DIVERGED
    assert solution.stats.inner_iterations <= 300


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_race_is_not_solved_by_starting_far_out(form, dtype):
    start = torch.full((2,), FAR[dtype], dtype=dtype)
    assert not attempt(affine(form, RACE, [-1, -1], dtype), start, 60).converged


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_only_the_samples_without_a_solution_diverge(form, dtype):
    q = torch.tensor([[-1, 1], [-1, -1], [3, -3], [2, 0]], dtype=dtype)
    solution = attempt(affine(form, RACE, q, dtype))
    assert solution.status.tolist() == [tg.Status.SOLVED, tg.Status.DIVERGED] * 2
    close(-solution.x[::2].diff()[:, 0], [1, -3], atol=1e-4)


@pytest.mark.parametrize("kind", [tg.Equality, tg.Inequality])
@pytest.mark.parametrize("dtype", DTYPES)
def test_rows_that_contradict_each_other_are_not_met(kind, dtype):
    wish = torch.ones(2, dtype=dtype)
    player = tg.Player(2, lambda x: (x["u"] - wish).square().sum())
    rows = kind(lambda x: 1 + x["u"] - x["u"].flip(0))
    assert not attempt(tg.Game({"u": player}, {"ahead": rows}), wish, 60).converged


@pytest.mark.parametrize("means", [[1, -2], [1, -1, -0.5], [0.3, 0.1, -0.2, -0.4]])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_ratio_that_is_best_at_infinity_is_not_solved(means, dtype):
    # The best direction is that of the means, which add up to less than 0.
    start = torch.full((len(means),), 1 / len(means), dtype=dtype)
    assert not attempt(sharpe(means, 1, dtype), start, 100).converged


@pytest.mark.parametrize("total", [1, 1000])
@pytest.mark.parametrize("means", [[1, 2, 0.5], [1, -0.5, -0.45]])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_ratio_with_a_finite_optimum_is_solved(means, total, dtype):
    start = torch.full((3,), total / 3, dtype=dtype)
    x = tg.AMPAL()(sharpe(means, total, dtype), start).x
    close(x * sum(means) / total, means, atol=1e-2 if dtype == torch.float32 else 1e-5)


@pytest.mark.parametrize("size", [1, 1e4])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_ratio_that_ignores_the_scale_is_solved(size, dtype):
    start = size * torch.tensor([1, 0, -1], dtype=dtype)
    x = tg.AMPAL()(sharpe([3, 0, 0], 0, dtype), start).x
    close(x / x[0], [1, -0.5, -0.5], atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_line_of_solutions_is_reached_from_afar(form, dtype):
    start = FAR[dtype] ** 0.5 * torch.tensor([1, 0.5], dtype=dtype)
    x = tg.AMPAL()(affine(form, RACE, [-1, 1], dtype), start).x
    close(x[0] - x[1], 1, atol=2e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_stiff_spring_between_weak_anchors_is_solved(form, dtype):
    k = 2.0 ** (10 if dtype == torch.float32 else 26)
    x = tg.AMPAL()(affine(form, [[k + 1, -k], [-k, k + 1]], [-1, -3], dtype)).x
    close(x, [2 - 1 / (2 * k + 1), 2 + 1 / (2 * k + 1)], atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_race_that_ends_is_solved_in_any_unit(unit, form, dtype):
    x = tg.AMPAL()(affine(form, [[1, -0.9], [-0.9, 1]], [-unit, -unit], dtype)).x
    close(x / unit, [10, 10], atol=1e-3)


@pytest.mark.parametrize("total", [1, 1e6])
@pytest.mark.parametrize("dtype", DTYPES)
def test_rock_paper_scissors_is_solved_though_its_forces_cancel(total, dtype):
    A = torch.tensor([[0, -1, 1], [1, 0, -1], [-1, 1, 0]], dtype=dtype)
    players = {
        "a": tg.Player(3, lambda x: -x["a"] @ A @ x["b"], tg.Box(0)),
        "b": tg.Player(3, lambda x: x["a"] @ A @ x["b"], tg.Box(0)),
    }
    sums = tg.Equality(lambda x: x.flat.view(2, 3).sum(-1) - total)
    start = total * random(6, dtype=dtype).abs()
    x = tg.AMPAL()(tg.Game(players, {"sums": sums}), start).x
    close(x / total, [1 / 3] * 6, atol=1e-4)
