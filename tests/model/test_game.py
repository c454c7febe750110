"""Stating a game: shapes, kinds of data, and errors that name cause and remedy."""

import numpy as np
import pytest
import torch

import torchgnep as tg
from tests.draws import Draw
from tests.small_games import M_OF_G, cap, close, double, leaf, players_of_g, slopes


def test_an_empty_batch(solve, g):
    a, c = leaf([3, 4]), leaf([])
    solution = solve(g(a, c))
    solution.x.sum().backward()
    assert solution.x.shape == (0, 2)
    assert solution.status.shape == solution.stats.inner_iterations.shape == (0,)
    assert "no samples" in repr(solution)
    close(a.grad, [0, 0])


def test_two_batch_dimensions(solve, g):
    c = leaf([[2, 4, 1], [5, 0, 2]])
    solution = solve(g(c=c))
    p = (c.detach().clamp(max=3) - 1) / 2
    close(solution.x, torch.stack([p, p + 1], -1))
    close(slopes(solution["p"], c), (c < 3) / 2)
    assert solution.status.shape == solution.residuals.optimality.shape == (2, 3)


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "kind",
    [
        lambda values: values,
        np.array,
        read_only,
        lambda values: np.flip(np.flip(values).copy()),
        lambda values: np.array(values, dtype=">f8"),
        torch.tensor,
    ],
    ids=["python", "numpy", "read-only", "reversed", "big-endian", "integer tensor"],
)
def test_any_kind_of_data(solve, kind):
    rows = {"cap": tg.LinearInequality(kind([[1, 1]]), kind(2))}
    box = tg.Box(kind(0), kind([5, 5]))
    game = tg.QuadraticGame(kind([[1, 1], [0, 2]]), kind([-3, -4]), [1, 1], box, rows)
    close(solve(game).x, [0.5, 1.5], atol=1e-4)


def test_python_numbers_are_not_rounded_to_float32(solve):
    game = tg.QuadraticGame(double([[1]]), [0], [1], tg.Box([0.1]))
    assert solve(game).x.item() == 0.1


def test_the_batch_of_a_quadratic_game_is_the_broadcast_of_its_data(solve):
    upper, c = double([[[9, 9]], [[9, 1]]]), double([[2], [4], [9]])
    rows = {"cap": tg.LinearInequality([[1, 1]], c)}
    game = tg.QuadraticGame(M_OF_G, [-3, -4], [1, 1], tg.Box(upper=upper), rows)
    assert game.batch_shape == (2, 3)
    close(solve(game).x, [[[0.5, 1.5], [1, 2], [1, 2]], [[1, 1], [2, 1], [2, 1]]])


def test_players_of_any_shape_lie_end_to_end(solve):
    target = torch.arange(6.0).double().reshape(2, 3)
    players = {
        "grid": tg.Player((2, 3), lambda x: (x["grid"] - target).square().sum()),
        "sum": tg.Player((), gradient=lambda x: x["sum"] - x["grid"].sum()),
    }
    solution = solve(tg.Game(players))
    close(solution["grid"], target)
    close(solution.x, [0, 1, 2, 3, 4, 5, 15])


def cost(x):
    return x["firm"].square().sum(-1)


