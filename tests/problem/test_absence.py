"""A batch whose samples have different numbers of members."""

import math
from itertools import product

import pytest
import torch
from torch.func import vmap

import torchgnep as tg
from tests.draws import Draw
from tests.small_games import close, double, leaf, slopes

MASK = torch.tensor([[1, 1, 1, 1], [1, 0, 1, 0], [0, 0, 0, 1]], dtype=torch.bool)


class Orthant(tg.Domain):
    def project(self, x):
        return x.clamp(min=0.1)


DOMAINS = {
    "box": lambda size: tg.Box(0.1, size[..., None]),
    "simplex": tg.Simplex,
    "budget": tg.Budget,
    "ball": lambda size: tg.Ball(size / 3, 1.0),
    "capped": lambda size: tg.CappedSimplex(size, 0.9, 0.1),
    "l1": lambda size: tg.L1Ball(size / 3, 1.0),
    "logit": lambda size: tg.LogitSimplex(0.5),
    "custom": lambda size: Orthant(),
}


def market(taste, size, fee, domain, mask=None):
    """Members with a logarithm in their cost, a rival, and both kinds of constraint."""

    def members(x):
        u, crowd = x["u"], x.total("u", of=lambda u: taste * u.square())
        own = u.square() - fee * taste * (u + 0.2).log() - taste * u
        return (own + 0.05 * u * (crowd + taste * x["p"][..., None, :])).sum(-1)

    def rival(x):
        return (x["p"].square() - x["p"] * (taste * x["u"]).sum(-2) / 4).sum(-1)

    def limit(x):
        return x["u"][..., 0] + x.total("u")[..., 0] / 20 - size

    players = {
        "u": tg.Population(
            taste.shape[-2], 2, members, DOMAINS[domain](size), mask=mask
        ),
        "p": tg.Player(2, rival),
    }
    constraints = {
        "limit": tg.Inequality(limit, members="u"),
        "cap": tg.Inequality(lambda x: x["u"][..., 1].sum(-1) - 3, weights={"u": size}),
    }
    return tg.Game(players, constraints, batch_shape=taste.shape[:-2])


@pytest.mark.parametrize(
    ("domain", "path"), [*product(DOMAINS, ["auto"]), ("box", "krylov")]
)
def test_each_sample_is_the_game_of_its_own_members(solve, domain):
    taste = Draw(0).uniform(1, 3, 3, 4, 2).where(MASK[..., None], math.nan)
    size = Draw(1).uniform(1.2, 1.6, 3, 4).where(MASK, math.nan)
    data = taste.requires_grad_(), size.requires_grad_(), leaf(0.5)
    game = market(*data, domain, MASK)
    solution = solve(game)
    assert not solution["u"][~MASK].any()
    assert not solution.multipliers["limit"][~MASK].any()
    loss = 0
    for b, own in enumerate(MASK):
        alone = tg.AMPAL()(market(taste[b, own], size[b, own], data[2], domain))
        close(solution["u"][b, own], alone["u"])
        close(solution["p"][b], alone["p"])
        loss = loss + (alone.x**3).sum()
    for pair in zip(slopes(solution.x**3, *data), slopes(loss, *data), strict=True):
        close(*pair, atol=1e-6)
    if domain in ("box", "logit"):
        close(tg.verify(game, solution, starts=1).max_regret, torch.zeros(3))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("kind", [tg.LinearEquality, tg.LinearInequality])
def test_an_absent_members_linear_rows_bind_nothing(kind, is_sparse):
    A, mask = (
        double([[1, math.nan, 1], [math.nan] * 3, [0, math.nan, 1]]),
        [True, False, True],
    )
    own = kind(A.to_sparse() if is_sparse else A, [3, math.nan, 1], members="u")
    crowd = tg.Population(3, (), lambda x: (x["u"] - 5) ** 2 / 2, mask=mask)
    game = tg.Game({"u": crowd}, {"own": own})
    solution = tg.AMPAL()(game)
    close(solution.x, [2, 0, 1])
    close(solution.multipliers["own"], [3, 0, 4])
    close(tg.verify(game, solution, starts=1).max_regret, 0)


