import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchgnep as tg
from experiments.adversarial import Examples
from experiments.sparse_attacks import baselines
from experiments.sparse_attacks.__main__ import attacked_loss, main
from experiments.sparse_attacks.attacker import worst_changes
from experiments.sparse_attacks.game import Sparring

LABELS = np.arange(60) % 3 == 0
FEATURES = np.random.default_rng(0).normal(size=(60, 3)) + np.outer(LABELS, [2, -1, 0])
EXAMPLES = Examples(torch.tensor(FEATURES), torch.tensor(LABELS))


def test_a_table_is_trained_on_and_logged(tmp_path, capsys):
    np.savetxt(path := tmp_path / "mail.csv", np.c_[FEATURES, LABELS], delimiter=",")
    tiny = ["--seeds=1", "--hidden=2", "--updates=10", "--steps=1", "--effort=8"]
    (result,) = main([f"--data={path}", f"--out={tmp_path}", *tiny])

    assert result.losses[1] < result.losses[0]
    assert len(result.accuracies) == 5
    for accuracies in result.accuracies.values():
        assert accuracies == sorted(accuracies, reverse=True)
    tags = EventAccumulator(str(tmp_path / "seed_0")).Reload().Tags()
    assert {"game/radius", "solver/share_solved"} <= set(tags["scalars"])
    assert (tmp_path / "sparse_attacks.png").exists()
    assert "| trained " in capsys.readouterr().out


def test_the_attack_on_a_linear_score_spends_all_on_the_largest_weight():
    weights = torch.tensor([0.9, -1.0, 0.3], dtype=torch.float64)
    changes = worst_changes(lambda v: v @ weights, EXAMPLES.features, 0.7, 20, 0)
    torch.testing.assert_close(changes, weights.new_tensor([0, 0.7, 0]).expand(60, 3))


def test_the_attack_on_a_network_is_as_good_as_a_grid():
    network, features = baselines.new_network(3, 8, seed=0), EXAMPLES.features
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 11).double()] * 3)
    grid = grid[grid.abs().sum(-1) < 1 + 1e-6]

    changes = worst_changes(network, features, 1.0, 20, 4)
    assert changes.abs().sum(-1).max() < 1 + 1e-12
    lowest = network(features + grid[:, None]).amin(0)
    assert (network(features + changes) < lowest + 2e-3).all()


def test_adversarial_training_lowers_the_attacked_loss():
    plain = baselines.plain_training(baselines.new_network(3, 2, 0), EXAMPLES, 1e-3, 30)
    robust = baselines.adversarial_training(plain, EXAMPLES, 1e-3, 1.0, 30)
    assert attacked_loss(robust, EXAMPLES, 1.0) < attacked_loss(plain, EXAMPLES, 1.0)


def test_the_gradient_of_decay_and_radius_matches_finite_differences():
    plain = baselines.plain_training(baselines.new_network(3, 2, 0), EXAMPLES, 0.01, 30)
    sparring = Sparring(plain, EXAMPLES, 0.01, radius=0.1, inertia=0.05, effort=4.0)
    trained = [sparring.log_decay, sparring.log_radius]
    start = nn.utils.parameters_to_vector(trained).detach()

    def value(shift):
        nn.utils.vector_to_parameters(start + shift, trained)
        return tg.AMPAL(tol=1e-11)(sparring())["learner"].sin().sum()

    way = torch.linspace(1, 2, len(start)).double()
    slope = nn.utils.parameters_to_vector(torch.autograd.grad(value(0), trained)) @ way
    difference = (value(1e-6 * way) - value(-1e-6 * way)) / 2e-6
    assert slope.item() == pytest.approx(difference.item(), rel=1e-4)
