"""Members' own constraints, pairwise costs, totals of a function, weights by member."""

import pytest
import torch
from torch.autograd import gradcheck

import torchgnep as tg
from tests.draws import Draw
from tests.small_games import close, double, leaf, slopes

MEAN = {
    "total": lambda x: x["u"] + x.total("u") / 2 - 1,
    "direct": lambda x: x["u"] + x["u"].mean(-1, keepdim=True) - 1,
    "fellows": lambda x: x["u"] + x.fellows("u").mean(-1) - 1,
}
ROWS = double([[1.5, 0.5], [0.5, 1.5]])


def own_limits(a, form):
    """Costs (u - a)**2 / 2, and for each member u + mean(u) <= 1."""
    if form in MEAN:
        limit = tg.Inequality(MEAN[form], members="u")
    else:
        A = ROWS.to_sparse() if form == "sparse" else ROWS
        limit = tg.LinearInequality(A, 1.0, members="u")
    crowd = tg.Population(2, (), lambda x: (x["u"] - a) ** 2 / 2)
    return tg.Game({"u": crowd}, {"limit": limit}, batch_shape=a.shape[:-1])


@pytest.mark.parametrize(
    ("form", "path"),
    [*((form, "auto") for form in [*MEAN, "sparse"]), ("dense", "krylov")],
)
def test_a_members_constraint_binds_it_alone(solve, form):
    # In the first sample member 0 stops at 1.5 u = 1 - a[1] / 2. Were its constraint
    # shared, member 1 would give way. In the second, both stop at 1/2.
    a = leaf([[2.0, 0.0], [2.0, 3.0]])
    game = own_limits(a, form)
    solution = solve(game)
    close(solution["u"], [[2 / 3, 0], [0.5, 0.5]])
    close(solution.multipliers["limit"], [[8 / 9, 0], [1, 5 / 3]])
    close(slopes(solution["u"][:, 0], a), [[0, -1 / 3], [0, 0]])
    close(tg.verify(game, solution, starts=1).max_regret, [0, 0])
    close(torch.stack(tg.certificates.kkt_residuals(game, solution)), torch.zeros(3, 2))
    # At 0 each may go up to 2/3, whatever that does to the other's constraint.
    regret = tg.verify(game, double([[0, 0], [0, 0.6]]), starts=1).regret["u"]
    close(regret[0], [2 - (4 / 3) ** 2 / 2, 0])
    close(regret[1], [2 - (2 - 0.7 / 1.5) ** 2 / 2, (2.4**2 - (7 / 3) ** 2) / 2])


def curved(a, cap, reads):
    """Each member keeps two bounds on its distance from the mean."""

    def rows(x):
        total = x.total("u") if reads == "total" else x["u"].sum(-2, keepdim=True)
        spread = (x["u"] - total / 5).square().sum(-1)
        return torch.stack([spread - cap, x["u"][..., 0] + total[..., 1] / 9 - 1], -1)

    crowd = tg.Population(5, 2, lambda x: (x["u"] - a).square().sum(-1))
    limit = tg.Inequality(rows, members="u")
    return tg.Game({"u": crowd}, {"limit": limit}, batch_shape=a.shape[:-2])


def curved_for_single_players(a, cap):
    def rows(x, i):
        total, own = sum(x.values()), x[str(i)]
        spread = (own - total / 5).square().sum(-1)
        return torch.stack([spread - cap, own[..., 0] + total[..., 1] / 9 - 1], -1)

    return tg.Game(
        {
            str(i): tg.Player(
                2, lambda x, i=i: (x[str(i)] - a[..., i, :]).square().sum(-1)
            )
            for i in range(5)
        },
        {str(i): tg.Inequality(lambda x, i=i: rows(x, i), binds=i) for i in range(5)},
        batch_shape=a.shape[:-2],
    )


@pytest.mark.parametrize(("batch", "path"), [((), "krylov"), ((5,), "auto")])
@pytest.mark.parametrize("reads", ["total", "direct"])
def test_curved_constraints_agree_with_single_players(solve, reads, batch):
    a, cap = Draw(0).normal(*batch, 5, 2).requires_grad_(), leaf(0.7)
    game = curved(a, cap, reads)
    found, expected = solve(game), tg.AMPAL()(curved_for_single_players(a, cap))
    close(found.x, expected.x)
    assert found.multipliers["limit"].any()
    for pair in zip(*(slopes(s.x**3, a, cap) for s in (found, expected)), strict=True):
        close(*pair, atol=1e-6)
    assert tg.verify(game, found, starts=1).max_regret.max() < 1e-7


