"""The Jacobians of populations: formed from few products, and preconditioned."""

from dataclasses import replace

import pytest
import torch
from torch.autograd.functional import jacobian

import torchgnep as tg
from tests.draws import Draw
from tests.problem.cournot import Cournot
from tests.small_games import close, slopes
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.problem import Problem


def market(count, weights=None, has_budgets=False):
    """Two populations and a single player, who all meet in nonlinear totals."""
    draw = Draw(count)
    taste, mix = draw.uniform(1, 2, 2, count, 3), draw.normal(3, 3)

    def price(x):
        total = x.total("many", weights)
        return (total @ mix / count).tanh() + x["one"][:, None] * total

    def many(x):
        others = x.total("few").sum(-1, keepdim=True)
        return (x["many"] * (price(x) + others) + (taste * x["many"] @ mix) ** 4).sum(
            -1
        )

    def few(x):
        return (x["few"] ** 3 * x["many"].sum((1, 2))[:, None, None]).sum(-1)

    players = {
        "one": tg.Player(3, lambda x: (x["one"] ** 2 * x["many"].sum(1)).sum(-1)),
        "many": tg.Population(count, 3, many),
        "few": tg.Population(6, 2, few),
    }
    rows = {"cap": tg.Inequality(lambda x: x["many"].sum(1).square() - 1)}
    if has_budgets:
        rows["budgets"] = tg.Inequality(lambda x: x["many"].sum(2) - 1)
    return tg.Game(players, rows, batch_shape=2)


def products_for_the_right_jacobian(game):
    problem = Problem(game)
    z = Draw(0).uniform(0, 0.2, 2, problem.n + problem.m)
    expected = jacobian(lambda v: problem.operator(v).sum(0), z).transpose(0, 1)
    linearizer = Linearizer(Conditions(problem), "auto", lambda product: product)
    with torch.no_grad():
        assert linearizer.at(z + 0.1).matrix is not None
        before, size = problem.work.jacobian_products, z.shape[1]
        K = linearizer.at(z).matrix.dense()
    # Totals are unknowns of their own, which the Schur complement takes out again.
    lifted = K[:, :size, size:] @ torch.linalg.solve(
        K[:, size:, size:], K[:, size:, :size]
    )
    close(K[:, :size, :size] - lifted, expected, atol=1e-10)
    return problem.work.jacobian_products - before


@pytest.mark.parametrize("has_budgets", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_products_do_not_grow_with_the_members(is_weighted, has_budgets):
    few, many = (
        products_for_the_right_jacobian(
            market(
                count,
                Draw(1).uniform(1, 2, count) if is_weighted else None,
                has_budgets,
            )
        )
        for count in (60, 240)
    )
    assert many <= few + 2 < 60


def test_members_of_very_different_curvature_need_few_more_products():
    game = Cournot.draw(Draw(0), 2000)
    game = replace(game, h=10 ** Draw(1).uniform(-1, 1, 2000, 10))
    solution = tg.AMPAL(linear_solver="krylov")(game.game(game.a))
    close(solution.x, game.exact(), atol=1e-8)
    assert solution.stats.jacobian_products < 100  # Without the balance, nearly 300.


def test_the_gradient_of_a_large_population_matches_differences_of_bisection():
    game = Cournot.draw(Draw(0), 7000)
    a, move = game.a.clone().requires_grad_(), Draw(1).normal(10)
    found = slopes(tg.AMPAL()(game.game(a)).x.square(), a) @ move
    ends = [replace(game, a=game.a + t * move).exact() for t in (1e-7, -1e-7)]
    close(found / ((ends[0].square() - ends[1].square()).sum() / 2e-7), 1, atol=1e-5)


def test_slight_curvatures_do_not_upset_a_game_that_is_all_coupling():
    count, draw = 300, Draw(0)
    coupling = torch.linalg.qr(draw.normal(count, count)).Q
    soft, targets = 10 ** draw.uniform(-6, -3, 2, count), draw.normal(2, count)

    def cost(own, rival, matrix, k):
        def members(x):
            return x[own] * (soft[k] * x[own] / 2 + matrix @ x[rival] - targets[k])

        return members

    players = {
        "a": tg.Population(count, (), cost("a", "b", coupling, 0)),
        "b": tg.Population(count, (), cost("b", "a", -coupling.T, 1)),
    }
    solution = tg.AMPAL(linear_solver="krylov")(tg.Game(players))
    M = soft.flatten().diag()
    M[:count, count:], M[count:, :count] = coupling, -coupling.T
    close(solution.x, torch.linalg.solve(M, targets.flatten()))
    assert solution.stats.jacobian_products < 100
