"""Games of ReLU networks end at points that pass a check without the solver."""

import pytest
import torch

import torchgnep as tg
from experiments import kinks


@pytest.mark.parametrize("is_convex", [True, False])
def test_networks_end_at_local_equilibria(is_convex):
    costs = kinks.random_costs(is_convex, 12, 2, 3, 16, seed=1)
    x = tg.AMPAL()(kinks.network_game(costs, torch.relu, torch.float64)).x
    assert kinks.is_local_equilibrium(costs, x).all()
    assert not kinks.is_local_equilibrium(costs, x + 1e-2).any()


def test_the_table(capsys):
    kinks.main(["--batch=2", "--width=4", "--seeds=1", "--repeats=1"])
    _, convex, ordinary = capsys.readouterr().out.splitlines()
    assert convex.count("100.0%") == 3 and ordinary.startswith("ordinary")