def exchange(tastes, goods):
    """Cobb-Douglas traders, and an auctioneer who prices excess demand."""
    count, width = tastes.shape[-2:]

    def auction(x):
        excess = (x["traders"] - goods).mean(-2)
        return -(x["prices"] * excess).sum(-1)

    def budget(x):
        return (x["prices"][..., None, :] * (x["traders"] - goods)).sum(-1)

    def sorrow(x):
        return -(tastes * x["traders"].log()).sum(-1)

    players = {
        "traders": tg.Population(count, width, sorrow, tg.Box(1e-6)),
        "prices": tg.Player(width, auction, tg.Simplex()),
    }
    budgets = {"budget": tg.Inequality(budget, members="traders")}
    return tg.Game(players, budgets, batch_shape=tastes.shape[:-2])


def market_prices(tastes, goods):
    """Spending on each good equals its worth: a linear system in the prices."""
    A = (tastes / tastes.sum(-1, keepdim=True)).mT @ goods - goods.sum(-2).diag_embed()
    A = torch.cat([A[..., 1:, :], torch.ones_like(A[..., :1, :])], -2)
    return torch.linalg.inv(A)[..., -1]


@pytest.mark.parametrize(
    ("shape", "path"), [((2, 4, 3), "dense"), ((2000, 3), "auto"), ((200, 3), "krylov")]
)
def test_an_exchange_economy_clears_at_the_known_prices(solve, shape):
    tastes = Draw(0).uniform(0.2, 1, *shape).requires_grad_()
    goods = Draw(1).uniform(0.1, 2, *shape).requires_grad_()
    prices, expected = (
        solve(exchange(tastes, goods))["prices"],
        market_prices(tastes, goods),
    )
    close(prices, expected)
    both = (slopes(p[..., 0], tastes, goods) for p in (prices, expected))
    for pair in zip(*both, strict=True):
        close(*pair)


@pytest.mark.parametrize("path", ["auto", "krylov"])
def test_thousands_of_constraints_that_read_a_total_take_few_products(solve):
    # u = min(a, 1 - mean(u)), and bisection finds the mean.
    count = 3000
    a = Draw(0).uniform(0, 1, count).requires_grad_()
    crowd = tg.Population(count, (), lambda x: (x["u"] - a) ** 2 / 2)
    limit = tg.Inequality(lambda x: x["u"] + x.total("u") / count - 1, members="u")
    solution = solve(tg.Game({"u": crowd}, {"limit": limit}))
    mean = double(0.5)
    for _ in range(60):
        mean = a.minimum(1 - mean).mean()
    close(solution["u"], a.minimum(1 - mean))
    close(slopes(solution["u"].mean(), a) * count, slopes(mean, a) * count, atol=1e-6)
    assert solution.stats.jacobian_products < 500


def test_a_member_does_not_stay_on_a_maximum_that_only_a_fellows_constraint_holds():
    # Member 0 presses on u0 + u1 <= 1. That does not hold member 1, who leaves 0.
    def cost(x):
        first, second = x["u"].unbind(-1)
        return torch.stack([(first - 3) ** 2, -(second**2)], -1)

    limit = tg.LinearInequality(double([[1, 1], [0, 0]]), 1.0, members="u")
    crowd = tg.Population(2, (), cost, tg.Box([-5, -1], [5, 1]))
    solution = tg.AMPAL()(tg.Game({"u": crowd}, {"limit": limit}))
    close(solution["u"][1].abs(), 1)
    close(solution["u"].sum(), 1)


def as_players(count, width, cost, batch):
    """The game in which player i has ``cost(everyone, i)``."""

    def own(x, i):
        return cost(x.flat.unflatten(-1, (count, width)), i)

    players = {str(i): tg.Player(width, lambda x, i=i: own(x, i)) for i in range(count)}
    return tg.Game(players, batch_shape=batch)


