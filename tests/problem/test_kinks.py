"""The inspection names the non-smooth operations that act on x."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchgnep as tg
from torchgnep.callbacks.trace import trace

DATA = torch.tensor([1.0, -2.0], requires_grad=True)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (abs, {"abs"}),
        (lambda p: (2 * p).relu_() + p.clamp(min=0), {"relu", "clamp"}),
        (nn.Sequential(nn.Linear(2, 2), nn.LeakyReLU()), {"leaky_relu"}),
        (lambda p: torch.maximum(p, DATA).minimum(p), {"maximum", "minimum"}),
        (lambda p: p.amax(-1) + p.max(), {"amax", "max"}),
        (lambda p: p.norm(), {"norm"}),
        (lambda p: p.norm(p=1) ** 2, {"norm"}),
        (lambda p: F.l1_loss(p, DATA), {"abs"}),
        (lambda p: F.margin_ranking_loss(p, DATA, torch.ones(2)), {"clamp"}),
        (lambda p: p.norm() ** 2 + p.abs().square(), set()),
        (lambda p: p * DATA.abs() + F.softplus(p) * DATA.norm(), set()),
    ],
)
def test_kinks_of_costs_and_of_constraints(term, expected):
    def kinked(x):
        return term(x["p"]).sum()

    smooth = tg.Player(2, lambda x: x["p"].square().sum(), tg.Simplex())
    games = [
        tg.Game({"p": tg.Player(2, kinked, tg.Box(0, 1))}),
        tg.Game({"p": smooth}, {"row": tg.Inequality(kinked)}),
    ]
    for game in games:
        inspection = trace(game)
        with torch.no_grad():
            assert inspection.kinks == expected
