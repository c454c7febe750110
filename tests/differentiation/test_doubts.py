"""Gradients that autograd alone would get wrong are right, or come with a warning."""

import warnings

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes

METHODS = [tg.Implicit(), tg.Unrolled(60)]


def right_or_warned(output, data, expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = slopes(output, data)
    is_warned = any(issubclass(w.category, tg.SolveWarning) for w in caught)
    return is_warned or torch.allclose(found, double(expected), atol=1e-5)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_slack_row_with_a_norm_at_zero(solve, method):
    z = leaf([0, 0])
    player = tg.Player(2, lambda x: (x["y"] - z).square().sum())
    row = tg.Inequality(lambda x: x["y"].norm() - 1)
    y = solve(tg.Game({"y": player}, {"ball": row}), backward=method).x
    close(torch.stack([slopes(entry, z) for entry in y]), torch.eye(2), atol=1e-4)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_solution_on_a_kink_stays_there(solve, method):
    c = leaf(0.0)
    game = tg.Game({"x": tg.Player((), lambda x: (x["x"] - c) ** 2 / 2 + x["x"].abs())})
    close(slopes(solve(game, backward=method).x, c), 0, atol=1e-4)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_solution_on_a_kink_that_cannot_be_handled_warns(solve, method):
    c = leaf(0.0)

    def cost(x):
        return (x["x"] - c) ** 2 / 2 + torch.linalg.vector_norm(x["x"].repeat(2), 3)

    solution = solve(tg.Game({"x": tg.Player((), cost)}), backward=method)
    with pytest.warns(tg.SolveWarning, match="lies on a kink of 'norm'"):
        solution.x.sum().backward()


def test_a_solution_beside_a_kink_does_not(solve):
    c = leaf(3.0)
    game = tg.Game({"x": tg.Player((), lambda x: (x["x"] - c) ** 2 / 2 + x["x"].abs())})
    close(slopes(solve(game).x, c), 1)


class Semidefinite(tg.Domain):
    def project(self, x):
        values, vectors = torch.linalg.eigh((x + x.mT) / 2)
        return vectors @ (values.clamp(min=0)[..., None] * vectors.mT)


def test_a_domain_that_projects_by_eigh_at_repeated_eigenvalues(solve):
    target = torch.eye(2, dtype=torch.float64, requires_grad=True)
    player = tg.Player(
        (2, 2), lambda x: (x["x"] - target).square().sum(), Semidefinite()
    )
    x = solve(tg.Game({"x": player}))["x"]
    assert right_or_warned(x[0, 1], target, [[0, 0.5], [0.5, 0]])
    with warnings.catch_warnings(action="ignore"):
        assert slopes(x, target).isfinite().all()


@pytest.mark.parametrize("binds", [None, ["x"]])
def test_two_circles_that_touch(solve, binds):
    # The unit disc lies in the other. So x = a / |a|, whose slope across is 1 / |a|.
    a = leaf([2, 0])
    players = {
        "x": tg.Player(2, lambda x: (x["x"] - a).square().sum()),
        "other": tg.Player((), lambda x: x["other"] ** 2),
    }

    def circles(x):
        v = x["x"] + x["other"] * (binds is not None)
        return torch.stack([v @ v - 1, (v + double([2, 0])).square().sum() - 9])

    x = solve(tg.Game(players, {"circles": tg.Inequality(circles, binds=binds)}))["x"]
    assert right_or_warned(x[1], a, [0, 0.5])


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_an_infinite_derivative_in_the_data_warns(solve, method):
    c = leaf(0.0)
    game = tg.Game({"x": tg.Player((), lambda x: (x["x"] - 1 - c.sqrt()) ** 2)})
    x = solve(game, backward=method).x
    with pytest.warns(tg.SolveWarning, match="it is not finite"):
        assert not slopes(x, c).isfinite()
    with pytest.raises(tg.SolveError, match="it is not finite"):
        slopes(solve(game, backward=method, on_failure="raise").x, c)


def test_a_nan_from_the_loss_is_passed_on_without_blame(solve):
    c = leaf(1.0)
    game = tg.Game({"x": tg.Player((), lambda x: (x["x"] - c) ** 2)})
    assert slopes(solve(game, on_failure="raise").x * torch.nan, c).isnan()


@pytest.mark.parametrize(
    ("dtype", "mask"), [(torch.float32, 1e7), (torch.float64, 1e12)]
)
def test_a_masked_action_leaves_the_gradient_of_the_others(dtype, mask):
    payoffs = leaf([[2, -1], [-1, 1], [-mask, -mask]], dtype)
    row = tg.AMPAL()(tg.games.matrix_game(payoffs)).x[0]
    # The first row is played with (d - c) / (a - b - c + d).
    expected = [[-0.08, 0.08], [-0.12, 0.12], [0, 0]]
    close(slopes(row, payoffs), expected, atol=1e-4)


def test_soft_variables_beside_a_stiff_one_on_a_simplex():
    h, q = torch.tensor([2e-5, 8e-5, 5e4]), leaf([0, 0, -1e4], torch.float32)
    player = tg.Player(3, lambda x: (x["x"] * (h * x["x"] / 2 + q)).sum(), tg.Simplex())
    x = tg.AMPAL()(tg.Game({"x": player})).x
    close(x, [0.64, 0.16, 0.2], atol=1e-5)
    close(slopes(x[0], q)[:2] / 1e4, [-1, 1], atol=1e-3)
