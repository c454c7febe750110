"""A callback that would give a wrong answer is refused, by name and with a remedy."""

import pytest
import torch

import torchgnep as tg
from tests.small_games import alone, close, double, leaf, slopes


def solve_firm(constraints=None, **player):
    game = tg.Game({"firm": tg.Player(2, **player)}, constraints, batch_shape=3)
    return tg.AMPAL()(game)


def bowl(x):
    return (x["firm"] - 1).square().sum(-1)


@pytest.mark.parametrize(
    ("cost", "kind", "message"),
    [
        (lambda x: x["firm"] ** 2, ValueError, r"\(3, 2\); expected \(3,\).*sum"),
        (lambda x: bowl(x).sum(), ValueError, r"\(\); expected \(3,\)"),
        (lambda x: bowl(x).detach(), ValueError, "detached.*gradient="),
        (lambda x: torch.ones(3), ValueError, "does not depend"),
        (lambda x: bowl(x) + x["firm"].detach().sum(-1), ValueError, "detach"),
        (lambda x: bowl(x) + x["firm"].data.sum(-1), ValueError, "detach"),
        (lambda x: bowl(x) + x["firm"][0, 0].item(), ValueError, "detach"),
        (lambda x: bowl(x) + bowl(x).mean(), ValueError, "mixes the samples"),
        (lambda x: 1.0, TypeError, "returned a float.*tensor"),
        (lambda x: x["frim"].sum(-1), KeyError, "no player 'frim'"),
    ],
)
def test_a_faulty_cost(cost, kind, message):
    with pytest.raises(kind, match=message) as error:
        solve_firm(cost=cost)
    assert "'firm'" in str(error.value)


@pytest.mark.parametrize(
    ("fn", "kind", "message"),
    [
        (lambda x: x["firm"].sum() - 1, ValueError, "batch_shape"),
        (lambda x: x["firm"] <= 1, TypeError, "a - b for a <= b"),
        (lambda x: x["firm"].detach() - 0.5, ValueError, "detach"),
        (lambda x: x["firm"] + x["firm"].mean() - 1, ValueError, "samples"),
    ],
)
def test_a_faulty_constraint(fn, kind, message):
    with pytest.raises(kind, match=f"'cap'.*{message}"):
        solve_firm({"cap": tg.Inequality(fn)}, cost=bowl)


def test_a_gradient_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"'firm'.*expected \(3, 2\).*expand_as"):
        solve_firm(gradient=lambda x: torch.ones(2))


def test_a_projection_of_the_wrong_shape():
    class Broken(tg.Domain):
        def project(self, x):
            return x.sum(-1)

    with pytest.raises(ValueError, match="projection of player 'firm'"):
        solve_firm(cost=bowl, domain=Broken())


def test_the_users_own_error_is_kept_and_says_where_it_arose():
    with pytest.raises(ZeroDivisionError) as error:
        solve_firm(cost=lambda x: 1 / 0)
    assert "cost of player 'firm'" in error.value.__notes__[0]


def test_a_detached_rival_is_refused():
    # The equilibrium would be right, but not its gradient.
    a = leaf(3)
    players = {
        "p": tg.Player((), lambda x: (x["p"] - x["q"].detach()) ** 2),
        "q": tg.Player((), lambda x: (x["q"] - a) ** 2),
    }
    with pytest.raises(ValueError, match=r"'p'.*rivals are held fixed"):
        tg.AMPAL()(tg.Game(players))


def test_detaching_data_or_a_mere_shift_is_allowed(solve):
    theta = leaf(2)

    def cost(x):
        shift = x.detach()
        return (x - shift).exp() * shift.exp() - theta * theta.detach() * x

    solution = solve(alone(cost))
    close(solution["x"], double(4).log())
    close(slopes(solution.x, theta), 0.5)


def test_a_gradient_from_numpy_is_solved_but_not_differentiated(solve):
    def game(theta):
        def gradient(x):
            return torch.from_numpy(x["x"].detach().numpy() * 2) - theta

        return tg.Game({"x": tg.Player(2, gradient=gradient)})

    close(solve(game(double(4))).x, [2, 2], atol=1e-6)
    with pytest.raises(ValueError, match=r"'x'.*detach"):
        solve(game(leaf(4)))


def test_a_callback_that_changes_x_in_place_is_refused_or_harmless(solve):
    def gradient(x):
        own = x["x"]
        own -= 1
        return own

    try:
        x = solve(
            tg.Game({"x": tg.Player(2, gradient=gradient)}, dtype=torch.float64)
        ).x
    except (ValueError, RuntimeError) as error:
        assert "place" in str(error)
    else:
        close(x, [1, 1])


def test_a_gradient_that_returns_its_variable_or_a_constant(solve):
    price = double([1, -1])
    players = {
        "p": tg.Player(2, gradient=lambda x: x["p"], domain=tg.Box(1, 2)),
        "q": tg.Player(2, gradient=lambda x: price, domain=tg.Box(0, 1)),
    }
    close(solve(tg.Game(players)).x, [1, 1, 0, 1])
    close(price, [1, -1])


def test_an_operation_that_is_differentiable_only_once_is_not_silently_wrong(solve):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**2

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, gradient):
            return 2 * ctx.saved_tensors[0] * gradient

    theta = leaf(4)
    game = alone(lambda x: Square.apply(x) + x**2 - theta * x)
    try:
        slope = slopes(solve(game).x, theta)
    except (ValueError, RuntimeError) as error:
        assert "differentia" in str(error)
    else:
        close(slope, 0.25)


def test_a_cost_without_a_second_derivative_is_solved_or_refused_by_name():
    # Torch differentiates hardsigmoid once. Its slope is 1/6 here.
    game = alone(lambda x: torch.nn.functional.hardsigmoid(x) + (x - double(1)) ** 2)
    try:
        close(tg.AMPAL()(game)["x"], 11 / 12)
    except (ValueError, RuntimeError) as error:
        assert "polish=False" in str(error)


def test_a_tensor_that_a_callback_returns_as_it_is_sets_the_dtype():
    prices = double([1, 2])
    player = tg.Player(2, domain=tg.Simplex(), gradient=lambda x: prices)
    assert tg.AMPAL()(tg.Game({"x": player})).x.dtype == torch.float64
