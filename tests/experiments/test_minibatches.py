"""The benchmark of the rate-constrained classifier."""

import pytest
import torch

from experiments.benchmark import minibatches
from experiments.benchmark.minibatches import OURS, Outcome


def test_a_short_run_reports_every_method(capsys):
    pytest.importorskip("cooper")
    minibatches.main(["--epochs=1", "--seeds=1"])
    printed = capsys.readouterr().out
    assert printed.count("| cooper at") == 5
    assert f"| {OURS} |" in printed and "nan" not in printed


def test_the_peer_solves_a_constrained_problem():
    pytest.importorskip("cooper")
    x = torch.zeros((), requires_grad=True)
    step = minibatches.by_cooper(0.2, torch.optim.SGD([x], 0.2))
    for _ in range(150):
        step((x - 3).square() / 2, x - 1)
    assert x.item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        (Outcome(0.1, 1.0, 1), f"The winner is {OURS}."),
        (Outcome(0.205, 1.0, 1), "It is a tie."),
        (Outcome(0.3, 1.0, 1), "The winner is strict."),
        (Outcome(0.1, 1.2, 1), "The winner is strict."),
    ],
)
def test_the_lowest_loss_wins_among_those_that_meet_the_limit(ours, verdict):
    peers = {"lax": Outcome(0.05, 2.0, 1), "strict": Outcome(0.2, 0.9, 1)}
    assert minibatches.report({OURS: ours, **peers}).endswith(verdict)