@pytest.mark.parametrize(
    ("index", "path"), [(None, "auto"), ([[1, 3], [2, 1], [0, -1], [0, 1]], "krylov")]
)
def test_pairwise_costs_agree_with_single_players(solve, index):
    a = Draw(0).normal(4, 4, 2).requires_grad_()

    def members(x):
        u, seen = x["u"], x.fellows("u", index)
        return ((u - a) ** 2 + 0.3 * (u[..., None, :] - 2 * seen).cos().mean(-2)).sum(
            -1
        )

    def single(u, i):
        own, seen = u[:, i], u if index is None else u[:, index[i]]
        return (
            (own - a[:, i]) ** 2 + 0.3 * (own[:, None] - 2 * seen).cos().mean(1)
        ).sum(-1)

    game = tg.Game({"u": tg.Population(4, 2, members)}, batch_shape=4)
    twin = as_players(4, 2, single, 4)
    found, expected = solve(game), tg.AMPAL()(twin)
    close(found.x, expected.x)
    close(slopes(found.x**3, a), slopes(expected.x**3, a), atol=1e-6)
    regrets = [tg.verify(g, found.x + 0.3, starts=1).regret for g in (game, twin)]
    close(regrets[0]["u"], torch.stack(list(regrets[1].values()), -1))


def test_a_total_of_a_function_gives_tullocks_efforts():
    # With the prize shared as u**r, each of n rivals spends r v (n - 1) / n**2.
    def efforts(power, prize):
        def cost(x):
            rivalry = x.total("u", of=lambda u: u**power)
            return x["u"] - prize * x["u"] ** power / rivalry

        return tg.AMPAL()(tg.Game({"u": tg.Population(5, (), cost, tg.Box(1e-3))})).x

    close(efforts(double(0.8), double(10)), [0.8 * 10 * 4 / 25] * 5)
    assert gradcheck(efforts, (leaf(0.8), leaf(10.0)), fast_mode=True)


def test_weights_may_differ_by_member(solve):
    # u = a - weight * price, and the total is 1.
    def point(weights):
        crowd = tg.Population(3, (), lambda x: (x["u"] - 2) ** 2 / 2)
        cap = tg.Inequality(lambda x: x["u"].sum(-1) - 1, weights={"u": weights})
        return solve(tg.Game({"u": crowd}, {"cap": cap}, batch_shape=3))["u"]

    weights = leaf([[1.0, 2.0, 5.0]])
    close(point(weights), (2 - 5 * weights / 8).expand(3, 3))
    close(point(weights[0]), torch.full((3, 3), 1 / 3))  # One a sample, as ever.
    assert gradcheck(point, (weights,), fast_mode=True)


def test_the_textbook_solver_takes_members_constraints():
    solution = tg.AMPAL.textbook()(own_limits(double([2, 0]), "total"))
    close(solution["u"], [2 / 3, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("constraint", "complaint"),
    [
        (tg.Inequality(MEAN["total"], members="p"), "no Population"),
        (tg.Inequality(MEAN["total"], members="u", binds="p"), "Leave out binds"),
        (tg.Inequality(MEAN["total"], members="u", shared=False), "Leave out binds"),
        (tg.Inequality(lambda x: x["u"].sum(), members="u"), "Keep the members' axis"),
        (tg.LinearInequality(torch.ones(3, 3), 1, members="u"), "equally many rows"),
        (tg.Inequality(MEAN["total"], weights={"u": [1, 2, 3]}), "one a member"),
        (tg.Inequality(lambda x: x.total("u", of=torch.sum)), "x.total adds them up"),
        (tg.Inequality(lambda x: x.fellows("u", [0, 1])), r"shape \(2, k\)"),
        (tg.Inequality(lambda x: x.fellows("p")), "needs a Population"),
        (
            tg.Inequality(
                lambda x: x["u"] - 3 + (x["u"].flip(-1) - 1).clamp(min=0) ** 3,
                members="u",
            ),
            "only at some points",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(constraint, complaint):
    players = {
        "u": tg.Population(2, (), lambda x: (x["u"] - 2) ** 2),
        "p": tg.Player((), lambda x: x["p"] ** 2),
    }
    with pytest.raises(ValueError, match=complaint):
        tg.AMPAL()(tg.Game(players, {"c": constraint}))