def test_a_logarithm_at_zero_spoils_no_common_gradient():
    # Each member's best is u = a. The mask must leave float32 as it is.
    a, mask = leaf(2.0, torch.float32), torch.arange(3) < torch.arange(4)[:, None]
    crowd = tg.Population(
        3, (), lambda x: x["u"] - a * x["u"].log(), tg.Box(0.1), mask=mask
    )
    x = tg.AMPAL()(tg.Game({"u": crowd}, batch_shape=4)).x
    assert x.dtype == torch.float32
    close(x, 2 * mask, atol=1e-5)
    close(slopes(x, a), 6, atol=1e-4)


def test_nan_in_a_present_members_data_still_fails_its_sample():
    a = double([[1, math.nan], [1, math.nan]])
    mask = [[True, False], [True, True]]
    crowd = tg.Population(2, (), lambda x: (x["u"] - a) ** 2, mask=mask)
    solution = tg.AMPAL(on_failure="ignore")(tg.Game({"u": crowd}, batch_shape=2))
    assert solution.converged.tolist() == [True, False]


def test_a_bad_mask_is_refused():
    with pytest.raises(TypeError, match="Pass booleans"):
        tg.Population(2, (), torch.sum, mask=[1.0, 0.0])
    with pytest.raises(ValueError, match="does not broadcast"):
        tg.Game({"u": tg.Population(4, (), torch.sum, mask=MASK)})


def test_padding_that_vmapped_solves_share_does_no_harm():
    taste = Draw(0).uniform(1, 3, 3, 4, 2).where(MASK[..., None], math.nan)
    size, fees = Draw(1).uniform(1.2, 1.6, 3, 4), double([0.5, 0.6])

    def total(fee):
        return tg.AMPAL()(market(taste, size, fee, "box", MASK)).x.sum()

    close(vmap(total)(fees)[0], total(0.5))


def test_a_kinked_constraint_that_reads_fellows_directly_sees_the_absent_at_zero():
    crowd = tg.Population(3, (), lambda x: (x["u"] - 5) ** 2, mask=[True, False, True])
    limit = tg.Inequality(lambda x: x["u"].abs().sum() + x["u"] - 3, members="u")
    game = tg.Game({"u": crowd}, {"limit": limit}, dtype=torch.float64)
    close(tg.AMPAL()(game).x, [1, 0, 1])
    crowd.cost = lambda x: (x["u"] - double([5, 5, 0.1])) ** 2 + x["u"].abs()
    close(tg.AMPAL()(game).x, [1.5, 0, 0])


def test_a_logarithm_in_members_constraints_spoils_no_common_gradient():
    a = leaf(2.0)
    crowd = tg.Population(2, (), lambda x: x["u"] ** 2, tg.Box(0.1), mask=[True, False])
    limit = tg.Inequality(lambda x: 1 - a * x["u"].log(), members="u")
    x = tg.AMPAL()(game := tg.Game({"u": crowd}, {"limit": limit})).x
    close(tg.verify(game, x, starts=1).max_regret, 0)
    close(slopes(x, a), slopes((1 / a).exp(), a))


@pytest.mark.parametrize("domain", [tg.Simplex(), tg.Budget(1), tg.L1Ball(1)])
def test_a_loss_may_read_absent_members_in_sets(domain):
    wish = torch.tensor([[0.9, 0.5]] * 3, dtype=torch.float64, requires_grad=True)
    crowd = tg.Population(
        3,
        2,
        lambda x: (x["u"] - wish).square().sum(-1),
        domain,
        mask=[True, False, True],
    )
    tg.AMPAL()(tg.Game({"u": crowd}))["u"][:, 0].sum().backward()
    expected = wish.new_tensor([[0.5, -0.5], [0, 0], [0.5, -0.5]])
    torch.testing.assert_close(wish.grad, expected)
