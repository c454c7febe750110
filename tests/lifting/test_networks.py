"""Attackers of a ReLU network, with too many variables for a dense Jacobian."""

import pytest
import torch
from torch.nn import functional as F

import torchgnep as tg
from tests.draws import Draw
from tests.small_games import close


def attack(seed, dtype, count=8, size=16, width=12):
    """Returns each member's cost of its ink, under a network with two hidden layers."""
    draw, sizes = Draw(seed), [(width, size), (width, width), (1, width)]
    layers = [
        (draw.normal(m, n) * (2 / n) ** 0.5, draw.normal(m) / 5) for m, n in sizes
    ]
    clean = draw.uniform(0, 1, count, size)

    def cost(ink):
        h = clean.to(ink) + ink
        for weight, bias in layers:
            score = F.linear(h, weight.to(ink), bias.to(ink))
            h = score.relu()
        return F.softplus(score[..., 0]) + 0.5 * ink.square().sum(-1)

    members = tg.Population(count, size, lambda x: cost(x["ink"]), tg.Box(0))
    budget = tg.Inequality(lambda x: x["ink"].sum() - count / 4)
    return cost, tg.Game({"ink": members}, {"budget": budget}, dtype=dtype)


@pytest.mark.parametrize(
    ("seed", "dtype", "slack"),
    [(0, torch.float64, 1e-6), (1, torch.float64, 1e-6), (2, torch.float32, 1e-3)],
)
def test_no_attacker_gains_by_a_short_move(seed, dtype, slack):
    cost, game = attack(seed, dtype)
    solution = tg.AMPAL()(game)
    ink, price = solution["ink"].double(), solution.multipliers["budget"].double()
    assert solution.converged
    assert ink.min() >= 0 and price > 0
    close(ink.sum(), 2, atol=slack)

    def paid(ink):
        return cost(ink) + price * ink.sum(-1)

    axes = torch.eye(16, dtype=ink.dtype)[:, None].expand(16, 8, 16)
    ways = Draw(9).normal(200, 8, 16)
    ways = F.normalize(torch.cat([axes, -axes, ways, ways * (ink > 0)]), dim=-1)
    for step in (1e-4, 1e-3):
        gains = paid(ink) - paid((ink + step * ways).clamp(min=0))
        assert gains.max() <= slack * step
