"""Kinks beside members' own constraints, unshared and soft ones, and masks."""

import pytest
import torch
from torch.nn import functional as F

import torchgnep as tg
from tests.lifting.kinked_games import normal, onto_l1_ball
from tests.small_games import close, double, leaf, slopes


def drawn_to(a, fee=lambda x: 0, **options):
    def cost(x):
        return (x["v"] - a).square().sum(-1) / 2 + fee(x)

    return {"v": tg.Population(*a.shape[-2:], cost, **options)}


def test_each_member_has_its_own_l1_budget():
    a = normal(2, 3, 4).requires_grad_()
    rows = tg.Inequality(lambda x: x["v"].abs().sum(-1) - 1, members="v")
    found = tg.AMPAL()(tg.Game(drawn_to(a), {"rows": rows}, batch_shape=2))["v"]
    close(found, onto_l1_ball(a, 1))
    close(slopes(found.sin(), a), slopes(onto_l1_ball(a, 1).sin(), a))


def test_a_fee_on_a_total_of_sizes():
    a = normal(5, 2).requires_grad_()
    players = drawn_to(a, lambda x: x.total("v", of=torch.abs).sum(-1) / 2)
    found = tg.AMPAL()(tg.Game(players))["v"]
    close(found, F.softshrink(a))
    close(slopes(found, a), a.abs() > 0.5)


def test_a_fee_on_a_total_above_a_cap():
    # The members want 3 in all. A price of 5 beyond 1 holds them at the cap.
    a = double([[1], [1], [1]])
    game = tg.Game(drawn_to(a, lambda x: 5 * (x.total("v")[..., 0] - 1).relu()))
    solution = tg.AMPAL()(game)
    close(solution.x.sum(), 1)
    assert tg.verify(game, solution, starts=1).max_regret < 1e-9


def test_absent_members_have_no_kinks():
    mask = torch.tensor([[True, True, False], [True, False, False]])
    a = normal(2, 3, 2).masked_fill(~mask[..., None], torch.nan).requires_grad_()
    players = drawn_to(a, lambda x: (x["v"] - a / 2).abs().sum(-1) / 9, mask=mask)
    found = tg.AMPAL()(tg.Game(players, batch_shape=2))["v"]
    exact = a / 2 + F.softshrink(a / 2, 1 / 9)
    close(found, exact.nan_to_num(0))
    close(slopes(found, a)[mask], slopes(exact, a)[mask])


def test_a_soft_constraint_with_a_kink():
    a = leaf([[0.2, 4]])
    rows = tg.Inequality(lambda x: x["v"].abs().sum() - 1, soft=0.5)
    found = tg.AMPAL()(tg.Game(drawn_to(a), {"rows": rows})).x
    close(found, [0, 3.5])
    close(slopes(found, a), [[0, 1]])


@pytest.mark.parametrize("start", [None, [[1.5, 0], [0.5, 0]]])
def test_an_unshared_constraint_beside_a_fee(start):
    a = leaf([[4, 0.5], [4, -0.2]])
    rows = tg.Inequality(lambda x: x["v"][:, 0].sum() - 2, shared=False)
    game = tg.Game(drawn_to(a, lambda x: x["v"].abs().sum(-1)), {"rows": rows})
    solution = tg.AMPAL()(game, start and {"v": start})
    close(solution["v"][:, 1], [0, 0])
    close(solution.x.sum(), 2)
    close(solution.multipliers["rows"], 3 - solution["v"][:, 0])


def test_a_large_population_with_fees():
    a = normal(3000, 1)
    players = drawn_to(
        a, lambda x: (x["v"].abs() + x["v"] * x.total("v") / 3e3).sum(-1)
    )
    found = tg.AMPAL()(tg.Game(players))["v"]
    close(found, F.softshrink(a - found.mean(), 1) / (1 + 1 / 3e3))
