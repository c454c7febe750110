"""The parts of the benchmark that need no model."""

import pytest
import torch

from experiments.benchmark import pretrained
from tests.small_games import close


@pytest.mark.parametrize("attack", [pretrained.by_fixed_steps, pretrained.by_hand])
def test_an_attack_on_a_linear_loss_ends_in_its_corner(attack):
    weights = torch.tensor([[1.0, -2.0, 0.5], [-1.0, 3.0, 1.0]])
    upper = torch.full((2, 3), 0.1)
    changes = attack(lambda d: (weights * d).sum(-1), -upper, upper, 10)
    close(changes, 0.1 * weights.sign())


def test_the_report_gives_ours_over_the_loop():
    ours, loop = pretrained.Outcome(6, 3e8, 0.1, 5), pretrained.Outcome(4, 1e8, 0.1, 10)
    rows = pretrained.report(ours, loop).splitlines()[2:5]
    assert [row.split(" | ")[3] for row in rows] == ["1.5", "3.0", "0.50"]
