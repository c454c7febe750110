import numpy as np
import pytest
import torch
from torch import nn

import torchgnep as tg
from experiments.sparse_attacks import attacker, task
from experiments.sparse_attacks.__main__ import main
from experiments.sparse_attacks.game import attack_game, game_attack
from tests.monitors.logs import logged
from tests.small_games import close

TINY = ["--seeds=1", "--attack-steps=3", "--hidden=16"]


def linear(margins):
    """A network and examples with these margins. Raising feature 1 by d costs 2 d."""
    network = nn.Linear(3, 2, bias=False).requires_grad_(False)
    network.weight.copy_(torch.tensor([[1.0, -2.0, 0.5], [0.0, 0.0, 0.0]]))
    features = torch.tensor(margins)[:, None] * torch.tensor([1.0, 0.0, 0.0])
    room = torch.full((len(margins), 2, 3), 10.0)
    return network, task.Examples(features, torch.zeros(len(margins)).long(), room)


def test_images_are_trained_on_logged_and_drawn(tmp_path, capsys):
    flags = ["--rows=200", "--steps=25", "--updates=20", "--radius=2"]
    (result,) = main([f"--out={tmp_path}", *flags, *TINY])

    assert result.updates == {"game": 25, "adversarial": 20, "plain": 20}
    for name, changes in result.changes.items():
        clean = result.accuracies(name, 0)[0]
        equal, shared = result.accuracies(name, 2)
        assert clean > 40 and clean >= equal >= shared
        assert (result.test.features + changes - 0.5).abs().max() < 0.5 + 1e-6
    spent = [radius for _, radius in logged(tmp_path / "seed_0")["game/radius"]]
    assert len(spent) == 25 and max(spent) < 2 + 1e-4
    assert (tmp_path / "sparse_attacks.png").exists()
    assert "| game " in capsys.readouterr().out


def test_a_table_is_trained_on_by_the_clock_and_only_its_positives_attack(tmp_path):
    labels = np.arange(60) % 3 == 0
    features = np.random.default_rng(0).normal(size=(60, 3)) + 2 * labels[:, None]
    np.savetxt(path := tmp_path / "mail.csv", np.c_[features, labels], delimiter=",")
    flags = ["--seconds=0.1", "--effort=8", "--inertia=0.02", "--learning-rate=0.05"]
    (result,) = main([f"--data={path}", f"--out={tmp_path}", *flags, *TINY])

    assert min(result.updates.values()) > 0
    for changes in result.changes.values():
        assert changes.isfinite().all()
        assert not changes[result.test.labels == 0].any()


def test_too_few_images_are_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--rows=3"])
    assert "--rows 10 or more" in capsys.readouterr().err


def test_the_projection_agrees_with_the_exact_solver():
    generator = torch.Generator().manual_seed(0)
    wanted = torch.randn(4, 6, generator=generator).double()
    wanted[0] /= 100
    room = torch.rand(4, 2, 6, generator=generator).double()
    box = tg.Box(-room[:, 1] * (wanted < 0), room[:, 0] * (wanted > 0))
    game = tg.Game(
        {"d": tg.Player(6, lambda x: (x["d"] - wanted).square().sum(-1), box)},
        {"ball": tg.Inequality(lambda x: (x["d"] * wanted.sign()).sum(-1) - 1)},
        batch_shape=4,
    )
    close(attacker.project(wanted, room, 1.0), tg.AMPAL()(game).x, 1e-3)


def test_the_outside_attacker_finds_the_prices_of_a_linear_score():
    network, examples = linear([-1.0, 0.6, 1.0, 3.0, 9.0])
    _, prices = attacker.cheapest_errors(network, examples, 1.0)

    close(prices, [0, 0.3, 0.5, 1.5, torch.inf], 0.02)
    assert attacker.equal_accuracy(prices, 1.0) == 40
    assert attacker.shared_accuracy(prices, 0.6) == 60
    assert attacker.shared_accuracy(prices, 5.0) == 20


def test_the_game_spends_its_budget_where_it_buys_errors():
    network, examples = linear([-9.0, 0.5, 9.0])
    changes = game_attack(network, examples, radius=0.2, steps=50, effort=0.025)

    close(changes, [[0, 0, 0], [0, 0.6, 0], [0, 0, 0]], 0.02)
    exact = tg.AMPAL()(attack_game(network, examples, 0.2, 0.025))["attackers"]
    close(changes, exact[:, 0] - exact[:, 1], 0.02)
