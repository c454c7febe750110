"""An earlier solve that passed the audits excuses no later one."""

import random

import pytest
import torch

import torchgnep as tg


def mixed_by(matrix):
    def cost(x):
        return (matrix @ x["p"] - 1).square()

    return tg.Game({"p": tg.Player((), cost)}, batch_shape=(3,))


def picked_by(index):
    def cost(x):
        return (x["p"][index] - 1).square()

    return tg.Game({"p": tg.Player((), cost)}, batch_shape=(3,))


def gated_by(gate):
    def cost(x):
        return (x["p"] + gate * x["p"].mean() - 1).square()

    return tg.Game({"p": tg.Player((), cost)}, batch_shape=(3,))


def summed_over(axis):
    def cost(x):
        return (x["p"] - 1).square().sum(axis)

    return tg.Game({"p": tg.Player(3, cost)}, batch_shape=(3,))


@pytest.mark.parametrize(
    ("build", "harmless", "mixing"),
    [
        (mixed_by, torch.eye(3), torch.eye(3) + 0.1),
        (picked_by, torch.arange(3), torch.tensor([1, 2, 0])),
        (gated_by, torch.tensor(0.0), torch.tensor(0.5)),
        (gated_by, 0.0, 0.5),
        (summed_over, 1, 0),
    ],
)
def test_mixing_that_earlier_data_hid_is_still_refused(build, harmless, mixing):
    for _ in range(2):
        assert tg.AMPAL()(build(harmless)).converged.all()
    with pytest.raises(ValueError, match="mixes the samples"):
        tg.AMPAL()(build(mixing))


@pytest.mark.parametrize("kind", ["dropout", "python"])
def test_randomness_that_is_switched_on_later_is_still_refused(kind):
    def build(is_on):
        def cost(x):
            shift = random.random() if is_on and kind == "python" else 0.5
            y = torch.dropout(x["p"], 0.5, is_on and kind == "dropout")
            return (y - shift).square().sum(-1)

        return tg.Game({"p": tg.Player(20, cost)})

    assert tg.AMPAL()(build(False)).converged
    with pytest.raises(ValueError, match="is random"):
        tg.AMPAL()(build(True))