@pytest.mark.parametrize(
    ("player", "message"),
    [
        (tg.Player(2), "exactly one of cost= and gradient="),
        (tg.Player(2, cost, gradient=cost), "exactly one"),
        (tg.Player(2, tg.Box()), "not callable"),
        (tg.Player(2, cost, tg.Simplex), "an instance"),
        (tg.Player(0, cost), "no variables"),
        (tg.Player(2, cost, tg.Box(1, 0)), "lower > upper.*Swap"),
        (tg.Player(2, cost, tg.Box([0, 0, 0])), r"shape \(3,\).*\(2,\)"),
        (tg.Player((), cost, tg.Simplex()), "scalar.*Box"),
        (tg.Player(2, cost, tg.Budget(-1)), "negative"),
        (tg.Player(2, cost, tg.Ball(-1)), "radius is negative"),
        (tg.Player(2, cost, tg.Ball(1, [0, 0, 0])), "center"),
        (tg.Player(2, cost, tg.LogitSimplex(0)), "positive temperature"),
    ],
)
def test_a_faulty_player_is_named(player, message):
    with pytest.raises(ValueError, match=f"'firm'.*{message}"):
        tg.Game({"firm": player})


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (cap(2, binds="r"), "'r' in binds=.*'p', 'q'"),
        (cap(2, binds=[]), "at least one"),
        (cap(2, weights={"r": 1}), "'r' in weights="),
        (cap(2, weights={"p": 0}), "not positive"),
        (cap(2, weights={"p": [1, 2]}), "one number a sample"),
        (cap(2, binds="q", weights={"p": 2}), "does not bind"),
        (tg.Inequality(3), "not callable"),
        (tg.LinearInequality([1, 1], 2), r"expected \(rows, 2\)"),
        (tg.LinearInequality([[1, 1, 1]], 2), "over="),
        (tg.LinearInequality([[1, 1]], [2, 4]), r"b\[\.\.\., None\]"),
        (tg.LinearInequality(torch.ones(3, 1, 2), 2), "batch_shape"),
        (tg.LinearInequality(torch.ones(1, 1, 2).to_sparse(), 2), "batched sparse"),
        (tg.LinearInequality([[1, 1]], 2, over=["p", "p"]), "none twice"),
        (tg.LinearInequality([[1]], 2, over="p", binds="q"), "binds none"),
    ],
)
def test_a_faulty_constraint_is_named(constraint, message):
    with pytest.raises(ValueError, match=f"'cap'.*{message}"):
        tg.Game(players_of_g(), {"cap": constraint})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tg.Game({}), "no players"),
        (lambda: tg.Game(list(players_of_g().values())), "dict"),
        (lambda: tg.Game({"firm": cost}), "Wrap it in a Player"),
        (lambda: tg.Game(players_of_g(), {"cap": cost}), "Wrap it in"),
        (lambda: tg.Game(players_of_g(), dtype=torch.float16), "float32"),
        (lambda: tg.Game(players_of_g(), batch_shape=-1), "nonnegative"),
        (lambda: tg.Player(1.5, cost), "int"),
        (lambda: tg.Box("0"), "lower bound.*real"),
        (lambda: tg.Box(torch.tensor(1j)), "real"),
        (lambda: tg.LinearEquality([[1, 2], [3]], 0), "rectangular"),
        (lambda: tg.QuadraticGame(M_OF_G, [0, 0], [1, 2]), "add up to 3"),
        (lambda: tg.QuadraticGame(M_OF_G, [0, 0], [1, 1], [None]), "1 domains for 2"),
        (lambda: tg.QuadraticGame(torch.ones(2, 1, 1).to_sparse(), [0], [1]), "Share"),
        (
            lambda: tg.QuadraticGame(torch.ones(2, 1, 1), torch.ones(3, 1), [1]),
            "do not broadcast",
        ),
    ],
)
def test_other_mistakes(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_quadratic_game_from_costs_is_the_game_of_those_costs():
    Q = [
        Draw(i).normal(*batch, 3, 3) + 4 * torch.eye(3)
        for i, batch in enumerate([(), (2,)])
    ]
    data = [v.requires_grad_() for v in (*Q, Draw(2).normal(3), Draw(3).normal(2))]
    c = [data[2], torch.nn.functional.pad(data[3], (1, 0))]

    def cost(i):
        return lambda x: (x.flat * ((Q[i] @ x.flat[..., None])[..., 0] / 2 + c[i])).sum(
            -1
        )

    players = {"a": tg.Player(1, cost(0)), "b": tg.Player(2, cost(1))}
    expected = tg.AMPAL()(tg.Game(players, batch_shape=2)).x
    found = tg.AMPAL()(tg.QuadraticGame.from_costs(Q, data[2:], {"a": 1, "b": 2})).x
    close(found, expected)
    for pair in zip(slopes(found, *data), slopes(expected, *data), strict=True):
        close(*pair)


@pytest.mark.parametrize(
    ("kind", "dtype"), [(list, torch.float32), (np.array, torch.float64)]
)
def test_costs_as_lists_or_arrays_choose_the_dtype_as_other_data_does(kind, dtype):
    Q = kind([[[2.0, 1], [1, 0]], [[0, 1], [1, 2]]])
    x = tg.AMPAL()(tg.QuadraticGame.from_costs(Q, [[-9], [-9]], [1, 1])).x
    assert x.dtype == dtype
    close(x, [3, 3], atol=1e-5)
    with pytest.raises(ValueError, match="one of each for every player"):
        tg.QuadraticGame.from_costs(Q, [[-9]], [1, 1])
    with pytest.raises(ValueError, match=r"Q\[0\] has shape \(2, 2\)"):
        tg.QuadraticGame.from_costs(Q, [[-9], [-9]], [1, 2])
